"""A decode step's rotary embedding in three kernels and not ten, with the same values to the last bit."""

import inspect
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

_NAME = "apply_rotary_pos_emb"


class _Rotation:
    """Takes the place of transformers' function, where that turns a head's two halves into each other."""

    def __init__(self, original: Callable[..., Any], shared: Callable[[], dict[Any, Any]]):
        self.original, self.shared = original, shared

    def __call__(self, *args: Tensor, **kwargs: Any) -> Any:
        if kwargs or len(args) != 4:
            return self.original(*args, **kwargs)
        query, key, cos, sin = args
        if cos.dim() != 3 or cos.shape[-1] != query.shape[-1] or query.dtype != key.dtype:
            return self.original(*args)
        known = self.shared()
        if (cos, sin) not in known:  # [batch, 1, tokens, half written, half read, size of a half]
            (cos_1, cos_2), (sin_1, sin_2) = cos.chunk(2, -1), sin.chunk(2, -1)
            known[cos, sin] = torch.stack([cos_1, -sin_1, sin_2, cos_2], -2).unflatten(-2, (2, 2))[:, None]
        products = torch.cat([query, key], 1).unflatten(-1, (1, 2, -1)) * known[cos, sin]
        return torch.add(*products.unbind(-2)).flatten(-2).split_with_sizes([query.shape[1], key.shape[1]], 1)


def with_joined_rotation(layer: nn.Module, shared: Callable[[], dict[Any, Any]]) -> Callable[..., Any] | None:
    """An attention layer's forward pass with that one name bound anew, so that no other model is touched.

    None unless the layer's own function is found by trial to be that rotation. `shared` gives a place for what
    the layers of one step have in common.
    """
    forward = inspect.unwrap(type(layer).forward)
    if "forward" in vars(layer) or not isinstance(forward, FunctionType) or _NAME not in forward.__code__.co_names:
        return None
    original = forward.__globals__.get(_NAME)
    if not callable(original) or not _is_plain(original):
        return None
    names = {**forward.__globals__, _NAME: _Rotation(original, shared)}
    twin = FunctionType(forward.__code__, names, None, forward.__defaults__, forward.__closure__)
    twin.__kwdefaults__ = forward.__kwdefaults__
    return MethodType(twin, layer)


def _is_plain(original: Callable[..., Any]) -> bool:
    draw, shapes = torch.Generator().manual_seed(0), [(1, 4, 3, 8), (1, 2, 3, 8), (1, 3, 8), (1, 3, 8)]
    inputs = [torch.randn(shape, generator=draw).bfloat16() for shape in shapes]
    try:
        return all(map(torch.equal, original(*inputs), _Rotation(original, dict)(*inputs)))
    except (RuntimeError, TypeError, ValueError, IndexError):
        return False
