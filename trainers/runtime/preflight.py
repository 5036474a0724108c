"""Checks of the data and the reward before training, so that a mistake costs seconds."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from heapq import nlargest
from inspect import signature
from itertools import islice
from typing import Any

from dice.data.layouts import NO_PROMPT, LoadedRows, RowLayout
from dice.data.stream import as_row
from dice.errors import UserError
from dice.tasks.answers import exact_match
from dice.team.prompts import agent_prompt, needs_of, scene_of
from dice.team.settings import TeamSettings
from dice.team.task_keys import preview
from dice.team.tasks.base import Task
from dice.team.team import Team

logger = logging.getLogger(__name__)

_ROWS_SCANNED = 20_000
_STREAMED_ROWS_SCANNED = 200
_ROWS_ENCODED = 16


def first_row(dataset: Any, name: str) -> Mapping[str, Any]:
    if isinstance(dataset, str | Mapping) or not hasattr(dataset, "__iter__"):
        raise UserError(f"`{name}` must be one dataset or a list of rows, not {type(dataset).__name__}.")
    for record in dataset:
        return as_row(record)
    raise UserError(f"`{name}` has no rows.")


def laid_out(dataset: Any, name: str, settings: TeamSettings, task: Task, show: bool) -> Any:
    """The dataset with a prompt and an answer in each row. One that has them already is returned as it is."""
    if dataset is not None and name == "eval_dataset":
        _check_scorable(task)
    if dataset is None or task.reads_rows_as_given or isinstance(dataset, LoadedRows | Iterator):
        return dataset
    lacks_answer, is_sized = "answer" not in first_row(dataset, name), hasattr(dataset, "__len__")
    funcs = task.rewards.funcs if task.rewards and task.is_one_step else []  # a program may never use them
    is_graded = exact_match in funcs
    asked = (signature(func).parameters.get("answer") for func in funcs)
    wants_answer = is_graded or (lacks_answer and any(each and each.default is each.empty for each in asked))
    needs = needs_of(settings, wants_answer=wants_answer, is_graded=is_graded, may_lack_prompt=not funcs)
    records = list(map(as_row, islice(dataset, _ROWS_SCANNED if is_sized else _STREAMED_ROWS_SCANNED)))
    layout = RowLayout(records, needs, f"`{name}`")
    rows: Any = layout.load(records)
    if len(rows) == len(records) and all(map(_is_unchanged, rows, records)):
        return dataset
    if not is_sized:
        rows = _LaidOutStream(dataset, layout)
    elif len(dataset) > len(records):
        rows = layout.load(map(as_row, dataset))
    if show:
        logger.warning("%s", preview(f"`{name}`", layout.name, rows, settings, is_graded))
    return rows


def _check_scorable(task: Task) -> None:
    if task.rewards and task.rewards.ranking[0]:
        raise UserError(
            "A judge only ranks rollouts against each other, so it cannot score evaluation data. Put another "
            "reward before it, or leave that data out and compare the teams with `dice select`."
        )


def _is_unchanged(row: Mapping[str, Any], record: Mapping[str, Any]) -> bool:
    """A column may hold arrays, which `==` cannot compare."""
    return row.keys() == record.keys() and all(
        value is record[key] or (type(value) is type(record[key]) and value == record[key])
        for key, value in row.items()
    )


@dataclass
class _LaidOutStream:
    records: Iterable[Any]
    layout: RowLayout

    def __iter__(self) -> Iterator[Mapping[str, Any]]:
        rows = (self.layout.row_of(as_row(record), number) for number, record in enumerate(self.records, 1))
        return (row for row in rows if self.layout.flaw_of(row) != NO_PROMPT)


def check_lengths(dataset: Any, team: Team) -> None:
    """Encode the longest prompts now, so that one too long for the model does not end the run midway."""
    scenes = (scene_of(as_row(record), team.settings) for record in islice(dataset, _ROWS_SCANNED))
    for scene in nlargest(_ROWS_ENCODED, scenes, key=lambda scene: len(repr(scene))):
        for agent in team.agents:
            if agent.model is None or isinstance(agent.model, str):
                team.local_engine(agent.model).codec.encode(agent_prompt(agent, scene.views[agent.name], ""))
