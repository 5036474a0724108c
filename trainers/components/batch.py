"""One step's rollouts as tensors."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from statistics import fmean, pvariance

import torch
from torch import Tensor

from dice.engine.group import EngineGroup
from dice.engine.local import LocalEngine
from dice.engine.scoring.scored_batch import ScoredBatch
from dice.equilibrium.advantages import leave_rollout_out
from dice.team.episode import Episode
from dice.trainers.runtime.distributed import Distributed


class Batch:
    """The calls that a step trains on. A turn is one agent's calls at one step, which share a return.

    A decision is one token of a call, or its pick from a list. A process's batch may be empty.

    Args:
        episodes: This process's rollouts.
        agents: The names of the agents that learn.
        engine: What scores their answers.
        distributed: The processes.
        num_prompts: The number of prompts in the step, over all processes.
        masks_truncated: Whether completions that hit the length limit are left out of `trained`.

    Attributes:
        turns: The turns of the agents that learn.
        calls: Their calls, turn after turn.
        agents: [turns] The index of each turn's agent.
        groups: [turns] Equal for the turns that are compared: one agent's, at one time, on one prompt.
        joint: [turns] Equal for the turns of one round of one episode.
        returns: [turns] The agent's discounted rewards from this turn on; NaN if no reward judged it.
        team_returns: [turns] The same for the team.
        rewarded: [turns] Whether the return is a number.
        lengths: [turns] The number of decisions.
        owner: [decisions] The turn that made each decision.
        trained: [decisions] Whether the decision counts in the losses.
    """

    def __init__(
        self,
        episodes: Sequence[Episode],
        agents: Sequence[str],
        engine: LocalEngine | EngineGroup,
        distributed: Distributed,
        num_prompts: int,
        masks_truncated: bool = False,
    ):
        played = [
            (episode, time, steps[0], turn)
            for episode in episodes
            for time, steps in enumerate(episode.rounds())
            for step in steps
            for turn in step.turns
            if turn.agent in agents and not any(each.overflow for each in turn.completions)
        ]
        self.episodes, self.turns = episodes, [turn for *_, turn in played]
        self.calls = [call for turn in self.turns for call in turn.calls]
        self.num_agents, self.device, self._engine = len(agents), engine.network.device, engine
        tensor, decisions = engine.network.tensor, [call.completion.num_decisions for call in self.calls]
        self._call_of = torch.repeat_interleave(tensor(decisions))  # [decisions]
        self._starts = [0, *accumulate(len(turn.calls) for turn in self.turns)]
        self.lengths = tensor([sum(decisions[start:stop]) for start, stop in pairwise(self._starts)])
        self.owner = torch.repeat_interleave(self.lengths)

        self.distributed, self.num_prompts = distributed, num_prompts
        self.prompts = [distributed.share(range(num_prompts))[episode.group] for episode, *_ in played]
        self.agents = tensor([agents.index(turn.agent) for turn in self.turns])
        self.groups = self._number((e.group, time, turn.agent) for e, time, _, turn in played)
        self._places = self._number((e.group, time, turn.agent, turn.place) for e, time, _, turn in played)
        self.joint = self._number(id(first) for _, _, first, _ in played)
        self.returns = torch.tensor([turn.credit for turn in self.turns], device=self.device)
        self.team_returns = torch.tensor([first.credit for _, _, first, _ in played], device=self.device)
        self.rewarded = ~self.returns.isnan()
        is_cut = [masks_truncated and call.completion.finish_reason == "length" for call in self.calls]
        self.trained = self.per_decision(self.rewarded) & ~tensor(is_cut).bool()[self._call_of]
        self.paid, self.ranks = self.rewarded, distributed  # their released names

    @cached_property
    def scored(self) -> ScoredBatch:
        """The decisions' `scores` under the policy, their `reference_logprobs` and `reference_entropy`."""
        return self._engine.score([call.completion for call in self.calls])

    review = property(lambda self: self.scored)  # its released name

    @property
    def is_pick(self) -> Tensor:
        """[decisions] True for a pick from a list, and false for a token of free text."""
        has_options = [bool(call.completion.options) for call in self.calls]
        return torch.tensor(has_options, dtype=torch.bool, device=self.device)[self._call_of]

    def relative(self, per_turn: Tensor) -> Tensor:
        """[turns] Each of `per_turn` less the mean of like turns in the prompt's other rollouts; 0 if NaN or alone.

        Given `returns`, these are the plain advantages.
        """
        return leave_rollout_out(per_turn, self.joint, self._places, self.groups)

    def per_decision(self, per_turn: Tensor) -> Tensor:
        """Repeat `per_turn` [turns] for each turn's decisions, giving [decisions]."""
        return per_turn[self.owner]

    def completions_of(self, turns: Iterable[int]) -> list[int]:
        """The places of the calls of `turns`, in `calls` and in `scored`."""
        return [place for turn in turns for place in range(self._starts[turn], self._starts[turn + 1])]

    def current_logprobs(self, turns: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The indices of the decisions of `turns`, and their log-probabilities under the present weights."""
        places = self.completions_of(turns)
        at = self.owner.new_tensor([decision for place in places for decision in self.scored.positions[place]])
        return at, self._engine.score([self.calls[place].completion for place in places]).scores.logprobs

    def by_agent(self, per_decision: Tensor) -> Tensor:
        """Sums of `per_decision` over each agent's decisions, as [agents]."""
        totals = torch.zeros(self.num_agents, device=self.device)
        return totals.index_add(0, self.per_decision(self.agents), per_decision.float())

    def agent_means(self, per_decision: Tensor) -> list[float]:
        """Means of `per_decision` over each agent's decisions, on all processes."""
        sums = torch.stack([self.by_agent(per_decision), self.by_agent(torch.ones_like(per_decision))])
        totals, counts = self.distributed.sum(sums)
        return (totals / counts.clamp(min=1)).tolist()

    def agent_minima(self, per_decision: Tensor) -> list[float]:
        """The least of `per_decision` over each agent's decisions, on all processes."""
        least = per_decision.new_full((self.num_agents,), math.inf)
        mine = least.scatter_reduce(0, self.per_decision(self.agents), per_decision, "amin").tolist()
        return [min(each) for each in zip(*self.distributed.gather(mine), strict=True)]

    def prompt_statistics(self) -> tuple[Sequence[float], Sequence[float]]:
        """The mean and the variance of each prompt's rewards, over all ranks."""
        by_prompt: dict[int, list[float]] = {
            prompt: [] for prompt in self.distributed.share(range(self.num_prompts))
        }
        for prompt, reward in zip(self.prompts, self.returns.tolist(), strict=True):
            by_prompt[prompt] += [] if math.isnan(reward) else [reward]
        mine = [(fmean(each), pvariance(each)) if each else (math.nan, 0.0) for each in by_prompt.values()]
        means, variances = zip(*(pair for part in self.distributed.gather(mine) for pair in part), strict=True)
        return means, variances

    def minibatches(self, count: int) -> list[list[int]]:
        """`count` lists of trained turns, dealt by their prompt, so any number of processes gives the same."""
        turns, count = self.owner[self.trained].unique().tolist(), min(count, self.num_prompts)
        return [[turn for turn in turns if self.prompts[turn] % count == k] for k in range(count)]

    def _number(self, keys: Iterable[Hashable]) -> Tensor:
        seen: dict[Hashable, int] = {}
        return torch.tensor([seen.setdefault(key, len(seen)) for key in keys], dtype=torch.long, device=self.device)


@dataclass(frozen=True)
class Decisions:
    """What a loss is made of. Each is [decisions], and the first three carry gradients.

    Args:
        logprobs: The policy's log-probability of what was done.
        entropy: The policy's entropy, exact.
        kl: The KL from the policy to the reference, exact.
        old_logprobs: `logprobs` before this step's updates.
        reference_logprobs: The reference's log-probability of what was done.
        advantages: What `compute_advantages` gave.
        alpha: What `compute_temperatures` gave.
        entropy_bonus: The weight of an entropy bonus. It is 0 except on picks from a list, in DICE-FT.
    """

    logprobs: Tensor
    entropy: Tensor
    kl: Tensor
    old_logprobs: Tensor
    reference_logprobs: Tensor
    advantages: Tensor
    alpha: Tensor
    entropy_bonus: Tensor | float = 0.0
