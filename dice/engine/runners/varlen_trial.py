"""Whether variable-length attention gives the plain path's values on this GPU, at a model's shapes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dice.engine.model.precision import agree
from dice.engine.records import Span
from dice.engine.runners.attention import Context, TreeAttention
from dice.engine.runners.cache import LayerShape, PrefixCache
from dice.engine.runners.transfers import moved
from dice.engine.runners.tree import PrefixTree
from dice.engine.runners.varlen import VarlenPages, plan_pages

# Two sequences that cross the end of a page and then fork, and a short one.
_SEQUENCES = [(0,) * 258 + (1, 1), (0,) * 258 + (2, 2, 2), (3,) * 4]
_SCALE = 0.25  # so large that a few keys take most of the weight, and a wrong one shows


class AttentionKind(NamedTuple):
    shape: LayerShape
    query_heads: int
    has_window: bool
    has_sinks: bool


def check_varlen(kind: AttentionKind, device: torch.device) -> None:
    """Raises an error that says why it cannot be used, if so."""
    heads, key_size, value_size, dtype = kind.shape
    if not torch.backends.cuda.flash_sdp_enabled():
        raise ValueError("flash attention is turned off")
    if dtype == torch.float32 or kind.has_sinks:
        raise ValueError("it has no attention sinks" if kind.has_sinks else "it takes only bf16 and fp16")
    tree, draw = PrefixTree([Span(None, tokens, (0,)) for tokens in _SEQUENCES]), torch.Generator().manual_seed(0)
    sizes = [(kind.query_heads, key_size), (heads, key_size), (heads, value_size), (kind.query_heads, value_size)]
    *inputs, slope = (torch.randn(len(tree), *size, generator=draw).to(device, dtype) for size in sizes)
    terms = _SCALE, 3 if kind.has_window else None, None

    def on_tree(uses_varlen: bool) -> list[Tensor]:
        layout = TreeAttention(tree, np.arange(len(tree)), Context(), Context().nodes, device, uses_varlen)
        with torch.enable_grad():
            query, key, value = (tensor.detach().requires_grad_() for tensor in inputs)
            out = layout.attend(None, query, key, value, *terms)
            return [out.detach(), *torch.autograd.grad(out, (query, key, value), slope)]

    expected, last = on_tree(False), torch.tensor(tree.predictors, device=device)
    pairs = [(a[at], b[at]) for a, b in zip(on_tree(True), expected, strict=True) for at in (slice(None), last)]
    pairs += [(out, expected[0][nodes]) for out, nodes in _on_pages(tree, kind.shape, inputs, terms)]
    if not all(agree(ours, theirs, dtype) for ours, theirs in pairs):
        raise ValueError("it gives other values than plain attention")


def _on_pages(
    tree: PrefixTree, shape: LayerShape, inputs: list[Tensor], terms: tuple[float, int | None, None]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Read the sequences as prompts, and decode their last tokens. Each pass gives its output and its nodes."""
    device = inputs[0].device
    cache = PrefixCache([shape], 4096, device, keeps_prefixes=False, is_aligned=True)
    tables = [cache.find(None, ()) for _ in _SEQUENCES]
    for part in (slice(-1), slice(-1, None)):
        for table, tokens in zip(tables, _SEQUENCES, strict=True):
            for token in tokens[part]:
                cache.append(table, token)
        cache.settle(cache.used)
        paths = [np.append(tree.ancestors(n), n)[part] for n in tree.predictors]
        sizes = [len(path) for path in paths]
        nodes = torch.tensor(np.concatenate(paths), device=device)
        plan, copies = moved(plan_pages(cache, tables, sizes), device)
        query, key, value = (tensor[nodes] for tensor in inputs)
        yield VarlenPages(plan, cache.buffers, max(sizes), copies).attend(None, query, key, value, *terms), nodes
