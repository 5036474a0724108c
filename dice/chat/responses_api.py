"""OpenAI's Responses API, read into a chat request and written from its answer."""

import time
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from dice.chat.blocks import Block, BlockRequest, BlockResponse, Event, function_tool, tool_call
from dice.chat.protocol import Answer, ApiError, Choice, Text, chat_request, validated

_STORED_CHARACTERS = 2**26
_LEAST_SIZE = 1024  # what an entry is taken to cost beside its texts
_UNSUPPORTED = ("conversation", "prompt", "background")  # each needs state that only OpenAI has
_INCOMPLETE = {"length": "max_output_tokens", "content_filter": "content_filter"}
_EVENT_NAMES = {"thought": "reasoning_text", "text": "output_text", "call": "function_call_arguments"}


class MessageItem(BaseModel):
    type: Literal["message"]
    role: Literal["system", "developer", "user", "assistant"]
    content: Text


class ReasoningItem(BaseModel):
    type: Literal["reasoning"]
    content: Text | None = None
    summary: Text | None = None


class CallItem(BaseModel):
    type: Literal["function_call"]
    call_id: str
    name: str
    arguments: str


class OutputItem(BaseModel):
    type: Literal["function_call_output"]
    call_id: str
    output: Text


class ItemReference(BaseModel):
    type: Literal["item_reference"]
    id: str


def _typed(item: Any) -> Any:
    """A message and a reference may leave out their type."""
    if isinstance(item, dict) and not item.get("type"):
        return {**item, "type": "message" if "role" in item else "item_reference"}
    return item


Item = Annotated[
    MessageItem | ReasoningItem | CallItem | OutputItem | ItemReference,
    Field(discriminator="type"),
    BeforeValidator(_typed),
]


class Output(BaseModel):
    """A response, as far as a later request can refer to it."""

    output: list[Item]


class Tool(BaseModel):
    type: Literal["function"]  # the others run on OpenAI's servers, or take no JSON
    name: str
    description: str | None = None
    parameters: dict[str, Any] | None = None
    strict: bool | None = None


class AllowedTools(BaseModel):
    type: Literal["allowed_tools"]
    mode: Literal["auto", "required"] = "auto"
    tools: list[Tool]


class TextFormat(BaseModel):
    type: Literal["text", "json_object", "json_schema"] = "text"
    body: dict[str, Any] | None = Field(None, alias="schema")

    @model_validator(mode="after")
    def _has_schema(self) -> "TextFormat":
        if self.type == "json_schema" and self.body is None:
            raise ValueError("give a schema")
        return self


class TextConfig(BaseModel):
    format: TextFormat | None = None


class Reasoning(BaseModel):
    effort: str | None = None
    summary: str | None = None


class ResponsesRequest(BlockRequest):
    input: Annotated[
        list[Item],
        BeforeValidator(lambda text: [{"role": "user", "content": text}] if isinstance(text, str) else text),
    ] = Field(default_factory=list)
    instructions: str | None = None
    previous_response_id: str | None = None
    store: bool | None = None
    max_output_tokens: int | None = Field(None, ge=1)
    tools: list[Tool] | None = None
    tool_choice: Literal["auto", "none", "required"] | Tool | AllowedTools | None = None
    parallel_tool_calls: bool | None = None
    text: TextConfig | None = None
    reasoning: Reasoning | None = None
    include: list[str] | None = None
    top_logprobs: int | None = None

    def as_chat(self, items: Sequence[Item]) -> dict[str, Any]:
        system = [{"role": "system", "content": self.instructions}] if self.instructions else []
        fields = {
            **self.common_fields,
            "messages": [*system, *messages_of(items)],
            "max_tokens": self.max_output_tokens,
            "tool_choice": self._chat_tool_choice(),
            "parallel_tool_calls": self.parallel_tool_calls,
            "reasoning_effort": self.reasoning and self.reasoning.effort,
        }
        if self.tools:
            fields["tools"] = [function_tool(tool.name, tool.description, tool.parameters) for tool in self.tools]
        if form := self.text and self.text.format:
            schema = None if form.body is None else {"schema": form.body}
            fields["response_format"] = {"type": form.type, "json_schema": schema}
        if "message.output_text.logprobs" in (self.include or ()):
            fields |= {"logprobs": True, "top_logprobs": self.top_logprobs}
        return fields

    def _chat_tool_choice(self) -> Any:
        choice = self.tool_choice
        if isinstance(choice, AllowedTools):
            allowed = {"mode": choice.mode, "tools": [function_tool(tool.name) for tool in choice.tools]}
            return {"type": "allowed_tools", "allowed_tools": allowed}
        return function_tool(choice.name) if isinstance(choice, Tool) else choice


