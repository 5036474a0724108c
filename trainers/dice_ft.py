"""DICE-FT: token-level mirror fine-tuning of a team. docs/reference/papers.md sets it beside the paper."""

import logging
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dice.equilibrium.advantages import group_sums, standardised_leave_one_out
from dice.equilibrium.losses import clipped_surrogate, snapshot_kl
from dice.equilibrium.temperatures import partition_tokens
from dice.trainers.adapter_trainer import AdapterTrainer
from dice.trainers.components.actor import Terms
from dice.trainers.components.auto_defaults import AutoDefaults
from dice.trainers.components.averages import FollowingReference, TailAverage
from dice.trainers.components.batch import Batch, Decisions
from dice.trainers.components.best_response import BestResponseStop, MirrorDiagnostics
from dice.trainers.components.blend import Blend
from dice.trainers.components.critics import Critics, Values
from dice.trainers.components.held_out_guard import undo_harm
from dice.trainers.components.learning_signal import held_out_gain
from dice.trainers.components.part import Part
from dice.trainers.components.snapshot import Snapshot, copy_of
from dice.trainers.dice_ft_config import DiceFTConfig

logger = logging.getLogger(__name__)

# What `preset: paper` stood for in a run whose checkpoint does not say.
_FORMER_PRESET = {"max_rollbacks": 8, "beliefs": "hidden_states"}


class DiceFTTrainer(AdapterTrainer):
    """Trains one LoRA adapter per agent. To change the method, override one of the `compute_` methods.

    The arguments are those of `AdapterTrainer`, with a `DiceFTConfig` as `args`.
    """

    args: DiceFTConfig
    config_class = DiceFTConfig

    def compute_advantages(self, batch: Batch, values: Values) -> Tensor:
        """One advantage per decision: the critic's term (eq. 20) with the group's (eq. 21)."""
        critic_term = self._blend.mixer_weights(batch, values) * (values.q - values.v)
        if self.args.advantage == "paper":
            counts = group_sums(batch.rewarded.float(), batch.joint)
            mean_returns = group_sums(batch.returns.nan_to_num(), batch.joint) / counts
            group_term = standardised_leave_one_out(mean_returns, batch.groups)
        else:  # in reward units: any rescaling would move the equilibrium that α selects
            group_term = batch.relative(batch.returns - self._blend.expected_returns(batch, values))
        return self._blend.mix(critic_term, batch.per_decision(group_term))

    def compute_temperatures(self, batch: Batch) -> Tensor:
        """One equilibrium temperature per decision: the high one where the reference is unsure (appendix C.8)."""
        low, high = self._defaults.alpha(batch, "alpha_low"), self._defaults.alpha(batch, "alpha_high")
        is_unsure = batch.scored.reference_entropy >= self.args.entropy_threshold
        heat = partition_tokens(is_unsure, batch.scored.scores.logprobs, self.args.token_partition)
        alpha = torch.lerp(low, high, heat.to(low))
        return (self.args.alpha_multiplier * alpha).clamp(min=self._alpha_floor)

    def compute_loss(self, decisions: Decisions) -> Tensor:
        """One loss per decision (eq. 22). It is called on a few decisions at a time, in no fixed order."""
        log_ratio = decisions.logprobs - decisions.old_logprobs
        penalty = decisions.kl if self.args.regularizer == "reference" else -decisions.entropy
        gain = clipped_surrogate(log_ratio, decisions.advantages, self.args.epsilon)
        gain = gain + decisions.entropy_bonus * decisions.entropy
        return decisions.alpha * penalty + self._defaults.value("kl_coef") * snapshot_kl(log_ratio) - gain

    def _terms(self, batch: Batch, values: Values) -> Terms:
        terms = super()._terms(batch, values)
        bonus = self.args.alpha_multiplier * self._defaults.entropy_bonus(batch)
        return replace(terms, entropy_bonus=bonus, units=terms.alpha.new_tensor(self._defaults.units))

    def _lasting_temperatures(self, batch: Batch, terms: Terms, values: Values) -> Tensor:
        lasting = self._blend.lasting(batch, terms, values)
        return lasting.alpha + lasting.entropy_bonus

    def _setting(self, name: str) -> Any:
        return self._defaults.value(name)

    def _scheduled(self) -> float:
        return super()._scheduled() * self._defaults.rate_factor

    def _build(self) -> None:
        self._defaults = AutoDefaults(self.args, self.state)
        self._blend = Blend(self.args, self._defaults, lambda: self._critics)
        for sentence in self.args.side_effects if self.distributed.is_main else ():
            logger.warning(sentence)
        super()._build()

    def _make_parts(self) -> list[Part]:
        self._start = copy_of(self._adapters.weights())
        return [
            self._defaults,
            self._blend,
            FollowingReference(self._adapters, self._defaults, self._start),
            TailAverage(self._adapters, self._defaults, self.state),
            BestResponseStop(self.args, self._blend, self._safeguard, self._stop),
            MirrorDiagnostics(self.args, self.state, self._adapters, self._play_held_out),
        ]

    def _conclude(self) -> None:
        super()._conclude()
        if self._setting("kl_budget") == "auto" and not self.args.keep_best:  # which weighs the start too
            gain = held_out_gain(self.result, self._held_out)
            undo_harm(self.result, gain, self._adapters.weights(), self._start, self.distributed.is_main)

    def _needs_critics(self) -> bool:
        is_overridden = type(self).compute_advantages is not DiceFTTrainer.compute_advantages
        return self._blend.needs_critics or is_overridden or super()._needs_critics()

    def _make_critics(self, width: int) -> Critics:
        return self._blend.make_critics(width)

    def _state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        tensors, record = super()._state()
        return tensors, record | {"preset": {name: getattr(self.args, name) for name in _FORMER_PRESET}}

    def _load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        """A run keeps the values that the preset gave it, whatever the preset now says."""
        args, stored = self.args, record.get("preset", _FORMER_PRESET)
        kept = {key: stored[key] for key in _FORMER_PRESET.keys() - args.given if stored[key] != getattr(args, key)}
        if kept and args.preset == "paper":
            self.args = self._safeguard.args = self._blend.args = copy(args)
            vars(self.args).update(kept)
            if self.args.learns_beliefs != args.learns_beliefs:
                self._remove_critics()
        super()._load_state(tensors, record)

    def _remove_critics(self) -> None:
        """Loading a checkpoint that has critics makes them anew."""
        if self._critics:
            gone = {self._safeguard.weights.pop(name) for name, _ in self._critics.named_parameters("critics")}
            self.optimizer.param_groups[:] = [
                g for g in self.optimizer.param_groups if gone.isdisjoint(g["params"])
            ]
            self._critics = None
