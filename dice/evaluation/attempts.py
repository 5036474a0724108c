"""Playing rows, and the record of each attempt: its score, its bill and its transcript."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dice.data.stream import Row
from dice.engine.local import LocalEngine
from dice.evaluation.metrics import accuracy_of, full_transcript_of
from dice.runs.journal import Record
from dice.seeds import derive_seed
from dice.team.episode import Episode, Step, Usage
from dice.team.rollout import roll_out
from dice.team.settings import TeamSettings
from dice.team.tasks.base import Task

_CHARACTERS_PER_TOKEN = 4  # where there is no tokenizer to count with


def attempt_rows(team: Any, task: Task, rows: Mapping[int, Row], seed: int, samples: int = 0) -> list[Record]:
    """Attempt 0 at each row, as the team answers when deployed; or so many sampled attempts, numbered from 1.

    A row's seed depends on its number alone, so that all teams meet the same worlds.
    """
    numbers = list(rows)
    sampling = team.settings.sampling if samples else team.sampling_at(None)
    seeds = [derive_seed(seed, "eval", number) for number in numbers]
    episodes = roll_out(team, task, list(rows.values()), [samples or 1] * len(rows), seeds, sampling)
    return [
        {
            "row": numbers[episode.group],
            "attempt": samples and 1 + index % samples,
            "score": accuracy_of(episode),
            "metrics": _further_metrics(episode),
            **_bill(team, episode),
            "transcript": full_transcript_of(episode),
        }
        for index, episode in enumerate(episodes)
    ]


def _further_metrics(episode: Episode) -> dict[str, float]:
    further = dict(list(episode.steps[0].rewards.items())[1:]) if episode.steps else {}
    if episode.is_program:
        calls = Counter(call.agent for call in episode.calls)
        by_agent = {f"calls of {agent}": calls[agent] for agent in episode.steps[0].agent_rewards}
        return {
            **episode.metrics,
            **further,
            "calls": calls.total(),
            **by_agent,
            "failed": float(bool(episode.failure)),
        }
    if episode.steps and episode.steps[0].rewards:
        return further
    metrics, turns = dict(episode.metrics), len(episode.steps)
    if (success := metrics.pop("success", None)) is None:
        return {"turns": turns, **metrics}
    return {"return": episode.reward, "turns": turns, "turns_to_success": turns if success else math.nan, **metrics}


def _bill(team: Any, episode: Episode) -> dict[str, int]:
    """What an environment's host writes is not on the team's bill."""
    own = [
        replace(step, overhead=step.overhead[: len(step.overhead) - step.host_replies]) for step in episode.steps
    ]
    usage, exchanges = Usage.of(own), [_exchange(step, team.settings) for step in own]
    public = [text for step in episode.steps for text in (step.message, step.public)]
    public += [text for passed, _ in exchanges for text in passed]
    return {
        "generated_tokens": usage.completion_tokens,
        "prompt_tokens": usage.prompt_tokens,
        "stream_tokens": sum(_count_tokens(team, text) for text in public if text),
        "rounds": sum(rounds for _, rounds in exchanges),
        "truncated": int(any(each.finish_reason == "length" and not each.overflow for each in episode.replies)),
        "overflowed": int(bool(episode.overflow)),
    }


def _exchange(step: Step, settings: TeamSettings) -> tuple[list[str], int]:
    """The answers that agents passed to each other in a step, and how many rounds it took."""
    if settings.protocol == "one_shot" or len(step.turns) < 2:
        return [], 1
    if settings.protocol == "role_play":
        return [turn.completion.text for turn in step.turns[:-1]], len(step.turns)
    earlier = [completion.text for turn in step.turns for completion in turn.earlier]
    return [text for text in earlier if "<tool_call>" not in text], settings.debate_rounds


def _count_tokens(team: Any, text: str) -> int:
    if isinstance(team.base, LocalEngine):
        return len(team.base.codec.tokenizer.encode(text, add_special_tokens=False, verbose=False))
    return math.ceil(len(text) / _CHARACTERS_PER_TOKEN)
