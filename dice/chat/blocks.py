"""What the Responses API and the Messages API have in common: a reply is a series of blocks, streamed in turn."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from dice.chat.protocol import Answer, ChatRequest, Choice, cannot_honour

Event = dict[str, Any]

# Both formats take these under the names that they have in a chat request.
_COMMON_FIELDS = (
    "temperature",
    "top_p",
    "top_k",
    "seed",
    "presence_penalty",
    "frequency_penalty",
    "repetition_penalty",
    "min_tokens",
    "chat_template_kwargs",
    "columns",
    "raw",
)


class BlockRequest(BaseModel):
    model_config = ConfigDict(extra="allow", allow_inf_nan=False)

    model: str
    stream: bool | None = None

    @property
    def common_fields(self) -> dict[str, Any]:
        given = {name: value for name, value in (self.model_extra or {}).items() if name in _COMMON_FIELDS}
        return {"model": self.model, "stream": self.stream, **given}

    def refuse(self, names: Sequence[str]) -> None:
        """To ignore one of these fields would give a reply to another question."""
        for name in names:
            if (self.model_extra or {}).get(name):
                raise cannot_honour(name)


@dataclass
class Block:
    kind: Literal["thought", "text", "call"]
    text: str = ""  # of a call, its arguments as JSON
    name: str = ""
    call_id: str = ""


class BlockResponse(ABC):
    """The response to one request: `whole`, or as server-sent events, from `text` and then `rest`."""

    shows_thought = True

    def __init__(self, request: ChatRequest):
        self.request = request
        self._sent: list[Block] = []  # the last is still open
        self._has_begun = False

    def whole(self, answer: Answer) -> dict[str, Any]:
        return self._body(answer, self._blocks_of(answer.choices[0]))

    def text(self, index: int, so_far: str, thought: str = "") -> str:
        """The events that bring the reply up to `so_far`, and its reasoning up to `thought`."""
        blocks = [Block("thought", thought if self.shows_thought else ""), Block("text", so_far)]
        return self._written(self._catch_up([block for block in blocks if block.text], None))

    def rest(self, answer: Answer) -> str:
        [choice] = answer.choices
        events = [*self._catch_up(self._blocks_of(choice), choice)]
        events += self._closed(len(self._sent) - 1, self._sent[-1], choice)
        return self._written(iter([*events, *self._ended(answer, self._sent)]))

    def _blocks_of(self, choice: Choice) -> list[Block]:
        """There is always a text or a call, since programs read the first of them without looking."""
        blocks = [Block("thought", choice.thought)] if choice.thought and self.shows_thought else []
        if choice.content or not choice.tool_calls:
            blocks.append(Block("text", choice.content or ""))
        for call in choice.tool_calls:
            blocks.append(Block("call", call["function"]["arguments"], call["function"]["name"], call["id"]))
        return blocks

    def _catch_up(self, blocks: list[Block], choice: Choice | None) -> Iterator[Event]:
        if not self._has_begun:
            self._has_begun = True
            yield from self._begun()
        for block in blocks:
            if block.kind == "call" or all(sent.kind != block.kind for sent in self._sent):
                if self._sent:
                    yield from self._closed(len(self._sent) - 1, self._sent[-1], choice)
                self._sent.append(Block(block.kind, "", block.name, block.call_id))
                yield from self._opened(len(self._sent) - 1, self._sent[-1])
            last = self._sent[-1]
            if last.kind == block.kind and len(block.text) > len(last.text) and block.text.startswith(last.text):
                yield self._grown(len(self._sent) - 1, last, block.text[len(last.text) :])
                last.text = block.text

    def _written(self, events: Iterator[Event]) -> str:
        return "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)

    @abstractmethod
    def _body(self, answer: Answer, blocks: list[Block]) -> dict[str, Any]: ...

    @abstractmethod
    def _begun(self) -> Iterator[Event]: ...

    @abstractmethod
    def _opened(self, place: int, block: Block) -> Iterator[Event]: ...

    @abstractmethod
    def _grown(self, place: int, block: Block, addition: str) -> Event: ...

    @abstractmethod
    def _closed(self, place: int, block: Block, choice: Choice | None) -> Iterator[Event]:
        """`choice` is None while the reply is still being written."""

    @abstractmethod
    def _ended(self, answer: Answer, blocks: list[Block]) -> Iterator[Event]: ...


def tool_call(call_id: str, name: str, arguments: str) -> dict[str, Any]:
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def function_tool(name: str, description: str | None = None, parameters: Any = None) -> dict[str, Any]:
    return {"type": "function", "function": {"name": name, "description": description, "parameters": parameters}}
