"""A request's samples while they are written: what each may draw next, and the completion that it becomes."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isnan
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dice.engine.decoding.grammar import Grammar
from dice.engine.decoding.sampling import Sampler, uniforms
from dice.engine.decoding.text import Codec
from dice.engine.lanes import Ticket
from dice.engine.records import Alternatives, Completion, Request, Span
from dice.engine.runners.activations import HOST
from dice.engine.runners.base import DecodeSequence
from dice.engine.runners.transfers import moved
from dice.errors import UserError


class Decision(NamedTuple):
    token: int
    logprob: float
    alternatives: Alternatives


@dataclass(eq=False, kw_only=True)
class Row(DecodeSequence):
    """One sample of a request."""

    ticket: Ticket
    sample: int
    grammar: Grammar | None = None
    logprobs: list[float] = field(default_factory=list)
    alternatives: list[Alternatives] = field(default_factory=list)
    decision_slots: list[int] = field(default_factory=list)
    written: "array[int]" = field(default_factory=lambda: array("q"))  # the tokens, as NumPy reads them at once
    allowed: Tensor | None = None  # [vocab], by the grammar, for the next token
    has_stopped: bool = False

    @property
    def request(self) -> Request:
        return self.ticket.request

    @cached_property
    def noise(self) -> np.ndarray:
        return uniforms(self.request.seed, self.sample, self.max_tokens)

    @cached_property
    def prompt_ids(self) -> np.ndarray:
        return np.array(self.prompt.prompt, np.int64)

    @property
    def is_done(self) -> bool:
        return self.has_stopped or len(self.tokens) >= self.max_tokens

    def consult_grammar(self) -> None:
        if self.grammar is not None:
            self.allowed = self.grammar.allowed()

    def append(self, decision: Decision, codec: Codec) -> None:
        if isnan(decision.logprob):
            raise UserError("The model's logits are not finite. Set `precision` to bf16 or fp32.")
        self.tokens.append(decision.token)
        self.written.append(decision.token)
        self.logprobs.append(decision.logprob)
        if self.request.top_logprobs:
            self.alternatives.append(decision.alternatives)
        self.has_stopped = codec.has_stopped(self.tokens, self.request.sampling.stop)
        if self.grammar is not None and not self.is_done:
            self.grammar.advance(decision.token)
        if self.is_done:
            self.allowed = None

    def completion(self, codec: Codec) -> Completion:
        span, sampling = self.prompt._replace(tokens=tuple(self.tokens)), self.request.sampling
        made = Completion(
            text=codec.decode(span.tokens, sampling.stop, span.prompt),
            span=span,
            logprobs=tuple(self.logprobs),
            finish_reason="stop" if self.has_stopped else "length",
            prompt_tokens=len(span.prompt),
            completion_tokens=len(span.tokens),
            temperature=sampling.scoring_temperature,
            alternatives=tuple(self.alternatives),
            cached_tokens=self.cached_tokens,
        )
        return codec.with_calls(self.request, made)


def rows_of(ticket: Ticket, codec: Codec) -> list[Row]:
    request = ticket.request
    prompt = Span(request.adapter, codec.prompt_of(request), ())
    room = codec.room(prompt.prompt, request.sampling.max_tokens)
    if room < 1:
        raise UserError(f"A reply needs room for a token. Raise {request.limit_name}.")
    return [
        Row(prompt, room, ticket=ticket, sample=sample, grammar=codec.grammar(request))
        for sample in range(request.n)
    ]


def decide(
    rows: Sequence[Row], logits: Tensor, codec: Codec, states: Tensor | None
) -> tuple[list[Decision], Tensor | None]:
    """Each row's next token. Its log-probability is the model's own, whatever was masked, as in training.

    The `states` come back too, on the host. As a rule, all this takes one copy to the device and one from it.
    """
    noise = np.array([row.noise[len(row.tokens)] for row in rows])
    sampler, marks = Sampler([row.request.sampling for row in rows], noise, HOST), _marks(rows, logits, codec)
    if not logits.is_cpu:
        sampler.table, marks = moved((sampler.table, marks), logits.device)
    filters = _seen(marks, logits), _allowed(marks, logits), _costs(marks, logits)
    drawn = torch.stack(sampler.draw(logits, *filters), 1)  # token ids are exact in fp32
    if not logits.is_cpu:
        drawn, states = moved((drawn, states), HOST)
    likeliest, pairs = _alternatives(rows, logits), enumerate(drawn.tolist())
    return [Decision(int(token), logprob, likeliest.get(i, ())) for i, (token, logprob) in pairs], states


class _Marks(NamedTuple):
    """What the rows' filters single out, or None. A place is an index into the flattened logits."""

    seen: Tensor | None  # places, for the repetition penalty
    written: Tensor | None  # a place for each time that it was drawn, for the penalties that ignore the prompt
    prices: Tensor | None  # [rows, 2]: the presence and frequency penalties
    banned: Tensor | None  # places
    held: tuple[Tensor, Tensor] | None  # the rows that have a grammar, and what it allows each


