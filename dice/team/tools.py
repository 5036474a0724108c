"""Python functions that agents may call. A model's text only ever supplies their arguments, as JSON."""

import inspect
import json
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from threading import RLock
from typing import Any

from pydantic import ConfigDict, ValidationError, validate_call

from dice.engine.decoding.tool_calls import CallFormat
from dice.engine.decoding.tool_prompts import CALL_FORM, instructions, response_text, schema_of
from dice.engine.records import Prompt, ToolCall
from dice.errors import UserError, first_line, suggest
from dice.tasks.event_loop import start

MAX_CALLS_A_REPLY = 8
MAX_OUTPUT_CHARS = 8000

Calls = Sequence[ToolCall | None]  # None is a call that could not be read


class Tools:
    def __init__(self, funcs: Sequence[Callable[..., Any]] = ()):
        if not isinstance(funcs, list | tuple) or not all(inspect.isroutine(func) for func in funcs):
            raise UserError("`tools` must be a list of functions, each with typed arguments and a docstring.")
        self.given = list(funcs)
        self._one_at_a_time = RLock()  # a server answers in several threads, and a tool need not be safe for that
        config = ConfigDict(arbitrary_types_allowed=True, coerce_numbers_to_str=True)
        self.funcs = {func.__name__: validate_call(config=config)(func) for func in funcs}
        if len(self.funcs) < len(funcs):
            raise UserError("Two tools have the same name. Rename one.")
        self.instructions = instructions(
            [f"{f.__name__}{inspect.signature(f)}: {inspect.getdoc(f) or ''}" for f in funcs]
        )
        self.is_native = True  # False for a saved team that learnt its tools from `instructions`

    def __bool__(self) -> bool:
        return bool(self.funcs)

    @cached_property
    def schemas(self) -> tuple[dict[str, Any], ...]:
        return tuple(map(schema_of, self.given))

    def respond(self, reply: str) -> str:
        """The outputs of the calls in a reply that follows `instructions`; empty if it has none."""
        [outputs] = run_calls([(self, calls_in(reply))])
        return response_text(outputs)

    def begin(self, call: ToolCall | None) -> Any:
        """A call's output, or for an async tool its future. A call that fails gets its error as output."""
        if call is None:
            return f"Error: write a call as {CALL_FORM}"
        if call.name not in self.funcs:
            return f"Error: there is no such tool. {suggest(call.name[:80], self.funcs)}"
        try:
            with self._one_at_a_time:
                output = self.funcs[call.name](**deepcopy(call.arguments))
                # As text at once, since a later call may change the object.
                return start(output) if inspect.isawaitable(output) else _as_text(output)
        except Exception as error:
            return _complaint(error)


@dataclass(frozen=True)
class Workspace:
    """One agent's own instance of a tool environment, for one rollout."""

    instance: Any
    tools: Tools  # its methods, and the team's tools
    prompt: Prompt = ""  # with what its `reset` said


def calls_in(reply: str) -> Calls:
    return CallFormat().read(reply).calls[:MAX_CALLS_A_REPLY]


def run_calls(asked: Sequence[tuple[Tools, Calls]]) -> list[list[str]]:
    """The output of each call. All async tools run at once."""
    begun = [[tools.begin(call) for call in calls] for tools, calls in asked]
    return [[_capped(_awaited(output)) for output in outputs] for outputs in begun]


def _awaited(output: str | Future[Any]) -> str:
    try:
        return _as_text(output.result()) if isinstance(output, Future) else output
    except Exception as error:
        return _complaint(error)


def _as_text(output: Any) -> str:
    return output if isinstance(output, str) else json.dumps(output, ensure_ascii=False, default=str)


def _complaint(error: Exception) -> str:
    if isinstance(error, ValidationError):
        return "Error: " + "; ".join(f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
    return f"Error: {first_line(error)}"


def _capped(output: str) -> str:
    output = output.encode(errors="replace").decode()  # JSON can spell half a character, which no tokenizer takes
    return output if len(output) <= MAX_OUTPUT_CHARS else output[:MAX_OUTPUT_CHARS] + " [cut]"
