"""The engine for any OpenAI-compatible endpoint."""

import json
import logging
import re
import threading
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast
from urllib.parse import urlsplit

from dice.engine.decoding import tool_prompts
from dice.engine.decoding.chat import Messages, as_text_messages, without_system_role
from dice.engine.decoding.text import Limits, flatten
from dice.engine.decoding.tool_calls import CallFormat, Reading, with_reading
from dice.engine.lanes import Exchange, ThreadLane
from dice.engine.records import Completion, Request, Sampling, Span
from dice.engine.remote import thoughts
from dice.engine.remote.connection import Connection as Connection
from dice.engine.remote.connection import FilteredError, RefusalError
from dice.engine.remote.faults import FILTERED_ENDING, any_of, ending_of
from dice.engine.scheduler import ScheduledEngine
from dice.engine.settings import Server
from dice.errors import UserError
from dice.seeds import derive_seed
from dice.thoughts import after_thinking, unfinished_thought

logger = logging.getLogger(__name__)

_LIMIT_NAMES = ("max_tokens", "max_completion_tokens")
_PENALTIES = ("repetition_penalty", "presence_penalty", "frequency_penalty")
# A request means much the same without these. Of two that clash, the first is dropped.
_KEYWORDS = "chat_template_kwargs"
_OPTIONAL = ("seed", "top_p", "top_k", "min_tokens", *_PENALTIES, "temperature", "stop", _KEYWORDS)
_ANY_OBJECT = {"type": "object"}
_HARMLESS = "Say hello."

# What else a service may refuse, as a warning names it.
_SYSTEM_ROLE = "the system role"
_THOUGHTLESS = "earlier replies that have no thought"
_UNSIGNED = "earlier calls that have no signature"
_PAST_FIELD = "earlier replies' "  # and the field's name
_FORMATS = ("a response_format as it was given", "a schema in response_format", "response_format")  # in this order

_NO_SYSTEM_ROLE = any_of(r"(system|developer)\W+(role|message|prompt|instruction)", r"role\b.*\bsystem")
_NO_TOOLS = any_of(
    r"tool.*(support|requires|unknown|unrecogni|not permitted)", r"(support|unknown|unrecogni).*tool"
)
_NO_FORMAT = any_of(
    r"response[ _.]?(format|mime)", "schema", r"json[ _](mode|object)", "structured output", "grammar"
)
_IS_MISSING = any_of("missing", "passed back", "required", "must be (provided|included|present)")
_GOOD_ENDING = any_of("stop", r"\bend", "eos", "tool", "function", "complete", "^$")
_CUT_ENDING = any_of("length", "max_(output_)?tokens", "context_window")


def _is_named(field: str, complaint: str) -> bool:
    """A gateway may spell it as the service behind it does, as `topP`. "stop" is also a plain word."""
    camel = re.sub("_(.)", lambda letter: letter[1].upper(), field)
    pattern = rf"\b(?:{field}|{camel})\b"
    if field == "stop":
        pattern = r"""(?i)['"`]stop|(^|: |\.)stop\b|\bstop[ _]?(sequence|word|string|param|array|list)"""
    return bool(re.search(pattern, complaint))


def sampling_fields(sampling: Sampling) -> dict[str, Any]:
    """Only what has an effect. The temperature always has, as servers differ in their default."""
    fields: dict[str, Any] = {"min_tokens": (sampling.min_tokens, 0), "stop": (list(sampling.stop), [])}
    fields |= {name: (getattr(sampling, name), getattr(Sampling, name)) for name in _PENALTIES}
    if sampling.temperature:
        fields |= {"top_p": (sampling.top_p, 1), "top_k": (sampling.top_k, 0)}
    used = {name: value for name, (value, unused) in fields.items() if value != unused}
    return {"max_tokens": sampling.max_tokens, "temperature": sampling.temperature, **used}


