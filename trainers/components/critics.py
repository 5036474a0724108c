"""Fitting the token critics and the mixer (Algorithm 2, line 6)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from dice.engine.batching import add_gradients
from dice.equilibrium.advantages import leave_one_out
from dice.team.critic import TokenCritic, normalise
from dice.trainers.adapter_config import AdapterConfig
from dice.trainers.components.batch import Batch

Result = TypeVar("Result")

# An agent that does not matter has a flat Q, so the regression says nothing of its weight. This lowers it.
_MIXER_RIDGE = 0.05  # times the variance of returns


@dataclass(frozen=True)
class Values:
    """What the critics expect.

    Args:
        q: [decisions] The return, given what was done.
        v: [decisions] The return, before it was done.
        weights: [turns] The mixer's weight on the turn's agent.
    """

    q: Tensor
    v: Tensor
    weights: Tensor

    @classmethod
    def zero(cls, batch: Batch) -> "Values":
        """The values of a `batch` for a method with no critic."""
        zeros = batch.per_decision(torch.zeros_like(batch.returns))
        return cls(zeros, zeros, torch.ones_like(batch.returns))


class Critics(nn.Module):
    """`skill` is a running mean of the slope of fresh advantages on Q − V: 1 if it is right in size, 0 if noise.

    With `is_quick`, the last layers are also solved on each batch. That fits the batch's noise too, so the values
    are then those from before it. `critic` stands in for the one on the model's hidden states, of this `width`.
    """

    def __init__(
        self,
        width: int,
        args: AdapterConfig,
        make_mixer: Callable[[], nn.Module] | None = None,
        spreads_returns: bool = False,
        is_quick: bool = False,
        critic: nn.Module | None = None,
    ):
        super().__init__()
        self.critic: Any = critic or TokenCritic(width, len(args.learners))
        self.mixer = make_mixer and make_mixer()
        self.steps, self.spreads_returns, self.skill = args.critic_steps, spreads_returns, 0.0
        self.is_quick = is_quick

    def parameter_groups(self, args: AdapterConfig) -> list[dict[str, Any]]:
        """For the optimiser."""
        return [{"params": list(self.parameters()), "lr": args.critic_learning_rate}]

    def fit(self, batch: Batch, optimizer: Optimizer) -> tuple[Values, dict[str, float]]:
        """The values, and metrics of how the critics did before they had seen the batch."""
        distributed, scored, agents = batch.distributed, batch.scored, batch.per_decision(batch.agents)
        trained, team_rewarded = batch.trained, ~batch.team_returns.isnan()
        counts = distributed.sum(torch.stack([trained.sum(), team_rewarded.sum()])).clamp(min=1)
        # The paper spreads a return over the tokens, which makes its critic term vanish on long answers.
        spread = batch.lengths if self.spreads_returns else torch.ones_like(batch.lengths)
        targets = batch.per_decision((batch.returns / spread).nan_to_num())
        predict = self._predictor(batch)

        def mixed() -> tuple[Tensor, Tensor]:
            team, weights = self.mixer(context, table) if self.mixer else (table.sum(1), torch.ones_like(table))
            return team[batch.joint], weights[batch.joint, batch.agents]

        def in_chunks(work: Callable[[slice], Result]) -> list[Result]:
            # A process with no decisions still takes its part in the sums.
            return scored.critic_budget.run_slices(len(agents), work, scored.release) or [work(slice(0))]

        def moments(at: slice) -> Tensor:
            states, actions = (normalise(each)[trained[at]] for each in scored.hidden_states_at(at))
            return self.critic.moments(agents[at][trained[at]], states, actions, targets[at][trained[at]])

        def critic_losses(values: Tensor, at: slice) -> Tensor:
            """Those of Q and of V."""
            return (values - targets[at])[:, trained[at]].square().sum(1) / counts[0]

        def mixer_losses() -> Tensor:
            team, weights = mixed()
            return torch.stack([team - batch.team_returns, weights])[:, team_rewarded].square().sum(1) / counts[1]

        with torch.no_grad():
            # The mixer weighs what the critics said before they saw this batch. Afterwards they would have
            # fitted its noise, and every agent would seem to matter.
            q, v = values = torch.cat(in_chunks(predict), dim=1)
            context, table = _mixer_inputs(batch, q, self._contexts(batch))
            table[batch.joint, batch.agents] *= spread
            # Not Q alone: at an answer's end V knows as much, and then the critic's term adds nothing.
            per_turn = batch.relative(batch.returns)
            advantages = batch.per_decision(batch.relative(batch.returns - v[first_decisions(batch)] * spread))
            advantages, predicted = advantages * trained, (q - v) * batch.per_decision(spread) * trained
            products = per_turn.square(), advantages.square(), predicted.square(), advantages * predicted
            sums = torch.stack([each.sum() for each in products])
            fresh = torch.cat([critic_losses(values, slice(None)), mixer_losses(), sums])
            if self.is_quick:
                self.critic.solve(distributed.sum(torch.stack(in_chunks(moments)).sum(0)))
        q_error, _, mixer_error, _, variance, to_explain, claimed, shared = distributed.sum(fresh).tolist()
        explained = (2 * shared - claimed) / to_explain if to_explain else 0.0
        self.skill += 0.2 * ((min(max(shared / claimed, -1), 2) if claimed else 0.0) - self.skill)

        for _ in range(self.steps):
            in_chunks(
                lambda at: add_gradients(list(self.critic.parameters()), critic_losses(predict(at), at).sum())
            )
            if self.mixer:
                mixer_loss, size = mixer_losses()
                (mixer_loss + _MIXER_RIDGE * variance / counts[1] * size).backward()
            distributed.sum_gradients(self.parameters())
            # One step on a gradient that is not finite would spoil every later advantage.
            gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
            if torch.stack([each.norm() for each in gradients]).norm().isfinite():
                optimizer.step()
            optimizer.zero_grad()

        metrics = {"critic/explained": explained, "field_error/representation": q_error**0.5}
        with torch.no_grad():
            q, v = values if self.is_quick else torch.cat(in_chunks(predict), dim=1)
            return Values(q, v, mixed()[1]), metrics | ({"critic/mixer_loss": mixer_error} if self.mixer else {})

    def _predictor(self, batch: Batch) -> Callable[[slice], Tensor]:
        """Gives Q and V of some of the batch's decisions, as [2, decisions]."""
        agents, scored = batch.per_decision(batch.agents), batch.scored
        return lambda at: torch.stack(self.critic(agents[at], *map(normalise, scored.hidden_states_at(at))))

    def _contexts(self, batch: Batch) -> Tensor:
        """[turns, width] What was known before each turn, for the mixer."""
        return normalise(batch.scored.hidden_states_at(first_decisions(batch))[0])


def first_decisions(batch: Batch) -> Tensor:
    """[turns] The index of each one's first decision."""
    return batch.lengths.cumsum(0) - batch.lengths


def _mixer_inputs(batch: Batch, q: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """For each round: a context from the turns' `states` before anyone acted, and each agent's value."""
    rollouts = len(batch.joint.unique())
    context = states.new_zeros(rollouts, states.shape[1]).index_add(0, batch.joint, states)
    # Answers differ in length, so Q is pooled over the tokens. The level that all of an agent's answers
    # share says nothing of its part in the outcome, and is left to the mixer's bias.
    pooled = q.new_zeros(len(states)).index_add(0, batch.owner, q) / batch.lengths
    table = q.new_zeros(rollouts, batch.num_agents)
    table[batch.joint, batch.agents] = leave_one_out(pooled, batch.groups)
    return normalise(context), table
