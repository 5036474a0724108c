"""Reading the tool calls in a reply, in the format that the model was trained to write."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

from dice.engine.decoding.call_syntax import (
    BARE_JSON,
    CUT,
    FAMILIES,
    MARKED_JSON,
    Calls,
    Parameters,
    Syntax,
    declared,
)
from dice.engine.decoding.call_values import Cursor
from dice.engine.decoding.tool_prompts import Schemas, whole_schemas
from dice.engine.records import Completion, ToolCall
from dice.thoughts import began_in_thought, split_thought, unfinished_thought, with_think_tags


class Reading(NamedTuple):
    calls: tuple[ToolCall | None, ...]  # None for a call that was begun and cannot be read
    content: str
    thought: str = ""


def with_reading(made: Completion, reading: Reading) -> Completion:
    calls = tuple(call for call in reading.calls if call)
    if calls:
        made = replace(made, tool_calls=calls, said=reading.content, thought=reading.thought)
    return replace(made, unread_calls=len(reading.calls) - len(calls))


@dataclass(frozen=True)
class CallFormat:
    """How a model writes calls. By default as JSON after a mark, as Hermes, Qwen 3 and our instructions have it."""

    syntaxes: tuple[Syntax, ...] = (MARKED_JSON,)  # the first that finds a call in a reply reads it

    def read(self, text: str, tools: Schemas = (), is_cut: bool = False) -> Reading:
        """`text` keeps its special tokens, except the one that ended it.

        A call within a thought is no call, and the mark of a thought within a call is no mark.
        """
        parameters = {tool["function"]["name"]: tool["function"]["parameters"] for tool in whole_schemas(tools)}
        for syntax in self.syntaxes:
            if (reading := _read(syntax, text, parameters, is_cut)).calls:
                break
        return reading


UNDER_GRAMMAR = CallFormat((BARE_JSON,))


def _read(syntax: Syntax, text: str, parameters: Parameters, is_cut: bool) -> Reading:
    reading, place = Reading((), ""), 0  # all before `place` is in `reading`
    whole = text + CUT if is_cut else text
    for opening in syntax.opening.finditer(text):
        if opening.start() < place:
            continue
        before = _with_think_tags(text[place : opening.start()], syntax)
        so_far = _with_text(reading, before)
        if unfinished_thought(before) or (opening.lastgroup == "bare" and so_far.content.strip()):
            continue
        cursor = Cursor(whole, opening.end())
        try:
            calls: Calls = syntax.read(cursor, opening, parameters)
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            if began_in_thought(_with_think_tags(text[place:], syntax)):  # a thought that only speaks of a call
                continue
            # Its end is unknown, and what looks like a later call may be a part of its arguments.
            calls, cursor.place = [None], len(text)
        if calls:
            reading, place = so_far._replace(calls=(*so_far.calls, *calls)), cursor.place
    reading = _with_text(reading, _with_think_tags(text[place:], syntax))
    return Reading(reading.calls, reading.content.strip(), reading.thought.strip())


def _with_text(reading: Reading, text: str) -> Reading:
    """Add a text that stands beside the calls."""
    if began_in_thought(text):  # a chat template opened it, so all until now was thought
        reading, text = Reading((), "", reading.thought), reading.content + text
    thought, said = split_thought(text)
    return Reading(reading.calls, reading.content + said, f"{reading.thought}\n{thought}".strip())


def _with_think_tags(text: str, syntax: Syntax) -> str:
    if syntax.thought_marks:
        start, end = syntax.thought_marks
        first, *thoughts = text.split(start)
        text = "<think>".join([first, *(thought.replace(end, "</think>", 1) for thought in thoughts)])
    return with_think_tags(text)


def known_formats(tokenizer: Any) -> Iterator[CallFormat]:
    """The formats to try on a chat template, likeliest first. Any model may fall back on JSON after a mark."""
    yield CallFormat()
    for syntax in FAMILIES.values():
        yield CallFormat((syntax, MARKED_JSON))
    for described in map(declared, _response_templates(tokenizer)):
        if described:
            yield CallFormat((described, MARKED_JSON))


def _response_templates(tokenizer: Any) -> Iterator[dict[str, Any]]:
    """What the tokenizer or TRL says of a family that we do not know."""
    if own := getattr(tokenizer, "response_template", None):
        yield own
    from trl import chat_template_utils as known  # slow to import

    with suppress(ValueError):  # TRL knows a template by its exact text, which a fine-tuned model may have changed
        holder: Any = SimpleNamespace(chat_template=tokenizer.chat_template)
        yield known.add_response_schema(holder).response_template
    for name, template in vars(known).items():
        if name.endswith("_template") and isinstance(template, dict) and "fields" in template:
            yield template
