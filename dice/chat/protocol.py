"""OpenAI's chat API: its requests, checked, its errors, and the shapes of its responses.

The other formats are read into the same `ChatRequest`, and written from the same `Answer`.
"""

import json
import re
import time
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, TypeVar
from uuid import uuid4

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    model_validator,
)

from dice.engine.records import Sampling

Model = TypeVar("Model", bound=BaseModel)

_TINY = 1e-4  # a smaller temperature or top_p means greedy, and would overflow

# We cannot honour these, so each is accepted only with a value that asks for nothing.
_IDLE_VALUES: dict[str, tuple[Any, ...]] = {
    "audio": (),
    "functions": ([],),
    "logit_bias": ({},),
}

# Transformers takes these for itself, or gives them to the template. A request must not replace them.
_RESERVED_KEYWORD = re.compile(
    r"self|messages|conversations?|tools|documents|chat_template|add_generation_prompt|continue_final_message"
    r"|tokenize|tokenizer_kwargs|padding|truncation|max_length|return_\w+|\w+_token|\w+_special_tokens"
    r"|raise_exception|strftime_now|namespace|range|dict"
)


class ApiError(Exception):
    def __init__(self, status: int, message: str, code: str | None = None, param: str | None = None):
        super().__init__(message)
        self.status, self.code = status, code
        kind = "server_error" if status >= 500 else "rate_limit_error" if status == 429 else "invalid_request_error"
        self.body = {"error": {"message": message, "type": kind, "param": param, "code": code}}


def cannot_honour(name: str) -> ApiError:
    return ApiError(400, f"A team cannot honour '{name}'. Leave it out.", "unsupported_parameter", name)


def _joined(content: Any) -> Any:
    if not isinstance(content, list):
        return content
    if not all(isinstance(part, dict) and isinstance(part.get("text"), str) for part in content):
        raise ValueError("a team reads only text")
    return "\n".join(part["text"] for part in content)


Text = Annotated[str, BeforeValidator(_joined)]  # it may come as a list of parts


def _template_keywords(keywords: dict[str, Any] | None) -> dict[str, Any] | None:
    for name in keywords or ():
        if _RESERVED_KEYWORD.fullmatch(name):
            raise ValueError(f"{name[:80]!r} is not a request's to set")
    return keywords


class CalledFunction(BaseModel):
    name: str
    arguments: str | dict[str, Any]


class PastToolCall(BaseModel):
    id: str | None = None
    type: Literal["function"] = "function"
    function: CalledFunction


class Message(BaseModel):
    role: Annotated[
        Literal["system", "user", "assistant", "tool"],
        BeforeValidator(lambda role: "system" if role == "developer" else role),
    ]
    content: Text | None = None
    tool_calls: Annotated[list[PastToolCall] | None, BeforeValidator(lambda calls: calls or None)] = None
    tool_call_id: str | None = None
    reasoning_content: str | None = None

    @model_validator(mode="after")
    def _has_content(self) -> "Message":
        if self.content is None and not (self.role == "assistant" and self.tool_calls):
            raise ValueError("content must be text, unless the assistant calls tools")
        self.content = self.content or ""
        return self


class Function(BaseModel):
    name: str
    description: str | None = None
    parameters: dict[str, Any] | None = None


class Tool(BaseModel):
    type: Literal["function"]
    function: Function


class ToolSubset(BaseModel):
    mode: Literal["auto", "required"]
    tools: list[Tool]


class AllowedTools(BaseModel):
    type: Literal["allowed_tools"]
    allowed_tools: ToolSubset


class JsonSchema(BaseModel):
    body: dict[str, Any] = Field(alias="schema")


class ResponseFormat(BaseModel):
    type: Literal["text", "json_object", "json_schema"]
    json_schema: JsonSchema | None = None

    @model_validator(mode="after")
    def _has_schema(self) -> "ResponseFormat":
        if self.type == "json_schema" and not self.json_schema:
            raise ValueError("give json_schema.schema")
        return self


class StreamOptions(BaseModel):
    include_usage: bool | None = None


Stop = Annotated[str, Field(min_length=1, max_length=256)]


