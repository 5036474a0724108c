"""PyTorch's variable-length attention: a layer's sequences in one flash kernel, on CUDA and in 16 bits.

A sequence's queries are its last tokens. `varlen_trial` decides whether a model may use it. The kernel
needs Ampere or later, and does not take the sinks or heads of gpt-oss, Gemma 4 and DeepSeek-V3. To turn it off,
call `torch.backends.cuda.enable_flash_sdp(False)` before the model loads.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention.varlen import varlen_attn

from dice.engine.runners.cache import BlockTable, PrefixCache


def _starts(lengths: Sequence[int]) -> Tensor:
    return torch.tensor(np.cumsum([0, *lengths]), dtype=torch.int32)


def _attend(
    inputs: tuple[Tensor, Tensor, Tensor],
    starts: tuple[Tensor, Tensor],
    longest: tuple[int, int],
    scale: float,
    window: int | None,
    sinks: Tensor | None,
    **pages: Any,
) -> Tensor:
    """`starts` and `longest` are of the queries and of the keys."""
    if sinks is not None:
        raise ValueError("it has no attention sinks")
    # A single query sees all its keys, and the kernel for decoding is chosen only where nothing is masked.
    reach = (window - 1, 0) if window else (-1, -1 if longest[0] == 1 else 0)
    out = varlen_attn(*inputs, *starts, *longest, scale=scale, window_size=reach, enable_gqa=True, **pages)
    assert isinstance(out, Tensor)
    return out


class Sequences:
    """Sequences that lie end to end, with so many queries and keys each."""

    def __init__(self, queries: Sequence[int], keys: Sequence[int], device: torch.device):
        self.starts = _starts(queries).to(device), _starts(keys).to(device)
        self.longest = max(2, *queries), max(2, *keys)  # never the kernel for decoding, whose gradient is untried

    def attend(self, query: Tensor, key: Tensor, value: Tensor, *terms: Any) -> Tensor:
        return _attend((query, key, value), self.starts, self.longest, *terms)


class PagePlan(NamedTuple):
    """Who reads and writes what in a pass over the ends of some rows."""

    positions: Tensor  # [tokens]
    writes: Tensor  # [tokens, 2]: the slot and offset of each
    table: Tensor  # [rows, most pages]: the slots that hold a row's tokens, each full but the last
    lengths: Tensor  # [rows]
    query_starts: Tensor  # [rows + 1]
    key_starts: Tensor  # [rows + 1]: the kernel demands them, though it goes by `lengths`


def plan_pages(
    cache: PrefixCache, rows: Sequence[BlockTable], sizes: Sequence[int], pad: Callable[[int], int] = int
) -> tuple[PagePlan, Tensor]:
    """On the host, for the last `sizes` tokens of rows in an aligned cache. `pad` is as for `plan_step`.

    Also returns the copies that `fill_forks` must make before the pages are read.
    """
    spare = pad(len(rows)) - len(rows)
    rows, sizes = [*rows, *[rows[0]] * spare], [*sizes, *[sizes[0]] * spare]
    lengths, page_size = [row.length for row in rows], cache.page_size
    table = np.zeros((len(rows), pad(cache.pages_for(max(lengths)))), np.int32)
    positions: list[int] = []
    writes: list[tuple[int, int]] = []
    copies = [np.empty((3, 0), np.int64)]
    for number, (row, size) in enumerate(zip(rows, sizes, strict=True)):
        # A fork holds its parent's tokens too, so it takes the parent's place.
        pages = [page for page, count in zip(row.pages, row.counts, strict=True) if page.start + count == page_size]
        pages += row.pages[-1:] if row.length % page_size else []
        table[number, : len(pages)] = [page.slot for page in pages]
        for column, page in enumerate(pages):
            if page.lacks_start:
                slots, offsets = row.places()[:, column * page_size :][:, : page.start]
                copies.append(np.stack([slots, np.full_like(slots, page.slot), offsets]))
                page.lacks_start = False
        positions += range(row.length - size, row.length)
        last = [(pages[-1].slot, (row.length - 1) % page_size)]
        writes += last if size == 1 else row.places()[:, -size:].T.tolist()
    reads = torch.from_numpy(table), torch.tensor(lengths, dtype=torch.int32), _starts(sizes), _starts(lengths)
    return PagePlan(torch.tensor(positions), torch.tensor(writes), *reads), torch.from_numpy(np.hstack(copies))


def fill_forks(buffers: Sequence[Tensor], copies: Tensor) -> None:
    """`copies` is [3, tokens]: from which slot, to which, and at what offset in both."""
    if copies.shape[1]:
        source, fork, offset = copies
        for buffer in buffers:
            buffer[fork, :, offset] = buffer[source, :, offset]


class VarlenPages:
    """The layout of a `PagePlan`. Layers take their buffers in the order in which they are called.

    A prompt may fork from one that is in the same pass, so its `copies` are made between writing and reading.
    """

    def __init__(self, plan: PagePlan, buffers: Sequence[Tensor], longest: int = 1, copies: Tensor | None = None):
        self.plan, self.buffers, self.longest, self.copies, self.calls = plan, buffers, longest, copies, 0

    def attend(self, layer: Any, query: Tensor, key: Tensor, value: Tensor, *terms: Any) -> Tensor:
        plan, keys, values = self.plan, self.buffers[2 * self.calls], self.buffers[2 * self.calls + 1]
        self.calls += 1
        slot, offset = plan.writes.unbind(1)
        keys[slot, :, offset], values[slot, :, offset] = key, value
        if self.copies is not None:
            fill_forks((keys, values), self.copies)
        inputs, starts = (query, keys.transpose(1, 2), values.transpose(1, 2)), (plan.query_starts, plan.key_starts)
        longest = self.longest, plan.table.shape[1] * keys.shape[2]
        return _attend(inputs, starts, longest, *terms, seqused_k=plan.lengths, block_table=plan.table)
