"""Tools and past calls as a model is shown them: in one regular form, or as our own text."""

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from pydantic import ConfigDict, TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from dice.engine.records import Prompt, ToolCall
from dice.errors import UserError, first_line

Messages = list[dict[str, Any]]
Schemas = Sequence[Mapping[str, Any]]

CALL_FORM = '<tool_call>{"name": "...", "arguments": {...}}</tool_call>'


def instructions(listed: Sequence[str]) -> str:
    """What tells a model with no call format of its own about tools, given a line on each."""
    lines = "\n".join(f"- {line}" for line in listed)
    return f"You may use these tools:\n{lines}\nTo call one, write {CALL_FORM} and stop."


def call_text(call: ToolCall) -> str:
    """The end of a thought is escaped, since some templates drop all of a message that comes before one."""
    written = _json({"name": call.name, "arguments": call.arguments}).replace("</think>", r"<\/think>")
    return f"<tool_call>{written}</tool_call>"


def response_text(outputs: Sequence[str]) -> str:
    return "\n".join(f"<tool_response>{output}</tool_response>" for output in outputs)


class _AnyValue(GenerateJsonSchema):
    """An argument that JSON cannot give may have a default, and so must not rule its tool out."""

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> dict[str, Any]:
        return {}

    def emit_warning(self, kind: Any, detail: str) -> None:
        pass


def schema_of(func: Callable[..., Any]) -> dict[str, Any]:
    """As TRL describes a function, which needs every argument in its docstring. Otherwise, from its annotations."""
    from transformers.utils import chat_template_utils as hf

    try:
        return hf.get_json_schema(func)
    except (hf.DocstringParsingException, hf.TypeHintParsingException):
        pass
    adapter: Any = TypeAdapter(cast(Any, func), config=ConfigDict(arbitrary_types_allowed=True))
    parameters = adapter.json_schema(schema_generator=_AnyValue)
    for argument in parameters.get("properties", {}).values():
        argument.pop("title", None)
        argument.setdefault("description", "")  # some templates fail without one
    function = {"name": func.__name__, "description": inspect.getdoc(func) or "", "parameters": parameters}
    return {"type": "function", "function": function}


def whole_schemas(tools: Schemas) -> list[dict[str, Any]]:
    """OpenAI's form, with the parts that it lets one leave out and that templates count on."""
    whole = []
    for tool in tools:
        function = tool.get("function", tool) if isinstance(tool, Mapping) else None
        if not isinstance(function, Mapping) or not isinstance(function.get("name"), str):
            raise UserError(f'A tool must be {{"type": "function", "function": {{"name": ...}}}}: {str(tool)[:80]}')
        given = {key: value for key, value in function.items() if value is not None and key != "type"}
        given.setdefault("description", "")
        given.setdefault("parameters", {"type": "object", "properties": {}})
        try:
            _json({**given, "parameters": {**given["parameters"]}})
        except (ValueError, TypeError, RecursionError) as error:
            raise UserError(
                f"The tool '{given['name']}' needs a JSON schema as its parameters. ({first_line(error)})"
            ) from None
        whole.append({"type": "function", "function": given})
    return whole


def as_call(written: Any) -> ToolCall | None:
    """A call in any of its JSON spellings, or None. Arguments may be a JSON string, or under `parameters`."""
    if isinstance(written, Mapping) and isinstance(written.get("function"), Mapping):
        written = written["function"]
    if not isinstance(written, Mapping) or not isinstance(written.get("name"), str):
        return None
    keys = [key for key in ("arguments", "parameters") if written.get(key) is not None]
    if not keys and written.keys() - {"name", "type", "id", "arguments", "parameters"}:
        return None  # its arguments are somewhere else, and the tool would run on its defaults
    arguments: Any = next((written[key] for key in keys if written[key]), {})
    try:
        arguments = json.loads(arguments) if isinstance(arguments, str) else arguments
        # JSON can spell half a character, which no tokenizer takes.
        name, arguments = json.loads(_json([written["name"], arguments]).encode(errors="replace"))
    except (ValueError, TypeError, RecursionError):
        return None
    return ToolCall(name, arguments) if isinstance(arguments, dict) else None


