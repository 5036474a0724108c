"""Recombined credit for a program: it runs again, with one reply swapped for another that was drawn for that call.

A *place* is what a call asks, and how often its rollout asked that before. The replies at one place, in the
rollouts of one prompt, are *siblings*. All of them are tried in the same rollouts, so teammates' luck cancels.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from statistics import fmean

from dice.chat.endpoint import OnText
from dice.chat.protocol import Answer, ApiError, ChatRequest
from dice.engine.scheduler import Caller
from dice.seeds import derive_seed
from dice.team.episode import Call, Episode, Turn
from dice.team.roster import Roster
from dice.team.settings import TeamSampling
from dice.team.tasks.program import ProgramTask, split_turns
from dice.team.tasks.program_run import ProgramRun, Reply

_MISSED = "The program made a call for which no reply was drawn."


@dataclass
class ReplayCounts:
    """What the replays of one batch came to."""

    replays: int = 0
    swaps: int = 0
    missed: int = 0  # of the swaps: those that led to a call which nobody had made
    affordable: int = 0  # of the missed: those of prompts on which halving the rollouts would pay for enough
    bought: int = 0  # calls
    unrepeatable: int = 0  # prompts on which the program did something else, given the same replies


class _Group:
    """The rollouts of one prompt, and the replies that they drew."""

    def __init__(self, episodes: list[Episode], seed: int):
        self.episodes, self.seed = [episode for episode in episodes if not episode.failure], seed
        self.size = len(episodes)  # one that failed has spent its calls too
        self.replies = [replies_of(episode) for episode in self.episodes]
        self.siblings: dict[str, list[Reply]] = defaultdict(list)
        for own in self.replies:
            for place, reply in own.items():
                self.siblings[place].append(reply)

    def lineup(self, rollout: int) -> dict[str, Reply]:
        """A reply for every place: the rollout's own, or else a sibling's that depends only on its number."""
        others = {place: replies[rollout % len(replies)] for place, replies in self.siblings.items()}
        return others | self.replies[rollout]

    def dependent_calls(self, rollout: int) -> int:
        """How many of its calls a swap may change: those that not every rollout made."""
        return max(1, sum(len(self.siblings[place]) < len(self.episodes) for place in self.replies[rollout]))

    def swaps(self, learners: Collection[str]) -> Iterator["_Swap"]:
        for rollout, own in enumerate(self.replies):
            for place in sorted(own):
                siblings = self.siblings[place]
                calls = [call for sibling in siblings for call in sibling.calls]
                shares_reward = not any(call.has_own_reward or math.isnan(call.reward) for call in calls)
                if len(siblings) > 1 and calls[0].agent in learners and shares_reward:
                    others = {said_in(sibling): sibling for sibling in siblings}
                    del others[said_in(own[place])]
                    yield _Swap(self, rollout, place, others)


@dataclass(eq=False)
class _Swap:
    """One place of one rollout, with every other thing that a sibling said there."""

    group: _Group
    rollout: int
    place: str
    others: dict[str, Reply]
    replays: list[Episode] = field(default_factory=list)  # one for each of the `others`

    @property
    def has_missed(self) -> bool:
        return any(replay.failure == _MISSED for replay in self.replays)

    def rewards(self) -> dict[str, float]:
        """By what was said. It is empty unless all have one, since leaving some out would select on the outcome."""
        own = self.group.replies[self.rollout][self.place]
        played = {
            said_in(own): self.group.episodes[self.rollout],
            **dict(zip(self.others, self.replays, strict=True)),
        }
        rewards = {said: each.steps[0].agent_rewards[own.calls[0].agent] for said, each in played.items()}
        is_spoilt = any(each.failure for each in played.values()) or any(map(math.isnan, rewards.values()))
        return {} if is_spoilt else rewards


class Replay(ProgramRun):
    """A run that is answered from its `lineup`, and may buy `allowance` replies that the lineup lacks."""

    def __init__(
        self,
        team: Roster,
        caller: Caller,
        sampling: TeamSampling,
        seed: int,
        lineup: Mapping[str, Reply],
        allowance: int,
    ):
        super().__init__(team, caller, sampling, seed)
        self.lineup, self.allowance = lineup, allowance
        self.recall, self._lock = self._recall, threading.Lock()

    def _recall(self, request: ChatRequest) -> Answer | None:
        """It may be called in the program's thread."""
        with self._lock:
            asked, place = self._next_place(request)
            if place not in self.lineup or self._stopped.done():
                return None
            self._asked[asked] += 1
            answer, calls = self.lineup[place]
            self.calls += [replace(call, id=request.reply_id) for call in calls]
            return answer

    async def answer(self, request: ChatRequest, on_text: OnText | None) -> Answer:
        if answer := self._recall(request):
            return answer
        self.allowance -= 1
        if self.allowance < 0:
            self._stop(_MISSED)
            raise ApiError(400, _MISSED, "rollout_ended")
        return await super().answer(request, on_text)