class ChatRequest(BaseModel):
    """None stands for the team's own setting."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)

    model: str
    messages: list[Message] = Field(min_length=1)
    stream: bool | None = None
    stream_options: StreamOptions | None = None
    n: int | None = Field(None, ge=1, le=16)
    seed: int | None = None
    max_tokens: int | None = Field(None, ge=1)
    max_completion_tokens: int | None = Field(None, ge=1)
    temperature: float | None = Field(None, ge=0, le=2)
    top_p: float | None = Field(None, ge=0, le=1)
    presence_penalty: float | None = Field(None, ge=-2, le=2)
    frequency_penalty: float | None = Field(None, ge=-2, le=2)
    stop: Annotated[list[Stop] | None, BeforeValidator(lambda s: [s] if isinstance(s, str) else s)] = Field(
        None, max_length=16
    )
    tools: list[Tool] | None = Field(None, max_length=128)
    tool_choice: Literal["auto", "none", "required"] | Tool | AllowedTools | None = None
    parallel_tool_calls: bool | None = None
    response_format: ResponseFormat | None = None
    logprobs: bool | None = None
    top_logprobs: int | None = Field(None, ge=0, le=20)
    reasoning_effort: str | None = None
    # As vLLM names them.
    top_k: int | None = Field(None, ge=-1, le=2**24)
    min_tokens: int | None = Field(None, ge=0, le=2**24)
    repetition_penalty: float | None = Field(None, ge=0.01, le=100)
    chat_template_kwargs: Annotated[dict[str, Any] | None, AfterValidator(_template_keywords)] = None
    # Our own.
    columns: dict[str, Any] = {}
    raw: bool = False
    _reply_id: str = PrivateAttr(default_factory=lambda: f"chatcmpl-{uuid4().hex}")

    @property
    def reply_id(self) -> str:
        return self._reply_id

    @property
    def chat(self) -> list[dict[str, Any]]:
        return [message.model_dump(exclude_none=True) for message in self.messages]

    @property
    def system_text(self) -> str:
        return "\n".join(message.content or "" for message in self.messages if message.role == "system")

    @property
    def offered_tools(self) -> tuple[dict[str, Any], ...]:
        tools = [] if self.tool_choice == "none" else self.tools or []
        return tuple(tool.model_dump(exclude_none=True) for tool in tools if self.allows(tool.function.name))

    @property
    def tool_mode(self) -> str:
        """`tool_choice` as an engine takes it: "auto", "none", "required", or the name of the tool to call."""
        choice = self.tool_choice
        if isinstance(choice, AllowedTools):
            return choice.allowed_tools.mode
        return choice.function.name if isinstance(choice, Tool) else choice or "auto"

    @property
    def chosen_tools(self) -> list[str]:
        """Those that `tool_choice` names."""
        choice = self.tool_choice
        if isinstance(choice, AllowedTools):
            return [tool.function.name for tool in choice.allowed_tools.tools]
        return [choice.function.name] if isinstance(choice, Tool) else []

    def allows(self, tool: str) -> bool:
        return not isinstance(self.tool_choice, AllowedTools) or tool in self.chosen_tools

    @property
    def reply_schema(self) -> dict[str, Any] | None:
        form = self.response_format
        if form is None or form.type == "text":
            return None
        return form.json_schema.body if form.type == "json_schema" and form.json_schema else {"type": "object"}

    @property
    def single_agent_fields(self) -> list[str]:
        """Those that ask for what only one model's reply has, and a vote has not."""
        asked = {"tools": self.offered_tools, "response_format": self.reply_schema, "logprobs": self.logprobs}
        return [name for name, value in asked.items() if value not in (None, False, ())]

    def sampling(self, own: Sampling, keeps_distribution: bool = False) -> Sampling:
        """An agent's own sampling, as this request changes it. `keeps_distribution` leaves the draws alone."""
        no_thought = {"enable_thinking": False} if self.reasoning_effort == "none" else {}
        given: dict[str, Any] = {
            "max_tokens": self.max_completion_tokens or self.max_tokens,
            "min_tokens": self.min_tokens,
            "stop": (*own.stop, *(self.stop or ())),
            "template_keywords": own.template_keywords | no_thought | (self.chat_template_kwargs or {}),
        }
        if not keeps_distribution:
            temperature = own.temperature if self.temperature is None else self.temperature
            is_greedy = min(temperature, 1 if self.top_p is None else self.top_p) < _TINY
            given |= {"temperature": 0.0} if is_greedy else {"temperature": temperature, "top_p": self.top_p}
            given |= {"top_k": self.top_k and max(self.top_k, 0), "repetition_penalty": self.repetition_penalty}
            given |= {"presence_penalty": self.presence_penalty, "frequency_penalty": self.frequency_penalty}
        return replace(own, **{name: value for name, value in given.items() if value is not None})


def validated(kind: type[Model], given: bytes | dict[str, Any]) -> Model:
    try:
        return kind.model_validate_json(given) if isinstance(given, bytes) else kind.model_validate(given)
    except ValidationError as error:
        problem = error.errors()[0]
        param = ".".join(map(str, problem["loc"])) or None
        reason = problem["msg"].removeprefix("Value error, ")
        raise ApiError(400, f"{param or 'The body'}: {reason}.", "invalid_value", param) from None