def has_calls(messages: Messages) -> bool:
    return any(message.get("tool_calls") or message.get("role") == "tool" for message in messages)


def with_regular_calls(messages: Messages, as_json: bool = False) -> Messages:
    """Each call gets an id, and each output the id and name of its call. `as_json` makes arguments a string.

    Ids are numbered afresh, so that a prompt does not depend on random ones. Mistral wants nine characters.
    """
    regular: Messages = []
    waiting: list[tuple[Any, dict[str, Any]]] = []  # the calls with no output yet, by the ids they came with
    count = 0
    for message in messages:
        if message.get("tool_calls"):
            waiting = []
            for given in message["tool_calls"]:
                call, count = _past_call(given), count + 1
                function = {"name": call.name, "arguments": _json(call.arguments) if as_json else call.arguments}
                waiting.append(
                    (given.get("id"), {"id": f"call{count:05}", "type": "function", "function": function})
                )
            message = {**message, "tool_calls": [made for _, made in waiting]}
        elif message["role"] == "tool" and waiting:
            _, made = waiting.pop(
                next((i for i, w in enumerate(waiting) if w[0] == message.get("tool_call_id")), 0)
            )
            message = {**message, "tool_call_id": made["id"], "name": made["function"]["name"]}
        else:  # some templates take an empty list for a call
            message = {key: value for key, value in message.items() if key != "tool_calls"}
        regular.append(message)
    return _outputs_in_order(regular)


def _outputs_in_order(messages: Messages) -> Messages:
    """Most templates show no ids, so only its place says which call an output answers."""
    places = [i for i, m in enumerate(messages) if m["role"] == "tool" and "name" in m and "tool_call_id" in m]
    ids = [call["id"] for message in messages for call in message.get("tool_calls", ())]
    places = [i for i in places if messages[i]["tool_call_id"] in ids]
    moved = dict(zip(places, sorted(places, key=lambda i: messages[i]["tool_call_id"]), strict=True))
    return [messages[moved.get(i, i)] for i in range(len(messages))]


def one_call_a_message(messages: Messages) -> Messages:
    """Calls that were made together, each followed by its output. The calls must be regular."""
    split: Messages = []
    later: dict[str, Any] = {}
    for message in messages:
        if calls := message.get("tool_calls"):
            later = {call["id"]: call for call in calls[1:]}
            message = {**message, "tool_calls": calls[:1]}
        elif call := later.pop(message.get("tool_call_id", ""), None):
            split.append({"role": "assistant", "content": "", "tool_calls": [call]})
        split.append(message)
    return split


def in_our_words(prompt: Prompt, tools: Schemas = ()) -> Prompt:
    """A prompt that any model can be shown: tools become instructions, and calls and outputs become text."""
    told = instructions([_json(tool["function"]) for tool in whole_schemas(tools)]) if tools else ""
    if isinstance(prompt, str):
        return f"{told}\n\n{prompt}" if told else prompt
    plain: Messages = []
    after_output = False
    for message in with_regular_calls(prompt):
        role, content = message["role"], message["content"]
        if role == "tool":
            role, content = "user", response_text([content])
        elif "tool_calls" in message:
            content = "\n".join(filter(None, [content, *(call_text(_past_call(c)) for c in message["tool_calls"])]))
        if after_output and role == "user":  # some templates insist that roles take turns
            plain[-1]["content"] += f"\n{content}"
        else:
            plain.append({"role": role, "content": content})
        after_output = message["role"] == "tool"
    if told and plain[0]["role"] in ("system", "developer"):
        plain[0]["content"] += f"\n\n{told}"
    elif told and plain[0]["role"] == "user":  # a new system message would displace the template's own
        plain[0]["content"] = f"{told}\n\n{plain[0]['content']}"
    elif told:
        plain.insert(0, {"role": "system", "content": told})
    return plain


def _past_call(given: Any) -> ToolCall:
    if (call := as_call(given)) is None:
        raise UserError(
            f"A message's tool call needs a name, and a JSON object as its arguments: {str(given)[:120]}"
        )
    return call


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
