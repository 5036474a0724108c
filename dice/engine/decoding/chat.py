"""Chat messages in their many forms, and the templates that turn them into text."""

import logging
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

from dice.engine.decoding import tool_prompts
from dice.engine.decoding.tool_calls import CallFormat, known_formats
from dice.engine.decoding.tool_prompts import Schemas
from dice.engine.records import ToolCall
from dice.errors import UserError, first_line
from dice.thoughts import began_in_thought, leading_thought

logger = logging.getLogger(__name__)

Messages = list[dict[str, Any]]

_INSTRUCTING = ("system", "developer")
_TEXT_PARTS = ("text", "input_text", "output_text")
_QUESTION = {"role": "user", "content": "?"}
_PROBE = "dice probe"
_PROBE_CALLS = (ToolCall("first_probe", {"town": "Leeds 7", "days": 3}), ToolCall("second_probe", {"days": 4}))
_PROBE_CODE = ToolCall("first_probe", {"town": '  it\'s "Leeds"\n\\n\n'})  # formats differ in what they escape
_PROBE_TYPES = {"town": {"type": "string", "description": "?"}, "days": {"type": "integer", "description": "?"}}
_PROBE_TOOLS = tool_prompts.whole_schemas(
    [{"name": call.name, "parameters": {"type": "object", "properties": _PROBE_TYPES}} for call in _PROBE_CALLS]
)


def text_of(message: Mapping[str, Any]) -> str:
    """A message's content, which may be text, a list of text parts, or absent beside tool calls."""
    content = message.get("content")
    if isinstance(content, str) or (content is None and message.get("role") == "assistant"):
        return content or ""
    if not isinstance(content, list):
        raise UserError(f"A message needs text as its content: {repr(message)[:80]}")
    texts = [part if isinstance(part, str) else _text_of_part(part) for part in content]
    return "".join(texts)


def _text_of_part(part: Any) -> str:
    if isinstance(part, Mapping) and part.get("type", "text") in _TEXT_PARTS and isinstance(part.get("text"), str):
        return str(part["text"])
    raise UserError(f"DICE reads only text, but a message holds this part: {repr(part)[:80]}. Remove it.")


def as_text_messages(messages: Sequence[Mapping[str, Any]]) -> Messages:
    """Copies whose content is one text. Arrow gives every message every key, so keys that hold None go."""
    return [
        {**{key: value for key, value in message.items() if value is not None}, "content": text_of(message)}
        for message in messages
    ]


def without_system_role(messages: Messages) -> Messages:
    """The instructions open the user's next message instead."""
    kept: Messages = []
    waiting: list[str] = []
    for message in messages:
        if message["role"] in _INSTRUCTING:
            waiting.append(message["content"])
        elif waiting and message["role"] == "user":
            kept.append({**message, "content": "\n\n".join([*waiting, message["content"]])})
            waiting = []
        else:
            kept += [{"role": "user", "content": "\n\n".join(waiting)}, message] if waiting else [message]
            waiting = []
    return [*kept, {"role": "user", "content": "\n\n".join(waiting)}] if waiting else kept


class _PastCalls(NamedTuple):
    """The form in which a template shows the calls that a chat already holds."""

    as_json: bool  # it wants arguments as a string
    singly: bool  # it shows one call a message

    def fit(self, messages: Messages) -> Messages:
        messages = tool_prompts.with_regular_calls(messages, self.as_json)
        for message in messages:
            if message.get("tool_calls") and message.get("reasoning_content") and not message["content"]:
                message.setdefault("thinking", message["reasoning_content"])  # gpt-oss's name for it
        return tool_prompts.one_call_a_message(messages) if self.singly else messages


