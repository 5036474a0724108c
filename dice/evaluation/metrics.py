"""What is read from episodes: averages, kept as lists so that processes can pool them, and transcripts."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from dice.engine.records import Completion
from dice.tasks.answers import expected_answer
from dice.team.episode import Episode, Step, Turn

Observations = Mapping[str, Sequence[float]]


def observe(episodes: Iterable[Episode]) -> dict[str, list[float]]:
    seen: dict[str, list[float]] = defaultdict(list)
    for episode in episodes:
        seen["reward"].append(episode.reward)
        seen["episode_steps"].append(len(episode.steps))
        seen["overflowed"].append(bool(episode.overflow))
        if episode.is_program:
            seen["program/failed"].append(bool(episode.failure))
            seen["program/calls"].append(len(episode.calls))
            seen["program/shared_reward"].append(len(set(map(repr, episode.steps[0].agent_rewards.values()))) == 1)
        for name, value in episode.metrics.items():
            seen[f"{'metrics' if episode.is_program else 'environment'}/{name}"].append(value)
        for call in episode.calls:
            if call.has_own_reward:
                seen[f"agents/{call.agent}/call_reward"].append(call.reward)
        for agent in episode.steps[0].agent_rewards if episode.steps else ():
            own = [call.completion for call in episode.calls if call.agent == agent]
            # A program's agent has no part in a rollout that never called it.
            has_part = own or not episode.is_program
            reward = sum(step.agent_rewards[agent] for step in episode.steps) if has_part else math.nan
            for name, values in {"reward": [reward], **_activity(own)}.items():
                seen[f"agents/{agent}/{name}"] += values
        for step in episode.steps:
            for name, value in step.rewards.items():
                seen[f"rewards/{name}"].append(value)
            if len(step.turns) == len(step.agent_rewards) and not episode.is_program:
                seen["agreement"].append(len(set(step.grouping([t.completion.text for t in step.turns]))) == 1)
        for reply in episode.replies:
            if not reply.overflow:
                seen["completion_length"].append(reply.completion_tokens)
                seen["truncated"].append(reply.finish_reason == "length")
    return dict(seen)


def _activity(replies: Sequence[Completion]) -> dict[str, list[float]]:
    """Of one agent in one rollout. The first three are counted by the rollout, and the others by the reply."""
    return {
        "calls": [len(replies)],
        "prompt_tokens": [sum(reply.prompt_tokens for reply in replies)],
        "completion_tokens": [sum(reply.completion_tokens for reply in replies)],
        "truncated": [reply.finish_reason == "length" for reply in replies if not reply.overflow],
        "unread_tool_calls": [bool(reply.unread_calls) for reply in replies],
    }


def accuracy_of(episode: Episode) -> float:
    """The team's score under the first reward function; in an environment `success`, or else the return."""
    by_function = episode.steps[0].rewards if episode.steps else {}
    success = episode.reward if episode.is_program else episode.metrics.get("success", episode.reward)
    return next(iter(by_function.values()), success)


def pooled_means(parts: Iterable[Observations]) -> dict[str, float]:
    """The mean of each name's values, NaN left out. It is NaN if nothing else remains."""
    pooled: dict[str, list[float]] = defaultdict(list)
    for part in parts:
        for name, values in part.items():
            pooled[name] += [value for value in values if not math.isnan(value)]
    return {name: fmean(values) if values else math.nan for name, values in pooled.items()}


def transcript_of(episode: Episode, max_steps: int | None = None) -> dict[str, Any]:
    steps = [
        {
            "message": step.message,
            "outcome": step.outcome,
            "turns": [{"agent": t.agent, "text": t.completion.text, "reward": t.reward} for t in step.turns],
        }
        for step in _as_told(episode, max_steps)
    ]
    is_question = bool(episode.steps and episode.steps[0].rewards)
    expected = {"expected": answers} if is_question and (answers := expected_answer(episode.row)) else {}
    failure = {"failure": episode.failure} if episode.failure else {}
    return {"prompt": episode.opening, **expected, "reward": episode.reward, "steps": steps, **failure}


def _as_told(episode: Episode, max_steps: int | None = None) -> list[Step]:
    """A program's calls are told one by one, and the last has its answer or its failure as the outcome."""
    if not episode.is_program:
        return episode.steps[:max_steps]
    steps = [Step("", [Turn([call], call.prompt)]) for call in episode.calls[:max_steps]] or [Step("", [])]
    steps[-1].outcome = episode.failure or episode.answer
    return steps


def full_transcript_of(episode: Episode, max_steps: int | None = None) -> dict[str, Any]:
    """With each turn's prompt and all that it wrote before its answer, and what the environment announced."""
    transcript = transcript_of(episode, max_steps)
    for step, written in zip(_as_told(episode, max_steps), transcript["steps"], strict=True):
        written["public"] = step.public
        for turn, said in zip(step.turns, written["turns"], strict=True):
            said |= {"prompt": turn.prompt, "earlier": [completion.text for completion in turn.earlier]}
    return transcript