@dataclass
class Replayer:
    """Credits each call of the `learners` with its mean reward in the rollouts that reached its place.

    Args:
        team: Who answers a call that has to be bought.
        task: The program and its rewards.
        sampling: How such a call is sampled.
        learners: The agents whose replies are swapped.
        max_replays: For each prompt.
        full_group: The number of rollouts whose calls a prompt may cost. What a smaller group saved can be spent.
    """

    team: Roster
    task: ProgramTask
    sampling: TeamSampling
    learners: Collection[str]
    max_replays: int
    full_group: int

    def recombine(self, episodes: Sequence[Episode], seeds: Sequence[int]) -> ReplayCounts:
        self._counts, self._at_once = ReplayCounts(), len(episodes)
        groups = self._repeatable(_groups_of(episodes, seeds))
        swaps = [swap for group in groups for swap in _first(group.swaps(self.learners), self.max_replays)]
        self._try(swaps, buys=False)
        self._counts.swaps = sum(bool(swap.others) for swap in swaps)
        self._counts.missed = sum(swap.has_missed for swap in swaps)
        self._counts.affordable = sum(self._count_affordable(group, swaps) for group in groups)
        bought = [swap for group in groups for swap in self._to_buy(group, swaps)]
        self._try(bought, buys=True)

        for episode in (episode for group in groups for episode in group.episodes):
            split_turns(episode)
        _credit(swaps)
        for swap in bought:
            self._keep_bought_calls(swap)
        return self._counts

    def _repeatable(self, groups: list[_Group]) -> list[_Group]:
        """Those whose every rollout, given its own replies, makes the same calls and ends the same."""
        asked = [(group, rollout) for group in groups for rollout in range(len(group.episodes))]
        replays = self._replay([(group, rollout, group.replies[rollout], 0) for group, rollout in asked])
        differing = {
            id(group)
            for (group, rollout), replay in zip(asked, replays, strict=True)
            if not _is_repeated(group.episodes[rollout], replay)
        }
        self._counts.unrepeatable = len(differing)
        return [group for group in groups if id(group) not in differing]

    def _try(self, swaps: Sequence[_Swap], buys: bool) -> None:
        plans = []
        for swap in swaps:
            group, rollout = swap.group, swap.rollout
            lineup, allowance = group.lineup(rollout), group.dependent_calls(rollout) if buys else 0
            plans += [(group, rollout, lineup | {swap.place: other}, allowance) for other in swap.others.values()]
        replays = iter(self._replay(plans))
        for swap in swaps:
            swap.replays = [next(replays) for _ in swap.others]

    def _count_affordable(self, group: _Group, swaps: Sequence[_Swap]) -> int:
        """Its missed swaps, if half the rollouts' calls would pay for one at each place. Fewer would not help."""
        missed, half = [swap for swap in swaps if swap.group is group and swap.has_missed], self.full_group // 2
        cost = (half - 1) * sum(group.dependent_calls(swap.rollout) for swap in missed)
        return len(missed) if cost <= half * sum(len(each.calls) for each in group.episodes) else 0

    def _to_buy(self, group: _Group, swaps: Sequence[_Swap]) -> Iterator[_Swap]:
        """The swaps that missed, as far as the calls of the rollouts that were not played can pay for them."""
        budget = (self.full_group - group.size) * fmean(len(each.calls) for each in group.episodes)
        for swap in swaps:
            if swap.group is group and swap.has_missed:
                budget -= len(swap.others) * group.dependent_calls(swap.rollout)
                if budget < 0:
                    return
                yield swap

    def _keep_bought_calls(self, swap: _Swap) -> None:
        """They are samples like any other, so their agents learn from them too."""
        episode = swap.group.episodes[swap.rollout]
        for replay in swap.replays:
            replay.assign_credit(1)
            for call in sorted(replay.calls, key=lambda call: call.place):
                if call.place not in swap.group.siblings:
                    episode.calls.append(call)
                    episode.steps[0].turns.append(Turn([call], call.prompt, place=call.place))
                    self._counts.bought += 1

    def _replay(self, plans: Sequence[tuple[_Group, int, Mapping[str, Reply], int]]) -> list[Episode]:
        def make_run(number: int, caller: Caller) -> ProgramRun:
            group, rollout, lineup, allowance = plans[number]
            seed = derive_seed(group.seed, "replay", rollout)
            return Replay(self.team, caller, self.sampling, seed, lineup, allowance)

        originals = [group.episodes[rollout] for group, rollout, _, _ in plans]
        replays = [Episode(each.row, each.group, [], is_program=True) for each in originals]
        self.task.run(self.team, replays, make_run, self._at_once)
        self._counts.replays += len(replays)
        return replays