class ChatTemplate:
    """A tokenizer's template. What it cannot show in its own way, it is given in a way that it can."""

    def __init__(self, tokenizer: Any, keywords: Mapping[str, Any]):
        self.tokenizer, self.keywords = tokenizer, keywords

    def render(
        self,
        messages: Messages,
        asks_for_reply: bool = True,
        tools: Schemas = (),
        keywords: Mapping[str, Any] | None = None,
    ) -> str:
        """As in TRL, a last message of the assistant's is one for the model to go on with."""
        from jinja2 import TemplateError

        messages, tools = as_text_messages(messages), tool_prompts.whole_schemas(tools)
        if tools or tool_prompts.has_calls(messages):
            past = self._past_calls if not tools else self._past_calls_among_tools if self.call_format else None
            if past:
                messages = past.fit(messages)
            else:
                messages, tools = cast(Messages, tool_prompts.in_our_words(messages, tools)), []
        if any(message["role"] == "developer" for message in messages) and not self._has_developer_role:
            messages = [{**m, "role": "system"} if m["role"] == "developer" else m for m in messages]
        if any(message["role"] == "system" for message in messages) and not self._has_system_role:
            messages = without_system_role(messages)
        try:
            return self._apply(messages, asks_for_reply, self._needs_parts, tools, keywords)
        except (TemplateError, ValueError, TypeError, RecursionError) as error:
            raise UserError(f"The model's chat template refuses a prompt. ({first_line(error)})") from None

    def has_rendered(self, text: str) -> bool:
        """Whether a text seems to have been through this template already."""
        return self._reply_mark in text

    @cached_property
    def thought_ending(self) -> str:
        """What the template writes between a thought and the answer. It is empty if it shows no thought."""
        thought, answer = f"{_PROBE} one", f"{_PROBE} two"
        said = {"role": "assistant", "content": answer, "reasoning_content": thought, "thinking": thought}
        ending, found, _ = self._attempt([_QUESTION, said], False, ()).partition(thought)[2].partition(answer)
        return ending if found else ""

    @cached_property
    def turn_ending(self) -> str:
        """What the template writes after a reply."""
        return self._attempt([_QUESTION, {"role": "assistant", "content": _PROBE}], False, ()).partition(_PROBE)[2]

    @cached_property
    def call_format(self) -> CallFormat | None:
        """The format that reads back a call as the template writes it. None if it shows no tools, or none does."""
        asked, past = self._attempt([_QUESTION], True, _PROBE_TOOLS), self._past_calls_among_tools
        if past is None or _PROBE_CALLS[0].name not in asked:
            return None
        replies = {call: self._written([call], asked, past) for call in (_PROBE_CALLS[0], _PROBE_CODE)}
        inexact = None
        for form in known_formats(self.tokenizer):
            plain, code = (form.read(reply, _PROBE_TOOLS).calls == (call,) for call, reply in replies.items())
            if plain and code:
                return form
            if plain and inexact is None:
                inexact = form
        if inexact:
            logger.warning(
                "In this model's format for tool calls, white space, quotes or backslashes in an argument may not "
                "be read back as they were written. Check the calls of tools that take code."
            )
        return inexact

    def written_calls(self, calls: Sequence[ToolCall], tools: Schemas) -> str:
        """Those calls in the template's own format. It is empty if the template has none."""
        tools, past = tool_prompts.whole_schemas(tools), self._past_calls_among_tools
        if not (self.call_format and past):
            return ""
        written = self._written(calls, self._attempt([_QUESTION], True, tools), past, tools)
        return leading_thought(written, is_open=began_in_thought(written))[1]

    def _written(
        self, calls: Sequence[ToolCall], asked: str, past: _PastCalls, tools: Schemas = _PROBE_TOOLS
    ) -> str:
        """The reply that makes some calls, as the template writes it after the prompt `asked`."""
        whole = self._attempt(past.fit(_probe_exchange(calls))[:2], False, tools)
        shared = os.path.commonprefix([asked, whole])  # noqa: RUF071
        # The two may part within a mark, as `<think>` and `<tool_call>` do.
        start = len(shared.rpartition("<")[0] if shared.rfind("<") > shared.rfind(">") else shared)
        return whole[start:].rstrip().removesuffix(self.tokenizer.eos_token or "")

    @cached_property
    def _past_calls(self) -> _PastCalls | None:
        return self._find_past_calls(())

    @cached_property
    def _past_calls_among_tools(self) -> _PastCalls | None:
        """A tokenizer may keep a second template for chats with tools."""
        return self._find_past_calls(_PROBE_TOOLS)

    def _find_past_calls(self, tools: Schemas) -> _PastCalls | None:
        listed = self._attempt([_QUESTION], True, tools)
        for singly in (False, True):
            for as_json in (False, True):
                past = _PastCalls(as_json, singly)
                exchange = past.fit(_probe_exchange(_PROBE_CALLS))
                for message in exchange:  # or an output's name would pass for its call
                    message.update({"name": "tool"} if message["role"] == "tool" else {})
                shown = self._attempt(exchange, True, tools)
                if (
                    all(shown.count(c.name) > listed.count(c.name) for c in _PROBE_CALLS)
                    and shown.count(_PROBE) > 1
                ):
                    return past
        return None

    def _attempt(self, messages: Messages, asks_for_reply: bool, tools: Schemas) -> str:
        try:
            return self._apply(messages, asks_for_reply, self._needs_parts, tools)
        except Exception:  # a template is code, and may raise anything
            return ""

    def _apply(
        self,
        messages: Messages,
        asks_for_reply: bool,
        as_parts: bool,
        tools: Schemas = (),
        given: Mapping[str, Any] | None = None,
    ) -> str:
        goes_on = asks_for_reply and messages[-1]["role"] == "assistant"
        if as_parts:
            messages = [{**m, "content": [{"type": "text", "text": m["content"]}]} for m in messages]
        ending = {"add_generation_prompt": asks_for_reply and not goes_on, "continue_final_message": goes_on}
        keywords = {**ending, **self.keywords, **(given or {}), **({"tools": list(tools)} if tools else {})}
        return str(self.tokenizer.apply_chat_template(messages, tokenize=False, **keywords))

    def _try(self, role: str, as_parts: bool) -> str:
        """Some templates refuse what they do not know, and others drop it without a word."""
        asked = [] if role == "user" else [_QUESTION]
        try:
            return self._apply([{"role": role, "content": _PROBE}, *asked], True, as_parts)
        except Exception:  # a template is code, and may raise anything
            return ""

    @cached_property
    def _needs_parts(self) -> bool:
        return _PROBE not in self._try("user", False) and _PROBE in self._try("user", True)

    @cached_property
    def _has_system_role(self) -> bool:
        return _PROBE in self._try("system", self._needs_parts)

    @cached_property
    def _has_developer_role(self) -> bool:
        """Many templates print any role's name, so only one that mentions this role is taken to know it."""
        return "developer" in str(self.tokenizer.chat_template) and _PROBE in self._try(
            "developer", self._needs_parts
        )

    @cached_property
    def _reply_mark(self) -> str:
        """What the template puts right after the user's words."""
        return [*self._try("user", self._needs_parts).partition(_PROBE)[2].split(), ""][0][:12]


def _probe_exchange(made: Sequence[ToolCall]) -> Messages:
    calls = [{"name": call.name, "arguments": call.arguments} for call in made]
    outputs = [{"role": "tool", "content": _PROBE} for _ in calls]
    return [_QUESTION, {"role": "assistant", "content": "", "tool_calls": calls}, *outputs]
