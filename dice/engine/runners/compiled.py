"""The decode step as one compiled graph, which a GPU replays with a single launch.

The graph is compiled once, for any sizes. Sizes are rounded up, so that they change seldom as rows come and go, and
a GPU records one CUDA graph for each set of them.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from dice.engine.batching import is_out_of_memory
from dice.engine.model.precision import agree
from dice.engine.model.routing import Routes
from dice.engine.runners.paged import Plan
from dice.engine.runners.varlen import PagePlan
from dice.errors import first_line

logger = logging.getLogger(__name__)
AnyPlan = Plan | PagePlan
Step = Callable[[Tensor, Routes, AnyPlan, Sequence[Tensor]], Tensor]  # the last argument is the cache's buffers


def rounded_up(size: int) -> int:
    """To 2, 4, 8, 12, 16, 24, 32, 48 and so on. The compiler would treat a size of 1 as a case of its own."""
    power = max(2, 1 << (size - 1).bit_length())
    return power * 3 // 4 if power > 8 and 4 * size <= 3 * power else power


class Compiler:
    """A model's step, before and after compiling. One failure turns it off for good."""

    def __init__(self, eager: Step):
        self.eager, self.has_failed = eager, False
        self.compiled: Step = torch.compile(eager, fullgraph=True)


class CompiledStep:
    """The steps on one set of buffers. Each graph is first compared with the eager step, on the real inputs."""

    def __init__(self, compiler: Compiler):
        self.compiler, self.is_checked = compiler, False
        self._recordings: dict[tuple[Any, ...], _Recording] = {}
        self._cache_size = 0
        self._routes: Routes | None = None  # with the stacked adapters that the recordings read

    def __call__(self, tokens: Tensor, routes: Routes, plan: AnyPlan, buffers: Sequence[Tensor]) -> Tensor:
        if not self.compiler.has_failed:
            try:
                return (self._replay if tokens.is_cuda else self._run)(tokens, routes, plan, buffers)
            except Exception as error:  # a compiler fails in many ways
                if is_out_of_memory(error):
                    raise
                self.compiler.has_failed = True
                logger.warning("Decoding goes on uncompiled, with the same results. (%s)", first_line(error))
        return self.compiler.eager(tokens, routes, plan, buffers)

    def _run(self, tokens: Tensor, routes: Routes, plan: AnyPlan, buffers: Sequence[Tensor]) -> Tensor:
        if self.is_checked:
            try:
                with torch.compiler.set_stance("fail_on_recompile"):
                    return self.compiler.compiled(tokens, routes, plan, buffers)
            except RuntimeError as error:  # it needs another graph, which must be checked too
                if is_out_of_memory(error):
                    raise
        for tensor in (*_inputs(tokens, routes, plan), *buffers):
            torch._dynamo.maybe_mark_dynamic(tensor, 0)
        for tensor in (plan.table, plan.shared.readers) if isinstance(plan, Plan) else (plan.table,):
            torch._dynamo.maybe_mark_dynamic(tensor, 1)
        states = self._check(self.compiler.compiled, tokens, routes, plan, buffers)
        self.is_checked = True
        return states

    def _check(
        self, step: Step, tokens: Tensor, routes: Routes, plan: AnyPlan, buffers: Sequence[Tensor]
    ) -> Tensor:
        """A step may be run twice, as it writes the same places. What it writes there is compared too."""
        page, offset = plan.writes.unbind(1)
        expected = [self.compiler.eager(tokens, routes, plan, buffers), *(b[page, :, offset] for b in buffers)]
        for buffer in buffers:
            buffer[page, :, offset] = 0
        found = [step(tokens, routes, plan, buffers), *(b[page, :, offset] for b in buffers)]
        if not all(agree(ours, theirs, buffers[0].dtype) for ours, theirs in zip(found, expected, strict=True)):
            raise ArithmeticError("the compiled step gives other values than the model")
        return found[0]

    def _replay(self, tokens: Tensor, routes: Routes, plan: AnyPlan, buffers: Sequence[Tensor]) -> Tensor:
        if len(buffers[0]) != self._cache_size:  # it has grown, and so moved
            self._recordings, self._cache_size = {}, len(buffers[0])
        if self._routes is None or routes.stacks is not self._routes.stacks:
            states = self.compiler.eager(tokens, routes, plan, buffers)  # which stacks the adapters as they are now
            self._adopt(routes)
            return states
        sizes = tuple(tensor.shape for tensor in _inputs(tokens, routes, plan))
        if sizes in self._recordings:
            return self._recordings[sizes](tokens, routes, plan, buffers)
        # They came as parts of one tensor, which the compiler would take to be a part of their type.
        tokens, ids, plan = tree_map(torch.clone, (tokens, routes.ids, plan))
        routes = replace(routes, ids=ids)
        self._run(tokens, routes, plan, buffers)  # compiling and tuning cannot be recorded
        pool = next((recording.graph.pool() for recording in self._recordings.values()), None)
        self._recordings[sizes] = _Recording(self.compiler.compiled, tokens, routes, plan, buffers, pool)
        return self._check(self._recordings[sizes], tokens, routes, plan, buffers)

    def _adopt(self, routes: Routes) -> None:
        """Write a new batch's adapters where the recordings read them. Other adapters need other recordings."""
        old, self._routes = self._routes, routes
        if old is None or old.adapters != routes.adapters or old.stacks.keys() != routes.stacks.keys():
            self._recordings = {}
            return
        for layer, stack in old.stacks.items():
            for recorded, given in zip(stack, routes.stacks[layer], strict=True):
                if isinstance(recorded, Tensor):
                    recorded.copy_(given)
        routes.stacks.update(old.stacks)


class _Recording:
    """A CUDA graph. It reads the tensors that it was recorded on, so each step's inputs are copied into those."""

    def __init__(
        self, step: Step, tokens: Tensor, routes: Routes, plan: AnyPlan, buffers: Sequence[Tensor], pool: Any
    ):
        self.inputs, self.graph = _inputs(tokens, routes, plan), torch.cuda.CUDAGraph()
        with (
            torch.cuda.device(tokens.device),
            torch.cuda.graph(self.graph, pool, capture_error_mode="thread_local"),
        ):
            self.states = step(tokens, routes, plan, buffers)

    def __call__(self, tokens: Tensor, routes: Routes, plan: AnyPlan, buffers: Sequence[Tensor]) -> Tensor:
        for recorded, given in zip(self.inputs, _inputs(tokens, routes, plan), strict=True):
            recorded.copy_(given)
        self.graph.replay()
        return self.states.clone()


def _inputs(tokens: Tensor, routes: Routes, plan: AnyPlan) -> list[Tensor]:
    """All that differs from step to step."""
    return [tokens, routes.ids, *tree_leaves(plan)]
