"""What the batches so far say about a task's rewards: how widely they spread, and how the agents' are related."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean, median_low
from typing import Any

import torch
from torch import Tensor

from dice.equilibrium.advantages import leave_one_out
from dice.team.episode import Episode
from dice.trainers.components.batch import Batch

_WINDOW = 100  # batches
_WIDEST = 9  # a batch's mean square counts for at most so many times the usual one
_DOUBT = 3  # standard errors
_OPPOSED = -0.5  # the correlation of payoffs in Shapley's game, in which learners circle


@dataclass
class RewardStats:
    """Every process holds the same."""

    recent: list[list[float]] = field(default_factory=list)  # [batches, agents] mean square advantages
    batches: int = 0
    varied_batches: int = 0
    moves: float = 0.0  # the sum over batches of the learners' turns per episode
    pick_share: float = 0.0  # of the last batch's turns, those that ended in a pick from a list
    # [agents, 4] Sums over episodes, of an agent's advantage and its teammates' total: their product, their
    # squares, and the degrees of freedom.
    moments: list[list[float]] = field(default_factory=list)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "RewardStats":
        """Earlier releases stored sums over the whole run. How the rewards relate is then measured anew."""
        if "squares" not in record:
            return cls(**record)
        batches = record["batches"]
        recent = [[square / batches for square in record["squares"]] for _ in range(min(batches, _WINDOW))]
        return cls(recent, batches, record["varied_batches"], record["moves"])

    def observe(self, batch: Batch, agents: Sequence[str]) -> None:
        advantages = batch.relative(batch.returns.cpu().double())  # Apple's GPU has no float64
        columns = torch.stack([advantages.square(), batch.rewarded.cpu(), torch.ones_like(advantages)])
        sums = advantages.new_zeros(3, batch.num_agents).index_add(1, batch.agents.cpu(), columns)
        squares, rewarded, turns = batch.distributed.sum(sums)
        self.recent = [*self.recent, (squares / rewarded.clamp(min=1)).tolist()][-_WINDOW:]
        self.moves += float(turns.sum()) / sum(batch.distributed.gather(len(batch.episodes)))
        picks = batch.distributed.gather(sum(bool(turn.completion.options) for turn in batch.turns))
        self.pick_share = sum(picks) / float(turns.sum())
        self.batches += 1
        self.varied_batches += bool(squares.any())

        moments = batch.distributed.sum(_moments(batch.episodes, agents))
        if size := float(moments[:, 1].sum()):  # every batch counts the same, so none can drown the rest
            moments[:, :3] /= size
            self.moments = (moments + moments.new_tensor(self.moments or 0)).tolist()

    def spread(self, agent: int) -> float:
        """The root mean square of its advantages of late."""
        squares = [batch[agent] for batch in self.recent]
        if not any(squares):
            return 0.0
        most = _WIDEST * median_low(filter(None, squares))
        return math.sqrt(fmean(min(square, most) for square in squares))

    @property
    def alignment(self) -> float:
        """From -1 if the agents' rewards are opposed, through 0 if they are unrelated, to 1 if they are one.

        It is the correlation of an agent's advantages with its teammates', for the agent that has the least.
        """
        least = min((_correlation(*own) for own in self.moments if own[1] and own[2]), default=0.0)
        return least if least > 0 else max(-least / _OPPOSED, -1.0)

    @property
    def moves_per_reward(self) -> float:
        """How many moves share a spread: all of an episode's, as far as the agents' rewards are related."""
        return 1 + abs(self.alignment) * max(self.moves / max(self.batches, 1) - 1, 0)


def _moments(episodes: Sequence[Episode], agents: Sequence[str]) -> Tensor:
    """Of the rewards as they were given. Credit, and who happened to be called, say nothing of their relation."""
    played = [episode for episode in episodes if not (episode.failure or episode.overflow)]
    groups = torch.tensor([episode.group for episode in played], dtype=torch.long)
    columns = []
    for agent in agents:
        totals = [sum(step.agent_rewards.get(agent, 0) for step in episode.steps) for episode in played]
        columns.append(leave_one_out(torch.tensor(totals, dtype=torch.float64), groups))
    own = torch.stack(columns)  # [agents, episodes]
    others = own.sum(0) - own
    varied = groups[own.ne(0).any(0)]
    freedom = own.new_full((len(agents),), len(varied) - len(varied.unique()))
    return torch.stack([(own * others).sum(1), own.square().sum(1), others.square().sum(1), freedom], 1)


def _correlation(product: float, own: float, others: float, freedom: float) -> float:
    """The least in size that the data can vouch for, by Fisher's interval."""
    if freedom < 3:
        return 0.0
    found = product / math.sqrt(own * others)
    if abs(found) > 1 - 1e-9:
        return math.copysign(1, found)
    return math.copysign(math.tanh(max(math.atanh(abs(found)) - _DOUBT / math.sqrt(freedom - 2), 0)), found)