def recombinable_share(episodes: Sequence[Episode], learners: Collection[str]) -> float:
    """The share of rollouts that recombined credit could help. It is told from their calls, and replays nothing.

    In such a rollout one reward judges two or more calls whose siblings said different things.
    """
    helped = []
    for group in _groups_of(episodes, defaultdict(int)):
        varied = [swap for swap in group.swaps(learners) if swap.others]
        for rollout, episode in enumerate(group.episodes):
            agents = [group.siblings[swap.place][0].calls[0].agent for swap in varied if swap.rollout == rollout]
            rewards = [[each.steps[0].agent_rewards[agent] for each in group.episodes] for agent in agents]
            is_shared = any(rewards.count(own) > 1 for own in rewards)
            helped.append(is_shared and not math.isnan(episode.reward))
    return fmean(helped) if helped else 0.0


def _groups_of(episodes: Sequence[Episode], seeds: Sequence[int] | Mapping[int, int]) -> list[_Group]:
    groups = (_Group(list(own), seeds[number]) for number, own in groupby(episodes, key=lambda each: each.group))
    return [group for group in groups if group.episodes]


def replies_of(episode: Episode) -> dict[str, Reply]:
    calls: dict[str, list[Call]] = defaultdict(list)
    for call in episode.calls:
        calls[call.place].append(call)
    return {place: Reply(own[0].answer, own) for place, own in calls.items() if own[0].answer}


def said_in(reply: Reply) -> str:
    """The same for two replies that differ only in the ids of their tool calls."""
    choices = reply.answer.choices
    return repr([replace(each, tool_calls=tuple(c["function"] for c in each.tool_calls)) for each in choices])


def _first(swaps: Iterator[_Swap], max_replays: int) -> Iterator[_Swap]:
    for swap in swaps:
        max_replays -= len(swap.others)
        if max_replays < 0:
            return
        yield swap


def _is_repeated(episode: Episode, replay: Episode) -> bool:
    if replay.failure or replay.answer != episode.answer or len(replay.calls) != len(episode.calls):
        return False
    [step], [again] = episode.steps, replay.steps
    is_scored = bool(step.rewards)  # then any noise is the reward functions', and not the program's
    return is_scored or all(
        math.isclose(reward, again.agent_rewards[agent]) or math.isnan(reward)
        for agent, reward in step.agent_rewards.items()
    )


def _credit(swaps: Sequence[_Swap]) -> None:
    found: dict[tuple[_Group, str], list[dict[str, float]]] = defaultdict(list)
    for swap in swaps:
        if rewards := swap.rewards():
            found[swap.group, swap.place].append(rewards)
    for (group, place), tables in found.items():
        for sibling in group.siblings[place]:
            for call in sibling.calls:
                call.credit = fmean(table[said_in(sibling)] for table in tables)
