"""The general way through a model: padded rows, and transformers' own attention and cache."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from inspect import signature
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers.modeling_outputs import BaseModelOutput

from dice.engine.batching import Release, TokenBudget, add_gradients
from dice.engine.budgets import cache_bytes, layer_bytes_per_token, reuse_bytes
from dice.engine.model.fusion import Fusion
from dice.engine.model.hooks import Hooks, Pass
from dice.engine.model.routing import Routes
from dice.engine.records import Span, Tokens
from dice.engine.runners.activations import LayerCache
from dice.engine.runners.base import DecodeSequence, Gradient, Store
from dice.engine.settings import EngineSettings


def _pad(rows: Sequence[Tokens], side: Literal["left", "right"], device: torch.device) -> tuple[Tensor, Tensor]:
    """Token ids and a mask. The mask comes from lengths: a pad token may also be a real stop token."""
    ids = pad_sequence([torch.tensor(row) for row in rows], True, -1, side).to(device)
    return ids.clamp(min=0), (ids >= 0).long()


class _Room(NamedTuple):
    """A batch's budget and what counts against it, all in bytes or all in tokens."""

    budget: float
    row: int = 0  # such as a recurrent layer's state
    token: int = 1
    prompt_token: int = 0  # while the prompts are read


def _bytes_in(cache: Any) -> int:
    if isinstance(cache, Tensor):
        return cache.nbytes
    if isinstance(cache, list | tuple | dict):
        return sum(map(_bytes_in, cache.values() if isinstance(cache, dict) else cache))
    is_part = any(word in type(cache).__name__ for word in ("Cache", "Layer"))
    return _bytes_in(vars(cache)) if is_part else 0


class _PaddedRunner(ABC):
    """Takes spans in micro-batches of whole rows."""

    def __init__(self, hooks: Hooks, device: torch.device):
        self.hooks, self.device = hooks, device

    @abstractmethod
    def states(self, spans: Sequence[Span]) -> Tensor: ...

    @abstractmethod
    def _rows(self, spans: Sequence[Span]) -> list[list[int]]:
        """The indices of the spans that each padded row serves. The row is the last of them."""

    @abstractmethod
    def _begin(self, spans: Sequence[Span]) -> tuple[Tensor, "_CachedRows"]:
        """Read some rows. Returns the state after each, and their cache."""

    def decoder(self, settings: EngineSettings, keeps_prefixes: bool = False) -> "PaddedDecoder":
        model, room = self.hooks.model, _Room(settings.generation_batch_tokens or 65536)
        if self.device.type == "cuda" and not settings.generation_batch_tokens and any(self._cache_costs):
            free = cache_bytes(self.device, reuse_bytes(model, model.dtype, "cuda", settings))
            room = _Room(max(free, 1), *self._cache_costs, layer_bytes_per_token(model, model.dtype))
        return PaddedDecoder(self._begin, settings, model.config.is_encoder_decoder, room)

    @cached_property
    def _cache_costs(self) -> tuple[int, int]:
        """The bytes of a row and of a token. Configs say too little of recurrent layers, so they are measured."""
        with torch.no_grad():
            one, two = (_bytes_in(self._begin([Span(None, (0,) * size, ())])[1].cache) for size in (1, 2))
        return 2 * one - two, two - one

    def read(self, spans: Sequence[Span], budget: TokenBudget, store: Store, release: Release | None) -> None:
        starts = [0, *accumulate(len(span.tokens) for span in spans)]

        def micro_batch(rows: Sequence[list[int]]) -> None:
            members = [index for row in rows for index in row]
            sites = torch.tensor([site for index in members for site in range(starts[index], starts[index + 1])])
            store(sites, self.states([spans[index] for index in members]))

        # Siblings stay together, and so do prompts of like length.
        rows = sorted(self._rows(spans), key=lambda row: _by_prompt(spans[row[-1]]))
        budget.run(rows, lambda row: (spans[row[-1]], len(spans[row[-1]].tokens)), micro_batch, release)

    def backpropagate(
        self,
        spans: Sequence[Span],
        budget: TokenBudget,
        gradient: Gradient,
        weights: Sequence[Tensor],
        release: Release | None,
        replay: LayerCache | None,
    ) -> None:
        def differentiate(sites: Tensor, states: Tensor) -> None:
            add_gradients(weights, states, gradient(sites, states.detach()))

        self.read(spans, budget, differentiate, release)


