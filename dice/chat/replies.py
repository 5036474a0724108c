"""How a completion reads in the chat API."""

import json
from collections.abc import Sequence
from typing import Any

from dice.chat.protocol import ChatRequest, Choice
from dice.engine.decoding.text import Codec
from dice.engine.records import Completion
from dice.seeds import derive_seed

_LEAST_LOGPROB = -9999.0  # OpenAI's, as JSON has no infinity


def certain_text(text: str, stop: Sequence[str]) -> str:
    """Without an end that later tokens may change: half a character, a space, or the start of a stop text."""
    begun = (size for mark in stop for size in range(1, len(mark)) if text.endswith(mark[:size]))
    return text[: len(text) - max(begun, default=0)].rstrip("\ufffd ")


def choice_of(made: Completion, asked: ChatRequest, seed: int, index: int, codec: Codec | None) -> Choice:
    logprobs = _logprobs(made, codec) if codec and asked.logprobs else None
    if not made.tool_calls:
        return Choice(made.content, made.finish_reason, logprobs=logprobs)
    tool_calls = [
        {
            # An id may reach a later prompt, so it must repeat with the seed. Mistral wants nine characters.
            "id": each.id or f"{derive_seed(seed, index, place):016x}"[-9:],
            "type": "function",
            "function": {"name": each.name, "arguments": json.dumps(each.arguments, ensure_ascii=False)},
        }
        for place, each in enumerate(made.tool_calls[: 1 if asked.parallel_tool_calls is False else None])
    ]
    return Choice(made.content or None, "tool_calls", tuple(tool_calls), logprobs, thought=made.thought)


def _logprobs(made: Completion, codec: Codec) -> list[dict[str, Any]]:
    def entry(text: str, logprob: float) -> dict[str, Any]:
        whole = None if "\ufffd" in text else list(text.encode())
        return {"token": text, "logprob": max(logprob, _LEAST_LOGPROB), "bytes": whole}

    if made.options:  # a pick from a list is one decision
        return [{**entry(made.text, made.logprobs[0]), "top_logprobs": []}]
    tokens, decode = made.span.tokens, codec.tokenizer.decode

    def text(place: int, token: int) -> str:
        """Some tokenizers show a token's space only after another token."""
        before = list(tokens[max(place - 1, 0) : place])
        both, first = decode([*before, token]), decode(before)
        return str(both[len(first) :] if both.startswith(first) else decode([token]))

    return [
        {
            **entry(text(place, token), made.logprobs[place]),
            "top_logprobs": [
                entry(text(place, other), logprob)
                for other, logprob in (made.alternatives[place] if made.alternatives else ())
            ],
        }
        for place, token in enumerate(tokens)
        if token not in codec.stop_ids
    ]
