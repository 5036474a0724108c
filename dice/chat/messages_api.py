"""Anthropic's Messages API, read into a chat request and written from its answer."""

import json
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from dice.chat.blocks import Block, BlockRequest, BlockResponse, Event, function_tool, tool_call
from dice.chat.protocol import Answer, ApiError, Choice, Stop, Text, chat_request, validated

_ERROR_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
}
_STOP_REASONS = {"stop": "end_turn", "length": "max_tokens", "tool_calls": "tool_use", "content_filter": "refusal"}
_UNSUPPORTED = ("mcp_servers", "container")  # each runs on Anthropic's servers
_SIGNATURE = "unsigned"  # clients do not send back a thought that has none


class TextBlock(BaseModel):
    type: Literal["text"]
    text: str


class ThinkingBlock(BaseModel):
    type: Literal["thinking", "redacted_thinking"]
    thinking: str = ""


class ToolUseBlock(BaseModel):
    type: Literal["tool_use"]
    id: str
    name: str
    input: dict[str, Any]


class ToolResultBlock(BaseModel):
    type: Literal["tool_result"]
    tool_use_id: str
    content: Text | None = None


def _blocks(content: Any) -> Any:
    parts = content if isinstance(content, list) else ()
    if any(isinstance(part, dict) and part.get("type") in ("image", "document") for part in parts):
        raise ValueError("a team reads only text")
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


class Message(BaseModel):
    role: Literal["user", "assistant", "system"]
    content: Annotated[
        list[Annotated[TextBlock | ThinkingBlock | ToolUseBlock | ToolResultBlock, Field(discriminator="type")]],
        BeforeValidator(_blocks),
    ]

    @model_validator(mode="after")
    def _calls_are_the_assistants(self) -> "Message":
        if self.role != "assistant" and any(isinstance(block, ToolUseBlock) for block in self.content):
            raise ValueError("only the assistant can use a tool")
        return self

    def as_chat(self) -> Iterator[dict[str, Any]]:
        """Each tool's result becomes a message of its own."""
        results = [block for block in self.content if isinstance(block, ToolResultBlock)]
        for result in results:
            yield {"role": "tool", "tool_call_id": result.tool_use_id, "content": result.content or ""}
        texts = [block.text for block in self.content if isinstance(block, TextBlock)]
        thoughts = [block.thinking for block in self.content if isinstance(block, ThinkingBlock) and block.thinking]
        calls = [
            tool_call(block.id, block.name, json.dumps(block.input, ensure_ascii=False))
            for block in self.content
            if isinstance(block, ToolUseBlock)
        ]
        if texts or not results:
            thought = "\n".join(thoughts) or None
            yield {
                "role": self.role,
                "content": "\n".join(texts),
                "tool_calls": calls,
                "reasoning_content": thought,
            }


class Tool(BaseModel):
    type: Literal["custom"] | None = None  # the others run on Anthropic's servers, or have no schema
    name: str
    description: str | None = None
    input_schema: dict[str, Any]


class ToolChoice(BaseModel):
    type: Literal["auto", "any", "tool", "none"] = "auto"
    name: str = ""
    disable_parallel_tool_use: bool | None = None

    def as_chat(self) -> Any:
        return function_tool(self.name) if self.type == "tool" else {"any": "required"}.get(self.type, self.type)


class Thinking(BaseModel):
    type: str


class OutputFormat(BaseModel):
    type: Literal["json_schema"]
    body: dict[str, Any] = Field(alias="schema")


class OutputConfig(BaseModel):
    format: OutputFormat | None = None


class MessagesRequest(BlockRequest):
    messages: list[Message] = Field(min_length=1)
    system: Text | None = None
    max_tokens: int | None = None
    stop_sequences: list[Stop] | None = Field(None, max_length=16)
    tools: list[Tool] | None = None
    tool_choice: ToolChoice | None = None
    thinking: Thinking | None = None
    output_config: OutputConfig | None = None
    output_format: OutputFormat | None = None  # where earlier clients put it

    def as_chat(self) -> dict[str, Any]:
        system = [{"role": "system", "content": self.system}] if self.system else []
        fields = {
            **self.common_fields,
            "messages": [*system, *(each for message in self.messages for each in message.as_chat())],
            "max_tokens": self.max_tokens,
            "stop": self.stop_sequences,
        }
        if self.tools:
            fields["tools"] = [function_tool(tool.name, tool.description, tool.input_schema) for tool in self.tools]
        if choice := self.tool_choice:
            fields |= {"tool_choice": choice.as_chat(), "parallel_tool_calls": not choice.disable_parallel_tool_use}
        if form := (self.output_config and self.output_config.format) or self.output_format:
            fields["response_format"] = {"type": "json_schema", "json_schema": {"schema": form.body}}
        if self.thinking and self.thinking.type == "disabled":
            fields["reasoning_effort"] = "none"
        return fields