def messages_of(items: Sequence[Item]) -> list[dict[str, Any]]:
    """A thought, a text and the calls that follow them are one message of the assistant's."""
    messages: list[dict[str, Any]] = []

    def reply(unless_it_has: tuple[str, ...] = ()) -> dict[str, Any]:
        if not messages or messages[-1]["role"] != "assistant" or any(map(messages[-1].get, unless_it_has)):
            messages.append({"role": "assistant", "content": "", "tool_calls": []})
        return messages[-1]

    for item in items:
        match item:
            case ReasoningItem() if item.content or item.summary:
                message = reply(unless_it_has=("content", "tool_calls"))
                thoughts = [message.get("reasoning_content"), item.content or item.summary]
                message["reasoning_content"] = "\n".join(filter(None, thoughts))
            case MessageItem(role="assistant"):
                reply(unless_it_has=("content",))["content"] = item.content
            case CallItem():
                reply()["tool_calls"].append(tool_call(item.call_id, item.name, item.arguments))
            case MessageItem():
                messages.append({"role": item.role, "content": item.content})
            case OutputItem():
                messages.append({"role": "tool", "tool_call_id": item.call_id, "content": item.output})
    return messages


class ResponseStore:
    """The items that an id stands for: a response's whole conversation, or one item. The oldest go first."""

    def __init__(self) -> None:
        self._entries = OrderedDict[str, tuple[list[Item], int]]()
        self._size = 0

    def get(self, key: str, param: str) -> list[Item]:
        if key not in self._entries:
            message = f"Nothing is stored under the id {key[:80]!r}. Send the whole conversation as `input`."
            raise ApiError(400, message, "previous_response_not_found", param)
        self._entries.move_to_end(key)
        return self._entries[key][0]

    def put(self, key: str, items: list[Item]) -> None:
        size = _LEAST_SIZE + sum(len(text) for item in items for text in vars(item).values() if text)
        self._size += size - self._entries.pop(key, (None, 0))[1]
        self._entries[key] = items, size
        while self._size > _STORED_CHARACTERS:
            self._size -= self._entries.popitem(last=False)[1][1]


