"""What a model writes before it picks from a list: its thought, and the marks that lead on to its answer."""

from dataclasses import dataclass, replace

from dice.engine.decoding.rows import Decision, Row
from dice.engine.decoding.text import Codec
from dice.engine.lanes import Ticket
from dice.engine.records import Completion, Request, Span, Tokens
from dice.errors import PromptTooLongError
from dice.seeds import derive_seed
from dice.thoughts import after_thinking, is_part_of_opening, unfinished_thought

_MARK_TOKENS = 32  # for the marks and headers around a thought, which its limit never cuts


@dataclass(eq=False, kw_only=True)
class ThoughtRow(Row):
    """It ends at the first word of the answer, or when its thought reaches the limit."""

    is_thinking: bool
    silent: int = 0  # so many of its tokens say nothing outside the thought

    @property
    def is_done(self) -> bool:
        return super().is_done or (self.is_thinking and self.silent >= self.request.sampling.max_tokens)

    def append(self, decision: Decision, codec: Codec) -> None:
        super().append(decision, codec)
        if self.has_stopped:
            return
        # Only the end of a thought needs the whole text to be read again.
        if not self.is_thinking or codec.closes_thought(self.tokens):
            text = codec.decode(self.tokens, (), self.prompt.prompt)
            if said := after_thinking(text).strip():
                self.has_stopped = not is_part_of_opening(said)
                return
            self.is_thinking = bool(unfinished_thought(text))
        self.silent = len(self.tokens)

    def completion(self, codec: Codec) -> Completion:
        """Its tokens are those after which the answer stands, so an unfinished thought is closed."""
        made, tokens = super().completion(codec), tuple(self.tokens[: self.silent])
        if self.is_thinking:
            tokens += codec.thought_ending(self.prompt.prompt, tokens)
        elif not codec.tokenizer.decode(list(tokens)).strip():
            tokens = ()
        is_cut = self.is_thinking and not self.has_stopped
        return replace(made, span=made.span._replace(tokens=tokens), finish_reason="length" if is_cut else "stop")


def thinking_request(request: Request) -> Request:
    """A pick's stop texts and least length are meant for an answer. Its draws must not repeat the thought's."""
    sampling = replace(request.sampling, stop=(), min_tokens=0)
    return replace(request, sampling=sampling, seed=derive_seed(request.seed, "thought"), schema=None)


def thought_rows(ticket: Ticket, prompt: Span, options: tuple[Tokens, ...], codec: Codec) -> list[Row]:
    """They leave room in the context for closing the thought, and for the longest option."""
    reserved = _MARK_TOKENS + max(map(len, options))
    room = codec.room(prompt.prompt, ticket.request.sampling.max_tokens + _MARK_TOKENS + reserved) - reserved
    if room < 1:
        raise PromptTooLongError(
            f"A prompt and its choices leave no room to think in the model's {codec.context} tokens. Shorten them."
        )
    is_thinking = codec.opens_thought(prompt.prompt)
    return [
        ThoughtRow(prompt, room, ticket=ticket, sample=sample, is_thinking=is_thinking)
        for sample in range(ticket.request.n)
    ]
