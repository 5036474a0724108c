"""DICE-PC: a decision layer that learns how to run frozen models.

Line numbers are those of Algorithm 1 in "DICE: Entropy-Regularized Equilibrium Selection for Stable
Multi-Agent LLM Coordination". docs/reference/papers.md lists where it departs from it.
"""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from dice.control.convergence import Convergence, Fit
from dice.control.layer import DecisionLayer
from dice.control.learner import Learner
from dice.control.replay import Move, Replay, Round
from dice.control.schedule import Schedule
from dice.engine.local import LocalEngine
from dice.engine.settings import Server
from dice.equilibrium.mirror import mirror_diagnostics
from dice.equilibrium.mixers import make_mixer
from dice.errors import UserError
from dice.evaluation.metrics import pooled_means
from dice.seeds import derive_seed
from dice.team.aggregation import best_of_n
from dice.team.episode import Episode
from dice.team.likelihoods import NOT_COMPARABLE
from dice.trainers.base import TeamTrainer
from dice.trainers.components.optimization import ScheduledOptimizer
from dice.trainers.components.snapshot import Snapshot, capture, restore
from dice.trainers.components.transitions import rounds_of
from dice.trainers.dice_pc_config import DicePCConfig

logger = logging.getLogger(__name__)

# Per standard deviation of the first returns, so that neither depends on the reward's unit.
_ALPHA_PER_SPREAD = 0.2
_RIVALS_ALPHA_PER_SPREAD = 0.3  # colder rivals chase each other, but warmer partners are slow to agree
_GAP_PER_SPREAD = 0.002
_BATCHES_TO_MEASURE = 4
_FORMER_DEFAULTS = {"alpha": 0.1, "target_gap": 0.001, "policy_rate": 0.2, "mixer": True}