class ResponsesResponse(BlockResponse):
    def __init__(self, body: bytes, store: ResponseStore):
        self._asked = asked = validated(ResponsesRequest, body)
        asked.refuse(_UNSUPPORTED)
        earlier = asked.previous_response_id
        self._store, self._items = store, list(store.get(earlier, "previous_response_id")) if earlier else []
        for item in asked.input:
            self._items += store.get(item.id, "input") if isinstance(item, ItemReference) else [item]
        if not self._items:
            raise ApiError(400, "input: give a text or some messages.", "invalid_value", "input")
        super().__init__(chat_request(asked.as_chat(self._items), id_prefix="resp_"))
        self._created, self._numbers = int(time.time()), count()

    def failure(self, error: ApiError) -> str:
        failed = self._response("failed") | {"error": {"code": "server_error", "message": str(error)}}
        return self._written(iter([{"type": "response.failed", "response": failed}]))

    def remember(self, response_id: str, output: list[dict[str, Any]]) -> list[Item]:
        """Read the items of a response, and keep them for the requests that refer to it."""
        items = validated(Output, {"output": output}).output
        if self._asked.store is not False:
            for written, item in zip(output, items, strict=True):
                if written.get("id"):
                    self._store.put(written["id"], [item])
            self._store.put(response_id, [*self._items, *items])
        return items

    def _written(self, events: Iterator[Event]) -> str:
        return super()._written({**event, "sequence_number": next(self._numbers)} for event in events)

    def _response(self, status: str) -> dict[str, Any]:
        asked, request = self._asked, self.request
        echoed = asked.model_dump(include={"instructions", "max_output_tokens", "previous_response_id"})
        return {
            "id": request.reply_id,
            "object": "response",
            "created_at": self._created,
            "model": asked.model,
            "status": status,
            "output": [],
            "error": None,
            "incomplete_details": None,
            "usage": None,
            "tools": [tool.model_dump() for tool in asked.tools or []],
            "tool_choice": asked.model_dump(exclude_none=True, include={"tool_choice"}).get("tool_choice", "auto"),
            "parallel_tool_calls": asked.parallel_tool_calls is not False,
            "temperature": request.temperature,
            "top_p": request.top_p,
            **echoed,
        }

    def _body(self, answer: Answer, blocks: list[Block]) -> dict[str, Any]:
        [choice] = answer.choices
        output = [self._item(place, block, choice) for place, block in enumerate(blocks)]
        self.remember(self.request.reply_id, output)
        reason = _INCOMPLETE.get(choice.finish_reason)
        # The Agents SDK raises on this status. A program that set no limit must not fail by the team's own, so then
        # only the details and the message's status tell of the cut.
        is_incomplete = reason and (self._asked.max_output_tokens or choice.finish_reason != "length")
        return self._response("incomplete" if is_incomplete else "completed") | {
            "output": output,
            "incomplete_details": reason and {"reason": reason},
            "usage": _usage(answer),
            **(choice.extra or {}),
        }

    def _item_id(self, place: int, block: Block) -> str:
        prefix = {"thought": "rs", "text": "msg", "call": "fc"}[block.kind]
        return f"{prefix}_{self.request.reply_id.removeprefix('resp_')}{place:02}"

    def _item(self, place: int, block: Block, choice: Choice | None) -> dict[str, Any]:
        item: dict[str, Any] = {"id": self._item_id(place, block), "status": "completed"}
        if block.kind == "call":
            return item | {
                "type": "function_call",
                "call_id": block.call_id,
                "name": block.name,
                "arguments": block.text,
            }
        item["content"] = [_part(block, choice)]
        if block.kind == "thought":
            wants_summary = block.text and self._asked.reasoning and self._asked.reasoning.summary
            summary = [{"type": "summary_text", "text": block.text}] if wants_summary else []
            return item | {"type": "reasoning", "summary": summary}
        is_cut = choice and choice.finish_reason in _INCOMPLETE
        return item | {"type": "message", "role": "assistant"} | ({"status": "incomplete"} if is_cut else {})

    def _event(self, name: str, place: int, block: Block, /, **fields: Any) -> Event:
        within = {} if block.kind == "call" else {"content_index": 0}
        address = {"item_id": self._item_id(place, block), "output_index": place, **within}
        return {"type": f"response.{name}", **address, **fields}

    def _begun(self) -> Iterator[Event]:
        for name in ("created", "in_progress"):
            yield {"type": f"response.{name}", "response": self._response("in_progress")}

    def _opened(self, place: int, block: Block) -> Iterator[Event]:
        item = self._item(place, block, None) | {"status": "in_progress"}
        item |= {} if block.kind == "call" else {"content": []}
        yield {"type": "response.output_item.added", "output_index": place, "item": item}
        if block.kind != "call":
            yield self._event("content_part.added", place, block, part=_part(block, None))

    def _grown(self, place: int, block: Block, addition: str) -> Event:
        logprobs: dict[str, Any] = {"logprobs": []} if block.kind == "text" else {}
        return self._event(f"{_EVENT_NAMES[block.kind]}.delta", place, block, delta=addition, **logprobs)

    def _closed(self, place: int, block: Block, choice: Choice | None) -> Iterator[Event]:
        done = f"{_EVENT_NAMES[block.kind]}.done"
        if block.kind == "call":
            yield self._event(done, place, block, name=block.name, arguments=block.text)
        else:
            part = _part(block, choice)
            yield self._event(done, place, block, **{key: part[key] for key in ("text", "logprobs") if key in part})
            yield self._event("content_part.done", place, block, part=part)
        yield {"type": "response.output_item.done", "output_index": place, "item": self._item(place, block, choice)}

    def _ended(self, answer: Answer, blocks: list[Block]) -> Iterator[Event]:
        response = self._body(answer, blocks)
        yield {"type": f"response.{response['status']}", "response": response}


def _part(block: Block, choice: Choice | None) -> dict[str, Any]:
    if block.kind == "thought":
        return {"type": "reasoning_text", "text": block.text}
    return {
        "type": "output_text",
        "text": block.text,
        "annotations": [],
        "logprobs": (choice and choice.logprobs) or [],
    }


def _usage(answer: Answer) -> dict[str, Any]:
    return {
        "input_tokens": answer.prompt_tokens,
        "input_tokens_details": {"cached_tokens": answer.cached_tokens, "cache_write_tokens": 0},
        "output_tokens": answer.completion_tokens,
        "output_tokens_details": {"reasoning_tokens": 0},  # a thought's tokens are not counted apart
        "total_tokens": answer.prompt_tokens + answer.completion_tokens,
    }
