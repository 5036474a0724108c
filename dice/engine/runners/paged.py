"""Attention for one new token a row, over the pages of the cache.

Each page is visited by the queries of the rows that read it, and a row's results on its pages are then merged by
their log-sum-exp. So the work follows what is written and not the longest row, and who reads what is only the
content of a few index tensors.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dice.engine.runners.attention import Band
from dice.engine.runners.cache import BlockTable, Page, PrefixCache

_HIDDEN = -1e30  # finite, so that a page with nothing to see gets a weight of 0 and not NaN
_MOST_SEATS = 8  # a page that more rows read is visited more than once


class Block(NamedTuple):
    """Visits to pages."""

    readers: Tensor  # [visits, seats]: the rows that read a page
    bounds: Tensor  # [visits, 2]: the position of the page's first token, and the end of what they read of it


class Plan(NamedTuple):
    """Who reads and writes what in one step."""

    positions: Tensor  # [rows]
    writes: Tensor  # [rows, 2]: the slot and offset of the new token
    table: Tensor  # [rows, most pages]: a row's seats, counted through both blocks, then -1
    shared_slots: Tensor  # [visits] of `shared`
    shared: Block  # to the pages that several rows read, which are copied side by side for it
    own: Block  # to each of the first slots, where the pages that one row reads lie


def plan_step(cache: PrefixCache, rows: Sequence[BlockTable], pad: Callable[[int], int] = int) -> Plan:
    """On the host, for rows that end with the new token. `pad` rounds sizes up; spare rows repeat the first."""
    own: list[tuple[Page, int, int, int, int]] = []  # each page with its row, its column in `table` and its bounds
    shared: dict[tuple[Page, int, int], list[tuple[int, int]]] = {}  # by page and bounds, the rows and columns
    for row, blocks in enumerate(rows):
        start = 0
        for column, (page, count) in enumerate(zip(blocks.pages, blocks.counts, strict=True)):
            if page.readers == 1:
                own.append((page, row, column, start, start + count))
            else:
                shared.setdefault((page, start, start + count), []).append((row, column))
            start += count
    cache.gather_at_front([page for page, *_ in own])
    table = np.full((pad(len(rows)), pad(max(len(each.pages) for each in rows))), -1)

    seats = pad(min(max(map(len, shared.values()), default=1), _MOST_SEATS))
    visits = [
        (key, members[i : i + seats]) for key, members in shared.items() for i in range(0, len(members), seats)
    ]
    size = pad(max(len(visits), 1))
    readers, bounds, slots = (
        np.zeros((size, seats), np.int64),
        np.zeros((size, 2), np.int64),
        np.zeros(size, np.int64),
    )
    for visit, ((page, start, stop), members) in enumerate(visits):
        slots[visit], bounds[visit] = page.slot, (start, stop)
        for seat, (row, column) in enumerate(members):
            readers[visit, seat], table[row, column] = row, visit * seats + seat

    found = np.array([(page.slot, *numbers) for page, *numbers in own], np.int64).reshape(-1, 5)
    extent = min(pad(int(found[:, 0].max(initial=0)) + 1), len(cache.slots))
    owners = np.zeros((extent, 3), np.int64)  # the row, and the bounds
    owners[found[:, 0]] = found[:, [1, 3, 4]]
    table[found[:, 1], found[:, 2]] = size * seats + found[:, 0]

    def tensor(values: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values))

    order = np.pad(np.arange(len(rows)), (0, len(table) - len(rows)))
    last = np.array([(each.length - 1, each.pages[-1].slot, each.counts[-1] - 1) for each in rows])[order]
    visited = Block(tensor(readers), tensor(bounds)), Block(tensor(owners[:, :1]), tensor(owners[:, 1:]))
    return Plan(tensor(last[:, 0]), tensor(last[:, 1:]), tensor(table[order]), tensor(slots), *visited)


class Prefill:
    """The layout of a pass over the ends of some sequences, whose earlier tokens are in the cache.

    Each layer writes before it reads, so a sequence may go on from one that is in the same pass.

    Args:
        tables: The sequences.
        sizes: How many tokens at the end of each the pass reads.
        cache: Where their keys and values go.
    """

    def __init__(self, tables: Sequence[BlockTable], sizes: Sequence[int], cache: PrefixCache):
        places = [table.places() for table in tables]
        self.sizes, self.buffers = list(sizes), iter(cache.buffers)
        self.bands = [Band.at_end_of(table.length, size) for table, size in zip(tables, sizes, strict=True)]
        written = np.hstack([own[:, -size:] for own, size in zip(places, sizes, strict=True)])
        self.writes = torch.tensor(written, device=cache.device)
        self.reads = torch.tensor(np.hstack(places), device=cache.device).split([t.length for t in tables], 1)

    def attend(self, layer: Any, query: Tensor, key: Tensor, value: Tensor, *terms: Any) -> Tensor:
        keys, values = next(self.buffers), next(self.buffers)
        slot, offset = self.writes
        keys[slot, :, offset], values[slot, :, offset] = key, value
        parts = zip(self.bands, query.split(self.sizes), self.reads, strict=True)
        return torch.cat([band.attend(q, keys[s, :, o], values[s, :, o], *terms) for band, q, (s, o) in parts])


class PagedAttention:
    """The layout of one decode step. Layers take their buffers in the order in which they are called."""

    def __init__(self, plan: Plan, buffers: Sequence[Tensor]):
        self.plan, self.buffers, self.calls = plan, buffers, 0
        self.table, self.padding = plan.table.clamp(min=0), (plan.table < 0)[..., None]
        self._masks: dict[int | None, list[Tensor]] = {}

    def attend(
        self,
        layer: Any,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        scale: float,
        window: int | None = None,
        sinks: Tensor | None = None,
    ) -> Tensor:
        plan, keys, values = self.plan, self.buffers[2 * self.calls], self.buffers[2 * self.calls + 1]
        self.calls += 1
        page, offset = plan.writes.unbind(1)
        keys[page, :, offset], values[page, :, offset] = key, value

        if window not in self._masks:
            self._masks[window] = [self._mask(block, window) for block in (plan.shared, plan.own)]
        query, masks = query.unflatten(1, (key.shape[1], -1)), self._masks[window]
        copies, extent = [x.index_select(0, plan.shared_slots) for x in (keys, values)], plan.own.readers.shape[0]
        shared = _visit(query, plan.shared.readers, copies[0], copies[1], masks[0], scale)
        own = _visit(query, plan.own.readers, keys[:extent], values[:extent], masks[1], scale)

        outputs = _gather(torch.cat([shared[0], own[0]]), self.table)
        totals = _gather(torch.cat([shared[1], own[1]]), self.table).masked_fill(self.padding, _HIDDEN)
        if sinks is not None:
            totals = torch.cat([totals, sinks.float().expand(totals.shape[0], 1, -1)], 1)
        shares = totals.softmax(1)[:, : outputs.shape[1], :, None]
        return (outputs * shares).sum(1).to(value.dtype)

    def _mask(self, block: Block, window: int | None) -> Tensor:
        """To add to scores of [pages, key heads, seats, queries per key head, page size]."""
        steps = torch.arange(self.buffers[0].shape[2], device=block.bounds.device)
        positions = block.bounds[:, :1, None] + steps
        hidden = positions >= block.bounds[:, 1:, None]
        if window:
            hidden = hidden | (self.plan.positions[block.readers][..., None] - positions >= window)
        return (hidden.float() * _HIDDEN)[:, None, :, None]


def _visit(
    query: Tensor, readers: Tensor, keys: Tensor, values: Tensor, mask: Tensor, scale: float
) -> tuple[Tensor, Tensor]:
    """For each seat, attention within its page, [seats, heads, size], and the log-sum-exp, [seats, heads]."""
    (pages, seats), (_, heads, copies, size) = readers.shape, query.shape
    visitors = _gather(query, readers).transpose(1, 2).reshape(pages * heads, seats * copies, size)
    scores = _scores(visitors, keys.flatten(0, 1).mT).view(pages, heads, seats, copies, keys.shape[2])
    scores = torch.add(mask, scores, alpha=scale)
    weights = scores.softmax(-1)
    totals = scores.amax(-1) - weights.amax(-1).log()
    weights = weights.to(values.dtype).view(pages * heads, seats * copies, keys.shape[2])
    outputs = torch.bmm(weights, values.flatten(0, 1)).view(pages, heads, seats, copies, values.shape[3])
    return (
        outputs.transpose(1, 2).reshape(pages * seats, heads * copies, values.shape[3]),
        totals.transpose(1, 2).reshape(pages * seats, heads * copies),
    )


def _scores(queries: Tensor, keys: Tensor) -> Tensor:
    """In fp32, as in training. Qwen2's biases give scores in the thousands, where 16 bits lose the differences."""
    if queries.is_cuda and queries.dtype != torch.float32:
        return torch.bmm(queries, keys, out_dtype=torch.float32)
    return torch.bmm(queries.float(), keys.float())


def _gather(x: Tensor, index: Tensor) -> Tensor:
    return x.index_select(0, index.flatten()).view(*index.shape, *x.shape[1:])
