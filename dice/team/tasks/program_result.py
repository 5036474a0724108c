"""What a program returns, checked: an answer, rewards for its agents or its calls, and metrics."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dice.errors import UserError

_KEYS = ("answer", "reward", "calls", "metrics")
_RETURNS = (
    "Return the team's reward, a dict with a reward per agent, the final answer as text, or a dict with any of "
    f"{', '.join(_KEYS)}."
)


@dataclass(frozen=True)
class ProgramResult:
    """None stands for what the program left out."""

    answer: str | None = None
    rewards: dict[str, float] | None = None  # for every agent; NaN for one that does not learn from this rollout
    calls: dict[str, float] | None = None  # rewards, by the id of the reply
    metrics: dict[str, float] = field(default_factory=dict)


def read_result(returned: Any, agents: Sequence[str], reply_ids: Collection[str]) -> ProgramResult:
    """A dict whose keys are all agents' names holds their rewards, even if an agent is called `answer`."""
    if isinstance(returned, str):
        return ProgramResult(answer=returned)
    if not isinstance(returned, Mapping) or not any(key in _KEYS for key in returned):
        return ProgramResult(rewards=_agent_rewards(returned, agents))
    if all(key in agents and not isinstance(value, str | Mapping) for key, value in returned.items()):
        return ProgramResult(rewards=_agent_rewards(returned, agents))
    if unknown := [key for key in returned if key not in _KEYS]:
        raise UserError(f"The key {unknown[0]!r} is none of {', '.join(_KEYS)}. Put agents' rewards in `reward`.")

    answer, reward, calls, metrics = map(returned.get, _KEYS)
    if not isinstance(answer, str | None):
        raise UserError(f"`answer` must be text, not {type(answer).__name__}.")
    if calls is not None:
        calls = _call_rewards(calls, reply_ids)
    if answer is None and reward is None and not calls:
        raise UserError("There is nothing to learn from. Give an `answer`, a `reward`, or rewards in `calls`.")
    rewards = None if reward is None else _agent_rewards(reward, agents)
    return ProgramResult(answer, rewards, calls, _metrics({} if metrics is None else metrics))


def _agent_rewards(returned: Any, agents: Sequence[str]) -> dict[str, float]:
    given = returned if isinstance(returned, Mapping) else dict.fromkeys(agents, returned)
    if unknown := [key for key in given if key not in agents]:
        raise UserError(f"There is no agent {unknown[0]!r}. The agents are: {', '.join(agents)}.")
    rewards = _rewards(given, _RETURNS)
    if not rewards:
        raise UserError(_RETURNS)
    return {name: rewards.get(name, math.nan) for name in agents}


def _call_rewards(given: Any, reply_ids: Collection[str]) -> dict[str, float]:
    mend = "`calls` must be a dict from a reply's `id` to its reward."
    rewards, cached = _rewards(given, mend), "A reply from a framework's cache has the id of an earlier rollout."
    if unknown := [key for key in given if key not in reply_ids]:
        raise UserError(f"No reply of this rollout has the id {repr(unknown[0])[:80]}. {mend} {cached}")
    return {key: rewards.get(key, math.nan) for key in given}


def _metrics(given: Any) -> dict[str, float]:
    mend = "`metrics` must be a dict from names to numbers."
    metrics = _numbers(given, mend)
    if not all(isinstance(name, str) for name in given) or any(map(math.isinf, metrics.values())):
        raise UserError(mend)
    return metrics


def _rewards(given: Any, mend: str) -> dict[str, float]:
    rewards = _numbers(given, mend)
    if not all(map(math.isfinite, rewards.values())):
        raise UserError("A reward must be a finite number.")
    return rewards


def _numbers(given: Any, mend: str) -> dict[str, float]:
    """Without the keys that have None."""
    if not isinstance(given, Mapping):
        raise UserError(mend)
    if any(value is not None and not hasattr(value, "__float__") for value in given.values()):
        raise UserError(mend)
    try:
        return {key: float(value) for key, value in given.items() if value is not None}
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise UserError(mend) from None
