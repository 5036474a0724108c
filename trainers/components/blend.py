"""How DICE-FT weighs the critic's term against the group's, and what that does to the temperatures."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dice.equilibrium.advantages import group_sums
from dice.equilibrium.mixers import make_mixer
from dice.trainers.components.actor import Terms
from dice.trainers.components.auto_defaults import AutoDefaults
from dice.trainers.components.batch import Batch
from dice.trainers.components.belief_critics import BeliefCritic, BeliefCritics
from dice.trainers.components.critics import Critics, Values, first_decisions
from dice.trainers.components.part import Part
from dice.trainers.dice_ft_config import DiceFTConfig


class Blend(Part):
    """The critic and the mixer, as DICE-FT uses them. `critics` gives the trainer's, if it has any."""

    def __init__(self, args: DiceFTConfig, defaults: AutoDefaults, critics: Callable[[], Critics | None]):
        self.args, self._defaults, self._critics = args, defaults, critics

    @property
    def needs_critics(self) -> bool:
        args = self.args
        return bool(args.blend != 1 or args.mixer or args.clusters != 1 or args.advantage == "paper")

    def make_critics(self, width: int) -> Critics:
        args, spreads_returns = self.args, self.args.advantage == "paper"
        context_width = args.belief_width if args.learns_beliefs else width
        mixer = partial(make_mixer, context_width, args.cluster_members, args.gate_temperature)
        if args.learns_beliefs:
            critic = BeliefCritic(width, args.belief_width, len(args.learners))
            return BeliefCritics(width, args, mixer, spreads_returns, critic=critic)
        is_quick = not spreads_returns and args.blend != 1 and args.critic_learning_rate > 0
        return Critics(width, args, mixer, spreads_returns, is_quick)

    @property
    def group_weight(self) -> float:
        """λ. Left to itself it falls from 1 toward 0.5, as Q − V comes to predict fresh advantages."""
        if self._defaults.group_weight != "auto":
            return self._defaults.group_weight
        critics = self._critics()
        return 1 - min(max(critics.skill if critics else 0, 0), 1) / 2

    def expected_returns(self, batch: Batch, values: Values) -> Tensor | float:
        """[turns] V before the turn began: luck that the agent could see and had no part in, so no bias."""
        return 0.0 if self._defaults.group_weight == 1 else values.v[first_decisions(batch)]

    def mix(self, critic_term: Tensor, group_term: Tensor | float) -> Tensor:
        critic_weight = 1 if self.args.advantage == "paper" else 1 - self.group_weight
        return critic_weight * critic_term + self.group_weight * group_term

    def mixer_weights(self, batch: Batch, values: Values) -> Tensor:
        """[decisions] Scaled to mean 1, they move credit between agents but leave its total alone."""
        if self.args.mixer is False:
            weights = torch.ones_like(values.weights)
        elif self.args.advantage == "paper":
            weights = values.weights
        else:
            weights = values.weights + 0.05  # while the critics explain nothing, all are near 0 and stay equal
            weights = weights * group_sums(torch.ones_like(weights), batch.joint) / group_sums(weights, batch.joint)
        return batch.per_decision(weights)

    def lasting(self, batch: Batch, terms: Terms, values: Values) -> Terms:
        """The terms that select the equilibrium, per unit of reward.

        A reference that follows only slows the agents down. It has no say in where they end.
        """
        weights = self._reward_weights(batch, values)
        alpha = 0 * terms.alpha if self._defaults.value("reference_rate") else terms.alpha
        return replace(terms, alpha=alpha / weights, entropy_bonus=terms.entropy_bonus / weights)

    def after_update(self, batch: Batch, terms: Terms, values: Values) -> dict[str, float]:
        metrics = {}
        for name, per_decision in (
            ("mixer_weight", self.mixer_weights(batch, values)),
            ("effective_alpha", terms.alpha / self._reward_weights(batch, values)),
        ):
            for agent, mean in zip(self.args.learners, batch.agent_means(per_decision), strict=True):
                metrics[f"agents/{agent}/{name}"] = mean
        return metrics | {"group_weight": self.group_weight}

    def _reward_weights(self, batch: Batch, values: Values) -> Tensor:
        """[decisions] How much of a unit of reward reaches the advantage."""
        return self.mix(self.mixer_weights(batch, values), 1.0)
