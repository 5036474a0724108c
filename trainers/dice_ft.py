"""DICE-FT: token-level mirror fine-tuning of a team. docs/reference/papers.md sets it beside the paper."""

import logging
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from dice.equilibrium.advantages import group_sums, leave_one_out, standardised_leave_one_out
from dice.equilibrium.losses import clipped_surrogate, snapshot_kl
from dice.equilibrium.mirror import mirror_diagnostics
from dice.equilibrium.mixers import make_mixer
from dice.equilibrium.temperatures import top_share
from dice.trainers.adapter_trainer import AdapterTrainer
from dice.trainers.components.actor import Terms
from dice.trainers.components.averages import FollowingReference, TailAverage
from dice.trainers.components.batch import Batch, Decisions
from dice.trainers.components.critics import Critics, Values
from dice.trainers.components.regime import Defaults
from dice.trainers.components.snapshot import Snapshot
from dice.trainers.components.stability import BestResponseStop, sampled_states
from dice.trainers.dice_ft_config import DiceFTConfig

logger = logging.getLogger(__name__)


class DiceFTTrainer(AdapterTrainer):
    """Trains one LoRA adapter per agent. To change the method, override one of the `compute_` methods.

    The arguments are those of `AdapterTrainer`, with a `DiceFTConfig` as `args`.
    """

    args: DiceFTConfig
    config_class = DiceFTConfig

    def compute_advantages(self, batch: Batch, values: Values) -> Tensor:
        """One advantage per decision: the critic's term (eq. 20) with the group's (eq. 21)."""
        critic_term = batch.per_decision(self._mixer_weights(batch, values)) * (values.q - values.v)
        if self.args.advantage == "paper":
            counts = group_sums(batch.rewarded.float(), batch.joint)
            mean_returns = group_sums(batch.returns.nan_to_num(), batch.joint) / counts
            group_term = standardised_leave_one_out(mean_returns, batch.groups)
        else:  # in reward units: any rescaling would move the equilibrium that α selects
            group_term = leave_one_out(batch.returns, batch.groups)
        return self._blend(critic_term, batch.per_decision(group_term))

    def compute_temperatures(self, batch: Batch) -> Tensor:
        """One equilibrium temperature per decision: the high one where the reference is unsure (appendix C.8)."""
        low, high = (
            self._per_decision(batch, self._defaults.per_agent(name))
            * torch.where(batch.is_pick, 1.0, self._defaults.text_share(name))
            for name in ("alpha_low", "alpha_high")
        )
        alpha = torch.lerp(low, high, self._heat(batch).to(low))
        pull = self._safeguard.pull * self._per_decision(batch, self._defaults.survey.spreads)
        return (self.args.alpha_multiplier * alpha).clamp(min=pull).clamp(min=self._alpha_floor)

    def compute_loss(self, decisions: Decisions) -> Tensor:
        """One loss per decision (eq. 22). It is called on a few decisions at a time, in no fixed order."""
        log_ratio = decisions.logprobs - decisions.old_logprobs
        penalty = decisions.kl if self.args.regularizer == "reference" else -decisions.entropy
        gain = clipped_surrogate(log_ratio, decisions.advantages, self.args.epsilon)
        gain = gain + decisions.entropy_bonus * decisions.entropy
        return decisions.alpha * penalty + self._defaults.value("kl_coef") * snapshot_kl(log_ratio) - gain

    def _terms(self, batch: Batch, values: Values) -> Terms:
        terms, defaults = super()._terms(batch, values), self._defaults
        if self._safeguard.evidence.is_found:  # before that, the team stays with its prior
            bonus = self._per_decision(batch, defaults.per_agent("choice_entropy")) * batch.is_pick
            terms = replace(terms, entropy_bonus=self.args.alpha_multiplier * bonus)
        return replace(terms, units=terms.alpha.new_tensor(defaults.units))

    def _per_decision(self, batch: Batch, per_agent: list[float]) -> Tensor:
        return batch.per_decision(torch.tensor(per_agent, device=batch.device)[batch.agents])

    def _heat(self, batch: Batch) -> Tensor:
        """1 for the high temperature. The partitions of table 13 move the same amount to other decisions."""
        is_unsure = batch.scored.reference_entropy >= self.args.entropy_threshold
        if self.args.token_partition == "entropy":
            return is_unsure
        share = float(is_unsure.float().mean())
        if self.args.token_partition == "uniform":
            return torch.full_like(is_unsure, share, dtype=torch.float32)
        # The gradient of a log-probability in the logits grows as that probability falls.
        logprobs = batch.scored.scores.logprobs
        return top_share(torch.rand_like(logprobs) if self.args.token_partition == "random" else -logprobs, share)

    @property
    def _group_weight(self) -> float:
        """λ. Left to itself it falls from 1 toward 0.5, as Q − V comes to predict fresh advantages."""
        blend = self._defaults.group_weight
        return blend if blend != "auto" else 1 - (self._critics.skill if self._critics else 0) / 2

    def _blend(self, critic_term: Tensor, group_term: Tensor | float) -> Tensor:
        critic_weight = 1 if self.args.advantage == "paper" else 1 - self._group_weight
        return critic_weight * critic_term + self._group_weight * group_term

    def _mixer_weights(self, batch: Batch, values: Values) -> Tensor:
        """One per turn. Scaled to mean 1, they move credit between agents but leave its total alone."""
        if self.args.mixer is False:
            return torch.ones_like(values.weights)
        if self.args.advantage == "paper":
            return values.weights
        weights = values.weights + 0.05  # while the critics explain nothing, all are near 0 and stay equal
        return weights * group_sums(torch.ones_like(weights), batch.joint) / group_sums(weights, batch.joint)

    def _make_critics(self, width: int) -> Critics:
        args = self.args
        return Critics(
            width,
            args,
            lambda: make_mixer(width, args.cluster_members, args.gate_temperature),
            spreads_returns=args.advantage == "paper",
        )

    def _needs_critics(self) -> bool:
        args, is_overridden = self.args, type(self).compute_advantages is not DiceFTTrainer.compute_advantages
        is_asked = args.blend != 1 or args.mixer or args.clusters != 1 or args.advantage == "paper"
        return bool(is_asked or is_overridden or super()._needs_critics())

    def _temperature_metrics(self, batch: Batch, values: Values, alpha: Tensor) -> dict[str, float]:
        weights = batch.per_decision(self._mixer_weights(batch, values))
        return {
            **self._by_agent("mixer_weight", batch, weights),
            **self._by_agent("effective_alpha", batch, alpha / self._blend(weights, 1.0)),
            "group_weight": self._group_weight,
        }

    def _lasting_temperatures(self, batch: Batch, terms: Terms, values: Values) -> Tensor:
        return self._regulariser(batch, self._lasting(batch, terms, values))[0]

    def _lasting(self, batch: Batch, terms: Terms, values: Values) -> Terms:
        """A reference that follows only slows the agents down. It has no say in where they end."""
        weights = self._blend(batch.per_decision(self._mixer_weights(batch, values)), 1.0)
        alpha = 0 * terms.alpha if self._defaults.value("reference_rate") else terms.alpha
        return replace(terms, alpha=alpha / weights, entropy_bonus=terms.entropy_bonus / weights)

    def _regulariser(self, batch: Batch, terms: Terms) -> tuple[Tensor, Tensor]:
        """[decisions] Its whole weight, and what it takes from the return for each decision as it was made."""
        scored, weight = batch.scored, terms.alpha + terms.entropy_bonus
        prior = terms.alpha * scored.reference_logprobs if self.args.regularizer == "reference" else 0
        return weight, weight * scored.scores.logprobs - prior

    def _update(self, batch: Batch, terms: Terms, values: Values) -> dict[str, float]:
        args = self.args
        metrics: dict[str, float] = {}
        if args.target_gap is not None:
            metrics |= self._gaps.observe(batch, *self._regulariser(batch, self._lasting(batch, terms, values)))
            # With no signal yet, answers that all fail alike would pass for best responses.
            if self._safeguard.evidence.is_found and (reason := self._gaps.reason(args.target_gap)):
                self._stop(reason)
        if not args.mirror_steps or self.state.global_step % args.mirror_steps:
            return metrics | super()._update(batch, terms, values)

        plan = [(position + args.prompts_per_step, count) for position, count in self.plan_rollouts()]
        held_out = Batch(self.collect_rollouts(plan)[0], args.learners, self._cast, self.distributed, len(plan))
        regulariser = self._regulariser(held_out, self._terms(held_out, Values.zero(held_out)))
        metrics |= super()._update(batch, terms, values)
        before = held_out.scored
        shifts = self._cast.score(before.completions).scores.logprobs - before.scores.logprobs
        found = mirror_diagnostics(sampled_states(held_out, *regulariser, shifts))
        return metrics | {f"mirror/{name}": value for name, value in found.items()}

    def _setting(self, name: str) -> Any:
        return self._defaults.value(name)

    def _scheduled(self) -> float:
        return super()._scheduled() * self._defaults.warmth

    def _after_judging(self, batch: Batch) -> None:
        defaults, step = self._defaults, self.state.global_step
        was_decided = defaults.survey.is_decided
        defaults.survey.observe(batch, self.args.learners, self.task)
        self.result["defaults"] = defaults.describe()
        if defaults.survey.is_decided and not was_decided and self.distributed.is_main:
            logger.info(self.result["defaults"]["summary"])

        if self._safeguard.evidence.is_found and (rate := defaults.value("reference_rate")):
            self._reference.follow(rate)
        if step > (1 - defaults.value("average_share")) * self.args.max_steps:
            self._tail.add()
        else:  # a run that is given more steps averages its new tail
            self._tail.clear()

    def _finish(self) -> dict[str, Any]:
        finished = super()._finish()
        self._tail.adopt()
        return finished

    def _build(self) -> None:
        self._defaults = Defaults(self.args, self.state)
        super()._build()
        self._reference = FollowingReference(self._cast)
        self._gaps = BestResponseStop()
        self._tail = TailAverage(self._cast.weights())

    def _state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        tensors, record = super()._state()
        tensors |= {"reference": self._reference.state(), "average": self._tail.mean}
        record |= {"survey": asdict(self._defaults.survey), "fixed": self._defaults.is_fixed}
        return tensors, {**record, "averaged": self._tail.count, "gaps": self._gaps.gaps}

    def _load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        self._defaults.load_state(record.get("survey"), record.get("fixed", True))
        super()._load_state(tensors, record)
        self._gaps = BestResponseStop(record.get("gaps", []))
        self._reference.load_state(tensors.get("reference", {}))
        self._tail.mean, self._tail.count = tensors.get("average", {}), record.get("averaged", 0)
