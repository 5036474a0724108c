"""Calling reward functions the way TRL does."""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dice.errors import UserError, blaming
from dice.tasks.event_loop import start

RewardFunc = Callable[..., Any]


@dataclass(frozen=True)
class Submission:
    """One answer to be scored, with all that a reward may know about it."""

    row: Mapping[str, Any]  # holds "prompt"
    text: str
    token_ids: Sequence[int]
    agent: str | None  # None for a team's answer that no agent gave
    team_completions: Sequence[str]
    team_answer: str
    exchange: Sequence[Mapping[str, Any]] = ()  # with tools: the calls, their outputs and the last reply
    group: int | None = None  # equal for the rollouts of one prompt. Without it, equal rows are one group
    environment: Any = None  # the instance of an `environment_factory` that the agent worked in
    calls: Callable[[], list[dict[str, Any]]] = list  # gives the records of all those of its rollout

    @property
    def messages(self) -> list[dict[str, Any]]:
        return [dict(message) for message in self.exchange] or [{"role": "assistant", "content": self.text}]


class Rewards:
    """A weighted sum of reward functions. None from a function leaves it out; None from all gives NaN."""

    def __init__(self, funcs: Sequence[RewardFunc], weights: Sequence[float] | None = None):
        if not funcs or not all(map(callable, funcs)):
            raise UserError("`reward_funcs` must be a function or a list of functions.")
        if weights is not None and len(weights) != len(funcs):
            raise UserError(f"There are {len(funcs)} reward functions but {len(weights)} `reward_weights`.")
        self.funcs, self.weights = list(funcs), np.array(weights or [1.0] * len(funcs))
        names = [_name(func) for func in funcs]
        self.names = [name if names.count(name) == 1 else f"{name}_{i}" for i, name in enumerate(names)]
        self._reads_calls = any("calls" in inspect.signature(func).parameters for func in funcs)
        self.trainer_state: Any = None
        self.logged: dict[str, list[float]] = defaultdict(list)  # what the functions gave to `log_metric`
        self.table: list[dict[str, Any]] = []  # the completions, with the columns that were given to `log_extra`

    @property
    def ranking(self) -> list[bool]:
        """For each function, whether it ranks a prompt's answers against each other, as a judge does."""
        return [getattr(func, "ranks_groups", False) for func in self.funcs]

    def check_columns(self, columns: Collection[str]) -> None:
        given = self._arguments([Submission(dict.fromkeys([*columns, "prompt"], ""), "", [], None, [], "")])
        for name, func, ranks in zip(self.names, self.funcs, self.ranking, strict=True):
            for key, parameter in () if ranks else inspect.signature(func).parameters.items():
                is_open = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
                if not is_open and parameter.default is parameter.empty and key not in given:
                    raise UserError(
                        f"The reward function '{name}' needs a column '{key}', but the data has only: "
                        f"{', '.join(columns)}. Rename the column or the argument."
                    )

    def score(self, submissions: Sequence[Submission]) -> np.ndarray:
        """Each function's values, as [submissions, functions], with NaN for None."""
        if not submissions:
            return np.empty((0, len(self.funcs)))
        arguments, outputs = self._arguments(submissions), []
        for name, func, ranks in zip(self.names, self.funcs, self.ranking, strict=True):
            with _blaming(name):
                output = func(submissions, arguments["log_metric"]) if ranks else func(**_accepted(func, arguments))
            is_async = inspect.isawaitable(output)  # all async functions run at once
            outputs.append(start(output, _blaming(name)) if is_async else output)
        ready = [output.result() if isinstance(output, Future) else output for output in outputs]
        return np.array([_numbers(*pair, len(submissions)) for pair in zip(self.names, ready, strict=True)]).T

    def take_logged(self) -> dict[str, list[float]]:
        logged, self.logged = dict(self.logged), defaultdict(list)
        self.table = []
        return logged

    def total(self, scores: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(scores).all(1), np.nan, np.nansum(scores * self.weights, axis=1))

    def _keep_column(
        self, submissions: Sequence[Submission], rows: list[dict[str, Any]], name: str, values: Sequence[Any]
    ) -> None:
        if not rows:
            rows += [{"agent": s.agent, "prompt": s.row["prompt"], "completion": s.text} for s in submissions]
            self.table += rows
        for row, value in zip(rows, values, strict=False):
            row[name] = value

    def _arguments(self, submissions: Sequence[Submission]) -> dict[str, Any]:
        columns = dict.fromkeys(key for s in submissions for key in s.row if key not in ("prompt", "completion"))
        environments = [s.environment for s in submissions]
        return {
            "agent": [s.agent for s in submissions],
            "team_completions": [list(s.team_completions) for s in submissions],
            "team_answer": [s.team_answer for s in submissions],
            "exchange": [s.messages for s in submissions],
            **({"calls": [s.calls() for s in submissions]} if self._reads_calls else {}),
            **{column: [s.row.get(column) for s in submissions] for column in columns},
            "prompts": [s.row["prompt"] for s in submissions],
            "completions": [s.text if isinstance(s.row["prompt"], str) else s.messages for s in submissions],
            **({"environments": environments} if any(each is not None for each in environments) else {}),
            "completion_ids": [list(s.token_ids) for s in submissions],
            "trainer_state": self.trainer_state,
            "log_metric": lambda name, value: self.logged[name].append(float(value)),
            "log_extra": partial(self._keep_column, submissions, []),
        }


def _name(func: Any) -> str:
    return getattr(func, "__name__", None) or (_name(func.func) if hasattr(func, "func") else type(func).__name__)


def _accepted(func: RewardFunc, arguments: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(func).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return arguments
    return {key: value for key, value in arguments.items() if key in parameters}


def _blaming(name: str) -> AbstractContextManager[None]:
    mend = "It must take any text: return 0 for a bad answer, or None to leave it out."
    return blaming(f"The reward function '{name}'", mend)


def _numbers(name: str, output: Any, count: int) -> list[float]:
    mend = "Return a list with one finite number, or None, for each completion."
    try:
        values = [math.nan if value is None else float(value) for value in output]
    except (TypeError, ValueError, RuntimeError):
        raise UserError(f"The reward function '{name}' returned {repr(output)[:80]}. {mend}") from None
    if len(values) != count:
        raise UserError(
            f"The reward function '{name}' returned {len(values)} values for {count} completions. {mend}"
        )
    if any(map(math.isinf, values)):
        raise UserError(f"The reward function '{name}' returned infinity. {mend}")
    return values
