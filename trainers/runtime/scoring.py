"""Scoring a team on evaluation data, over all ranks."""

from itertools import islice
from typing import Any, NamedTuple

from dice.data.stream import as_row
from dice.evaluation.metrics import accuracy_of, full_transcript_of, observe, pooled_means, transcript_of
from dice.seeds import derive_seed
from dice.team.episode import Episode
from dice.team.rollout import forgiving, roll_out
from dice.team.tasks.base import Task
from dice.team.tasks.failures import Failure, FailureWatch, failure_of
from dice.team.team import Team
from dice.trainers.runtime.distributed import Distributed

_ROWS_AT_ONCE = 256
_TRANSCRIPTS = 6
_TRANSCRIPT_STEPS = 12


class Scored(NamedTuple):
    means: dict[str, float]
    rewards: list[float]  # row by row
    transcripts: list[dict[str, Any]]  # of the first rows


def score(team: Team, task: Task, dataset: Any, distributed: Distributed, watch: FailureWatch) -> Scored:
    """A row's seed is the same in every run."""
    records, seen = islice(enumerate(dataset), distributed.index, None, distributed.count), []
    shown: dict[int, dict[str, Any]] = {}
    rewards: dict[int, float] = {}
    failures: list[Failure | None] = []
    while chunk := dict(islice(records, _ROWS_AT_ONCE)):
        rows, seeds = list(map(as_row, chunk.values())), [derive_seed("evaluation", index) for index in chunk]
        episodes = roll_out(forgiving(team), task, rows, [1] * len(rows), seeds, team.sampling_at(None))
        seen.append({"accuracy": list(map(accuracy_of, episodes)), **observe(episodes)})
        failures += map(failure_of, episodes)
        played = list(zip(chunk, episodes, strict=True))
        rewards |= {index: episode.reward for index, episode in played}
        shown |= {i: _transcript(episode) for i, episode in played if i < _TRANSCRIPTS}
    watch.note([failure for own in distributed.gather(failures) for failure in own])
    parts = [part for own in distributed.gather(seen) for part in own]
    shown = {index: transcript for own in distributed.gather(shown) for index, transcript in own.items()}
    by_row = sorted(pair for own in distributed.gather(rewards) for pair in own.items())
    return Scored(pooled_means(parts), [reward for _, reward in by_row], [shown[index] for index in sorted(shown)])


def _transcript(episode: Episode) -> dict[str, Any]:
    """Only its prompts tell what a program's agents were asked."""
    return (full_transcript_of if episode.is_program else transcript_of)(episode, _TRANSCRIPT_STEPS)
