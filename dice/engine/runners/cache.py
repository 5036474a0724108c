"""The key-value cache for decoding. Its pages form a prefix tree, and outlive the sequences that wrote them."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dice.engine.budgets import cache_bytes
from dice.engine.records import Tokens, shared_length


def page_size(device_type: str, is_aligned: bool) -> int:
    """In tokens. The kernel of variable-length attention takes no smaller pages."""
    return 256 if is_aligned else 32 if device_type == "cpu" else 64


class LayerShape(NamedTuple):
    """What one attention layer stores for a token."""

    heads: int
    key_size: int
    value_size: int
    dtype: torch.dtype


def tokens_that_fit(shapes: Sequence[LayerShape], device: torch.device, spoken_for: float) -> int:
    """A cache's size, from the memory that is free now, less `spoken_for` bytes that others will take."""
    per_token = sum(s.heads * (s.key_size + s.value_size) * s.dtype.itemsize for s in shapes)
    return max(int(cache_bytes(device, spoken_for)) // per_token, 4096)


@dataclass(eq=False)
class Page:
    """Some tokens in a row. Another page may branch off after any number of them."""

    parent: "Page | None" = None
    offset: int = 0  # how many of the parent's tokens come before it
    slot: int = -1  # its place in the buffers
    start: int = 0  # the offset there of its first token. In an aligned cache, its ancestors' tokens come before
    lacks_start: bool = False  # those have not been copied in yet
    readers: int = 0
    tokens: list[int] = field(default_factory=list)
    children: dict[tuple[int, int], "Page"] = field(default_factory=dict)  # by their offset and first token
    states: dict[int, Tensor] = field(default_factory=dict)  # after so many tokens, where a prompt has ended
    activation_slots: dict[int, int] = field(default_factory=dict)  # by the token's index


@dataclass(eq=False)
class BlockTable:
    """The way of one sequence through the tree: its pages, and how many tokens it has in each."""

    root: Page
    pages: list[Page] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    length: int = 0

    @property
    def end(self) -> tuple[Page, int]:
        return (self.pages[-1], self.counts[-1]) if self.pages else (self.root, 0)

    def places(self) -> np.ndarray:
        """The slot and the offset of each token, as [2, tokens]."""
        counts = np.array(self.counts)
        shifts = counts.cumsum() - counts - [page.start for page in self.pages]
        offsets = np.arange(self.length) - np.repeat(shifts, counts)
        return np.stack([np.repeat([page.slot for page in self.pages], counts), offsets])

    def from_end(self) -> Iterator[tuple[Page, int]]:
        """The page and the index of each token, the last first."""
        for page, count in zip(reversed(self.pages), reversed(self.counts), strict=True):
            for index in reversed(range(count)):
                yield page, index


class PrefixCache:
    """For each layer, keys and values as [slots, heads, page size, head size].

    A page that no sequence reads is idle. It stays until its slot is needed, and the one longest idle goes first.
    Matches are by token, so a template that rewrites the history loses only what follows its first change. A
    sliding-window layer keeps the pages that have left its window. In an aligned cache, a sequence that parts from
    another copies the start of their common page, so each such fork costs up to one more page.

    Args:
        shapes: Of the layers.
        max_tokens: The budget. The caller keeps the pages in use within it.
        device: Where the buffers are.
        keeps_prefixes: Whether the buffers grow, within the budget, for the sake of idle pages.
        is_aligned: Whether a token's offset follows from its position, as variable-length attention demands.
        buffers: Those of an earlier cache, to use again. Nothing in them is kept.
    """

    def __init__(
        self,
        shapes: Sequence[LayerShape],
        max_tokens: int,
        device: torch.device,
        keeps_prefixes: bool,
        is_aligned: bool = False,
        buffers: Sequence[Tensor] = (),
    ):
        self.device, self.is_aligned = device, is_aligned
        self.page_size = page_size(device.type, is_aligned)
        self.max_pages, self.keeps_prefixes = max(1, max_tokens // self.page_size), keeps_prefixes
        self.used = self.tokens = 0  # the pages that have a reader, and the tokens in those
        self.buffers = [buffer.zero_() for buffer in buffers] or [
            torch.zeros(0, shape.heads, self.page_size, size, dtype=shape.dtype, device=device)
            for shape in shapes
            for size in (shape.key_size, shape.value_size)
        ]
        self.slots: list[Page | None] = []
        self._free: list[int] = []  # a heap of slots
        self._roots: dict[str | None, Page] = {}  # by adapter
        self._idle: dict[Page, None] = {}  # a page comes after all its children
        self._unplaced: list[Page] = []

    def pages_for(self, tokens: int) -> int:
        return -(-tokens // self.page_size)

    def find(self, adapter: str | None, tokens: Tokens) -> BlockTable:
        """The longest prefix of these tokens that is in the cache. `release` it in the end."""
        table = BlockTable(self._roots.setdefault(adapter, Page()))
        while table.length < len(tokens) and self._follow(table, tokens[table.length]):
            page, count = table.end
            more = shared_length(tuple(page.tokens[count:]), tokens[table.length : table.length + self.page_size])
            table.counts[-1] += more
            table.length += more
        return table

    def append(self, table: BlockTable, token: int) -> None:
        """Give a sequence's next token a place. The next pass must write its keys and values there."""
        if self._follow(table, token):
            return
        page, count = table.end
        if self._is_open(page, count):
            page.tokens.append(token)
            self.tokens += 1
        else:
            start = table.length % self.page_size if self.is_aligned else 0
            new = page.children[count, token] = Page(
                page, count, start=start, lacks_start=start > 0, tokens=[token]
            )
            self._unplaced.append(new)
        self._follow(table, token)

    def has_room(self, tables: Collection[BlockTable], pages: int = 0) -> bool:
        """Whether the budget holds one more token of each of these sequences, and so many pages besides."""
        missing = self.used + pages + len(tables) - self.max_pages
        return missing <= 0 or missing <= len({table.end for table in tables if self._is_open(*table.end)})

    def release(self, table: BlockTable) -> None:
        for page in reversed(table.pages):
            page.readers -= 1
            if not page.readers:
                self._idle[page] = None
                self.used, self.tokens = self.used - 1, self.tokens - len(page.tokens)

    def settle(self, most_in_use: int) -> None:
        """Give the new pages their slots. The sequences that are running will never use more than `most_in_use`."""
        size = len(self.slots)
        wanted = self.used + len(self._idle) * self.keeps_prefixes
        if wanted > size:
            # Past the budget there is a single sequence, which has to be written all the same.
            limit = self.max_pages if self.used <= self.max_pages else 2 * self.used
            enough = max(wanted + most_in_use - self.used, size * 5 // 4)
            self._grow(max(min(2 * wanted, enough, limit), self.used, size, 4))
        for page in self._unplaced:
            if not self._free:
                self._evict(next(iter(self._idle)))
            page.slot = heappop(self._free)
            self.slots[page.slot] = page
        self._unplaced = []

    def gather_at_front(self, pages: Sequence[Page]) -> None:
        """Attention reads a whole run of slots, so move these pages together if many others lie between them."""
        if not pages or 8 * len(pages) >= 7 * (max(page.slot for page in pages) + 1):
            return
        outside = [page.slot for page in pages if page.slot >= len(pages)]
        holes = sorted(set(range(len(pages))) - {page.slot for page in pages})
        moves = [*zip(outside, holes, strict=True)]
        moves += [(hole, slot) for slot, hole in moves if self.slots[hole]]
        old, new = torch.tensor(moves, device=self.device).T
        for buffer in self.buffers:
            buffer[new] = buffer[old]
        for slot, hole in zip(outside, holes, strict=True):
            self.slots[slot], self.slots[hole] = self.slots[hole], self.slots[slot]
        self._free = [slot for slot, page in enumerate(self.slots) if page is None]
        for slot in (*outside, *holes):
            if page := self.slots[slot]:
                page.slot = slot

    def _follow(self, table: BlockTable, token: int) -> bool:
        """Extend the table by this token, if the tree goes on with it."""
        page, count = table.end
        if count < len(page.tokens) and page.tokens[count] == token:
            table.counts[-1] += 1
        elif child := page.children.get((count, token)):
            if not child.readers:
                self._idle.pop(child, None)
                self.used, self.tokens = self.used + 1, self.tokens + len(child.tokens)
            child.readers += 1
            table.pages.append(child)
            table.counts.append(1)
        else:
            return False
        table.length += 1
        return True

    def _is_open(self, page: Page, count: int) -> bool:
        """Whether a sequence that ends here can go on in the same page. Its other readers know where they end."""
        return 0 < count == len(page.tokens) < self.page_size - page.start

    def _evict(self, page: Page) -> None:
        assert page.parent and not page.children
        del self._idle[page], page.parent.children[page.offset, page.tokens[0]]
        self.slots[page.slot] = None
        heappush(self._free, page.slot)

    def _grow(self, size: int) -> None:
        for i, old in enumerate(self.buffers):  # one at a time, so that the cache never exists twice
            if len(old) >= size:
                continue
            # Zeros, as a masked place still enters the products, where a stray NaN would survive.
            new = self.buffers[i] = old.new_zeros(size, *old.shape[1:])
            new[: len(old)] = old
        self._free += range(len(self.slots), size)
        self.slots += [None] * (size - len(self.slots))
