"""A chat template that does in Jinja what the engine does in Python before it applies the model's own."""

import copy
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dice.chat.protocol import parse
from dice.engine.decoding.chat import ChatTemplate, Messages
from dice.engine.decoding.text import flatten
from dice.engine.decoding.tool_prompts import instructions
from dice.errors import UserError

_GAP = "\0"


def _call(call_id: str, name: str, **arguments: Any) -> dict[str, Any]:
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


_TYPES = {"type": "object", "properties": {"town": {"type": "string", "description": "Its <name>, as in 'Köln'."}}}
_TOOLS = [
    {"type": "function", "function": {"name": "weather", "description": "Look it up.", "parameters": _TYPES}},
    {"type": "function", "function": {"name": "map", "parameters": _TYPES, "strict": True}},
    {"type": "function", "function": {"name": "clock", "description": None, "parameters": None}},
]
_SYSTEM, _USER = {"role": "system", "content": "Be brief."}, {"role": "user", "content": " Is it warm?\n"}
_SAID = {"role": "assistant", "content": "Where?", "reasoning_content": "No town is named."}
_CALLED: Messages = [
    {**_SAID, "content": "", "tool_calls": [_call("b", "weather", town='"Köln"\n</think>'), _call("a", "clock")]},
    {"role": "tool", "tool_call_id": "a", "content": "noon"},
    {"role": "tool", "tool_call_id": "b", "content": "21"},
]
_IN_PARTS = {"role": "user", "content": [{"type": "text", "text": "One."}, {"type": "text", "text": "Two."}]}
_PROBES: dict[str, tuple[Messages, list[Any]]] = {
    "a question": ([_USER], []),
    "a system message": ([_SYSTEM, _USER], []),
    "a developer message": ([{**_SYSTEM, "role": "developer"}, _USER], []),
    "several turns": ([_SYSTEM, _USER, _SAID, _USER], []),
    "a message in parts": ([_IN_PARTS], []),
    "tools": ([_USER], _TOOLS),
    "tools and a system message": ([_SYSTEM, _USER], _TOOLS),
    "tools and their outputs": ([_SYSTEM, _USER, *_CALLED], _TOOLS),
    "a question after tools' outputs": ([_USER, *_CALLED, _USER], _TOOLS),
    "past calls but no tools": ([_USER, *_CALLED], []),
}


def exported_template(own: ChatTemplate) -> tuple[str | None, list[str]]:
    """The template to save, and the kinds of chat for which its prompt is not the team's.

    That is the model's own, unchanged, if ours does no better.
    """
    trial = copy.copy(own.tokenizer)
    expected = {kind: _as_the_team(own, *probe) for kind, probe in _PROBES.items()}

    def faults(template: Any) -> list[str]:
        trial.chat_template = template
        return [kind for kind, ids in expected.items() if ids and ids != _as_a_server(trial, *_PROBES[kind])]

    ours = _with_prelude(own)
    if not (our_faults := faults(ours)):
        return ours, []
    own_faults = faults(own.tokenizer.chat_template)
    return (ours, our_faults) if len(our_faults) < len(own_faults) else (None, own_faults)


def _as_the_team(own: ChatTemplate, messages: Messages, tools: list[Any]) -> list[int] | None:
    """As a program's call gets to the model. None if the team refuses such a chat too."""
    request = parse({"model": "", "messages": messages, "tools": tools})
    if not own.tokenizer.chat_template:
        return list(own.tokenizer.encode(flatten(request.chat, request.offered_tools), verbose=False))
    try:
        text = own.render(request.chat, tools=request.offered_tools)
    except UserError:
        return None
    return list(own.tokenizer.encode(text, add_special_tokens=False, verbose=False))


def _as_a_server(tokenizer: Any, messages: Messages, tools: list[Any]) -> list[int] | None:
    try:
        text = tokenizer.apply_chat_template(messages, tools or None, add_generation_prompt=True, tokenize=False)
    except Exception:  # a template is code, and may raise anything
        return None
    return list(tokenizer.encode(text, add_special_tokens=False, verbose=False))


def _with_prelude(own: ChatTemplate) -> str:
    has_template = bool(own.tokenizer.chat_template)
    before, between, after = instructions([_GAP, _GAP]).split(_GAP)
    facts = {
        "past_calls": _call_form(has_template and own._past_calls),
        "past_calls_among_tools": _call_form(has_template and own.call_format and own._past_calls_among_tools),
        "has_system_role": not has_template or own._has_system_role,
        "needs_parts": has_template and own._needs_parts,
        **{"before_tools": before, "between_tools": between, "after_tools": after},
    }
    lines = [f"{{%- set dice = {_literal(facts)} %}}"]
    lines += [
        f"{{%- if {name} is not defined %}}{{%- set {name} = {_literal(value)} %}}{{%- endif %}}"
        for name, value in template_variables(own).items()
    ]
    prelude = Path(__file__).with_name("prelude.jinja").read_text(encoding="utf-8")
    return "\n".join([*lines, prelude + (_own_source(own) if has_template else _as_plain_text(own.tokenizer))])


def template_variables(own: ChatTemplate) -> dict[str, Any]:
    """Those of the team's `chat_template_kwargs` that the template reads."""
    return {name: value for name, value in own.keywords.items() if name.isidentifier() and name != "chat_template"}


def _call_form(past: Any) -> dict[str, bool]:
    return {"as_text": not past, "as_json": not past or past.as_json, "singly": bool(past and past.singly)}


def _own_source(own: ChatTemplate) -> str:
    """A tokenizer may keep a second template for chats with tools."""
    chosen = own.keywords.get("chat_template")
    usual, with_tools = (own.tokenizer.get_chat_template(chosen, tools) for tools in (None, _TOOLS))
    if usual == with_tools:
        return str(usual)
    # Jinja drops the line break at the end of a template, and the one after a tag.
    with_tools, usual = with_tools.removesuffix("\n"), usual.removesuffix("\n")
    return f"{{% if tools %}}\n{with_tools}{{% else %}}\n{usual}{{% endif %}}"


def _as_plain_text(tokenizer: Any) -> str:
    """A plain text gets the tokenizer's special tokens, which a chat gets only from its template."""
    bare, marked = tokenizer.encode("a", add_special_tokens=False), tokenizer.encode("a")
    start = next((i for i in range(len(marked)) if marked[i : i + len(bare)] == bare), 0)
    before, after = (
        "".join(tokenizer.convert_ids_to_tokens(ids)) for ids in (marked[:start], marked[start + len(bare) :])
    )
    joined = "(messages | map(attribute='content') | join('\\n\\n'))"
    return f"{{{{- {_literal(before)} ~ {joined} ~ {_literal(after)} }}}}"


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_literal(key)}: {_literal(inner)}" for key, inner in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_literal, value)) + "]"
    return "none" if value is None else json.dumps(value, ensure_ascii=False)
