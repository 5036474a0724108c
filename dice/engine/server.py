"""The engine for any OpenAI-compatible endpoint."""

import json
import logging
import os
import re
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast
from urllib.parse import urlsplit

from dice.engine import scheduler
from dice.engine.decoding import tool_prompts
from dice.engine.decoding.chat import Messages, as_text_messages, without_system_role
from dice.engine.decoding.text import Limits, flatten
from dice.engine.decoding.tool_calls import CallFormat, Reading, with_reading
from dice.engine.lanes import Exchange, ThreadLane
from dice.engine.records import Completion, Request, Sampling, Span
from dice.engine.settings import Server
from dice.errors import PromptTooLongError, ServerError, UserError
from dice.seeds import derive_seed
from dice.thoughts import after_thinking, unfinished_thought

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

_TOO_LONG = re.compile(r"context[ _](length|size|window)|maximum model length|too long", re.IGNORECASE)
_NO_SYSTEM_ROLE = re.compile(
    r"(system|developer)\W+(role|message|prompt|instruction)|role\b.*\bsystem", re.IGNORECASE
)
_LIMIT_NAMES = ("max_tokens", "max_completion_tokens")
_PENALTIES = ("repetition_penalty", "presence_penalty", "frequency_penalty")
# A request means much the same without these. Of two that clash, the first is dropped.
_OPTIONAL = ("seed", "top_p", "top_k", "min_tokens", *_PENALTIES, "temperature", "stop", "response_format")
_SYSTEM_ROLE = "the system role"
_NO_TOOLS = re.compile(
    r"tool.*(support|requires|unknown|unrecogni|not permitted)|(support|unknown|unrecogni).*tool", re.IGNORECASE
)


class RefusalError(UserError):
    """A server would not take a request. `complaint` is its reason, without any echo of the request."""

    complaint = ""


class _ReportedError(Exception):
    """An error in the body of a reply that has a good status."""


class Connection:
    """The official client, which retries 429, 5xx and lost connections, and honours Retry-After."""

    def __init__(self, server: Server):
        import openai  # slow to import, and most runs have no server

        self.server, self._openai = server, openai
        self._key = os.environ.get(server.api_key_env, "").strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise UserError(f"${server.api_key_env} holds characters that no key has. Set it again.")
        self.client = openai.OpenAI(
            base_url=server.url, api_key=self._key or "none", timeout=server.timeout, max_retries=server.max_retries
        )

    def call(self, exchange: Callable[[], Result]) -> Result:
        """Run a request and the reading of its reply, again if the reply is cut or empty."""
        for attempt in range(self.server.max_retries + 1):
            if attempt:
                time.sleep(min(0.1 * 2**attempt, 8))
            try:
                return exchange()
            except self._openai.APIError as error:
                failure = self._explain(error)
                break
            except _ReportedError as error:
                failure = self._explain(error)
            except (json.JSONDecodeError, AttributeError, IndexError, TypeError):
                failure = ServerError(f"{self.server.url} keeps sending cut or empty replies. See its log.")
        raise failure  # out here, so that no traceback carries the client's error, which may quote the key

    def check_for_error(self, reply: Any) -> None:
        """A gateway that has sent its headers already reports a failure with the status 200."""
        if not getattr(reply, "choices", None) and (error := getattr(reply, "error", None)):
            raise _ReportedError(_complaint(error).strip())

    def _explain(self, error: Any) -> Exception:
        status, url = getattr(error, "status_code", None), self.server.url
        detail = (str(error).replace(self._key, "[key]") if self._key else str(error))[:300]
        if status in (401, 403):  # servers echo parts of a wrong key, so their words are left out
            return UserError(
                f"{url} refused the key (HTTP {status}). Put a valid one in ${self.server.api_key_env}."
            )
        if status in (400, 404, 413, 422):
            message = f"{url} refused a request for '{self.server.model}'. Check the settings. ({detail})"
            if status == 413 or _TOO_LONG.search(detail):
                return PromptTooLongError(message)
            refusal = RefusalError(message)
            refusal.complaint = "" if status == 404 else _complaint(error.body)
            return refusal
        return ServerError(f"{url} failed after {self.server.max_retries} retries. ({detail})")