def _by_prompt(span: Span) -> tuple[Any, ...]:
    return len(span.prompt), span.prompt, span.adapter or ""


class CausalRunner(_PaddedRunner):
    """For recurrent and other unusual layers. Spans that extend each other are one row."""

    shares_prompts = False

    def states(self, spans: Sequence[Span]) -> Tensor:
        rows = self._rows(spans)
        ids, mask = _pad([spans[row[-1]].fed for row in rows], "right", self.device)
        settings = Pass(Routes.of([spans[row[-1]].adapter for row in rows], self.device))
        states, _ = self.hooks.states(settings, input_ids=ids, attention_mask=mask, use_cache=False)
        row_of = {index: number for number, row in enumerate(rows) for index in row}
        firsts = [row_of[index] * ids.shape[1] + len(span.prompt) - 1 for index, span in enumerate(spans)]
        places = [first + i for first, span in zip(firsts, spans, strict=True) for i in range(len(span.tokens))]
        return states.flatten(0, 1).index_select(0, torch.tensor(places, device=self.device))

    def _rows(self, spans: Sequence[Span]) -> list[list[int]]:
        sequences = [(span.adapter or "", span.fed) for span in spans]
        rows: list[list[int]] = []
        last_adapter, last_fed = "", tuple[int, ...]()
        # In sorted order, a sequence that any other extends is followed by one that does.
        for index in sorted(range(len(spans)), key=sequences.__getitem__):
            adapter, fed = sequences[index]
            if rows and adapter == last_adapter and fed[: len(last_fed)] == last_fed:
                rows[-1].append(index)
            else:
                rows.append([index])
            last_adapter, last_fed = adapter, fed
        return rows

    def _begin(self, spans: Sequence[Span]) -> tuple[Tensor, "_CachedRows"]:
        ids, mask = _pad([span.prompt + span.tokens for span in spans], "left", self.device)
        rows = _Causal(self.hooks, Routes.of([span.adapter for span in spans], self.device), mask)
        return rows.feed(ids), rows


class Seq2SeqRunner(_PaddedRunner):
    """For encoder-decoder models. The encoder reads each prompt once."""

    shares_prompts = True

    def __init__(self, hooks: Hooks, device: torch.device):
        super().__init__(hooks, device)
        self.start_token = hooks.model.generation_config.decoder_start_token_id
        if self.start_token is None:
            self.start_token = hooks.model.config.pad_token_id

    def states(self, spans: Sequence[Span]) -> Tensor:
        prompts = [span._replace(tokens=()) for span in spans]
        index = {prompt: i for i, prompt in enumerate(dict.fromkeys(prompts))}
        decoder = self._encode(list(index))
        decoder.take(torch.tensor([index[prompt] for prompt in prompts], device=self.device))
        ids, mask = _pad([(self.start_token, *span.tokens[:-1]) for span in spans], "right", self.device)
        states, _ = self.hooks.states(Pass(decoder.routes), **decoder.inputs(ids), use_cache=False)
        return states[mask.bool()]

    def _rows(self, spans: Sequence[Span]) -> list[list[int]]:
        return [[index] for index in range(len(spans))]

    def _begin(self, spans: Sequence[Span]) -> tuple[Tensor, "_CachedRows"]:
        rows = self._encode(spans)
        return rows.feed(torch.tensor([(self.start_token, *s.tokens) for s in spans], device=self.device)), rows

    def _encode(self, prompts: Sequence[Span]) -> "_Seq2Seq":
        ids, mask = _pad([span.prompt for span in prompts], "right", self.device)
        decoder = _Seq2Seq(self.hooks, Routes.of([span.adapter for span in prompts], self.device), mask)
        encoder = self.hooks.model.get_encoder()
        decoder.encoded = self.hooks.run(encoder, Pass(decoder.routes), input_ids=ids, attention_mask=mask)[0]
        return decoder