class MessagesResponse(BlockResponse):
    def __init__(self, body: bytes):
        asked = validated(MessagesRequest, body)
        asked.refuse(_UNSUPPORTED)
        super().__init__(chat_request(asked.as_chat(), id_prefix="msg_"))
        # A program that has not asked for thoughts takes the first block for the text.
        self.shows_thought = asked.thinking is not None and asked.thinking.type != "disabled"
        self._head = {"id": self.request.reply_id, "type": "message", "role": "assistant", "model": asked.model}

    def failure(self, error: ApiError) -> str:
        return self._written(iter([error_body(error)]))

    def _body(self, answer: Answer, blocks: list[Block]) -> dict[str, Any]:
        [choice] = answer.choices
        content = list(map(_content_block, blocks))
        return {
            **self._head,
            "content": content,
            **_ending(choice),
            "usage": _usage(answer),
            **(choice.extra or {}),
        }

    def _begun(self) -> Iterator[Event]:
        unknown = {"stop_reason": None, "stop_sequence": None, "usage": {"input_tokens": 0, "output_tokens": 0}}
        yield {"type": "message_start", "message": {**self._head, "content": [], **unknown}}

    def _opened(self, place: int, block: Block) -> Iterator[Event]:
        empty = _content_block(block) | ({"signature": ""} if block.kind == "thought" else {})
        yield {"type": "content_block_start", "index": place, "content_block": empty}

    def _grown(self, place: int, block: Block, addition: str) -> Event:
        delta = {
            "thought": {"type": "thinking_delta", "thinking": addition},
            "text": {"type": "text_delta", "text": addition},
            "call": {"type": "input_json_delta", "partial_json": addition},
        }[block.kind]
        return {"type": "content_block_delta", "index": place, "delta": delta}

    def _closed(self, place: int, block: Block, choice: Choice | None) -> Iterator[Event]:
        if block.kind == "thought":
            delta = {"type": "signature_delta", "signature": _SIGNATURE}
            yield {"type": "content_block_delta", "index": place, "delta": delta}
        yield {"type": "content_block_stop", "index": place}

    def _ended(self, answer: Answer, blocks: list[Block]) -> Iterator[Event]:
        yield {"type": "message_delta", "delta": _ending(answer.choices[0]), "usage": _usage(answer)}
        yield {"type": "message_stop"}


def error_body(error: ApiError) -> dict[str, Any]:
    kind = _ERROR_TYPES.get(error.status, "api_error" if error.status >= 500 else "invalid_request_error")
    # Frameworks trim their history on these words.
    opening = "prompt is too long: " if error.code == "context_length_exceeded" else ""
    return {"type": "error", "error": {"type": kind, "message": f"{opening}{error}"}}


def _content_block(block: Block) -> dict[str, Any]:
    if block.kind == "thought":
        return {"type": "thinking", "thinking": block.text, "signature": _SIGNATURE}
    if block.kind == "call":
        return {
            "type": "tool_use",
            "id": block.call_id,
            "name": block.name,
            "input": json.loads(block.text or "{}"),
        }
    return {"type": "text", "text": block.text}


def _ending(choice: Choice) -> dict[str, Any]:
    if choice.stop_text and choice.finish_reason == "stop":
        return {"stop_reason": "stop_sequence", "stop_sequence": choice.stop_text}
    return {"stop_reason": _STOP_REASONS[choice.finish_reason], "stop_sequence": None}


def _usage(answer: Answer) -> dict[str, int]:
    """Here the cached tokens are not among the input tokens."""
    return {
        "input_tokens": answer.prompt_tokens - answer.cached_tokens,
        "cache_read_input_tokens": answer.cached_tokens,
        "cache_creation_input_tokens": 0,
        "output_tokens": answer.completion_tokens,
    }
