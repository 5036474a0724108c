"""Scoring a team on evaluation data, over all ranks."""

from itertools import islice
from typing import Any

from dice.data.stream import as_row
from dice.evaluation.metrics import accuracy_of, observe, pooled_means, transcript_of
from dice.seeds import derive_seed
from dice.team.rollout import forgiving, roll_out
from dice.team.tasks.base import Task
from dice.team.tasks.failures import Failure, FailureWatch, failure_of
from dice.team.team import Team
from dice.trainers.runtime.distributed import Distributed

_ROWS_AT_ONCE = 256
_TRANSCRIPTS = 6
_TRANSCRIPT_STEPS = 12


def score(
    team: Team, task: Task, dataset: Any, distributed: Distributed, watch: FailureWatch
) -> tuple[dict[str, float], list[dict[str, Any]]]:
    """The mean metrics, and the first rows' transcripts. A row's seed is the same in every run."""
    records, seen = islice(enumerate(dataset), distributed.index, None, distributed.count), []
    shown: dict[int, dict[str, Any]] = {}
    failures: list[Failure | None] = []
    while chunk := dict(islice(records, _ROWS_AT_ONCE)):
        rows, seeds = list(map(as_row, chunk.values())), [derive_seed("evaluation", index) for index in chunk]
        episodes = roll_out(forgiving(team), task, rows, [1] * len(rows), seeds, team.sampling_at(None))
        seen.append({"accuracy": list(map(accuracy_of, episodes)), **observe(episodes)})
        failures += map(failure_of, episodes)
        played = zip(chunk, episodes, strict=True)
        shown |= {i: transcript_of(episode, _TRANSCRIPT_STEPS) for i, episode in played if i < _TRANSCRIPTS}
    watch.note([failure for own in distributed.gather(failures) for failure in own])
    parts = [part for own in distributed.gather(seen) for part in own]
    shown = {index: transcript for own in distributed.gather(shown) for index, transcript in own.items()}
    means = {**pooled_means(parts), "rows": sum(len(part["accuracy"]) for part in parts)}
    return means, [shown[index] for index in sorted(shown)]
