"""Attention over a prefix tree, in which the keys and values of a shared token exist once.

The model sees one long row of tokens with their positions. Only attention knows who belongs to whom.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention.bias import causal_lower_right
from transformers import AttentionInterface, AttentionMaskInterface

from dice.engine.runners.tree import PrefixTree
from dice.engine.runners.varlen import Sequences

IMPLEMENTATION = "dice_shared_prompt"
_MOST_KEY_COPIES = 8  # so many take the memory that bands may, which copy the keys for each query head


class Layout(Protocol):
    def attend(
        self,
        layer: Any,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        scale: float,
        window: int | None,
        sinks: Tensor | None,
        /,
    ) -> Tensor:
        """Queries, keys, values and the result are [tokens, heads, head size].

        With a `window`, a token sees only so many tokens, itself included. `sinks` holds one more score for each
        head, which takes its share of the softmax and has no value, as in gpt-oss.
        """
        ...


def _attention(
    layer: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, layout: Layout | None = None, **kwargs: Any
) -> tuple[Tensor, None]:
    window, sinks = kwargs.get("sliding_window") or None, kwargs.get("s_aux")
    if layout is None:
        if sinks is not None:
            raise ValueError("Attention with sinks needs a layout.")
        return AttentionInterface()["sdpa"](layer, query, key, value, mask, **kwargs)
    scale = kwargs.get("scaling") or query.shape[-1] ** -0.5
    # Under autocast, rotary embeddings leave queries and keys in a wider type than values.
    query, key, value = (x[0].transpose(0, 1).to(value.dtype) for x in (query, key, value))
    return layout.attend(layer, query, key, value, scale, window, sinks)[None], None


AttentionInterface.register(IMPLEMENTATION, _attention)
AttentionMaskInterface.register(IMPLEMENTATION, AttentionMaskInterface()["sdpa"])


def _sdpa(query: Tensor, key: Tensor, value: Tensor, scale: float, mask: Any = None) -> Tensor:
    """On [tokens, heads, head size]; causal unless a mask is given."""
    copies = query.shape[1] // key.shape[1]
    is_grouped = copies > 1 and query.is_cpu  # on a GPU, `enable_gqa` with a mask gives up the efficient kernels
    if copies > 1 and not is_grouped:
        key, value = key.repeat_interleave(copies, 1), value.repeat_interleave(copies, 1)
    query, key, value = (x.transpose(0, 1)[None] for x in (query, key, value))
    out = F.scaled_dot_product_attention(
        query, key, value, mask, is_causal=mask is None, scale=scale, enable_gqa=is_grouped
    )
    return out.squeeze(0).transpose(0, 1)


def _sdpa_with_sinks(
    query: Tensor, key: Tensor, value: Tensor, scale: float, mask: Tensor, sinks: Tensor
) -> Tensor:
    """The sink is one more key, with a channel to itself in which the queries hold its score."""
    size, value_size = query.shape[2], value.shape[2]
    query = torch.cat([query, F.pad(sinks[:, None], (0, 7)).to(query.dtype).expand(len(query), -1, -1)], 2)
    key, value = (F.pad(x, (0, 8, 0, 0, 0, 1)) for x in (key, value))  # kernels want multiples of 8
    key[-1, :, size] = 1 / scale
    return _sdpa(query, key, value, scale, mask)[..., :value_size]


class Band:
    """Queries that attend in one call. Its keys are the ancestors of its first token, and then its own tokens.

    Args:
        size: The number of queries.
        nodes: [keys] As in `PrefixTree`, like `ends` and `depths`.
    """

    def __init__(self, size: int, nodes: np.ndarray, ends: np.ndarray, depths: np.ndarray):
        self.size, self.nodes, self.ends, self.depths = size, nodes, ends, depths
        self._masks: dict[Any, Any] = {}  # shared by the layers, each of which would else save its own

    @classmethod
    def at_end_of(cls, length: int, size: int) -> "Band":
        """The last `size` tokens of one sequence."""
        return cls(size, np.arange(length), np.full(length, length), np.arange(length))

    def attend(
        self, query: Tensor, key: Tensor, value: Tensor, scale: float, window: int | None, sinks: Tensor | None
    ) -> Tensor:
        if window and window > self.depths.max():
            window = None
        kind = window, sinks is not None, query.dtype
        if kind not in self._masks:
            self._masks[kind] = self._mask(window, sinks is not None, query)
        if sinks is None:
            return _sdpa(query, key, value, scale, self._masks[kind])
        return _sdpa_with_sinks(query, key, value, scale, self._masks[kind], sinks)

    def _mask(self, window: int | None, has_sink: bool, like: Tensor) -> Any:
        """None is plainly causal."""
        keys = len(self.nodes)
        if self.depths[-1] == keys - 1 and not (window or has_sink):  # one sequence, with no fork
            if self.size == keys:
                return None
            if like.is_cuda:
                return causal_lower_right(self.size, keys)  # which flash attention takes
        nodes, ends, depths = torch.tensor(np.stack([self.nodes, self.ends, self.depths]), device=like.device)
        queries = nodes[-self.size :, None]
        hidden = (nodes > queries) | (ends <= queries)
        if window:
            hidden |= depths <= depths[-self.size :, None] - window
        hidden = F.pad(hidden, (0, int(has_sink)))
        # CUDA's kernel copies a mask whose rows are not aligned.
        mask = like.new_zeros(self.size, -(-hidden.shape[1] // 16) * 16)
        return mask[:, : hidden.shape[1]].masked_fill_(hidden, -torch.inf)


@dataclass
class Context:
    """Some nodes of a tree, with each attention layer's keys and values for them."""

    nodes: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    layers: dict[Any, tuple[Tensor, Tensor]] = field(default_factory=dict)

    def first(self, count: int) -> "Context":
        layers = {layer: (key[:count], value[:count]) for layer, (key, value) in self.layers.items()}
        return Context(self.nodes[:count], layers if count else {})

    def tensors(self) -> list[Tensor]:
        return [tensor for pair in self.layers.values() for tensor in pair]


