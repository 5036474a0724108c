"""What a run's agents did: the log of what was said, and each agent's totals."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from dice.runs.folder import RunFolder
from dice.runs.storage import FORMAT_VERSION, as_plain, to_json, write_text
from dice.team.call_records import rollout_record
from dice.team.episode import Episode
from dice.trainers.base_config import TrainingConfig
from dice.trainers.runtime.distributed import Distributed

logger = logging.getLogger(__name__)

_SAMPLED_STEPS = 16
_PATIENCE = 3  # steps without a call to an agent before the warning


def log_rollouts(
    episodes: Sequence[Episode], step: int, args: TrainingConfig, folder: RunFolder, distributed: Distributed
) -> None:
    """Write those that `args.log_rollouts` asks for. `episodes` are this process's, and steps count from 1."""
    wanted = args.log_rollouts
    is_sampled = (step - 1) % math.ceil(args.max_steps / _SAMPLED_STEPS) == 0 or step == args.max_steps
    if not wanted or step > args.max_steps or (wanted == "sample" and not is_sampled):
        return
    groups = [list(own) for _, own in groupby(episodes, key=lambda episode: episode.group)]
    if wanted == "sample":
        groups = [max(map(_best_and_worst, groups), key=_spread)]
    made = [(_spread(group), [_record(episode) for episode in group]) for group in groups]
    gathered = [group for own in distributed.gather(made) for group in own]
    if wanted == "sample":
        gathered = [max(gathered, key=lambda group: group[0])]
    lines = [
        f'{{"format_version": {FORMAT_VERSION}, "step": {step}, "group": {number}, {record[1:]}\n'
        for number, (_, records) in enumerate(gathered)
        for record in records
    ]
    if distributed.is_main:
        write_text(folder.rollouts(step), "".join(lines if wanted in (True, "sample") else lines[:wanted]))


def _record(episode: Episode) -> str:
    """As JSON already, since a row may hold what cannot be sent to another process."""
    return to_json(rollout_record(episode), default=as_plain)


def _best_and_worst(group: list[Episode]) -> list[Episode]:
    ranked = sorted(
        group, key=lambda episode: (not math.isnan(episode.reward), episode.reward, not episode.failure)
    )
    return [ranked[-1], ranked[0]][: len(ranked)]


def _spread(group: Sequence[Episode]) -> float:
    rewards = [episode.reward for episode in group if not math.isnan(episode.reward)]
    return max(rewards) - min(rewards) if rewards else -1.0


def count_calls(
    result: dict[str, Any], episodes: Sequence[Episode], step: int, args: TrainingConfig, distributed: Distributed
) -> None:
    """Add a step's calls to `result["agents"]`, and warn of an agent that has had none."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for call in (call for episode in episodes for call in episode.calls):
        made = call.completion
        counts[call.agent].update(
            calls=1,
            prompt_tokens=made.prompt_tokens,
            completion_tokens=made.completion_tokens,
            truncated=int(made.finish_reason == "length" and not made.overflow),
            unread_tool_calls=int(bool(made.unread_calls)),
        )
    totals = result.setdefault("agents", {})
    everyone = distributed.gather(dict(counts))
    for agent in args.members:
        own = totals.setdefault(agent.name, {"calls": 0})
        for key, count in (pair for part in everyone for pair in part.get(agent.name, {}).items()):
            own[key] = own.get(key, 0) + count
    idle = [name for name, own in totals.items() if not own["calls"]]
    if idle and step == min(_PATIENCE, args.max_steps) and distributed.is_main:
        logger.warning(
            "No rollout so far has called %s. An agent that is never called learns nothing: check its name and its "
            "`match`.",
            " or ".join(f"'{name}'" for name in idle),
        )
