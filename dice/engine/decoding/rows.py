"""A request's samples while they are written: what each may draw next, and the completion that it becomes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isnan
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dice.engine.decoding.grammar import Grammar
from dice.engine.decoding.sampling import Sampler, uniforms
from dice.engine.decoding.text import Codec
from dice.engine.lanes import Ticket
from dice.engine.records import Alternatives, Completion, Request, Span
from dice.engine.runners.base import DecodeSequence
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
    seen: Tensor | None = None  # [vocab], for the repetition penalty
    allowed: Tensor | None = None  # [vocab], by the grammar, for the next token
    has_stopped: bool = False

    @property
    def request(self) -> Request:
        return self.ticket.request

    @cached_property
    def noise(self) -> np.ndarray:
        return uniforms(self.request.seed, self.sample, self.max_tokens)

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
        self.logprobs.append(decision.logprob)
        if self.request.top_logprobs:
            self.alternatives.append(decision.alternatives)
        self.has_stopped = codec.has_stopped(self.tokens, self.request.sampling.stop)
        if self.grammar is not None and not self.is_done:
            self.grammar.advance(decision.token)
        if self.seen is not None:
            self.seen[decision.token] = True
        if self.is_done:
            self.seen = self.allowed = None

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


def decide(rows: Sequence[Row], logits: Tensor, codec: Codec) -> list[Decision]:
    """Each row's next token. Its log-probability is the model's own, whatever was masked, as in training."""
    noise = np.array([row.noise[len(row.tokens)] for row in rows])
    sampler = Sampler([row.request.sampling for row in rows], noise, logits.device)
    filters = _seen(rows, logits, codec), _allowed(rows, logits, codec), _costs(rows, logits)
    tokens, logprobs = sampler.draw(logits, *filters)
    # As a rule, a step's only read from the device. Token ids are exact in fp32.
    drawn = torch.stack([tokens, logprobs], 1).tolist()
    likeliest = _alternatives(rows, logits)
    return [Decision(int(token), logprob, likeliest.get(i, ())) for i, (token, logprob) in enumerate(drawn)]


def _seen(rows: Sequence[Row], logits: Tensor, codec: Codec) -> Tensor | None:
    if all(row.request.sampling.repetition_penalty == 1 for row in rows):
        return None
    masks = []
    for row in rows:
        if row.seen is None:
            row.seen = torch.zeros_like(logits[0], dtype=torch.bool)
            row.seen[[*(() if codec.has_encoder else row.prompt.prompt), *row.tokens]] = True
        masks.append(row.seen)
    return torch.stack(masks)


def _costs(rows: Sequence[Row], logits: Tensor) -> Tensor | None:
    """[rows, vocab] The presence and frequency penalties. Unlike the repetition penalty, they ignore the prompt."""
    costs = None
    for i, row in enumerate(rows):
        presence, frequency = row.request.sampling.presence_penalty, row.request.sampling.frequency_penalty
        if (presence or frequency) and (counts := Counter(row.tokens)):
            costs = torch.zeros_like(logits) if costs is None else costs
            costs[i, list(counts)] = presence + frequency * logits.new_tensor(list(counts.values()))
    return costs


def _allowed(rows: Sequence[Row], logits: Tensor, codec: Codec) -> Tensor | None:
    held = {i: row.allowed for i, row in enumerate(rows) if row.allowed is not None}
    short = [[i] for i, row in enumerate(rows) if len(row.tokens) < row.request.sampling.min_tokens]
    if not held and not short:
        return None
    allowed = torch.ones_like(logits, dtype=torch.bool)
    if short and codec.stop_ids:
        allowed[torch.tensor(short), torch.tensor(codec.stop_ids)] = False
    if held:
        allowed[list(held)] = torch.stack(list(held.values())).to(logits.device)
    return allowed


def _alternatives(rows: Sequence[Row], logits: Tensor) -> dict[int, Alternatives]:
    counts = {i: row.request.top_logprobs for i, row in enumerate(rows) if row.request.top_logprobs}
    if not counts:
        return {}
    temperature = logits.new_tensor([[rows[i].request.sampling.scoring_temperature] for i in counts])
    top = (logits[list(counts)] / temperature).log_softmax(-1).topk(min(max(counts.values()), logits.shape[1]))
    found = zip(counts.items(), top.indices.tolist(), top.values.tolist(), strict=True)
    return {i: tuple(zip(ids, values, strict=True))[:count] for (i, count), ids, values in found}