class DicePCTrainer(TeamTrainer):
    """`model` may also be a `Server`, a `Team`, or the folder of one, whose adapters then stay as they are."""

    args: DicePCConfig
    _replay: Replay
    config_class = DicePCConfig
    _has_former_defaults = False

    def training_step(self) -> dict[str, float]:
        args, step = self.args, self.state.global_step
        self._set_temperatures()
        self._optimization.set_rate(self.state.global_step, 1.0)
        episodes, metrics = self.collect_rollouts(self.plan_rollouts())  # lines 2 to 9
        fresh, held_out = self._rounds(episodes), self._held_out_moves()
        self._replay.add(each for part in self.distributed.gather(fresh) for each in part)  # line 10
        self._measure_returns()
        fit = self._test_critic(fresh)

        for update in range(args.critic_steps if self._replay.rounds else 0):  # lines 12 and 13
            seed = derive_seed(args.seed, "replay", step, update)
            metrics |= self._update(self._replay.sample(args.replay_batch_size, seed))
        examined, lowest_alphas = self._examine(fresh)
        changes = self._learner.watch(held_out) if held_out else list
        self._learner.follow(args.policy_rate)
        if self._is_mirror_step:
            updates = [update for part in self.distributed.gather(changes()) for update in part]
            metrics |= {f"mirror/{name}": value for name, value in mirror_diagnostics(updates).items()}
        self._refit_schedule()

        if fit:
            metrics |= self._judge(fit, examined[args.stop_metric])
        return metrics | examined | self._read_stability(episodes, lowest_alphas)

    def _rounds(self, episodes: Sequence[Episode]) -> list[Round]:
        return [each for episode in episodes for each in rounds_of(episode, self.args.discount, self.model)]

    @property
    def _is_mirror_step(self) -> bool:
        every = self.args.mirror_steps
        return every is not None and self.state.global_step % every == 0

    def _held_out_moves(self) -> list[Move]:
        """Played by the same policy on the next step's prompts, and never trained on."""
        if not self._is_mirror_step:
            return []
        episodes, _ = self.collect_rollouts(
            [(at + self.args.prompts_per_step, count) for at, count in self.plan_rollouts()]
        )
        return [move for each in self._rounds(episodes) for move in each.moves]

    @property
    def _spread(self) -> float:
        return float(self._learner.policy.scale)

    def _measure_returns(self) -> None:
        """Take the reward's unit from the first batches whose returns differ. After that it stays."""
        if self._batches_measured >= _BATCHES_TO_MEASURE:
            return
        means, spread = self._replay.moments(len(self.team.agents))
        self._learner.set_unit(means, spread or 1.0)
        has_rivals = self._replay.has_rivals(means)
        self._alpha_per_spread = _RIVALS_ALPHA_PER_SPREAD if has_rivals else _ALPHA_PER_SPREAD
        self._batches_measured += spread > 0
        if self._batches_measured == _BATCHES_TO_MEASURE and self.args.alpha == "auto" and not self.model.schedule:
            summary = (
                f"The agents' rewards are {'' if has_rivals else 'not '}opposed, and their returns spread by "
                f"{spread:.3g}. Chosen: alpha={self._alpha_per_spread * spread:.3g}."
            )
            self.result["defaults"] = {"spread": spread, "summary": summary}
            if self.distributed.is_main:
                logger.info(summary)

    def _set_temperatures(self) -> None:
        args, layer = self.args, self._learner.policy

        def scaled(name: str) -> list[float]:
            alphas = (self._alpha_per_spread * self._spread if a == "auto" else a for a in args.per_agent(name))
            return [max(args.alpha_multiplier * alpha, self._alpha_floor) for alpha in alphas]

        layer.alpha.copy_(torch.tensor(scaled("alpha_low" if layer.schedule else "alpha")))
        if layer.schedule:
            layer.schedule.alpha_high = scaled("alpha_high")

    def _refit_schedule(self) -> None:
        """Also sets the temperatures for the unit as it now stands, since the team may be saved next."""
        self._set_temperatures()
        layer, seed = self._learner.policy, derive_seed(self.args.seed, "schedule", self.state.global_step)
        if layer.schedule and layer.schedule.partition != "entropy" and self._replay.rounds:
            rounds = self._replay.sample(self.args.replay_batch_size, seed)
            situations = [move.situation for each in rounds for move in each.moves]
            layer.schedule.refit(
                situations, layer.appraise(situations)[1], layer.alpha[layer.agents_of(situations)]
            )

    def _test_critic(self, fresh: Sequence[Round]) -> Fit | None:
        """On moves that it has not been fitted to. None if no move was scored."""
        moves = [move for each in fresh for move in each.moves]
        choices = [f"{move.situation.agent}/{move.control.variant}/{move.control.action}" for move in moves]
        mine = list(zip(choices, *self._learner.errors(moves), strict=True)) if moves else []
        tested = [each for part in self.distributed.gather(mine) for each in part]
        return Fit.of(*zip(*tested, strict=True)) if tested else None

    def _judge(self, fit: Fit, gap: float) -> dict[str, float]:
        """Stop if there is little left to gain."""
        convergence, target = self._convergence, self.args.target_gap
        convergence.observe(fit.loss, fit.constant_loss, gap, fit.biases)
        target = _GAP_PER_SPREAD * self._spread if target == "auto" else target
        if target and convergence.is_fitted and convergence.gap < target:
            self._stop(f"The critic is fitted, and the gap to its best response is only {convergence.gap:.2g}.")
        return {
            "critic/loss": fit.loss,
            "critic/explained": 1 - fit.loss / fit.constant_loss if fit.constant_loss else 0.0,
            "critic/fitted": float(convergence.is_fitted),
        }

    def _examine(self, fresh: Sequence[Round]) -> tuple[dict[str, float], list[float]]:
        """The policy that made these moves, against the updated critic; and each agent's lowest α."""
        learner, names = self._learner, self.args.learners
        moves = [move for each in fresh for move in each.moves]
        seen = defaultdict(list, learner.examine(moves) if moves else {})
        for move, alpha in zip(moves, seen.pop("alpha", []), strict=True):
            seen[f"agents/{names[move.situation.agent]}/effective_alpha"].append(alpha)
            for name, value in learner.policy.space.describe(move.control).items():
                seen[f"controls/{name}"].append(value)
        if learner.mixer and fresh:
            weights = zip(names, learner.mixer_weights(fresh).T.tolist(), strict=True)
            seen |= {f"agents/{name}/mixer_weight": column for name, column in weights}
        parts = self.distributed.gather(dict(seen))
        lowest = [
            min((alpha for part in parts for alpha in part.get(f"agents/{name}/effective_alpha", [])), default=low)
            for name, low in zip(names, learner.policy.alpha.tolist(), strict=True)
        ]
        return pooled_means(parts), lowest

    def _update(self, rounds: Sequence[Round]) -> dict[str, float]:
        parts = [list(part.parameters()) for part in (self._learner.critic, self._learner.mixer) if part]
        shares = self._learner.backward(
            self.distributed.share(rounds), sum(len(each.moves) for each in rounds), len(rounds)
        )
        self.distributed.sum_gradients(self._learner.fitted_weights())
        # Clipped apart, or the mixer's gradient would shrink the critics'.
        norm = torch.stack([torch.nn.utils.clip_grad_norm_(p, self.args.max_grad_norm).cpu() for p in parts]).max()
        if self._updates.admits(norm):
            self._notify("on_pre_optimizer_step")
            self.optimizer.step()
            self._notify("on_optimizer_step")
        self.optimizer.zero_grad()
        names = "loss", "critic/mixer_loss", "controller_loss"
        return dict(zip(names, self.distributed.sum(shares).tolist(), strict=True)) | {"grad_norm": float(norm)}

    def _build(self) -> None:
        args, team, controls = self.args, self.team, self.args.controls
        is_local = isinstance(team.base, LocalEngine) and not any(isinstance(a.model, Server) for a in team.agents)
        if controls.repetition_penalty is None and is_local:
            controls = replace(controls, repetition_penalty=(1.0, 1.4))
        varies = any(low < high for low, high in filter(None, (controls.temperature, controls.repetition_penalty)))
        varies |= controls.temperature[1] > 0 and controls.top_p[0] < controls.top_p[1]
        if varies and not is_local and team.aggregate is best_of_n and len(team.agents) > 1:
            raise UserError(f"{NOT_COMPARABLE} DICE-PC's controls do that, so replace aggregation=best_of_n.")
        policy, critic = (DecisionLayer(controls, len(team.agents), bool(team.tools)) for _ in range(2))
        mixer = (
            make_mixer(controls.belief_width, args.cluster_members, args.gate_temperature) if args.mixer else None
        )
        self._learner = Learner(policy, critic, mixer, bootstraps=args.target == "td").to(self.accelerator.device)
        if args.alpha_high is not None:
            if not is_local:
                raise UserError(
                    "alpha_low and alpha_high need the model's entropy, which a server does not give. Set alpha."
                )
            policy.schedule = Schedule(
                alpha_high=args.per_agent("alpha_high"),
                entropy_threshold=args.entropy_threshold,
                partition=args.token_partition,
                seed=args.seed,
            )
        self._batches_measured, self._alpha_per_spread = 0, _ALPHA_PER_SPREAD
        self._set_temperatures()
        self.model = team.decision_layer = policy
        self._optimization = ScheduledOptimizer(
            self._optimizers, self._learner.fitted_weights(), args.learning_rate
        )
        self.optimizer, self.lr_scheduler = self._optimization.optimizer, self._optimization.scheduler
        self._replay, self._convergence = Replay(args.replay_size), Convergence()

    def _state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        replay = torch.frombuffer(bytearray(self._replay.to_bytes()), dtype=torch.uint8)
        tensors = {
            "current": capture(dict(self._learner.named_parameters()), self.optimizer),
            "replay": {"json": replay},
        }
        layer = self._learner.policy
        return tensors, {
            "history": self._convergence.history,
            "has_former_defaults": self._has_former_defaults,
            "biases": self._convergence.biases,
            "unit": [layer.offset.tolist(), self._spread, self._batches_measured],
            "alpha_per_spread": self._alpha_per_spread,
            "heat": layer.schedule and [layer.schedule.share, layer.schedule.cut],
            "alpha": [layer.alpha.tolist(), layer.schedule and layer.schedule.alpha_high],
        }

    def _load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        self._has_former_defaults, controls = record.get("has_former_defaults", True), self.args.controls
        former = _FORMER_DEFAULTS if self._has_former_defaults else {}
        unset: dict[str, Any] = {key: value for key, value in former.items() if key not in self.args.given}
        if controls.gate and "gate" not in controls.given and "policy.local_heads/value" not in tensors["current"]:
            unset["controls"] = replace(controls, gate=False)  # the run began before the preset had a gate
        if unset:
            self.args = replace(self.args, **unset)
            self._build()
            self.callback_handler.model, self.callback_handler.optimizer = self.model, self.optimizer
        restore(tensors["current"], dict(self._learner.named_parameters()), self.optimizer)
        self._replay.load(tensors["replay"]["json"].numpy().tobytes())
        self._convergence = Convergence([tuple(row) for row in record["history"]], record.get("biases", []))
        # A critic that was fitted without a unit goes on without one.
        offset, scale, self._batches_measured = record.get("unit") or (0.0, 1.0, _BATCHES_TO_MEASURE)
        self._learner.set_unit(offset, scale)
        self._alpha_per_spread = record.get("alpha_per_spread", _ALPHA_PER_SPREAD)
        if (schedule := self._learner.policy.schedule) and record.get("heat"):
            schedule.share, schedule.cut = record["heat"]
        self._set_temperatures()
        if "alpha" in record:  # the last step's, from before it moved the floor. The next step sets them anew
            self._learner.policy.alpha.copy_(torch.tensor(record["alpha"][0]))
            if schedule and record["alpha"][1]:
                schedule.alpha_high = record["alpha"][1]
