"""The loop of every method that trains an adapter for each agent on the team's own rollouts.

Line numbers are those of Algorithm 2 in "DICE: Entropy-Regularized Equilibrium Selection for Stable
Multi-Agent LLM Coordination".
"""

import logging
import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import copy
from dataclasses import asdict, replace
from itertools import chain
from statistics import fmean
from typing import Any, ClassVar

import torch
from torch import Tensor

from dice.errors import UserError
from dice.team.episode import Episode
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.environment import EnvironmentTask
from dice.trainers.adapter_config import AdapterConfig
from dice.trainers.base import Plan
from dice.trainers.components.actor import Actor, Terms
from dice.trainers.components.batch import Batch, Decisions
from dice.trainers.components.critics import Critics, Values
from dice.trainers.components.cycle_detection import CycleDetector
from dice.trainers.components.importance import Importance
from dice.trainers.components.learning_signal import conclude, held_out_gain
from dice.trainers.components.part import Part
from dice.trainers.components.safeguard import Safeguard
from dice.trainers.components.snapshot import Snapshot, restore
from dice.trainers.components.stability import is_due
from dice.trainers.components.teacher_grades import TeacherGrades
from dice.trainers.fine_tuning import FineTuningTrainer
from dice.trainers.runtime.draw import Draw
from dice.trainers.runtime.overlap import Overlap
from dice.trainers.runtime.policy_score import score_policy
from dice.trainers.runtime.scoring import Scored
from dice.trainers.runtime.served import serve

logger = logging.getLogger(__name__)

_ALL_MASKED = (
    "Every answer of a step hit max_completion_length, so mask_truncated_completions left nothing to learn from. "
    "Raise the limit, or turn the mask off."
)
_SKIPPED = (
    "No agent that is trained gave a reply in this step's rollouts, so the step is skipped. The metric `skipped` "
    "counts such steps."
)
_ALL_SKIPPED = "Nothing was trained: no agent that is trained gave a reply in any step. Check who is called."


