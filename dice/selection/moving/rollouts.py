"""Playing rows with some agents moved and the others left with the teacher, and the record of each rollout."""

import math
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from accelerate.utils import set_seed

from dice.data.stream import Row
from dice.engine.records import Completion
from dice.errors import PromptTooLongError, UserError
from dice.evaluation.blaming.trials import Player, Trial
from dice.policies.mixed import MixedTeam
from dice.runs.journal import Record
from dice.seeds import derive_seed
from dice.selection.moving.ledger import COORDINATOR, Rollout
from dice.selection.moving.search import Moved
from dice.tasks.environment import EnvironmentFactory
from dice.tasks.programs import Program
from dice.tasks.rewards import Rewards
from dice.team.episode import Episode
from dice.team.rollout import roll_out
from dice.team.tasks.base import Task
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.environment import EnvironmentTask
from dice.team.tasks.program import ProgramTask
from dice.team.team import Team

_LONGEST_TEXT = 2000
_UNSCORED = "It got no reward. Let the program return one, or let the `reward` score every answer."


def task_of(program: Program | None, environment: EnvironmentFactory | None, rewards: Rewards | None) -> Task:
    if program:
        return ProgramTask(program, rewards, judges_failures=True)
    if environment:
        return EnvironmentTask(environment)
    assert rewards
    return DatasetTask(rewards)


@dataclass
class Sides:
    """The `rows` are in the order of play. An environment may have none."""

    team: Team
    teacher: Team
    task: Task
    rows: Sequence[Row]
    seed: int

    def __post_init__(self) -> None:
        self.team.forgives_overflow = self.teacher.forgives_overflow = True

    def play(self, moved: Moved, places: range) -> list[Rollout]:
        """Each row once, as the agents answer when deployed. Its seed is the same for all, and so is its world."""
        rows = [self.rows[place] if self.rows else {} for place in places]
        seeds = [derive_seed(self.seed, "row", place) for place in places]
        set_seed(derive_seed(self.seed, places.start) % 2**32)  # for rewards and tools that draw numbers
        stand_ins = {agent.name: self.teacher for agent in self.team.agents if agent.name not in moved}
        if isinstance(self.task, ProgramTask):
            trials = [
                Trial(row, seed, {}, stand_ins, explores=False) for row, seed in zip(rows, seeds, strict=True)
            ]
            outcomes = Player(self.team, self.task, sys.maxsize, on_calls=lambda calls: None).play(trials)
            return [_record(each.episode, moved, each.refusals) for each in outcomes]
        team = self.teacher if not moved else MixedTeam(self.team, stand_ins) if stand_ins else self.team
        episodes = roll_out(team, self.task, rows, [1] * len(rows), seeds, team.sampling_at(None))
        if any(step.host_replies for episode in episodes for step in episode.steps):
            raise UserError(
                "This environment has a host, and each side would play its own. They cannot be compared."
            )
        return [_record(episode, moved, ()) for episode in episodes]


def _record(episode: Episode, moved: Moved, refusals: Sequence[tuple[str, Exception]]) -> Rollout:
    if math.isinf(episode.reward):
        raise UserError("A rollout has an infinite reward. Keep every reward within `reward_range`.")
    overhead = [each for step in episode.steps for each in step.overhead]
    taught = [call.completion for call in episode.calls if call.agent not in moved] + overhead * (not moved)
    failure, doubt = episode.failure or episode.overflow, _outage(taught, moved, refusals)
    if not moved:  # the program may be at fault, or a tool, and the team must not gain by it
        doubt = doubt or failure or ""
    if not failure and math.isnan(episode.reward):
        doubt = doubt or _UNSCORED
    return Rollout(
        status="unknown" if doubt else "failed" if failure else "scored",
        reward=None if doubt or failure else float(episode.reward),
        text=(doubt or failure or episode.answer)[:_LONGEST_TEXT],
        usage=_usage(episode, overhead),
        is_sampled=any(call.sampling.temperature for call in episode.calls),
        is_teacher_cut=any(each.finish_reason == "length" for each in taught),
    )


def _outage(taught: Sequence[Completion], moved: Collection[str], refusals: Sequence[tuple[str, Exception]]) -> str:
    """Why the reward says nothing of the agents, if it does not. A program may have hidden this with a fallback."""
    for agent, error in refusals:
        if not (agent in moved and isinstance(error, PromptTooLongError)):
            return f"A call to '{agent}' was refused: {error}"
    for reply in taught:
        if reply.overflow or reply.finish_reason == "content_filter":
            return reply.overflow or "A content filter stopped the teacher's reply."
        if reply.finish_reason == "length" and not reply.text.strip():
            return "The teacher ran out of tokens before it answered. Raise max_completion_length, or max_tokens."
    return ""


def _usage(episode: Episode, overhead: Sequence[Completion]) -> dict[str, Record]:
    """The choices of one call share its id and its prompt."""
    calls: dict[tuple[str, str], list[Completion]] = {}
    for call in episode.calls:
        calls.setdefault((call.agent, call.id), []).append(call.completion)
    calls |= {(COORDINATOR, str(number)): [each] for number, each in enumerate(overhead)}
    usage: dict[str, Record] = {}
    for (agent, _), choices in calls.items():
        own = usage.setdefault(agent, {"calls": 0, "prompt_tokens": 0, "completion_tokens": 0})
        own["calls"] += 1
        own["prompt_tokens"] += choices[0].prompt_tokens
        own["completion_tokens"] += sum(each.completion_tokens for each in choices)
    return usage
