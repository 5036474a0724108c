"""The fast way through a causal model: no padding, and each token that sequences share once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from dice.engine.batching import Release, Spare, TokenBudget
from dice.engine.budgets import cuda_update_bytes, free_bytes, reuse_bytes
from dice.engine.model.fusion import Fusion, Outputs
from dice.engine.model.hooks import Hooks, Pass
from dice.engine.model.routing import Routes
from dice.engine.records import Span, Tokens
from dice.engine.runners.activations import HOST, LayerCache
from dice.engine.runners.attention import Context, Layout, TreeAttention
from dice.engine.runners.base import DecodeSequence, Gradient, Store
from dice.engine.runners.cache import BlockTable, LayerShape, PrefixCache, tokens_that_fit
from dice.engine.runners.compiled import CompiledStep, Compiler, rounded_up
from dice.engine.runners.paged import PagedAttention, Plan, Prefill, plan_step
from dice.engine.runners.transfers import moved
from dice.engine.runners.tree import PrefixTree
from dice.engine.runners.tree_passes import TreeBackward, read_tree
from dice.engine.runners.varlen import PagePlan, VarlenPages, fill_forks, plan_pages
from dice.engine.settings import EngineSettings


class PackedRunner:
    shares_prompts = True

    def __init__(self, hooks: Hooks, device: torch.device):
        self.hooks, self.device = hooks, device
        self.shapes: list[LayerShape] = []  # found by the trial that chooses this runner
        self.uses_varlen = False  # until it has passed its own trial
        self.spare: Spare[tuple[list[Tensor], CompiledStep | None]] = Spare()  # the last batch's buffers and graphs
        # A CPU is as busy with 64 rows as with more, unless the model is so small that Python takes the time.
        self.places = 64 if device.type == "cpu" and hooks.model.num_parameters() > 2**24 else 256
        # Transformers builds no mask of its own when it is handed one with four dimensions.
        self._no_mask = torch.ones(1, 1, 1, 1, dtype=torch.bool, device=device)

    def states(self, spans: Sequence[Span]) -> Tensor:
        tree, nothing = PrefixTree(spans), Context()
        states, _ = self._tree_pass(tree, None, np.arange(len(tree)), nothing, nothing.nodes)
        return states.index_select(0, self.tensor(tree.predictors))

    def read(self, spans: Sequence[Span], budget: TokenBudget, store: Store, release: Release | None) -> None:
        tree = PrefixTree(spans)
        read_tree(tree, partial(self._tree_pass, tree, None), budget, store, release)

    def backpropagate(
        self,
        spans: Sequence[Span],
        budget: TokenBudget,
        gradient: Gradient,
        weights: Sequence[Tensor],
        release: Release | None,
        replay: LayerCache | None,
    ) -> None:
        tree = PrefixTree(spans)
        can_replay = replay is not None and all(span in replay.slots for span in spans)
        known = (replay, tree.by_node(replay.slots)) if replay and can_replay else None
        TreeBackward(tree, partial(self._tree_pass, tree, known), gradient, weights).add_gradients(budget, release)

    def decoder(self, settings: EngineSettings, keeps_prefixes: bool = False) -> "PackedDecoder":
        return PackedDecoder(self, settings, keeps_prefixes)

    @cached_property
    def compiler(self) -> Compiler:
        return Compiler(self.step)

    def step(
        self,
        tokens: Tensor,
        routes: Routes,
        plan: Plan | PagePlan,
        buffers: Sequence[Tensor],
        outputs: Outputs | None = None,
    ) -> Tensor:
        """One token of each row. It reads nothing back from the device, and changes nothing but the cache."""
        settings = Pass(routes, fusion=Fusion(routes, outputs))
        layout = VarlenPages(plan, buffers) if isinstance(plan, PagePlan) else PagedAttention(plan, buffers)
        return self.run(settings, tokens, plan.positions, layout)

    def run(self, settings: Pass, tokens: Tensor, positions: Tensor, layout: Layout) -> Tensor:
        inputs = {"input_ids": tokens[None], "position_ids": positions[None], "attention_mask": self._no_mask}
        return self.hooks.states(settings, **inputs, use_cache=False, layout=layout)[0][0]

    def tensor(self, values: Sequence[int] | np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device=self.device)

    def _tree_pass(
        self,
        tree: PrefixTree,
        known: tuple[LayerCache, np.ndarray] | None,
        nodes: np.ndarray,
        context: Context,
        keep: np.ndarray,
    ) -> tuple[Tensor, Context]:
        """`known` holds the layers' outputs from sampling, and each node's slot in them."""
        settings = Pass(Routes.of(tree.adapters(nodes), self.device))
        if known:
            settings.activations, settings.replay = known[0], self.tensor(known[1][nodes])
        layout = TreeAttention(tree, nodes, context, keep, self.device, self.uses_varlen)
        states = self.run(settings, self.tensor(tree.tokens[nodes]), self.tensor(tree.depths[nodes]), layout)
        return states, layout.kept


class PackedDecoder:
    """A sequence reads only what the cache lacks. When the cache is full, the shortest give way and wait."""

    def __init__(self, runner: PackedRunner, settings: EngineSettings, keeps_prefixes: bool):
        self.runner, device, model = runner, runner.device, runner.hooks.model
        self.settings, self.places = settings, settings.generation_batch_rows or runner.places
        buffers, compiled = runner.spare.take() or ([], None)
        kept = reuse_bytes(model, model.dtype, device.type, settings) - sum(buffer.nbytes for buffer in buffers)
        budget = settings.generation_batch_tokens or tokens_that_fit(runner.shapes, device, kept)
        self.cache = PrefixCache(runner.shapes, budget, device, keeps_prefixes, runner.uses_varlen, buffers)
        self.activations: LayerCache | None = None
        self.tables: dict[DecodeSequence, BlockTable] = {}
        self._unread: dict[DecodeSequence, Tokens] = {}  # of those that were just admitted
        self.compiled = (compiled or CompiledStep(runner.compiler)) if settings.compile_decoding else None
        # A compiled step serves all adapters, so that one which turns up later needs no new graph.
        adapters = (None, *getattr(model, "peft_config", ())) if self.compiled else ()
        self._for_steps, self._for_prompts = Routes(adapters, torch.empty(0)), Routes(adapters, runner.tensor([]))

    @property
    def fullness(self) -> float:
        return min(1, self.cache.tokens / (self.cache.max_pages * self.cache.page_size))

    def admit(self, waiting: Sequence[DecodeSequence], pass_tokens: int) -> int:
        cache, to_read = self.cache, 0
        for count, sequence in enumerate(waiting):
            fed = (*sequence.prompt.prompt, *sequence.tokens[:-1])
            table = cache.find(sequence.prompt.adapter, fed)
            start = table.length
            if start == len(fed) and not (sequence.tokens or self._has_state(table)):
                start -= 1  # for the state that predicts the first token
            to_read += len(fed) - start
            # Some pages stay free for the running sequences, or a newcomer would be the next to give way.
            needed = cache.pages_for(len(fed) - table.length) + 1 + len(self.tables) // 4
            is_full = self.tables and not cache.has_room(self.tables.values(), needed)
            if is_full or (self._unread and start < len(fed) and to_read > pass_tokens):
                cache.release(table)
                return count
            for token in fed[table.length :]:
                cache.append(table, token)
            self.tables[sequence] = table
            if start < len(fed):
                self._unread[sequence] = fed[start:]
            if not sequence.tokens:
                sequence.cached_tokens = start
        return len(waiting)

    def prefill(self, sequences: Sequence[DecodeSequence]) -> Tensor:
        if self._unread:
            self._read(self._unread)
            self._unread = {}
        ends = [self.tables[sequence].end for sequence in sequences if not sequence.tokens]
        return torch.stack([page.states[count] for page, count in ends]) if ends else torch.empty(0)

    def make_room(self) -> list[DecodeSequence]:
        cache, evicted = self.cache, []
        while len(self.tables) > 1 and not cache.has_room(self.tables.values()):
            evicted.append(min(reversed(self.tables), key=lambda each: len(each.tokens)))  # the least to redo
            self.release(evicted[-1])
        return evicted

    def step(self, sequences: Sequence[DecodeSequence]) -> Tensor:
        tables = [self.tables[sequence] for sequence in sequences]
        for sequence, table in zip(sequences, tables, strict=True):
            self.cache.append(table, sequence.tokens[-1])
        self._settle()
        tokens, routes, plan = self._step_inputs(sequences, tables)
        if self.compiled:  # the layers' outputs stay inside the graph
            with self.runner.hooks.lock:
                return self.compiled(tokens, routes, plan, self.cache.buffers)[: len(sequences)]
        outputs: Outputs = []
        states = self.runner.step(tokens, routes, plan, self.cache.buffers, outputs if self.activations else None)
        if self.activations:
            self._note_slots(self.activations, tables, [1] * len(tables))
            for linear, output in outputs:
                self.activations.write(linear, output)
        return states

    def release(self, sequence: DecodeSequence) -> None:
        table = self.tables.pop(sequence)
        if self.activations:
            slots = [page.activation_slots.get(index, -1) for page, index in table.from_end()]
            sequence.activation_slots = [] if -1 in slots else slots[::-1]
        self.cache.release(table)

    def close(self) -> None:
        device, model, settings = self.runner.device, self.runner.hooks.model, self.settings
        # A sharded model could not start a pass again, should the guess be too low.
        can_stay = device.type == "cuda" and not settings.shard_base_model
        if can_stay and free_bytes(device) >= cuda_update_bytes(model, model.dtype, settings):
            self.runner.spare.put((self.cache.buffers, self.compiled))

    def _step_inputs(
        self, sequences: Sequence[DecodeSequence], tables: Sequence[BlockTable]
    ) -> tuple[Tensor, Routes, Plan | PagePlan]:
        """They reach the device in one copy."""
        cache, pad = self.cache, rounded_up if self.compiled else int
        plan: Plan | PagePlan
        if cache.is_aligned:
            plan, copies = plan_pages(cache, tables, [1] * len(tables), pad)
        else:
            plan, copies = plan_step(cache, tables, pad), None
        padded = [*sequences, *[sequences[0]] * (len(plan.positions) - len(sequences))]
        tokens = torch.tensor([sequence.tokens[-1] for sequence in padded])
        self._for_steps = routes = self._for_steps.for_rows([sequence.prompt.adapter for sequence in padded])
        if cache.device != HOST:
            tokens, ids, plan, copies = moved((tokens, routes.ids, plan, copies), cache.device)
            routes = replace(routes, ids=ids)
        if copies is not None:
            fill_forks(cache.buffers, copies)
        return tokens, routes, plan

    def _has_state(self, table: BlockTable) -> bool:
        """Whether the state after these tokens is known, or the coming pass will give it."""
        page, count = table.end
        return count in page.states or any(self.tables[other].end == (page, count) for other in self._unread)

    def _settle(self) -> None:
        to_come = sum(self.cache.pages_for(each.max_tokens - len(each.tokens)) for each in self.tables)
        self.cache.settle(most_in_use=self.cache.used + to_come)

    def _read(self, unread: dict[DecodeSequence, Tokens]) -> None:
        self._settle()
        runner, tables, sizes = self.runner, [self.tables[each] for each in unread], list(map(len, unread.values()))
        tokens = [token for own in unread.values() for token in own]
        positions = np.concatenate(
            [np.arange(t.length - size, t.length) for t, size in zip(tables, sizes, strict=True)]
        )
        adapters = [sequence.prompt.adapter for sequence, own in unread.items() for _ in own]
        self._for_prompts = self._for_prompts.for_rows(adapters)
        if self.activations:
            self._note_slots(self.activations, tables, sizes)
        settings, layout = Pass(self._for_prompts, self.activations), self._prefill_layout(tables, sizes)
        states = runner.run(settings, runner.tensor(tokens), runner.tensor(positions), layout)
        for table, state in zip(tables, states[runner.tensor(np.cumsum(sizes) - 1)], strict=True):
            page, count = table.end
            page.states[count] = state

    def _prefill_layout(self, tables: Sequence[BlockTable], sizes: Sequence[int]) -> Layout:
        if not self.cache.is_aligned:
            return Prefill(tables, sizes, self.cache)
        plan, copies = moved(plan_pages(self.cache, tables, sizes), self.cache.device)
        return VarlenPages(plan, self.cache.buffers, max(sizes), copies)

    def _note_slots(self, activations: LayerCache, tables: Sequence[BlockTable], sizes: Sequence[int]) -> None:
        """Open the rows of a pass over the last tokens of these sequences, and note which is whose."""
        stop = activations.advance(sum(sizes)).start
        for table, size in zip(tables, sizes, strict=True):
            stop += size
            for back, (page, index) in enumerate(islice(table.from_end(), size), 1):
                page.activation_slots[index] = stop - back
