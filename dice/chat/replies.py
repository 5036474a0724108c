"""How a completion reads in the chat API."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dice.chat.protocol import ChatRequest, Choice
from dice.engine.decoding.text import Codec
from dice.engine.records import Completion
from dice.seeds import derive_seed
from dice.thoughts import MARKS, leading_thought

_LEAST_LOGPROB = -9999.0  # OpenAI's, as JSON has no infinity


def certain_text(text: str, stop: Sequence[str]) -> str:
    """Without an end that later tokens may change: half a character, a space, or the start of a stop text."""
    begun = (size for mark in stop for size in range(1, len(mark)) if text.endswith(mark[:size]))
    return text[: len(text) - max(begun, default=0)].rstrip("\ufffd ")


def certain_parts(text: str, stop: Sequence[str], starts_in_thought: bool) -> tuple[str, str]:
    """What can be streamed of an unfinished reply: its thought, and what it says."""
    thought, said = leading_thought(certain_text(certain_text(text, stop), MARKS), starts_in_thought)
    return thought, said if said.strip() else ""  # a thought may yet follow white space


def choice_among(answer: str, replies: Sequence[Completion]) -> Choice:
    """The answer of a team or a program. If it is one of the `replies`, or all in a row, it has their thoughts."""
    used = [reply for reply in reversed(replies) if answer in (reply.text, reply.parts[1])][:1]
    if not used and answer == "\n".join(reply.text for reply in replies):
        used = list(replies)
    endings = (reply.finish_reason for reply in used if reply.finish_reason != "stop")
    parts = [reply.parts for reply in used] or [leading_thought(answer, is_open=False)]
    thought = "\n".join(thought for thought, _ in parts if thought)
    return Choice("\n".join(said for _, said in parts), next(endings, "stop"), thought=thought)


def choice_of(made: Completion, asked: ChatRequest, seed: int, index: int, codec: Codec | None) -> Choice:
    logprobs = _logprobs(made, codec) if codec and asked.logprobs else None
    calls = [call for call in made.tool_calls if asked.allows(call.name)]
    if made.tool_calls and not calls:  # a call that the request forbids is only text
        made = replace(made, said=None)
    thought, said = made.parts
    if not calls:
        stop_text = _stop_text(made, asked.stop, codec) if codec and asked.stop else None
        return Choice(said, made.finish_reason, logprobs=logprobs, thought=thought, stop_text=stop_text)
    tool_calls = [
        {
            # An id may reach a later prompt, so it must repeat with the seed. Mistral wants nine characters.
            "id": each.id or f"{derive_seed(seed, index, place):016x}"[-9:],
            "type": "function",
            "function": {"name": each.name, "arguments": json.dumps(each.arguments, ensure_ascii=False)},
        }
        for place, each in enumerate(calls[: 1 if asked.parallel_tool_calls is False else None])
    ]
    ending = "tool_calls" if made.finish_reason == "stop" else made.finish_reason
    return Choice(said or None, ending, tuple(tool_calls), logprobs, thought=thought)


def _stop_text(made: Completion, stop: Sequence[str], codec: Codec) -> str | None:
    uncut = codec.decode(made.span.tokens, prompt=made.span.prompt)
    return min((mark for mark in stop if mark in uncut), key=uncut.index, default=None)


def _logprobs(made: Completion, codec: Codec) -> list[dict[str, Any]]:
    def entry(piece: bytes, logprob: float) -> dict[str, Any]:
        text = piece.decode(errors="replace")
        return {"token": text, "logprob": max(logprob, _LEAST_LOGPROB), "bytes": list(piece)}

    if made.options:  # a pick from a list is one decision
        return [{**entry(made.text.encode(), made.logprobs[0]), "top_logprobs": []}]
    tokens, decode = made.span.tokens, codec.tokenizer.decode

    def piece(place: int, token: int) -> bytes:
        """Some tokenizers show a token's space only after another token."""
        before = list(tokens[max(place - 1, 0) : place])
        both, first, alone = decode([*before, token]), decode(before), decode([token])
        text = str(both[len(first) :] if both.startswith(first) else alone)
        return codec.bytes_of(token) if "\ufffd" in text + alone else text.encode()

    return [
        {
            **entry(piece(place, token), made.logprobs[place]),
            "top_logprobs": [
                entry(piece(place, other), logprob)
                for other, logprob in (made.alternatives[place] if made.alternatives else ())
            ],
        }
        for place, token in enumerate(tokens)
        if token not in codec.stop_ids
    ]
