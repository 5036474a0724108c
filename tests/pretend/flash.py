"""CUDA's flash kernels for sequences of any lengths, in plain arithmetic. They refuse what the real ones refuse.

They stand in below `torch.nn.attention.varlen`, so PyTorch's own checks and its autograd formula still run.
"""

from itertools import pairwise

import torch


def demand(holds, message):
    if not holds:
        raise RuntimeError(f"flash attention: {message}")


def _spans(starts, total, longest):
    starts = starts.tolist()
    spans = [slice(a, b) for a, b in pairwise(starts)]
    demand(starts[0] == 0 and starts[-1] == total, "the cumulative lengths must cover the tokens")
    demand(
        all(0 < span.stop - span.start <= longest for span in spans), "a sequence is empty, or above the maximum"
    )
    return spans


def _check(query, key, value, indices, is_paged):
    demand(query.dtype in (torch.float16, torch.bfloat16), "only fp16 and bf16")
    demand(query.dtype == key.dtype == value.dtype, "queries, keys and values must have one dtype")
    demand(query.dim() == 3 and key.dim() == 3 + is_paged and key.shape == value.shape, "wrong shapes")
    demand(query.shape[1] % key.shape[-2] == 0, "the key heads must divide the query heads")
    size = query.shape[2]
    demand(size == key.shape[-1] and size % 8 == 0 and size <= 256, "a head's size is a multiple of 8, up to 256")
    for tensor in (query, key, value):
        *outer, last = tensor.stride()
        demand(last == 1, "the last dimension must be contiguous")
        demand(
            all(step % 8 == 0 for step in (*outer, tensor.storage_offset())), "heads must be aligned to 16 bytes"
        )
    demand(all(x is not None and x.dtype == torch.int32 and x.is_contiguous() for x in indices), "int32 indices")
    demand(len(indices[0]) == len(indices[1]) > 1, "as many sequences of keys as of queries")


def _weights(query, key, scale, is_causal, left, right):
    """[heads, queries, keys]. The last query lines up with the last key."""
    behind = torch.arange(len(key) - len(query), len(key))[:, None] - torch.arange(len(key))
    right = 0 if is_causal else right
    hidden = ((behind > left) & (left >= 0)) | ((-behind > right) & (right >= 0))
    scores = torch.einsum("qhd,khd->hqk", query, key) * (scale or query.shape[2] ** -0.5)
    return scores.masked_fill(hidden, -torch.inf).softmax(-1)


def _for_each_head(tensor, query):
    return tensor.float().repeat_interleave(query.shape[1] // tensor.shape[1], 1)


def _from_pages(pool, table, lengths, longest):
    demand(pool.shape[1] % 256 == 0, "a page holds a multiple of 256 tokens")
    demand(table.min() >= 0 and table.max() < len(pool), "a page is outside the pool")
    demand(
        0 < min(lengths) <= max(lengths) <= min(longest, table.shape[1] * pool.shape[1]), "a length is too great"
    )
    places = [torch.arange(length) for length in lengths]
    return [pool[pages[at // pool.shape[1]], at % pool.shape[1]] for pages, at in zip(table, places, strict=True)]


def forward(query, key, value, q_starts, k_starts, max_q, max_k, dropout, is_causal, debug, **options):
    table, used = options.get("block_table"), options.get("seqused_k")
    is_paged = table is not None
    _check(query, key, value, [q_starts, k_starts, *([table, used] if is_paged else [])], is_paged)
    if is_paged:
        demand(table.dim() == 2 and used.shape == (len(table),) == (len(q_starts) - 1,), "one table row a sequence")
        keys, values = (_from_pages(pool, table, used.tolist(), max_k) for pool in (key, value))
    else:
        demand(used is None, "this stand-in takes seqused_k only with pages")
        keys, values = ([x[span] for span in _spans(k_starts, len(key), max_k)] for x in (key, value))
    terms = options.get("scale"), is_causal, options["window_size_left"], options["window_size_right"]
    out = query.new_empty(query.shape)
    with torch.autocast("cpu", enabled=False):
        for span, k, v in zip(_spans(q_starts, len(query), max_q), keys, values, strict=True):
            weights = _weights(query[span].float(), _for_each_head(k, query), *terms)
            out[span] = torch.einsum("hqk,khd->qhd", weights, _for_each_head(v, query))
    return out, query.new_zeros(query.shape[1], len(query)).float(), *(query.new_empty(0) for _ in range(3))


def backward(
    slope, query, key, value, out, lse, q_starts, k_starts, max_q, max_k, dropout, is_causal, *_, **options
):
    _check(query, key, value, [q_starts, k_starts], is_paged=False)
    demand(slope.dtype == query.dtype, "the gradient must have the queries' dtype")
    scale = options.get("scale") or query.shape[2] ** -0.5
    d_query, d_key, d_value = (x.new_empty(x.shape) for x in (query, key, value))
    for own, seen in zip(_spans(q_starts, len(query), max_q), _spans(k_starts, len(key), max_k), strict=True):
        q, d_out, k, v = (
            query[own].float(),
            slope[own].float(),
            *(_for_each_head(x[seen], query) for x in (key, value)),
        )
        weights = _weights(q, k, scale, is_causal, options["window_size_left"], options["window_size_right"])
        d_weights = torch.einsum("qhd,khd->hqk", d_out, v)
        d_scores = scale * weights * (d_weights - (weights * d_weights).sum(-1, keepdim=True))
        d_query[own] = torch.einsum("hqk,khd->qhd", d_scores, k)
        for total, left, right in ((d_key, d_scores, q), (d_value, weights, d_out)):
            total[seen] = torch.einsum("hqk,qhd->khd", left, right).unflatten(1, (key.shape[1], -1)).sum(2)
    return d_query, d_key, d_value