class AdapterTrainer(FineTuningTrainer):
    """Trains one adapter per agent. A method is its `compute_` functions; docs/guides/extending.md shows how.

    It takes the arguments of `TeamTrainer`, and one more.

    Args:
        peft_config: The adapter that each agent gets, unless it starts from one. By default it is a LoRA of
            rank 16.
    """

    args: AdapterConfig
    config_class: ClassVar[type[AdapterConfig]] = AdapterConfig
    uses_critic = False  # whether `compute_advantages` needs `values`; they are zeros otherwise
    _has_warned_of_mask = False

    def training_step(self) -> dict[str, float]:
        batch, importance, metrics = self._collect_and_judge()  # lines 2 to 4, and line 9 for the step before
        if metrics["rolled_back"] or metrics["skipped"]:
            return metrics
        self._safeguard.before_update()

        values, fit = (
            self._critics.fit(batch, self.optimizer) if self._critics else (Values.zero(batch), {})
        )  # line 6
        terms = self._terms(batch, values)  # lines 5 and 7
        if self._teacher:
            terms, kl = self._teacher.added_to(terms, batch)
            metrics |= self._by_agent("teacher_kl", batch, kl)
        if importance:
            metrics |= importance.checked_metrics()
            terms = replace(terms, advantages=terms.advantages * importance.weights)

        metrics["learning_rate"] = self._prepare_optimizer(self._safeguard.budget.lr_scale)
        for part in self._parts:
            metrics |= part.before_update(batch, terms, values)
        metrics |= self._update(batch, terms)  # line 8
        self._safeguard.after_update(metrics.get("kl_old", 0.0))
        metrics |= fit | self._by_agent("effective_alpha", batch, terms.alpha)
        for part in self._parts:
            metrics |= part.after_update(batch, terms, values)

        metrics |= self._read_game(batch)
        if self._overlap and isinstance(self.task, DatasetTask) and is_due(self.args, self.state.global_step):
            self._overlap.finish()  # the reading calls the rewards, which need not be safe for threads
        lowest = batch.agent_minima(self._lasting_temperatures(batch, terms, values))  # as in theorem 12
        return metrics | self._read_stability(batch.episodes, lowest)

    def collect_rollouts(self, plan: Plan) -> tuple[list[Episode], dict[str, float]]:
        with self._sampling():
            return super().collect_rollouts(plan)

    @abstractmethod
    def compute_advantages(self, batch: Batch, values: Values) -> Tensor:
        """[decisions] How well each decision of the `batch` did. `values` are the critic's."""

    @abstractmethod
    def compute_temperatures(self, batch: Batch) -> Tensor:
        """[decisions] The weight α of the regulariser on each decision of the `batch`."""

    @abstractmethod
    def compute_loss(self, decisions: Decisions) -> Tensor:
        """[decisions] The loss. It is called on a few `decisions` at a time, in no fixed order."""

    def compute_loss_weights(self, batch: Batch) -> Tensor:
        """[decisions] An agent's loss is the mean over its decisions in the `batch`, with these weights."""
        return torch.ones_like(batch.owner, dtype=torch.float32)

    def compute_log_ratios(self, batch: Batch, log_ratios: Tensor) -> Tensor:
        """[decisions] The logs of the importance ratios that `compute_loss` is to see, from each decision's own.

        It sees the whole `batch` before each update but a step's first. `log_ratios` are 0 outside that update's
        turns. Each decision keeps the gradient of its own ratio. An override costs one more reading of those turns.
        """
        return log_ratios

    def _needs_critics(self) -> bool:
        return self.uses_critic or self.args.aggregation == "critic"

    def _make_critics(self, width: int) -> Critics:
        return Critics(width, self.args)

    def _make_parts(self) -> list[Part]:
        """What the method adds to the step. The adapters and the safeguard are there by now."""
        return []

    def _update(self, batch: Batch, terms: Terms) -> dict[str, float]:
        if self.args.mask_truncated_completions and not self._has_warned_of_mask:
            rewarded, trained = self.distributed.sum(torch.stack([batch.rewarded.sum(), batch.trained.sum()]))
            self._has_warned_of_mask = bool(rewarded and not trained)
            if self._has_warned_of_mask and self.distributed.is_main:
                logger.warning(_ALL_MASKED)
        return self._actor.update(batch, terms, self._setting("target_kl"))

    def _lasting_temperatures(self, batch: Batch, terms: Terms, values: Values) -> Tensor:
        """[decisions] The weight of the regulariser that selects the equilibrium."""
        return terms.alpha

    def _terms(self, batch: Batch, values: Values) -> Terms:
        advantages, alpha = self.compute_advantages(batch, values), self.compute_temperatures(batch)
        weights = self.compute_loss_weights(batch)
        if not advantages.shape == alpha.shape == weights.shape == batch.owner.shape:
            raise UserError("A `compute_` method must give one value per decision; see `batch.per_decision`.")
        return Terms(advantages, alpha, torch.zeros_like(alpha), weights)

    def _collect_and_judge(self) -> tuple[Batch, Importance | None, dict[str, float]]:
        """Roll out, measure the drift from the reference, and undo the last update if it went too far."""
        safeguard, overlap, step = self._safeguard, self._overlap, self.state.global_step
        plan = safeguard.retries + (overlap.plan_of(step, self.plan_rollouts) if overlap else self.plan_rollouts())
        while True:  # at most twice, since the second draw is fresh
            batch, metrics = self._collect_batch(plan)
            if not self.distributed.any(bool(batch.turns)):
                return batch, None, metrics | self._skip(plan)
            drift = self._by_agent("kl", batch, batch.scored.scores.kl)
            kl = max(drift.values(), key=lambda value: math.inf if math.isnan(value) else value)
            rewards, variances = batch.prompt_statistics()
            importance = self._importance(batch)
            has_lag = bool(importance and importance.has_lag)
            if not (overlap and has_lag and safeguard.has_doubts(kl, rewards)):
                break
            overlap.drop()

        weights = importance.weights if importance and has_lag else 1.0
        safeguard.evidence.observe(batch, bool(self._adapters.network.references), weights)
        is_kept = safeguard.judge(kl, plan, rewards, variances, has_lag)
        if not is_kept and overlap:
            overlap.drop()  # it is being played by the weights that were undone
        if not is_kept and (reason := safeguard.reason_to_stop()):
            self._stop(reason)
        for part in self._parts:
            self.result |= part.after_judging(batch)
        metrics |= {
            **drift,
            "kl": kl,
            "kl_budget": safeguard.budget.limit,
            "entropy": fmean(batch.agent_means(batch.scored.scores.entropy)),
            "signal": safeguard.evidence.z,
            "rolled_back": float(not is_kept),
            "skipped": 0.0,
            "rollouts": sum(count for _, count in plan),
            "field_error/sampling": fmean(v / count for v, (_, count) in zip(variances, plan, strict=True)),
        }
        return batch, importance, metrics

    def _collect_batch(self, plan: Plan) -> tuple[Batch, dict[str, float]]:
        args, engine = self.args, self._adapters
        with engine.keeping_activations(for_gradients=self.task.has_fixed_batches):
            with self._sampling():
                episodes, metrics = self.collect_rollouts(plan)
                self._play_ahead()
            batch = Batch(
                episodes, args.learners, engine, self.distributed, len(plan), args.mask_truncated_completions
            )
            if not self.task.has_fixed_batches:
                self._read_again(batch)
            batch.scored.scores  # noqa: B018 (they are made now, from what sampling left)
        return batch, metrics

    def _play_ahead(self) -> None:
        """Start the next step's rollouts. The last update has no next step, and is judged on fresh ones."""
        state, step = self.state, self.state.global_step + 1
        if not self._overlap or step >= state.max_steps or self.control.should_training_stop:
            return
        try:
            state.global_step = step  # by which `plan_rollouts` knows its step
            plan = self._overlap.plan_of(step, self.plan_rollouts)
        finally:
            state.global_step = step - 1
        self._overlap.start(Draw.begin(plan, step, self._rows, self.args.seed, self.distributed))

    def _play(self, plan: Plan) -> tuple[Draw, list[Episode]]:
        ahead = self._overlap and self._overlap.take(plan, self.state.global_step)
        return ahead or super()._play(plan)

    def _importance(self, batch: Batch) -> Importance | None:
        if not self._served:
            return None
        earlier = self._overlap.earlier if self._overlap else {}
        return Importance(batch, self.state.global_step, self._adapters, earlier, self.args.max_importance_weight)

    def _read_again(self, batch: Batch) -> None:
        """Sampling's rounding depends on when a program's calls came, and must not reach the weights.

        The first minibatch gets its old log-probabilities from its own update, so a step of many passes saves
        reading it now. Its rounding then shows in the last digits of the metrics, and nowhere else, unless a
        teacher's grades are made from them.
        """
        tokens = sum(len(call.completion.span.fed) for call in batch.calls)
        is_large = tokens > self._adapters.network.forward_budget.ceiling and not self._teacher
        turns = chain(*batch.minibatches(self.args.num_minibatches)[1:]) if is_large else range(len(batch.turns))
        batch.scored.read_again(batch.completions_of(turns))

    def _skip(self, plan: Plan) -> dict[str, float]:
        """The metrics of a step with nothing to learn from. The last update waits for the next to judge it."""
        if self._overlap and self._safeguard.retries:  # they stay due, and the draw under way lacks them
            self._overlap.drop()
        if self.state.global_step < self.args.max_steps:
            self.result["skipped_steps"] = skipped = self.result.get("skipped_steps", 0) + 1
            if skipped in (1, self.args.max_steps) and self.distributed.is_main:
                logger.warning(_ALL_SKIPPED if skipped == self.args.max_steps else _SKIPPED)
        return {"rolled_back": 0.0, "skipped": 1.0, "rollouts": sum(count for _, count in plan)}

    def _play_held_out(self) -> tuple[Batch, Terms]:
        """Rollouts on the next step's prompts, which are never trained on, and the terms that they would get."""
        plan = [(position + self.args.prompts_per_step, count) for position, count in self.plan_rollouts()]
        episodes, _ = self.collect_rollouts(plan)
        batch = Batch(episodes, self.args.learners, self._adapters, self.distributed, len(plan))
        return batch, self._terms(batch, Values.zero(batch))

    def _read_game(self, batch: Batch) -> dict[str, float]:
        every = self.args.stability_steps
        if self.task.is_one_step or not every or (self.state.global_step + 1) % every:
            return {}
        metrics = self._score_policy()
        if reading := self._cycles.read(batch, self._adapters):
            self.result["motion"] = reading
            metrics |= {f"stability/{name}": reading[name] for name in ("speed", "progress")}
        return metrics

    def _score_policy(self) -> dict[str, float]:
        task = self.task
        return dict(score_policy(task.environment, self.team)) if isinstance(task, EnvironmentTask) else {}

    def _score(self, dataset: Any) -> Scored:
        with self._sampling():
            scored = super()._score(dataset)
        return scored._replace(means=scored.means | self._score_policy())

    def _by_agent(self, name: str, batch: Batch, per_decision: Tensor) -> dict[str, float]:
        means = zip(self.args.learners, batch.agent_means(per_decision), strict=True)
        return {f"agents/{agent}/{name}": mean for agent, mean in means}

    def _build(self) -> None:
        super()._build()
        args, weights = self.args, self._adapters.weights()
        self._safeguard = Safeguard(weights, self.optimizer, args, lambda: self._setting("kl_budget"))
        self._critics: Critics | None = None
        self._cycles = CycleDetector()
        self._parts = self._make_parts()
        if self._needs_critics():
            self._add_critics()
        self._actor = Actor(
            self._updater,
            self.compute_loss,
            self.distributed,
            args,
            None if type(self).compute_log_ratios is AdapterTrainer.compute_log_ratios else self.compute_log_ratios,
        )
        self._teacher = TeacherGrades(self.team, args) if args.teacher else None
        self._served = served = serve(self.team, args.vllm, self.folder.path / ".served", self.distributed)
        self._overlap = Overlap(served, self.task, self._adapters) if served and args.rollout_lag else None

    def _add_critics(self) -> None:
        self._critics = critics = self._make_critics(self._adapters.width).to(self._adapters.network.device)
        self.team.critic = critics.critic
        for group in critics.parameter_groups(self.args):
            self.optimizer.add_param_group(group)
        self._safeguard.weights |= dict(critics.named_parameters("critics"))

    def _sampling(self) -> AbstractContextManager[None]:
        """All ranks are within this block while the team plays. Such blocks may nest."""
        if self._overlap:
            self._overlap.finish()
        return self._served.sampling() if self._served else nullcontext()

    @contextmanager
    def _while_training(self) -> Iterator[None]:
        with (
            self._served.attached() if self._served else nullcontext(),
            self._overlap.running() if self._overlap else nullcontext(),
        ):
            yield

    def _finish(self) -> dict[str, Any]:
        if self._overlap:  # the run may have stopped early
            self._overlap.drop()
        if self._safeguard.fallback:  # no next step will judge the last update
            self._collect_and_judge()
        for part in self._parts:
            part.finish()
        return {"rollbacks": self._safeguard.budget.rollbacks, "kl_budget": self._safeguard.budget.limit}

    def _conclude(self) -> None:
        if self._teacher:  # its grades are a signal, whatever the reward does
            return
        gain = held_out_gain(self.result, self._held_out)
        conclude(self.result, self._safeguard.evidence, self.state.log_history, gain, self.distributed.is_main)

    def _weights_to_ship(self) -> AbstractContextManager[None]:
        return self._safeguard.judged_weights()

    def _state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        tensors, record = self._safeguard.state()
        for part in self._parts:
            own_tensors, own_record = part.state()
            tensors, record = tensors | own_tensors, record | own_record
        skill = self._critics.skill if self._critics else 0.0
        record |= {
            "motion": asdict(self._cycles),
            "masks_truncated": self.args.mask_truncated_completions,
        }
        return tensors, {**record, "critic_skill": skill, **self._adapter_record()}

    def _load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        self._load_adapter_record(record)
        if not self._critics and any(key.startswith("critics.") for key in tensors["current"]):
            self._add_critics()
        restore(tensors["current"], self._safeguard.weights, self.optimizer)  # first, as it refuses other agents
        for part in self._parts:  # before the safeguard, whose budget a part may choose
            part.load_state(tensors, record)
        self._safeguard.load_state(tensors, record)
        if self._critics:
            self._critics.skill = record["critic_skill"]
        masks = record.get("masks_truncated", False)  # the run's own value, whatever the preset now says
        if "mask_truncated_completions" not in self.args.given and masks != self.args.mask_truncated_completions:
            self.args = copy(self.args)
            self.args.mask_truncated_completions = masks
        self._cycles = CycleDetector(**record.get("motion", {}))