def chat_request(fields: dict[str, Any], id_prefix: str) -> ChatRequest:
    """For a request in another format, whose reply has an id of that format's kind."""
    request = parse(fields)
    request._reply_id = f"{id_prefix}{uuid4().hex}"
    return request


def parse(body: bytes | dict[str, Any]) -> ChatRequest:
    request = validated(ChatRequest, body)
    for name, value in (request.model_extra or {}).items():
        if name in _IDLE_VALUES and value not in (None, *_IDLE_VALUES[name]):
            raise cannot_honour(name)
    is_unknown = set(request.chosen_tools) - {tool.function.name for tool in request.tools or []}
    if is_unknown or (request.tool_mode == "required" and not request.offered_tools):
        raise ApiError(400, "tool_choice asks for a tool that `tools` lacks.", "invalid_value", "tool_choice")
    return request


@dataclass(frozen=True)
class Choice:
    """One answer to a request. `extra` holds fields of our own."""

    content: str | None
    finish_reason: str
    tool_calls: tuple[dict[str, Any], ...] = ()
    logprobs: list[dict[str, Any]] | None = None
    thought: str = ""
    extra: dict[str, Any] | None = None
    stop_text: str | None = None  # the one of the request's at which it ended

    def ending(self, index: int) -> dict[str, Any]:
        logprobs = None if self.logprobs is None else {"content": self.logprobs, "refusal": None}
        return {"index": index, "finish_reason": self.finish_reason, "logprobs": logprobs, **(self.extra or {})}


@dataclass(frozen=True)
class Answer:
    choices: list[Choice]
    prompt_tokens: int
    completion_tokens: int
    cached_tokens: int = 0  # of the prompt's


class Response:
    """The response to one request: `whole`, or as server-sent events, from `text` and then `rest`."""

    def __init__(self, request: ChatRequest):
        self.request = request
        self._head = {"id": request.reply_id, "created": int(time.time()), "model": request.model}
        self._ends_with_usage = bool(request.stream_options and request.stream_options.include_usage)
        self._sent: dict[int, dict[str, str]] = {}  # for each choice, its text in each field

    def whole(self, answer: Answer) -> dict[str, Any]:
        choices = []
        for index, choice in enumerate(answer.choices):
            calls = {"tool_calls": choice.tool_calls} if choice.tool_calls else {}
            thought = {"reasoning_content": choice.thought} if choice.thought else {}
            message = {"role": "assistant", "content": choice.content, "refusal": None, **calls, **thought}
            choices.append({**choice.ending(index), "message": message})
        return {**self._head, "object": "chat.completion", "choices": choices, "usage": _usage(answer)}

    def text(self, index: int, so_far: str, thought: str = "") -> str:
        """The events that bring a choice's text up to `so_far`, and its reasoning up to `thought`."""
        events = "" if index in self._sent else self._delta(index, {"role": "assistant", "content": ""})
        sent = self._sent.setdefault(index, {"reasoning_content": "", "content": ""})
        for name, text in (("reasoning_content", thought), ("content", so_far)):
            if len(text) > len(sent[name]) and text.startswith(sent[name]):
                events += self._delta(index, {name: text[len(sent[name]) :]})
                sent[name] = text
        return events

    def rest(self, answer: Answer) -> str:
        events = []
        for index, choice in enumerate(answer.choices):
            events.append(self.text(index, choice.content or "", choice.thought))
            if calls := [{"index": place, **call} for place, call in enumerate(choice.tool_calls)]:
                events.append(self._delta(index, {"tool_calls": calls}))
            events.append(self._event([{**choice.ending(index), "delta": {}}]))
        if self._ends_with_usage:
            events.append(self._event([], _usage(answer)))
        return "".join(events) + "data: [DONE]\n\n"

    def failure(self, error: ApiError) -> str:
        """The event that ends a stream which cannot go on."""
        return event(error.body)

    def _delta(self, index: int, delta: dict[str, Any]) -> str:
        return self._event([{"index": index, "delta": delta, "finish_reason": None}])

    def _event(self, choices: list[Any], usage: Any = None) -> str:
        return event({**self._head, "object": "chat.completion.chunk", "choices": choices, "usage": usage})


def event(data: dict[str, Any]) -> str:
    return f"data: {json.dumps(data)}\n\n"


def _usage(answer: Answer) -> dict[str, Any]:
    return {
        "prompt_tokens": answer.prompt_tokens,
        "completion_tokens": answer.completion_tokens,
        "total_tokens": answer.prompt_tokens + answer.completion_tokens,
        "prompt_tokens_details": {"cached_tokens": answer.cached_tokens},
    }
