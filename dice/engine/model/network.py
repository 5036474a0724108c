"""A frozen language model with adapters, split into a body and a head."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import accumulate
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from dice.engine.allocator import keep_freed_memory, return_freed_memory
from dice.engine.batching import Release, TokenBudget, add_gradients
from dice.engine.budgets import FORWARD_BATCHES, micro_batch_tokens, reuse_bytes
from dice.engine.model.adapters import Adapters, AdapterState
from dice.engine.model.head import Head
from dice.engine.model.hooks import Hooks
from dice.engine.model.sharding import Lockstep
from dice.engine.records import Span
from dice.engine.runners.activations import HOST, ActivationCache, scratch
from dice.engine.runners.packed import PackedRunner
from dice.engine.runners.runner_selection import choose_runner
from dice.engine.scoring.compiled import CompiledScores
from dice.engine.settings import EngineSettings

Key = TypeVar("Key", bound=Hashable)

_MAX_PACKED_BYTES = 2**30  # packing triples the weights' memory, which only a small model can afford
_LARGE_STEP_BYTES = 2**29  # of logits; such a step hardly feels the page faults of a fresh start


class FlatIndex(Generic[Key]):
    """Distinct keys laid end to end in one array, each taking `length(key)` places."""

    def __init__(self, keys: Iterable[Key], length: Callable[[Key], int]):
        self.keys, self.length = list(dict.fromkeys(keys)), length
        self.starts = dict(zip(self.keys, accumulate(map(length, self.keys), initial=0), strict=False))

    def places(self, keys: Iterable[Key]) -> list[int]:
        return [self.starts[key] + offset for key in keys for offset in range(self.length(key))]


class HostRows:
    """Rows that wait in the host's memory, as a step has too many for the device. Indexing brings some over.

    Moving a hidden state takes a small part of the time that computing it took.
    """

    def __init__(self, table: Tensor, places: Tensor, device: torch.device):
        self.table, self.places, self.device = table, places, device

    def __getitem__(self, at: slice | Tensor) -> Tensor:
        return self.table.index_select(0, self.places[at]).to(self.device)


class Network:
    def __init__(self, model: Any, dtype: torch.dtype, device: torch.device, settings: EngineSettings):
        # Evaluation mode for good: dropout would make a policy differ from itself.
        self.model = model.eval().requires_grad_(False)
        self.dtype, self.device, self.settings = dtype, device, settings
        if device.type == "cpu":
            keep_freed_memory()
        self.adapters = Adapters(model)
        self.references: dict[str | None, str] = {}  # by default, an adapter's reference is the base model
        self._reference_weights: dict[str, list[Tensor]] = {}
        self.hooks = Hooks(model, autocast=None if model.dtype == dtype else dtype)
        pack = model.get_memory_footprint() <= _MAX_PACKED_BYTES
        if not (self.hooks.autocast or settings.shard_base_model):
            self.hooks.freeze_linears(pack)
        if settings.gradient_checkpointing:
            self.hooks.checkpoint_layers()
        self.head = Head(model, dtype, pack)
        self.compiled_scores = CompiledScores(self.head) if device.type == "cuda" else None
        self.runner = choose_runner(self.hooks, self.head, device)
        tokens = micro_batch_tokens(model, dtype, device.type, settings)
        self.budget, self.forward_budget = self.new_budget(tokens), self.new_budget(FORWARD_BATCHES * tokens)
        self.head_budget, self.critic_budget = TokenBudget(self.head.chunk_rows), TokenBudget(tokens)
        self._reuse_bytes = reuse_bytes(model, dtype, device.type, settings)
        self.lockstep = Lockstep(self._stand_in, device) if settings.shard_base_model else None
        if self.lockstep:
            self.hooks.before_pass = self.lockstep.begin_pass

    def new_budget(self, tokens: int) -> TokenBudget:
        # A rank of a sharded model cannot start a pass again: the others are in the middle of it.
        can_retry, pads = not self.settings.shard_base_model, not isinstance(self.runner, PackedRunner)
        return TokenBudget(tokens, self.runner.shares_prompts, can_retry, pads)

    def _stand_in(self, with_backward: bool) -> None:
        with torch.set_grad_enabled(with_backward):
            states = self.runner.states([Span(next(iter(self.adapters.parameters), None), (0, 0), (0,))])
            if with_backward:
                torch.autograd.grad(states.sum(), self.adapters.weights(), allow_unused=True)

    def add_reference(self, adapter: str) -> list[Tensor]:
        """Measure an adapter's KL against a frozen copy of it from now on. Returns the copy's weights, in order."""
        if adapter not in self.references:
            name = self.references[adapter] = f"_{len(self.references)}_"  # no agent's name is a part of it
            self.adapters.load(name, AdapterState.of(self.model, adapter))
            self.hooks.route_adapters()
            copies = self._reference_weights[adapter] = list(self.adapters.parameters.pop(name).values())
            for weight in copies:
                weight.requires_grad_(False)
        return self._reference_weights[adapter]

    def on_reference(self, span: Span) -> Span:
        name = self.references.get(span.adapter)
        return span._replace(adapter=name) if name else span.on_base_model()

    def tensor(self, values: Sequence[int]) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device=self.device)

    @torch.no_grad()
    def states(self, spans: Sequence[Span], release: Release | None = None) -> HostRows:
        """The state that predicts each token of each span, in micro-batches, with equal spans run once."""
        distinct = FlatIndex(spans, lambda span: len(span.tokens))
        total, table = sum(map(distinct.length, distinct.keys)), torch.empty(0)

        def store(sites: Tensor, states: Tensor) -> None:
            nonlocal table
            if not len(table):
                table = scratch(total, states.shape[1], like=states, device=HOST)
            table[sites] = states.to(HOST)

        self.runner.read(distinct.keys, self.forward_budget, store, release)
        return HostRows(table, torch.tensor(distinct.places(spans), dtype=torch.long), self.device)

    def accumulate(self, loss: Tensor) -> None:
        """Backpropagate to the adapters."""
        add_gradients(self.adapters.weights(), loss)

    def new_activation_cache(self, prompt_tokens: int, new_tokens: int, for_gradients: bool) -> ActivationCache:
        """An empty one for a generation of at most this size, which keeps what `reuse_memory_gb` allows."""
        is_eager = isinstance(self.runner, PackedRunner) and not self.settings.compile_decoding
        # On CUDA, keeping the layers' outputs would add nearly half to the launches of each decode step.
        keeps_layers = is_eager and self.hooks.can_cache_outputs and self.device.type != "cuda"
        fed_tokens = prompt_tokens + new_tokens if keeps_layers else 0
        row_bytes = self.head.vocab_size * self.dtype.itemsize
        if self.device.type == "cpu" and new_tokens * row_bytes > _LARGE_STEP_BYTES:
            return_freed_memory()
        return ActivationCache(self._reuse_bytes if for_gradients else 0, new_tokens, row_bytes, fed_tokens)
