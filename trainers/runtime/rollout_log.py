"""What a run's agents did: the log of what was said, and each agent's totals."""

import json
import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

from dice.runs.folder import RunFolder
from dice.runs.storage import FORMAT_VERSION, as_plain, to_json, write_text
from dice.team.call_records import rollout_record
from dice.team.episode import Episode, Usage
from dice.trainers.runtime.distributed import Distributed

logger = logging.getLogger(__name__)

Record = dict[str, Any]

_SAMPLED_STEPS = 16
_SAMPLE_BYTES = 250_000  # of one rollout, so that a run's sample stays under 9 MB
_CUTS = ((8000, 1000), (2000, 200), (400, 48), (80, 48))  # the characters of a text, and the items of a list
_PATIENCE = 3  # steps without a call to an agent before the warning


@dataclass
class _Step:
    """What is kept of the step under way. It may draw rollouts several times, as DAPO does."""

    wanted: bool | int | str
    draws: int = 0
    groups: list[tuple[int, list[Record]]] = field(default_factory=list)  # each with the number of its draw
    table: list[Record] = field(default_factory=list)


class RolloutLog:
    """Writes `rollouts/` and `completions/`. Every rank calls its methods at the same points."""

    def __init__(self, folder: RunFolder, distributed: Distributed):
        self.folder, self.distributed = folder, distributed
        self._step: _Step | None = None

    @contextmanager
    def of_step(self, step: int, max_steps: int, wanted: bool | int | str) -> Iterator[None]:
        """What is added inside is written at the end, and what is added outside is dropped. Steps count from 1."""
        is_sampled = (step - 1) % math.ceil(max_steps / _SAMPLED_STEPS) == 0 or step == max_steps
        self._step = kept = _Step(False if wanted == "sample" and not is_sampled else wanted)
        try:
            yield
        finally:
            self._step = None
        rollouts = [
            {"step": step, "draw": draw, "group": number, **record}
            for number, (draw, records) in enumerate(kept.groups)
            for record in records
        ]
        if self.distributed.is_main:
            _write(self.folder.rollouts(step), rollouts[: _most(kept.wanted)])
            _write(self.folder.completions(step), kept.table)

    def add_table(self, rows: Sequence[Record]) -> None:
        """The completions to which a reward added columns with `log_extra`."""
        if self._step:
            self._step.table += [row for own in self.distributed.gather(_plain(list(rows))) for row in own]

    def add(self, episodes: Sequence[Episode]) -> None:
        """This process's share of one draw, once it has its credit."""
        if not (kept := self._step) or not kept.wanted:
            return
        groups = [list(own) for _, own in groupby(episodes[: _most(kept.wanted)], lambda episode: episode.group)]
        if is_sample := kept.wanted == "sample":
            groups = sorted(map(_best_and_worst, groups), key=lambda own: -_spread([e.reward for e in own]))[:1]
        made = [[_plain(rollout_record(episode)) for episode in group] for group in groups]
        made = [list(map(_shortened, group)) for group in made] if is_sample else made
        kept.groups += [(kept.draws, group) for own in self.distributed.gather(made) for group in own]
        kept.draws += 1
        if is_sample:
            kept.groups = sorted(kept.groups, key=lambda pair: -_spread([each["reward"] for each in pair[1]]))[:1]


def _most(wanted: bool | int | str) -> int | None:
    return None if isinstance(wanted, bool | str) else wanted  # in Python, 1 == True


def _write(path: Path, rows: Sequence[Record]) -> None:
    if rows:
        write_text(path, "".join(to_json({"format_version": FORMAT_VERSION, **row}) + "\n" for row in rows))


def _plain(value: Any) -> Any:
    """A row may hold what cannot be sent to another process."""
    return json.loads(to_json(value, default=as_plain))


def _best_and_worst(group: list[Episode]) -> list[Episode]:
    """Of equal rewards, a failure is the worse."""
    scored = [episode for episode in group if not math.isnan(episode.reward)] or group[:1]
    ranked = sorted(scored, key=lambda episode: (episode.reward, not episode.failure))
    return [ranked[-1], ranked[0]][: len(ranked)]


def _spread(rewards: Sequence[float | None]) -> float:
    scored = [reward for reward in rewards if reward is not None and not math.isnan(reward)]
    return max(scored) - min(scored) if scored else -1.0


def _shortened(record: Record) -> Record:
    """Long texts and lists lose their middles. If that is not enough, the later calls go, and then the row."""
    short = record
    for characters, items in _CUTS:
        if _fits(short):
            return short
        short = {**_cut(record, characters, items), "is_shortened": True}
    while short["calls"] and not _fits(short["calls"]):
        short["calls"].pop()
    return short if _fits(short) else short | {"row": {}, "metrics": {}}


def _fits(value: Any) -> bool:
    return len(to_json(value)) <= _SAMPLE_BYTES


def _cut(value: Any, characters: int, items: int) -> Any:
    if isinstance(value, dict):
        return {key: _cut(item, characters, items) for key, item in value.items()}
    if isinstance(value, list):
        ends = value if len(value) <= items else value[: items // 2] + value[-items // 2 :]
        return [_cut(item, characters, items) for item in ends]
    if isinstance(value, str) and len(value) > characters:
        return f"{value[: characters // 2]} […] {value[-characters // 2 :]}"
    return value


def count_usage(
    result: Record, episodes: Sequence[Episode], names: Sequence[str], distributed: Distributed
) -> None:
    """Add a draw's tokens to the `result`, and each agent's calls to its `agents`."""
    usage = Usage.of(step for episode in episodes for step in episode.steps)
    for spent, agents in distributed.gather((usage, {name: _totals(episodes, name) for name in names})):
        result["prompt_tokens"] += spent.prompt_tokens
        result["completion_tokens"] += spent.completion_tokens
        # A run that an earlier release began has none. Totals from here on would pass for the whole run's.
        for name, counts in agents.items() if "agents" in result else ():
            totals = result["agents"].setdefault(name, {})
            totals |= {key: totals.get(key, 0) + count for key, count in counts.items()}


def _totals(episodes: Sequence[Episode], agent: str) -> dict[str, int]:
    replies = [call.completion for episode in episodes for call in episode.calls if call.agent == agent]
    usage = Usage.total(replies)
    return {
        "calls": len(replies),
        "prompt_tokens": usage.prompt_tokens,
        "completion_tokens": usage.completion_tokens,
        "truncated": sum(reply.finish_reason == "length" and not reply.overflow for reply in replies),
        "unread_tool_calls": sum(bool(reply.unread_calls) for reply in replies),
    }


def warn_of_idle_agents(result: Record, step: int, max_steps: int) -> None:
    """Call it after each step. It speaks once, early in the run."""
    idle = [name for name, totals in result.get("agents", {}).items() if not totals["calls"]]
    if idle and step == min(_PATIENCE, max_steps):
        logger.warning(
            "No rollout so far has called %s. An agent that is never called learns nothing: check its name and its "
            "`match`.",
            " or ".join(f"'{name}'" for name in idle),
        )