def _complaint(body: Any) -> str:
    """The texts in an error. Validators built on pydantic also quote the request, which names every field."""
    if isinstance(body, dict):
        if isinstance(body.get("param"), str) and body["param"]:
            return f"'{body['param']}' {_complaint(body.get('message'))}"
        return " ".join(_complaint(value) for key, value in body.items() if key != "input")
    if isinstance(body, list):
        return " ".join(f"'{item}'" if isinstance(item, str) else _complaint(item) for item in body)
    return re.sub(r"""['"]input['"]: \{.*""", "", body) if isinstance(body, str) else ""


def _is_named(field: str, complaint: str) -> bool:
    """A gateway may spell it as the service behind it does, as `topP`. "stop" is also a plain word."""
    camel = re.sub("_(.)", lambda letter: letter[1].upper(), field)
    pattern = r"""['"`]stop|: stop\b|\bstopSequences\b""" if field == "stop" else rf"\b(?:{field}|{camel})\b"
    return bool(re.search(pattern, complaint))


def sampling_fields(sampling: Sampling) -> dict[str, Any]:
    """Only what has an effect. The temperature always has, as servers differ in their default."""
    fields: dict[str, Any] = {"min_tokens": (sampling.min_tokens, 0), "stop": (list(sampling.stop), [])}
    fields |= {name: (getattr(sampling, name), getattr(Sampling, name)) for name in _PENALTIES}
    if sampling.temperature:
        fields |= {"top_p": (sampling.top_p, 1), "top_k": (sampling.top_k, 0)}
    used = {name: value for name, (value, unused) in fields.items() if value != unused}
    return {"max_tokens": sampling.max_tokens, "temperature": sampling.temperature, **used}


