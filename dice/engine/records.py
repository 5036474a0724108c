"""What goes into an engine and what comes out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from dice.thoughts import began_in_thought, leading_thought

Prompt = str | list[dict[str, Any]]  # plain text, or chat messages
Tokens = tuple[int, ...]
Alternatives = tuple[tuple[int, float], ...]  # token ids with their log-probabilities, the likeliest first


@dataclass(frozen=True)
class Sampling:
    """How to draw a completion. A temperature of 0 is greedy; a `top_k` of 0 is off."""

    max_tokens: int = 256
    min_tokens: int = 0
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    repetition_penalty: float = 1.0
    stop: tuple[str, ...] = ()
    # As in OpenAI's API, these come off the logit of a token that was written: once, and once for each time.
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    # Keywords for the chat template, which go before the model's own `chat_template_kwargs`.
    template_keywords: dict[str, Any] = field(default_factory=dict, repr=False, hash=False, kw_only=True)

    @property
    def scoring_temperature(self) -> float:
        """Log-probabilities use the sampling temperature; greedy decoding has none and uses 1."""
        return self.temperature or 1.0


@dataclass(frozen=True)
class Request:
    """`n` completions of one prompt. Their draws depend on `seed` alone, not on the rest of the batch."""

    prompt: Prompt
    adapter: str | None = None  # None is the base model
    sampling: Sampling = Sampling()
    n: int = 1
    seed: int = 0
    choices: tuple[str, ...] | None = None  # choose among these by likelihood; do not write freely
    schema: dict[str, Any] | None = None  # a JSON schema that the reply is held to
    limit_name: str = "max_completion_length"  # the setting behind `sampling.max_tokens`, for messages
    top_logprobs: int = 0  # how many of the likeliest tokens to record at each position
    tools: tuple[dict[str, Any], ...] = ()  # function schemas, in OpenAI's form
    tool_choice: str = "auto"  # or "none", "required", or the name of the tool to call

    @property
    def offered_tools(self) -> tuple[dict[str, Any], ...]:
        return () if self.tool_choice == "none" or self.choices else self.tools

    @property
    def must_call(self) -> bool:
        return bool(self.offered_tools) and self.tool_choice != "auto"


@dataclass(frozen=True)
class ToolCall:
    name: str
    arguments: dict[str, Any] = field(hash=False)
    # Keep it as the call's id in the chat: by it a server's engine finds the thought that it must send back.
    id: str = field(default="", compare=False, repr=False)


class Span(NamedTuple):
    """Tokens that follow a prompt under an adapter. Equal spans are computed once."""

    adapter: str | None
    prompt: Tokens
    tokens: Tokens

    @property
    def fed(self) -> Tokens:
        """What the model reads to predict the tokens. The last one predicts nothing."""
        return self.prompt + self.tokens[:-1]

    def on_base_model(self) -> "Span":
        return self._replace(adapter=None)


def shared_length(first: Tokens, second: Tokens) -> int:
    """The length of their common prefix. It is found by halves, as slices compare much faster than a loop."""
    low, high = 0, min(len(first), len(second))
    while low < high:
        middle = (low + high + 1) // 2
        if first[low:middle] == second[low:middle]:
            low = middle
        else:
            high = middle - 1
    return low


@dataclass(frozen=True)
class Completion:
    """One answer. It is a series of decisions: its tokens, or a single pick from `options`.

    A thought that led to a pick is the end of `span.prompt`, so the pick is scored as it was made.
    """

    text: str
    span: Span
    logprobs: tuple[float, ...]  # one per decision; empty if a server gave none
    finish_reason: Literal["stop", "length", "content_filter"]
    prompt_tokens: int
    completion_tokens: int
    temperature: float = 1.0
    options: tuple[Tokens, ...] = ()
    alternatives: tuple[Alternatives, ...] = ()  # one entry per token, if the request set `top_logprobs`
    tool_calls: tuple[ToolCall, ...] = ()  # read only if the request offered tools
    unread_calls: int = 0  # calls that were begun and cannot be read
    said: str | None = None  # the text without calls and thought, if it has calls or is held to a schema
    thought: str = ""  # one that `content` leaves out, without its marks
    overflow: str | None = None  # why there is no reply, if the prompt outgrew the model's context
    cached_tokens: int = field(default=0, compare=False)  # of the prompt, which the prefix cache held already
    # Whether `text` goes on with a thought that the prompt opened. A server does not tell.
    starts_in_thought: bool | None = field(default=None, compare=False, repr=False)

    @property
    def parts(self) -> tuple[str, str]:
        """Its thought, finished or not, and its `content` without any thought."""
        if self.starts_in_thought is None:
            is_json = self.said is not None and not self.tool_calls
            is_open = began_in_thought(self.content) and not (self.thought or is_json)
        else:
            is_open = self.starts_in_thought and self.said is None
        thought, said = leading_thought(self.content, is_open)
        return self.thought or thought, said

    @property
    def content(self) -> str:
        """The text beside the calls, or the JSON that a schema asked for. Otherwise all the text."""
        return self.text if self.said is None else self.said

    @property
    def num_decisions(self) -> int:
        return 1 if self.options else len(self.span.tokens)


class Engine(Protocol):
    """Anything that completes prompts: a local model or a server."""

    def generate(self, requests: Sequence[Request]) -> list[list[Completion]]:
        """For each request, its `n` completions."""
        ...