def _marks(rows: Sequence[Row], logits: Tensor, codec: Codec) -> _Marks:
    seen, written, banned = (list[tuple[int, Any]]() for _ in range(3))  # rows, each with some tokens
    held = {}
    for i, row in enumerate(rows):
        sampling = row.request.sampling
        if sampling.repetition_penalty != 1:
            seen += [(i, row.written)] if codec.has_encoder else [(i, row.written), (i, row.prompt_ids)]
        if (sampling.presence_penalty or sampling.frequency_penalty) and row.tokens:
            written.append((i, row.written))
        if len(row.tokens) < sampling.min_tokens:
            banned.append((i, codec.stop_ids))
        if row.allowed is not None:
            held[i] = row.allowed

    def places(marked: Sequence[tuple[int, Any]]) -> Tensor | None:
        if not marked:
            return None
        owners = np.repeat([i for i, _ in marked], [len(tokens) for _, tokens in marked])
        tokens = np.concatenate([np.array(tokens, np.int64) for _, tokens in marked])
        return torch.as_tensor(np.ravel_multi_index((owners, tokens), tuple(logits.shape)))

    prices = [(row.request.sampling.presence_penalty, row.request.sampling.frequency_penalty) for row in rows]
    return _Marks(
        places(seen),
        places(written),
        torch.tensor(prices, dtype=torch.float32) if written else None,
        places(banned),
        (torch.tensor(list(held)), torch.stack(list(held.values()))) if held else None,
    )


def _seen(marks: _Marks, logits: Tensor) -> Tensor | None:
    if marks.seen is None:
        return None
    return logits.new_zeros(logits.numel(), dtype=torch.bool).index_fill_(0, marks.seen, True).view(logits.shape)


def _costs(marks: _Marks, logits: Tensor) -> Tensor | None:
    if marks.written is None or marks.prices is None:
        return None
    places = marks.written
    costs = logits.new_zeros(logits.numel()).index_add_(0, places, logits.new_ones(len(places)))  # counts, so far
    presence, frequency = marks.prices[places // logits.shape[1]].T
    costs[places] = presence + frequency * costs[places]
    return costs.view(logits.shape)


def _allowed(marks: _Marks, logits: Tensor) -> Tensor | None:
    if marks.banned is None and marks.held is None:
        return None
    allowed = logits.new_ones(logits.shape, dtype=torch.bool)
    if marks.banned is not None:
        allowed.view(-1).index_fill_(0, marks.banned, False)
    if marks.held is not None:
        allowed.index_copy_(0, *marks.held)
    return allowed


def _alternatives(rows: Sequence[Row], logits: Tensor) -> dict[int, Alternatives]:
    counts = {i: row.request.top_logprobs for i, row in enumerate(rows) if row.request.top_logprobs}
    if not counts:
        return {}
    temperature = logits.new_tensor([[rows[i].request.sampling.scoring_temperature] for i in counts])
    top = (logits[list(counts)] / temperature).log_softmax(-1).topk(min(max(counts.values()), logits.shape[1]))
    found = zip(counts.items(), top.indices.tolist(), top.values.tolist(), strict=True)
    return {i: tuple(zip(ids, values, strict=True))[:count] for (i, count), ids, values in found}
