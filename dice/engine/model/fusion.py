"""Fewer and larger operations for a decode step, whose many small ones cost more to start than to run."""

from collections.abc import Iterator, Sequence
from inspect import signature
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dice.engine.model.linear import FrozenLinear, JoinedLinear
from dice.engine.model.routing import Routes

Outputs = list[tuple[FrozenLinear, Tensor]]

_SIBLINGS = (("q_proj", "k_proj", "v_proj"), ("gate_proj", "up_proj"))


def siblings_in(model: nn.Module) -> Iterator[list[nn.Linear]]:
    """The linear layers that by their names read the same input."""
    for module in model.modules():
        for names in _SIBLINGS:
            found = [layer for name, layer in module.named_children() if name in names and type(layer) is nn.Linear]
            if len(found) > 1 and len({(x.in_features, x.weight.dtype, x.bias is None) for x in found}) == 1:
                yield found


def lay_side_by_side(model: nn.Module) -> None:
    """Move siblings' weights into one block, in place of the originals, so that one product serves all."""
    for layers in siblings_in(model):
        block = torch.cat([layer.weight.data for layer in layers])
        for layer, rows in zip(layers, block.split([layer.out_features for layer in layers]), strict=True):
            layer.weight.data = rows


class Group:
    """Frozen linear layers that read one input, with the LoRA layer around each, if it has one."""

    def __init__(self, linears: Sequence[FrozenLinear], pack: bool):
        self.linears, self.sizes = list(linears), [len(linear.weight) for linear in linears]
        self.product = JoinedLinear(linears, pack)
        self.loras: list[Any] = [None] * len(linears)

    def stack(self, routes: Routes) -> tuple[Any, ...]:
        """All adapters of all members as one LoRA: its two matrices, and the adapter of each inner column."""
        weight, downs, ups, owners = self.linears[0].weight, [], [], []
        for lora, size in zip(self.loras, self.sizes, strict=True):
            names = [name for name in routes.adapters if lora is not None and name in lora.lora_A]
            downs += [lora.lora_A[name].weight for name in names]
            scaled = [lora.lora_B[name].weight * lora.scaling[name] for name in names]
            ups.append(torch.cat(scaled, 1) if names else weight.new_zeros(size, 0))
            owners += [routes.adapters.index(name) for name in names for _ in range(lora.r[name])]
        if not owners:
            return ()
        down, up = torch.cat(downs).to(weight.dtype), torch.block_diag(*(up.to(weight.dtype) for up in ups))
        return down.T.contiguous(), up.T.contiguous(), tuple(owners), torch.tensor(owners, device=weight.device)


class Fusion:
    """The products of one decode step. The first member of a group to be called computes for all.

    `outputs` is filled with what the frozen layers give, for the activation cache.
    """

    def __init__(self, routes: Routes, outputs: Outputs | None = None):
        self.routes, self.outputs = routes, outputs
        self._last: tuple[Group, Tensor, Sequence[Tensor]] | None = None
        self._gates: dict[tuple[int, ...], Tensor] = {}

    def project(self, group: Group, member: int, x: Tensor) -> Tensor:
        if self._last is None or self._last[0] is not group or self._last[1] is not x:
            frozen = group.product(x)
            if self.outputs is not None:
                self.outputs += zip(group.linears, frozen.split(group.sizes, -1), strict=True)
            self._last = group, x, self._adapt(group, x, frozen).split_with_sizes(group.sizes, -1)
        return self._last[2][member]

    def _adapt(self, group: Group, x: Tensor, frozen: Tensor) -> Tensor:
        routes = self.routes
        if group not in routes.stacks:
            routes.stacks[group] = group.stack(routes)
        if not routes.stacks[group]:
            return frozen if self.outputs is None else frozen.clone()  # the model may change it in place
        down, up, owners, columns = routes.stacks[group]
        low = x.flatten(0, -2).to(down.dtype) @ down
        if len(routes.adapters) > 1:
            if owners not in self._gates:
                self._gates[owners] = (routes.ids[:, None, None] == columns).to(low.dtype)
            low = (low.view(routes.ids.shape[0], -1, len(owners)) * self._gates[owners]).flatten(0, 1)
        return torch.addmm(frozen.flatten(0, -2), low, up).view(frozen.shape)


class FusedNorm:
    """A model's RMS norm as torch's own, which on a GPU is one kernel and not eight."""

    def __init__(self, weight: Tensor, eps: float):
        self.weight, self.eps = weight, eps

    def __call__(self, x: Tensor) -> Tensor:
        return F.rms_norm(x.to(self.weight.dtype), self.weight.shape, self.weight, self.eps).to(x.dtype)

    @classmethod
    @torch.no_grad()
    def of(cls, norm: Any) -> "FusedNorm | None":
        """None unless the module is found by trial to be one. Some scale by their weight, some by 1 more."""
        weight, eps = getattr(norm, "weight", None), getattr(norm, "variance_epsilon", getattr(norm, "eps", None))
        is_simple = type(norm).__name__.endswith("RMSNorm") and len(signature(norm.forward).parameters) == 1
        if not is_simple or eps is None or weight is None or weight.dim() != 1:
            return None
        x = torch.arange(2.0 * len(weight), device=weight.device).view(1, 2, -1)
        x = (x.sin() + 0.3) * (1 + x / len(weight))
        expected = norm.forward(x)
        for scale in (weight.detach(), 1 + weight.float()):
            if torch.allclose(cls(scale.float(), eps)(x), expected.float(), rtol=1e-4, atol=1e-5):
                return cls(scale, eps)
        return None