class TreeAttention:
    """The layout of a pass over some `nodes` of a tree. Their ancestors are among them, or in `context`.

    Afterwards `kept` holds the keys and values of the nodes in `keep`, for the passes that follow.

    With `uses_varlen`, each branch is a band and one kernel takes them all, unless many short branches would each
    copy a long trunk.
    """

    def __init__(
        self,
        tree: PrefixTree,
        nodes: np.ndarray,
        context: Context,
        keep: np.ndarray,
        device: torch.device,
        uses_varlen: bool = False,
    ):
        self.context, self.kept = context, Context(keep)
        known, self.bands, places = np.concatenate([context.nodes, nodes]), [], []
        ends, start = tree.ends[known], len(context.nodes)
        _, firsts, lengths = np.unique(tree.branch_of[nodes], return_index=True, return_counts=True)
        sizes, depths = lengths.tolist(), tree.depths[nodes[firsts]].tolist()
        uses_varlen &= sum(depths) + len(nodes) <= _MOST_KEY_COPIES * len(known)
        self.sequences = Sequences(sizes, (lengths + depths).tolist(), device) if uses_varlen else None
        for size in sizes if uses_varlen else _band_sizes(depths, sizes, device):
            own = np.concatenate([np.flatnonzero(ends[:start] > known[start]), np.arange(start, start + size)])
            self.bands.append(Band(size, known[own], ends[own], tree.depths[known[own]]))
            places.append(own)
            start += size
        self._places = torch.tensor(np.concatenate(places), device=device)
        self._kept_places = torch.tensor(np.searchsorted(known, keep), device=device)

    def attend(self, layer: Any, query: Tensor, key: Tensor, value: Tensor, *terms: Any) -> Tensor:
        if earlier := self.context.layers.get(layer):
            key, value = torch.cat([earlier[0], key]), torch.cat([earlier[1], value])
        if len(self._kept_places):
            kept = key.index_select(0, self._kept_places), value.index_select(0, self._kept_places)
            self.kept.layers.setdefault(layer, kept)  # gradient checkpointing runs a layer again
        lengths = [len(band.nodes) for band in self.bands]
        if sum(lengths) > len(key):
            key, value = key.index_select(0, self._places), value.index_select(0, self._places)
        if self.sequences:
            return self.sequences.attend(query, key, value, *terms)
        queries = query.split([band.size for band in self.bands])
        parts = zip(self.bands, queries, key.split(lengths), value.split(lengths), strict=True)
        return torch.cat([band.attend(q, k, v, *terms) for band, q, k, v in parts])


def _band_sizes(depths: list[int], lengths: list[int], device: torch.device) -> list[int]:
    """A band copies the keys of its ancestors, and wastes work between its branches.

    So it grows until it is about as long as the next would be deep: then both costs are in proportion to its size.
    """
    # A GPU wants few launches. On a CPU the wasted work costs more than the copies.
    fewest, share = (128, 0.25) if device.type == "cpu" else (512, 1)
    sizes: list[int] = []
    for depth, length in zip(depths, lengths, strict=True):
        if sizes and max(sizes[-1], length) < max(fewest, share * depth):
            sizes[-1] += length
        else:
            sizes.append(length)
    return sizes
