"""Many tensors in one copy. Each copy between the host and a GPU waits for all the work that was started before."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

Nested = TypeVar("Nested")

_ALIGNMENT = 16  # bytes


def moved(nested: Nested, device: torch.device) -> Nested:
    """Tensors of one device, in any nesting of tuples and lists, on another. What is no tensor stays as it is."""
    leaves, nesting = tree_flatten(nested)
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
    if tensors[0].is_cuda == (device.type == "cuda"):
        copies = iter([tensor.to(device) for tensor in tensors])
    else:
        sizes = [-(-tensor.nbytes // _ALIGNMENT) * _ALIGNMENT for tensor in tensors]
        packet = tensors[0].new_empty(sum(sizes), dtype=torch.uint8)
        for part, tensor in zip(packet.split(sizes), tensors, strict=True):
            _seen_as(part, tensor).copy_(tensor)
        copies = map(_seen_as, packet.to(device).split(sizes), tensors)
    return tree_unflatten([next(copies) if isinstance(leaf, Tensor) else leaf for leaf in leaves], nesting)


def _seen_as(memory: Tensor, like: Tensor) -> Tensor:
    return memory[: like.nbytes].view(like.dtype).view(like.shape)
