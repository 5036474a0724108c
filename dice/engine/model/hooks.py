"""Our few entries into a transformers model. Outside an engine pass, the model behaves as it always did."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from threading import RLock
from typing import Any

import torch
from peft.tuners.tuners_utils import BaseTunerLayer
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers.activations import NewGELUActivation
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.pytorch_utils import Conv1D

from dice.engine.model.fusion import FusedNorm, Fusion, Group, siblings_in
from dice.engine.model.linear import FrozenLinear
from dice.engine.model.precision import check_range
from dice.engine.model.rotary import with_joined_rotation
from dice.engine.model.routing import Routes, adapter_by_adapter, is_plain_lora, stacked_lora
from dice.engine.runners.activations import LayerCache

Forward = Callable[..., Any]

_SMALL_COPY_BYTES = (
    2**28
)  # a packed copy of this size stays during training, as short steps would feel the repacking


@dataclass
class Pass:
    """The settings of one forward pass."""

    routes: Routes
    activations: LayerCache | None = None
    replay: Tensor | None = None  # slots to read from `activations`; without them the pass writes to it
    states: Tensor | None = None  # filled in with the input of the head
    fusion: Fusion | None = None  # in a decode step
    rotations: dict[Any, Tensor] = field(default_factory=dict)  # what the layers share of the rotary embedding


class Hooks:
    def __init__(self, model: Any, autocast: torch.dtype | None):
        self.model, self.autocast = model, autocast
        self.current: Pass | None = None
        self.lock = RLock()  # one pass at a time, as all layers read `current`
        self.can_cache_outputs = self.joins_rotations = False
        self.before_pass: Callable[[], None] = lambda: None
        self._hooked: set[nn.Module] = set()
        self._linears: dict[nn.Module, FrozenLinear] = {}
        self._members: dict[Any, tuple[Group, int]] = {}  # by frozen layer: its group, and its place in that
        self._pack = False
        self._hook(model.get_output_embeddings(), self._catch_states)
        for module in model.modules():
            if isinstance(module, NewGELUActivation):  # the same function in one kernel, not eight
                self._hook(module, lambda _, x: nn.functional.gelu(x, approximate="tanh"))

    def run(self, module: Forward, settings: Pass, **inputs: Any) -> Any:
        # A served team may score in one thread while another decodes. A compiled step is locked by its caller.
        with nullcontext() if torch.compiler.is_compiling() else self.lock:
            self.before_pass()
            if torch.is_grad_enabled():
                self._unpack()
            autocast = torch.autocast(
                settings.routes.ids.device.type, self.autocast, enabled=self.autocast is not None
            )
            with self._using(settings), autocast:
                return module(**inputs)

    def states(self, settings: Pass, **inputs: Any) -> tuple[Tensor, Any]:
        """Run the model up to its head. Returns the head's input and the key-value cache, if any."""
        output = self.run(self.model, settings, **inputs)
        assert settings.states is not None
        if (self.autocast or settings.states.dtype) == torch.float16 and not torch.compiler.is_compiling():
            check_range(settings.states, self.model, torch.float16)
        return settings.states, getattr(output, "cache", None)

    def route_adapters(self) -> None:
        for layer in self.model.modules():
            if isinstance(layer, BaseTunerLayer):
                self._hook(layer, partial(self._route, layer))
                self.can_cache_outputs &= is_plain_lora(layer)
                if not self.can_cache_outputs:  # other methods run the base layer on some rows only
                    self._members = {}
                if (base := layer.get_base_layer()) in self._members:
                    group, member = self._members[base]
                    group.loras[member] = layer

    def freeze_linears(self, pack: bool) -> None:
        """Let the linear layers use `FrozenLinear`, whose outputs can be cached. `pack` allows a packed copy."""
        self.can_cache_outputs, self._pack = True, pack
        for layer in self.model.modules():
            if type(layer) in (nn.Linear, Conv1D) and layer not in self._hooked:
                weight = layer.weight.T if isinstance(layer, Conv1D) else layer.weight
                self._linears[layer] = FrozenLinear(weight, layer.bias, pack=False)
                self._hook(layer, partial(self._project, layer, self._linears[layer]))
            elif norm := FusedNorm.of(layer):
                self._hook(layer, partial(self._normalise, norm))
        self.group_linears(joins_siblings=False)

    def group_linears(self, joins_siblings: bool) -> None:
        """Arrange the frozen layers for decoding, before any has an adapter."""
        plain = [x for x in self._linears if not x._forward_hooks and not x._forward_pre_hooks]
        joined = [x for x in siblings_in(self.model) if set(x) <= set(plain)] if joins_siblings else []
        self._members = {}
        groups: list[Sequence[nn.Module]] = [*([layer] for layer in plain), *joined]
        for layers in groups:
            group = Group([self._linears[layer] for layer in layers], self._pack)
            self._members |= {layer: (group, member) for member, layer in enumerate(layers)}

    def join_rotations(self) -> None:
        """In a decode step, rotate queries and keys together."""
        self.joins_rotations = True
        for layer in self.model.modules():
            if joined := with_joined_rotation(layer, lambda: self._pass.rotations):
                self._hook(layer, partial(self._attend, joined))

    def checkpoint_layers(self) -> None:
        """Transformers' own switch needs training mode, which would turn dropout on."""
        for layer in self.model.modules():
            if isinstance(layer, GradientCheckpointingLayer):
                self._hook(layer, self._checkpoint)

    def _unpack(self) -> None:
        """Memory peaks in the backward pass, which has no use for decoding's copy of the weights."""
        if sum(linear.weight.nbytes for linear in self._linears.values()) > _SMALL_COPY_BYTES:
            for group, _ in self._members.values():
                group.product.packed = None

    def _hook(self, module: Any, replacement: Forward) -> None:
        if module in self._hooked:
            return
        self._hooked.add(module)
        original = module.forward

        def forward(*args: Any, **kwargs: Any) -> Any:
            return original(*args, **kwargs) if self.current is None else replacement(original, *args, **kwargs)

        module.forward = forward

    @property
    def _pass(self) -> Pass:
        assert self.current is not None
        return self.current

    @contextmanager
    def _using(self, settings: Pass) -> Iterator[None]:
        outer, self.current = self.current, settings
        try:
            yield
        finally:
            self.current = outer

    def _catch_states(self, _: Forward, states: Tensor) -> Tensor:
        self._pass.states = states
        # No logits are made. BART goes on to add a bias, which needs one column to broadcast against.
        return states[..., : int(hasattr(self.model, "final_logits_bias"))]

    def _route(self, layer: Any, original: Forward, x: Tensor) -> Tensor:
        if self._pass.fusion is not None and layer.base_layer in self._members:
            return self._pass.fusion.project(*self._members[layer.base_layer], x)
        if is_plain_lora(layer):
            return stacked_lora(layer, x, self._pass.routes)
        return adapter_by_adapter(layer, original, x, self._pass.routes)

    def _attend(self, joined: Forward, original: Forward, *args: Any, **kwargs: Any) -> Any:
        is_joined = self.joins_rotations and self._pass.fusion is not None and not torch.compiler.is_compiling()
        return (joined if is_joined else original)(*args, **kwargs)

    def _normalise(self, norm: FusedNorm, original: Forward, x: Tensor) -> Tensor:
        return original(x) if self._pass.fusion is None else norm(x)

    def _project(self, layer: nn.Module, linear: FrozenLinear, _: Forward, x: Tensor) -> Tensor:
        if self._pass.fusion is not None and layer in self._members:
            return self._pass.fusion.project(*self._members[layer], x)
        cache, replay = self._pass.activations, self._pass.replay
        if cache is not None and replay is not None:
            known = cache.read(linear, replay)
            return linear(x, None if known is None else known.view(*x.shape[:-1], -1))
        out = linear(x)
        if cache is not None:
            cache.write(linear, out)
        return out

    def _checkpoint(self, original: Forward, *args: Any, **kwargs: Any) -> Any:
        if not torch.is_grad_enabled():
            return original(*args, **kwargs)
        # The backward pass runs this layer again, after other passes: it must get this pass's routes.
        contexts = (nullcontext(), self._using(self._pass))
        return checkpoint(partial(original, **kwargs), *args, use_reentrant=False, context_fn=lambda: contexts)