class ServerEngine:
    """Text in, text out: enough for frozen agents, coordinators and judges.

    Services differ in the fields that they take, so we learn from each refusal that names one.
    """

    def __init__(self, server: Server):
        self.server, self.connection, self.name = server, Connection(server), server.model
        is_openai = server.chat and urlsplit(server.url).hostname == "api.openai.com"
        self._limit_name, self._other_limit_name = _LIMIT_NAMES[::-1] if is_openai else _LIMIT_NAMES
        self._refused: frozenset[str] = frozenset()
        self._silences: set[str] = set()  # the reasons for an empty answer that have been reported
        self._limits, self._lock = Limits(f"'{server.model}' at {server.url}"), threading.Lock()

    def generate(self, requests: Sequence[Request]) -> list[list[Completion]]:
        return scheduler.generate(self, requests)

    def open_lane(self, keeps_prefixes: bool) -> ThreadLane:
        def split(request: Request) -> list[Exchange]:
            """One call per sample, since many servers ignore `n`."""
            return [partial(lambda sample: [self._negotiate(request, sample)], each) for each in range(request.n)]

        return ThreadLane(split, self.server.max_concurrency)

    def _negotiate(self, request: Request, sample: int) -> Completion:
        """Go without one named field after another. Only what led to an answer is kept for later requests."""
        refused = self._refused
        while True:
            messages, body = self._messages(request, refused), self._body(request, sample, refused)
            try:
                made = self.connection.call(partial(self._complete, request, messages, body))
                break
            except RefusalError as refusal:
                culprit = self._culprit(refusal.complaint, messages, body)
                if culprit is None or culprit in refused:
                    raise
                refused |= {culprit}
        with self._lock:
            for culprit in sorted(refused - self._refused):
                logger.warning(
                    "%s refuses %s for '%s', %s.", self.server.url, culprit, self.name, self._mend(culprit)
                )
            self._refused |= refused
            if made.finish_reason == "length" and (not made.text.strip() or unfinished_thought(made.text)):
                self._report_limit(request, body)
        return made

    def _messages(self, request: Request, refused: frozenset[str]) -> Messages:
        prompt = request.prompt
        messages = as_text_messages([{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt)
        if request.choices:
            messages[-1]["content"] += f"\n\nAnswer with exactly one of: {'; '.join(request.choices)}"
        if self.server.chat and "tools" not in refused:
            messages = tool_prompts.with_regular_calls(messages, as_json=True)
            # Strict services refuse keys that OpenAI's format lacks.
            messages = [{k: v for k, v in m.items() if (m["role"], k) != ("tool", "name")} for m in messages]
        elif request.offered_tools or tool_prompts.has_calls(messages):
            messages = cast(Messages, tool_prompts.in_our_words(messages, request.offered_tools))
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
        if request.schema == {"type": "object"}:
            body["response_format"] = {"type": "json_object"}
        elif request.schema:
            schema = {"name": "reply", "schema": request.schema, "strict": True}
            body["response_format"] = {"type": "json_schema", "json_schema": schema}
        limit = body.pop("max_tokens")
        body = {name: value for name, value in body.items() if name not in refused}
        if not own.keys() & set(_LIMIT_NAMES):
            body[self._other_limit_name if self._limit_name in refused else self._limit_name] = limit
        return {name: value for name, value in (body | own).items() if value is not None}

    def _culprit(self, complaint: str, messages: Messages, body: dict[str, Any]) -> str | None:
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
        if not named and "tools" in body and "tool_choice" not in body and _NO_TOOLS.search(complaint):
            return "tools"
        if not named and any(m["role"] in ("system", "developer") for m in messages):
            return _SYSTEM_ROLE if _NO_SYSTEM_ROLE.search(complaint) else None
        return next(iter(named), None)

    def _mend(self, culprit: str) -> str:
        if culprit == self._limit_name:
            return f"so the limit is sent as {self._other_limit_name}"
        return {
            _SYSTEM_ROLE: "so instructions open the user's message",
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

    def _report_silence(self, choice: Any) -> None:
        message = getattr(choice, "message", None)
        has_thought = getattr(message, "reasoning_content", None) or getattr(message, "reasoning", None)
        if choice.finish_reason == "content_filter" or getattr(message, "refusal", None):
            reason = "declined to answer, or its answer was filtered"
        elif has_thought and choice.finish_reason != "length":
            reason = "stopped while thinking, perhaps at a stop text"
        else:
            return
        with self._lock:
            if reason not in self._silences:
                self._silences.add(reason)
                logger.warning("'%s' at %s %s. Such answers count as empty.", self.name, self.server.url, reason)

    def _complete(self, request: Request, messages: Any, body: dict[str, Any]) -> Completion:
        client, server = self.connection.client, self.server
        reply: Any
        calls: list[Any] = []
        if server.chat:
            reply = client.chat.completions.create(model=server.model, messages=messages, extra_body=body)
            self.connection.check_for_error(reply)
            text, given = _answer_in(reply.choices[0].message), reply.choices[0].logprobs
            calls = getattr(reply.choices[0].message, "tool_calls", None) or []
            logprobs = [token.logprob for token in (given and given.content) or []]
        else:
            reply = client.completions.create(model=server.model, prompt=flatten(messages), extra_body=body)
            text, given = reply.choices[0].text or "", reply.choices[0].logprobs
            logprobs = (given and given.token_logprobs) or []
        if not text and not calls and not reply.choices[0].finish_reason:
            raise IndexError("a reply with no text and no reason is no answer")
        if not text.strip() and not calls:
            self._report_silence(reply.choices[0])
        text = text.encode(errors="replace").decode()  # JSON can spell half a character, which no prompt may hold
        ends = [text.index(mark) for mark in request.sampling.stop if mark in text]
        made = Completion(
            text=_as_listed(text[: min(ends, default=None)], request.choices or ()),
            span=Span(None, (), ()),
            logprobs=tuple(logprobs),
            finish_reason="length" if reply.choices[0].finish_reason == "length" and not ends else "stop",
            prompt_tokens=getattr(reply.usage, "prompt_tokens", None) or 0,
            completion_tokens=getattr(reply.usage, "completion_tokens", None) or 0,
            temperature=request.sampling.scoring_temperature,
        )
        return _with_calls(made, calls, request) if request.offered_tools else made


def _with_calls(made: Completion, calls: Sequence[Any], request: Request) -> Completion:
    """A server that parsed no calls may have left them in the text. Those that it parsed are added to the text."""
    if not calls:
        return with_reading(made, CallFormat().read(made.text, request.tools))
    read = [tool_prompts.as_call({"name": c.function.name, "arguments": c.function.arguments}) for c in calls]
    text = "\n".join(filter(None, [made.text, *(tool_prompts.call_text(call) for call in read if call)]))
    return with_reading(replace(made, text=text), Reading(tuple(read), made.text))


def _answer_in(message: Any) -> str:
    """Some services leave out an empty message, and some send the thought and the answer as parts."""
    content = getattr(message, "content", None) or ""
    if isinstance(content, list):
        return "".join(part["text"] for part in content if part.get("type") == "text")
    return str(content)


def _as_listed(text: str, choices: Sequence[str]) -> str:
    """The choice that the text spells, if any. Other text is kept, for the reward to judge."""
    said = after_thinking(text).strip(" \n.\"'*").casefold()
    return next((choice for choice in choices if choice.strip(" \n.\"'*").casefold() == said), text)
