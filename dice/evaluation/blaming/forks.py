"""Forks: one call of a rollout gets several replies, and the program goes on from each in the same few worlds.

A *world* is one draw of the luck that follows: a reply for every later call that any of the fork's trials makes.
The first world is the rollout's own.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import replace

from dice.data.stream import Row
from dice.evaluation.blaming.trials import Outcome, Player, Trial
from dice.runs.journal import Record
from dice.seeds import derive_seed
from dice.team.call_records import call_record
from dice.team.tasks.program_replay import said_in
from dice.team.tasks.program_run import Reply

REPLIES = 6
WORLDS = 3  # a reply is scored in the first, and chosen in the others


class _Fork:
    """The call at `place` of the `base` rollout, which stands for all of its agent's `calls` there."""

    def __init__(self, row: Row, seed: int, base: Outcome, place: str, calls: int):
        self.row, self.seed, self.place, self.calls = row, derive_seed(seed, place), place, calls
        self.world_seeds = [seed, *(derive_seed(self.seed, "world", world) for world in range(1, WORLDS))]
        self.request = base.requests[place]
        self.held = {each: base.replies[each] for each in base.asked_before[place] if each in base.replies}
        self.worlds = [dict(base.replies), *(dict(self.held) for _ in range(WORLDS - 1))]
        self.said: list[str] = []  # by each reply. The first is the rollout's own
        self.replies: dict[str, Reply] = {}  # by what they said
        self.rewards: dict[tuple[str, int], float] = {}  # by what was said, and the world
        self.is_spoilt = False  # the program did not come to the place again
        self.add(base.replies[place])

    def add(self, reply: Reply) -> None:
        self.said.append(said_in(reply))
        calls = [replace(call, place=self.place) for call in reply.calls]  # it was drawn as if asked the first time
        self.replies.setdefault(self.said[-1], Reply(reply.answer, calls))

    def trial(self, said: str, world: int) -> Trial:
        lineup = self.worlds[world] | {self.place: self.replies[said]}
        return Trial(self.row, self.world_seeds[world], lineup)

    def note(self, said: str, world: int, outcome: Outcome, has_no_luck: bool) -> None:
        """If the program `has_no_luck` of its own, and no call follows the reply, all worlds end alike."""
        self.is_spoilt |= self.place not in outcome.replies
        self.worlds[world] = outcome.replies | self.worlds[world]
        is_last = outcome.replies.keys() <= {self.place, *self.held}
        for each in range(WORLDS) if has_no_luck and is_last else [world]:
            self.rewards.setdefault((said, each), outcome.reward)

    @property
    def matters(self) -> bool:
        """If not, no choice among the replies could gain anything in the world that scores them."""
        return len({self.rewards[said, 0] for said in self.replies}) > 1

    def record(self) -> Record:
        record: Record = {"calls": self.calls, "distinct": len(self.replies)}
        if self.matters:
            calls = [call_record(self.replies[said].calls[0]) for said in self.said]
            record |= {key: calls[0][key] for key in ("messages", "tools")}
            record["replies"] = [call["reply"] for call in calls]
            record["rewards"] = [[self.rewards[said, world] for world in range(WORLDS)] for said in self.said]
        return record


def fork_rollouts(player: Player, rows: Sequence[Row], seeds: Sequence[int]) -> list[Record]:
    """Play each row, and fork one call of each agent. A rollout that cannot be used says why it was `skipped`."""
    bases = player.play([Trial(row, seed) for row, seed in zip(rows, seeds, strict=True)])
    again = player.play([Trial(r, seed, base.replies) for r, seed, base in zip(rows, seeds, bases, strict=True)])
    repeats = [base.replies.keys() == other.replies.keys() for base, other in zip(bases, again, strict=True)]
    has_no_luck = all(base.reward == other.reward for base, other in zip(bases, again, strict=True))

    by_rollout = [
        _forks_of(row, seed, base) if repeated and not math.isnan(base.reward) else {}
        for row, seed, base, repeated in zip(rows, seeds, bases, repeats, strict=True)
    ]
    for own, outcome in zip(by_rollout, again, strict=True):
        for fork in own.values():
            fork.note(fork.said[0], 0, outcome, has_no_luck)
    forks = [fork for own in by_rollout for fork in own.values()]
    _draw_replies(player, forks)
    _go_on(player, forks, range(1), has_no_luck)
    _go_on(player, [fork for fork in forks if fork.matters], range(1, WORLDS), has_no_luck)
    return [_record(*each) for each in zip(bases, repeats, by_rollout, strict=True)]


def _forks_of(row: Row, seed: int, base: Outcome) -> dict[str, _Fork]:
    places: dict[str, list[str]] = {}
    for place in sorted(base.replies):
        places.setdefault(base.replies[place].calls[0].agent, []).append(place)
    forks = {}
    for agent, own in sorted(places.items()):
        place = random.Random(derive_seed(seed, agent)).choice(own)
        forks[agent] = _Fork(row, seed, base, place, len(own))
    return forks


def _draw_replies(player: Player, forks: Sequence[_Fork]) -> None:
    wanted = [(fork, number) for fork in forks for number in range(1, REPLIES)]
    trials = [
        Trial(fork.row, derive_seed(fork.seed, "reply", number), only_request=fork.request)
        for fork, number in wanted
    ]
    for (fork, _), outcome in zip(wanted, player.play(trials), strict=True):
        fork.is_spoilt |= not outcome.replies
        for reply in outcome.replies.values():
            fork.add(reply)


def _go_on(player: Player, forks: Sequence[_Fork], worlds: range, has_no_luck: bool) -> None:
    """In waves, since a trial may add calls to its world, or show that its reply needs no other world."""
    for wave in range(REPLIES + len(worlds) - 1):
        wanted = [
            (fork, said, world)
            for fork in forks
            for number, said in enumerate(fork.replies)
            for world in worlds
            if number + worlds.index(world) == wave and (said, world) not in fork.rewards
        ]
        outcomes = player.play([fork.trial(said, world) for fork, said, world in wanted])
        for (fork, said, world), outcome in zip(wanted, outcomes, strict=True):
            fork.note(said, world, outcome, has_no_luck)


def _record(base: Outcome, is_repeated: bool, forks: dict[str, _Fork]) -> Record:
    record: Record = {"reward": base.reward, "failed": bool(base.failure)}
    rewards = [base.reward, *(reward for fork in forks.values() for reward in fork.rewards.values())]
    if not is_repeated or any(fork.is_spoilt for fork in forks.values()):
        return record | {"skipped": "unrepeatable"}
    if not all(map(math.isfinite, rewards)):
        return record | {"skipped": "unscored"}
    return record | {"forks": {agent: fork.record() for agent, fork in forks.items()}}
