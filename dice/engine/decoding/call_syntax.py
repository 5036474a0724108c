"""How each family of models spells a tool call.

A call is read from its opening on, and says itself where it ends. So its arguments may hold any mark.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from dice.engine.decoding.call_values import Cursor, typed
from dice.engine.decoding.tool_prompts import as_call
from dice.engine.records import ToolCall

Calls = list[ToolCall | None]  # None for a call that was begun and cannot be read
Parameters = Mapping[str, Any]  # the schema of each tool's arguments, by the tool's name

CUT = "\0"  # put after a reply that reached its length limit, so that its end closes no call

_NAME = r"""(?P<name>[^\s<>()\[\]{}"',=]+)"""
_JSON_MARK = r"<tool_call>|<\|tool_call\|>|<\|python_tag\|>|\[TOOL_CALLS\]"
# At the start, or after the mark that ends a thought.
_BARE_JSON = r"(?P<bare>(?:\A|(?<=think>)|(?<=thinking>)|(?<=THINK\])|(?<=\|>))\s*(?=[{\[]))"


class Syntax(NamedTuple):
    opening: re.Pattern[str]
    read: Callable[[Cursor, re.Match[str], Parameters], Calls]  # from the opening's end; it may raise `ValueError`
    thought_marks: tuple[str, str] | None = None  # if `dice.thoughts` may not know them


def _call(name: str, arguments: Any) -> ToolCall | None:
    return as_call({"name": name, "arguments": arguments})


def _json_at(cursor: Cursor) -> Any:
    cursor.take("")
    value, cursor.place = json.JSONDecoder().raw_decode(cursor.text, cursor.place)
    return value


def _json_calls(cursor: Cursor, opening: re.Match[str], parameters: Parameters) -> Calls:
    """JSON objects or lists of them, whose closing mark may be missing. Llama puts semicolons between its calls."""
    calls: Calls = []
    end = cursor.place
    while cursor.take(r"[\s;]*(?=[{\[])"):
        try:
            value = _json_at(cursor)
        except (ValueError, RecursionError):
            break
        found = [as_call(each) for each in (value if isinstance(value, list) else [value])]
        if calls and not (found and all(found)):
            break
        calls, end = calls + found, cursor.place
    cursor.place = end
    cursor.take("</tool_call>")
    if opening.lastgroup == "bare":  # nothing but its name tells such a call from an answer in JSON
        return calls if all(call and call.name in parameters for call in calls) else []
    return calls or [None]


def _named_json(closing: str, cursor: Cursor, opening: re.Match[str], parameters: Parameters) -> Calls:
    call = _call(opening["name"], _json_at(cursor))
    cursor.take(closing)
    return [call]


def _gemma_call(cursor: Cursor, opening: re.Match[str], parameters: Parameters) -> Calls:
    cursor.has_bare_keys = True
    call = _call(opening["name"], cursor.value())
    cursor.take(r"<tool_call\|>")
    return [call]


@dataclass(frozen=True)
class _Tags:
    """Arguments between tags, with nothing quoted or escaped."""

    key: str  # a pattern for all that comes before a value
    value_end: str
    closing: str
    padding: str = ""  # what the template puts on either side of a value

    def __call__(self, cursor: Cursor, opening: re.Match[str], parameters: Parameters) -> Calls:
        name, arguments = opening["name"].strip(), {}
        while not cursor.take(self.closing):
            key = cursor.expect(self.key)[1].strip()
            text = self._value(cursor, opening.re.pattern).removeprefix(self.padding).removesuffix(self.padding)
            arguments[key] = typed(text, key, parameters.get(name))
        return [_call(name, arguments)]

    def _value(self, cursor: Cursor, opening: str) -> str:
        """It ends at an end tag after which the call goes on or closes. A whole call within it is just text."""
        marks = re.compile(
            rf"(?P<inner>{opening}\s*{self.key})|{self.value_end}(?=\s*(?:{self.key}|(?P<last>{self.closing})))"
        )
        start, depth = cursor.place, 0
        for mark in marks.finditer(cursor.text, start):
            if mark["inner"]:
                depth += 1
            elif depth == 0:
                cursor.place = mark.end()
                return cursor.text[start : mark.start()]
            elif mark["last"] is not None:
                depth -= 1
        raise ValueError("a value has no end")


@dataclass(frozen=True)
class _PythonCalls:
    """A list such as `[add(a=1, b=2), stop()]`."""

    raw_quote: str = ""  # the quote within which the template escapes nothing, not even that quote

    def __call__(self, cursor: Cursor, opening: re.Match[str], parameters: Parameters) -> Calls:
        calls = cursor.items(partial(self._call, cursor, parameters), r"\]")
        cursor.take(r"<\|tool_call_end\|>")
        return calls

    def _call(self, cursor: Cursor, parameters: Parameters) -> ToolCall | None:
        name = cursor.expect(rf"{_NAME}\(")["name"]
        known = {*parameters, *parameters.get(name, {}).get("properties", ())}
        return _call(name, dict(cursor.items(partial(self._argument, cursor, known), r"\)")))

    def _argument(self, cursor: Cursor, known: set[str]) -> tuple[str, Any]:
        key = cursor.expect(rf"{_NAME}\s*=")["name"]
        is_raw = self.raw_quote and cursor.take(self.raw_quote)
        return key, self._raw_text(cursor, known) if is_raw else cursor.value()

    def _raw_text(self, cursor: Cursor, known: set[str]) -> str:
        """It ends at a quote after which the calls go on or close."""
        ends = re.compile(
            rf"{self.raw_quote}(?=,\s*([\w.-]+)=|\),\s*([\w./:-]+)\(|\s*\)\s*\]\s*(?:<\|tool_call_end\|>|\Z))"
        )
        for end in ends.finditer(cursor.text, cursor.place):
            text, following = cursor.text[cursor.place : end.start()], end[1] or end[2]
            is_in_brackets = text.count("(") > text.count(")") or text.rfind("(") > text.rfind(")")
            is_in_code = is_in_brackets and text.count(self.raw_quote) % 2  # as in print('a', end='')
            if following is None or following in known or not is_in_code:
                cursor.place = end.end()
                return text
        raise ValueError("a text has no end")


MARKED_JSON = Syntax(re.compile(_JSON_MARK), _json_calls)  # Hermes, Qwen 3 and our own instructions
BARE_JSON = Syntax(re.compile(_BARE_JSON), _json_calls)
_LIST_OPENING = re.compile(r"<\|tool_call_start\|>\s*\[")

FAMILIES = {
    "Llama 3": Syntax(re.compile(f"{_JSON_MARK}|{_BARE_JSON}"), _json_calls),
    # Its chat template names the function before the channel, and the model mostly names it after.
    "gpt-oss": Syntax(
        re.compile(rf"to=functions\.{_NAME}(?:<\|channel\|>\w+)?\s*(?:<\|constrain\|>)?\w*<\|message\|>"),
        partial(_named_json, r"<\|call\|>"),
    ),
    "Mistral": Syntax(
        re.compile(rf"\[TOOL_CALLS\]{_NAME}(?:\[CALL_ID\]\w+)?\[ARGS\]"), partial(_named_json, r"\Z")
    ),
    "Gemma 4": Syntax(re.compile(rf"<\|tool_call>call:{_NAME}"), _gemma_call),
    "Qwen 3.5": Syntax(
        re.compile(r"<tool_call>\s*<function=(?P<name>[^\n>]+)>"),
        _Tags(r"<parameter=([^\n>]+)>", "</parameter>", r"(?:</function>\s*)?(?:</tool_call>|\Z)", padding="\n"),
    ),
    "GLM": Syntax(
        re.compile(f"<tool_call>{_NAME}"),
        _Tags(r"<arg_key>([^<]+)</arg_key>\s*<arg_value>", "</arg_value>", r"(?:</tool_call>|\Z)"),
    ),
    "LFM2.5": Syntax(_LIST_OPENING, _PythonCalls()),
    "LFM2.5, raw in single quotes": Syntax(_LIST_OPENING, _PythonCalls("'")),
    "LFM2.5, raw in double quotes": Syntax(_LIST_OPENING, _PythonCalls('"')),
}


def declared(response_template: dict[str, Any]) -> Syntax | None:
    """The syntax that a `response_template` of transformers describes, if it has calls."""
    from transformers.utils.chat_parsing.response_templates import load_response_template

    fields = load_response_template(response_template).fields
    calls, thought = fields.get("tool_calls"), fields.get("thinking") or fields.get("reasoning_content")
    if calls is None or calls.open_re is None:
        return None
    if thought and thought.open_literals and thought.close_literals:
        marks = thought.open_literals[0], thought.close_literals[0]
        return Syntax(calls.open_re, partial(_declared_calls, calls), marks)
    return Syntax(calls.open_re, partial(_declared_calls, calls))


def _declared_calls(field: Any, cursor: Cursor, opening: re.Match[str], parameters: Parameters) -> Calls:
    """The call ends at the first closing mark up to which it can be read."""
    from transformers.utils.chat_parsing.content_parsers import process_field

    closings = list(field.close_re.finditer(cursor.text, cursor.place)) if field.close_re else []
    if not cursor.text.endswith(CUT):
        closings += re.finditer(r"\Z", cursor.text)
    for closing in closings:
        named = {**opening.groupdict(), **closing.groupdict()}
        try:
            written = process_field(cursor.text[cursor.place : closing.start()], field, named)
        except ValueError:
            continue
        cursor.place = closing.end()
        calls = [as_call(each) for each in (written if isinstance(written, list) else [written])]
        is_unquoted = field.content in ("xml-inline", "kv-lines") and "value_parser_by" not in field.content_args
        return [_with_types(call, parameters) if call and is_unquoted else call for call in calls]
    raise ValueError("a call has no end")


def _with_types(call: ToolCall, parameters: Parameters) -> ToolCall | None:
    schema = parameters.get(call.name)
    return _call(
        call.name, {k: typed(v, k, schema) if isinstance(v, str) else v for k, v in call.arguments.items()}
    )