class PaddedDecoder:
    """Transformers' caches cannot take in new rows. So all start together, with room for their full length."""

    def __init__(
        self,
        begin: Callable[[Sequence[Span]], tuple[Tensor, "_CachedRows"]],
        settings: EngineSettings,
        needs_equal_lengths: bool,
        room: _Room,
    ):
        self.begin, self.needs_equal_lengths = begin, needs_equal_lengths
        self.places, self.room = settings.generation_batch_rows or 256, room
        self.rows: dict[DecodeSequence, int] = {}  # each sequence's row in the cache
        self.activations: LayerCache | None = None  # never written
        self._cached: _CachedRows | None = None

    @property
    def fullness(self) -> float:
        tokens = sum(len(sequence.prompt.prompt) + len(sequence.tokens) for sequence in self.rows)
        return min(1, (len(self.rows) * self.room.row + tokens * self.room.token) / self.room.budget)

    def admit(self, waiting: Sequence[DecodeSequence], pass_tokens: int) -> int:
        """They are read in one pass however long it is, so only the budget counts."""
        if self.rows:
            return 0
        room, longest, most, prompts = self.room, 0, 0, set()
        for count, sequence in enumerate(waiting):
            longest, most = max(longest, len(sequence.prompt.prompt)), max(most, sequence.max_tokens)
            is_odd = self.needs_equal_lengths and len(sequence.tokens[:-1]) != len(waiting[0].tokens[:-1])
            prompts.add(sequence.prompt)
            needed = (count + 1) * (room.row + (longest + most) * room.token)
            if count and (is_odd or needed + len(prompts) * longest * room.prompt_token > room.budget):
                return count
        return len(waiting)

    def prefill(self, sequences: Sequence[DecodeSequence]) -> Tensor:
        spans = [sequence.prompt._replace(tokens=tuple(sequence.tokens[:-1])) for sequence in sequences]
        index = {span: row for row, span in enumerate(dict.fromkeys(spans))}
        states, self._cached = self.begin(list(index))
        self.rows = {sequence: index[span] for sequence, span in zip(sequences, spans, strict=True)}
        return states[[row for sequence, row in self.rows.items() if not sequence.tokens]]

    def make_room(self) -> list[DecodeSequence]:
        return []

    def step(self, sequences: Sequence[DecodeSequence]) -> Tensor:
        assert self._cached
        rows, ids = [self.rows[sequence] for sequence in sequences], self._cached.routes.ids
        if rows != list(range(len(ids))):
            self._cached.take(ids.new_tensor(rows))
            self.rows = {sequence: row for row, sequence in enumerate(sequences)}
        return self._cached.feed(ids.new_tensor([sequence.tokens[-1:] for sequence in sequences]))

    def release(self, sequence: DecodeSequence) -> None:
        del self.rows[sequence]
        if not self.rows:
            self._cached = None

    def close(self) -> None:
        """Transformers' cache has gone with the last row."""


class _CachedRows:
    def __init__(self, hooks: Hooks, routes: Routes, mask: Tensor):
        self.hooks, self.routes, self.mask = hooks, routes, mask
        self.cache: Any = None

    def inputs(self, ids: Tensor) -> dict[str, Any]:
        raise NotImplementedError

    def take(self, rows: Tensor) -> None:
        self.routes, self.mask = self.routes.take(rows), self.mask[rows]
        if self.cache is not None:
            self.cache.reorder_cache(rows)

    def feed(self, ids: Tensor) -> Tensor:
        settings = Pass(self.routes, fusion=None if self.cache is None else Fusion(self.routes))
        inputs = {"cache": self.cache, "use_cache": True, **self.inputs(ids)}
        states, self.cache = self.hooks.states(settings, **inputs)
        return states[:, -1]


class _Causal(_CachedRows):
    def inputs(self, ids: Tensor) -> dict[str, Any]:
        first = self.cache is None
        if not first:
            self.mask = F.pad(self.mask, (0, 1), value=1)
        inputs = {"attention_mask": self.mask, "cache": self.cache, "use_cache": True}
        if "position_ids" in signature(self.hooks.model.forward).parameters:
            # Left padding shifts a row, so positions count its real tokens.
            inputs["position_ids"] = (self.mask.cumsum(1) - 1).clamp(min=0)[:, -ids.shape[1] :]
        return self.hooks.model.prepare_inputs_for_generation(ids, **inputs, is_first_iteration=first)


class _Seq2Seq(_CachedRows):
    encoded: Any

    def inputs(self, ids: Tensor) -> dict[str, Any]:
        encoded = BaseModelOutput(self.encoded)
        return {"decoder_input_ids": ids, "encoder_outputs": encoded, "attention_mask": self.mask}

    def take(self, rows: Tensor) -> None:
        super().take(rows)
        self.encoded = self.encoded.index_select(0, rows)