class ServerEngine(ScheduledEngine):
    """Text in, text out: enough for frozen agents, coordinators and judges.

    Services differ in the fields that they take, so we learn from each refusal that names one. For example,
    Claude refuses `temperature` beside `top_p`, Gemini refuses `seed` and `top_k`, OpenAI's reasoning models refuse
    a temperature other than 1, and vLLM without a tool parser refuses `tools`. `_mend` says what is done instead.
    """

    def __init__(self, server: Server):
        self.server, self.connection, self.name = server, Connection(server), server.model
        is_openai = server.chat and urlsplit(server.url).hostname == "api.openai.com"
        self._limit_name, self._other_limit_name = _LIMIT_NAMES[::-1] if is_openai else _LIMIT_NAMES
        self._refused: dict[str, set[int]] = {}  # for each thing that was refused, its `_scope`s
        self._attachments = thoughts.Attachments()
        self._oddities = Counter[str]()  # how many answers were empty or doubtful, for each reason
        self._limits, self._lock = Limits(f"'{server.model}' at {server.url}"), threading.Lock()

    def open_lane(self, keeps_prefixes: bool) -> ThreadLane:
        def split(request: Request) -> list[Exchange]:
            """One call per sample, since many servers ignore `n`."""
            return [partial(lambda sample: [self._negotiate(request, sample)], each) for each in range(request.n)]

        return ThreadLane(split, self.server.max_concurrency)

    def _negotiate(self, request: Request, sample: int) -> Completion:
        """Go without one named field after another. Only what led to an answer is kept for later requests."""
        with self._lock:
            refused = frozenset(name for name, scopes in self._refused.items() if _scope(name, request) in scopes)
        prompt = request.prompt
        chat = as_text_messages([{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt)
        while True:
            messages, body = self._messages(request, chat, refused), self._body(request, sample, refused)
            try:
                made, message = self.connection.call(partial(self._complete, request, messages, body))
                break
            except FilteredError as error:
                return self._filtered(request, error)
            except RefusalError as refusal:
                culprit = self._culprit(refusal.complaint, messages, body, refused)
                if culprit is None or culprit in refused:
                    raise
                refused |= {culprit}
        with self._lock:
            for culprit in sorted(refused):
                if culprit not in self._refused:
                    logger.warning(
                        "%s refuses %s for '%s', %s.", self.server.url, culprit, self.name, self._mend(culprit)
                    )
                self._refused.setdefault(culprit, set()).add(_scope(culprit, request))
            if made.finish_reason == "length" and (not made.text.strip() or unfinished_thought(made.text)):
                self._report_limit(request, body)
        return self._attachments.keep(chat, message, made, derive_seed(request.seed, sample))

    def _filtered(self, request: Request, error: FilteredError) -> Completion:
        """An empty answer. But 403 is also how an account is barred, and then a whole run would be empty."""
        if error.status == 403:
            if request.prompt == _HARMLESS:
                raise UserError(f"{error} It stops even '{_HARMLESS}', so check the account's standing.") from None
            self._negotiate(Request(_HARMLESS, sampling=request.sampling, limit_name=request.limit_name), 0)
        self._report("filtered a prompt, whose answer counts as empty", str(error))
        return Completion("", Span(None, (), ()), (), "content_filter", prompt_tokens=0, completion_tokens=0)

    def _messages(self, request: Request, chat: Messages, refused: frozenset[str]) -> Messages:
        messages = [dict(message) for message in chat]
        if request.choices:
            messages[-1]["content"] += f"\n\nAnswer with exactly one of: {'; '.join(request.choices)}"
        if self.server.chat and "tools" not in refused:
            messages = self._attachments.restored(messages)
        elif request.offered_tools or tool_prompts.has_calls(messages):
            messages = cast(Messages, tool_prompts.in_our_words(messages, request.offered_tools))
        if request.schema is not None and (_FORMATS[0] in refused or "response_format" in self.server.extra_body):
            asked = next((message for message in reversed(messages) if message["role"] == "user"), messages[0])
            schema = json.dumps(request.schema, ensure_ascii=False)
            asked["content"] += f"\n\nAnswer with JSON alone, which fits this schema: {schema}"
        for name in thoughts.added_fields(messages):
            if _PAST_FIELD + name in refused:
                messages = thoughts.without_field(messages, name)
        if _THOUGHTLESS in refused:
            messages = thoughts.with_blank_thoughts(messages)
        if _UNSIGNED in refused:
            messages = thoughts.with_blank_signatures(messages)
        return without_system_role(messages) if _SYSTEM_ROLE in refused else messages

    def _body(self, request: Request, sample: int, refused: frozenset[str]) -> dict[str, Any]:
        body, own = sampling_fields(request.sampling), self.server.extra_body
        if own.get("temperature", body["temperature"]) != 0:
            body["seed"] = derive_seed(request.seed, sample) % 2**31
        if request.offered_tools and self.server.chat and "tools" not in refused:
            body["tools"] = list(request.tools)
            if request.must_call:
                named = {"type": "function", "function": {"name": request.tool_choice}}
                body["tool_choice"] = "required" if request.tool_choice == "required" else named
        if request.schema is not None:
            body["response_format"] = _response_format(request.schema, refused)
        if (keywords := request.sampling.template_keywords) and self.server.chat:
            body[_KEYWORDS] = keywords
            if own.get(_KEYWORDS):
                own = own | {_KEYWORDS: own[_KEYWORDS] | keywords}
        limit = body.pop("max_tokens")
        body = {name: value for name, value in body.items() if name not in refused}
        if not own.keys() & set(_LIMIT_NAMES):
            body[self._other_limit_name if self._limit_name in refused else self._limit_name] = limit
        return {name: value for name, value in (body | own).items() if value is not None}

    def _culprit(
        self, complaint: str, messages: Messages, body: dict[str, Any], refused: frozenset[str]
    ) -> str | None:
        """What the user wrote in `extra_body` is theirs to change."""
        ours = [
            name for name in (*_OPTIONAL, self._limit_name) if name in body and name not in self.server.extra_body
        ]
        named = [name for name in ours if _is_named(name, complaint)]
        is_unknown = re.search("support|unknown|unrecogni|extra|instead", complaint, re.IGNORECASE)
        if self._limit_name in named and (not is_unknown or re.search("too large|at most", complaint)):
            named.remove(self._limit_name)  # under another name the limit might be ignored
        if {"temperature", "top_p"} <= set(named) and body["temperature"] == 1:
            return "temperature"
        if named:
            return named[0]
        if culprit := _culprit_in_history(complaint, messages):
            return culprit
        is_ours = "response_format" in body and "response_format" not in self.server.extra_body
        if is_ours and _NO_FORMAT.search(complaint):
            return next(name for name in _FORMATS if name not in refused)
        if "tools" in body and "tool_choice" not in body and _NO_TOOLS.search(complaint):
            return "tools"
        has_system_role = any(message["role"] in ("system", "developer") for message in messages)
        return _SYSTEM_ROLE if has_system_role and _NO_SYSTEM_ROLE.search(complaint) else None

    def _mend(self, culprit: str) -> str:
        if culprit == self._limit_name:
            return f"so the limit is sent as {self._other_limit_name}"
        return {
            _SYSTEM_ROLE: "so instructions open the user's message",
            _THOUGHTLESS: "so they get a blank one",
            _UNSIGNED: "so they get a placeholder",
            _FORMATS[0]: "so that schema is also stated in the prompt, and answers may not fit it",
            _FORMATS[1]: "so at most JSON is asked for there",
            "temperature": "so it is left out, and answers are sampled as the server sees fit",
            "tools": "so they are described in the prompt",
            "seed": "so it is left out, and answers cannot be repeated",
            "stop": "so answers are cut at the stop texts here",
        }.get(culprit, "so it is left out")

    def _report_limit(self, request: Request, body: dict[str, Any]) -> None:
        for name in _LIMIT_NAMES:
            if name in body:
                setting = f"extra_body.{name}" if name in self.server.extra_body else request.limit_name
                return self._limits.report(replace(request, limit_name=setting), body[name])
        return self._limits.report(replace(request, limit_name="the server's own limit"), None)

    def _report(self, oddity: str, detail: str = "") -> None:
        """The first time, the tenth, the hundredth and so on, so that a common one cannot pass for a rare one."""
        with self._lock:
            self._oddities[oddity] += 1
            count = self._oddities[oddity]
        if str(count).rstrip("0") == "1":
            detail = detail if count == 1 else f"That has happened {count:,} times."
            logger.warning("%s", f"'{self.name}' at {self.server.url} {oddity}. {detail}".strip())

    def _complete(
        self, request: Request, messages: Messages, body: dict[str, Any]
    ) -> tuple[Completion, dict[str, Any]]:
        """The answer, and the message that held it."""
        if self.server.chat:
            reply = self.connection.post("/chat/completions", {"model": self.name, "messages": messages, **body})
        else:
            reply = self.connection.post("/completions", {"model": self.name, "prompt": flatten(messages), **body})
        choice, usage = reply["choices"][0], reply.get("usage") or {}
        message = self._message_in(choice)
        text = _text_in(message)
        ends = [text.index(mark) for mark in request.sampling.stop if mark in text]
        made = Completion(
            text=_as_listed(text[: min(ends, default=None)], request.choices or ()),
            span=Span(None, (), ()),
            logprobs=_logprobs_in(choice) if message else (),
            finish_reason="length" if _CUT_ENDING.search(ending_of(choice)) and not ends else "stop",
            prompt_tokens=usage.get("prompt_tokens") or 0,
            completion_tokens=usage.get("completion_tokens") or 0,
            temperature=request.sampling.scoring_temperature,
        )
        if FILTERED_ENDING.search(ending_of(choice)):
            made = replace(made, finish_reason="content_filter")
        if isinstance(thought := message.get("reasoning_content") or message.get("reasoning"), str):
            made = replace(made, thought=thought.strip())
        if request.offered_tools:
            made = _with_calls(made, message.get("tool_calls") or [], request)
        if request.schema is not None and not made.tool_calls:
            made = replace(made, said=_json_in(made.text))
        return made, message

    def _message_in(self, choice: dict[str, Any]) -> dict[str, Any]:
        """What counts as the model's reply, with a warning if that is nothing or may be unfinished."""
        message = (choice.get("message") or {}) if self.server.chat else {"content": choice["text"]}
        ending, is_empty = ending_of(choice), not (_text_in(message).strip() or message.get("tool_calls"))
        if FILTERED_ENDING.search(ending) or (is_empty and message.get("refusal")):
            self._report("declined to answer, or its answer was filtered. Such answers count as empty")
            return {}  # the text up to where a filter cut in is no answer
        if not (ending or _text_in(message) or message.get("tool_calls")):
            raise IndexError("a reply with no text and no reason is no answer")
        if _CUT_ENDING.search(ending):
            return message
        if is_empty and (message.get("reasoning_content") or message.get("reasoning")):
            self._report("stopped while thinking, perhaps at a stop text. Such answers count as empty")
        elif not _GOOD_ENDING.search(ending):
            self._report(f"ended an answer with {ending[:40]!r}, which may mean that it is unfinished")
        return message


def _scope(culprit: str, request: Request) -> int:
    """A service may refuse one schema or one temperature and take the next, so a refusal holds for that value."""
    if culprit in _FORMATS:  # some take a schema only where there are no tools
        return hash(repr((request.schema, bool(request.offered_tools))))
    if culprit == "tools":
        return hash(repr(request.offered_tools))
    return hash(repr(getattr(request.sampling, culprit, None))) if culprit in _OPTIONAL else 0


def _response_format(schema: dict[str, Any], refused: frozenset[str]) -> dict[str, Any] | None:
    """The most binding form that has not been refused."""
    if schema != _ANY_OBJECT and _FORMATS[1] not in refused:
        form = {"name": "reply", "schema": schema, "strict": _FORMATS[0] not in refused}
        return {"type": "json_schema", "json_schema": form}
    return {"type": "json_object"} if schema.get("type") == "object" else None


def _culprit_in_history(complaint: str, messages: Messages) -> str | None:
    """Some services want more with earlier replies than the chat has, and some refuse their own additions."""
    if _IS_MISSING.search(complaint):
        if re.search("thought[ _]?signature", complaint, re.IGNORECASE):
            return _UNSIGNED
        if "reasoning_content" in complaint:
            return _THOUGHTLESS
    named = [name for name in thoughts.added_fields(messages) if _is_named(name, complaint)]
    return _PAST_FIELD + named[0] if named else None


def _with_calls(made: Completion, calls: Sequence[Any], request: Request) -> Completion:
    """A server that parsed no calls may have left them in the text. Those that it parsed are added to the text."""
    if not calls:
        return with_reading(made, CallFormat().read(made.text, request.tools))
    read = [tool_prompts.as_call(call) for call in calls]
    text = "\n".join(filter(None, [made.text, *(tool_prompts.call_text(call) for call in read if call)]))
    return with_reading(replace(made, text=text), Reading(tuple(read), made.text))


def _text_in(message: dict[str, Any]) -> str:
    """Some services leave out an empty message, and some send the thought and the answer as parts."""
    content = message.get("content") or ""
    if isinstance(content, list):
        return "".join(part["text"] for part in content if part.get("type") == "text")
    return str(content)


def _logprobs_in(choice: dict[str, Any]) -> tuple[float, ...]:
    given = choice.get("logprobs") or {}
    return tuple(given.get("token_logprobs") or [token["logprob"] for token in given.get("content") or []])


def _json_in(text: str) -> str:
    """A model that is only asked for JSON may think first, and put a fence around it."""
    said = text.strip() if text.lstrip().startswith(("{", '"', "[{", '["', "```")) else after_thinking(text).strip()
    fenced = re.fullmatch(r"```(?:json)?(.*)```", said, re.DOTALL)
    return fenced[1].strip() if fenced else said


def _as_listed(text: str, choices: Sequence[str]) -> str:
    """The choice that the text spells, if any. Other text is kept, for the reward to judge."""
    said = after_thinking(text).strip(" \n.\"'*").casefold()
    return next((choice for choice in choices if choice.strip(" \n.\"'*").casefold() == said), text)
