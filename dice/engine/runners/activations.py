"""What sampling computed, kept so that the first update need not compute it again."""

from collections.abc import Callable, Hashable, Iterable
from math import inf, prod

import numpy as np
import torch
from torch import Tensor

from dice.engine.batching import is_out_of_memory
from dice.engine.records import Span

HOST = torch.device("cpu")


def scratch(*shape: int, like: Tensor, device: torch.device | None = None) -> Tensor:
    """An uninitialised buffer. NumPy asks Linux for huge pages, which fill several times faster."""
    if (device or like.device).type != "cpu":
        return like.new_empty(shape, device=device)
    memory = np.empty(max(1, prod(shape)) * like.element_size(), dtype=np.uint8)
    return torch.from_numpy(memory).view(like.dtype)[: prod(shape)].view(shape)


def _if_there_is_room(rows: int, like: Tensor) -> Tensor | None:
    try:
        return scratch(rows, like.shape[1], like=like)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        return None


class LayerCache:
    """Rows of several tensors, appended pass by pass. A row's position is its slot.

    A tensor that does not fit in `capacity` rows, or in the `room` that is left, is not kept.
    """

    def __init__(self, capacity: int, room: float = inf):
        self.capacity, self.room = capacity, room
        self.buffers: dict[Hashable, Tensor] = {}
        self.slots: dict[Span, list[int]] = {}
        self.open = range(0)  # the slots of the pass under way
        self._filled: dict[Hashable, int] = {}

    def advance(self, rows: int) -> range:
        self.open = range(self.open.stop, self.open.stop + rows)
        return self.open

    def write(self, key: Hashable, values: Tensor) -> None:
        values = values.flatten(0, -2)
        # A layer that runs twice in a pass, or on some tokens only (an expert), cannot be replayed.
        is_whole = len(values) == len(self.open) and self._filled.get(key, 0) == self.open.start
        buffer = self._buffer(key, values) if is_whole else None
        if buffer is None:
            self._filled[key] = -1
            self.buffers.pop(key, None)
            return
        buffer[self.open.start : self.open.stop] = values
        self.buffers[key], self._filled[key] = buffer, self.open.stop

    def whole(self, key: Hashable) -> Tensor | None:
        """The buffer of a tensor that every pass has written."""
        return self.buffers[key] if self._filled.get(key) == self.open.stop else None

    def read(self, key: Hashable, slots: Tensor) -> Tensor | None:
        buffer = self.whole(key)
        return None if buffer is None else buffer.index_select(0, slots)

    def find(self, spans: Iterable[Span], device: torch.device) -> Tensor:
        return torch.tensor([slot for span in spans for slot in self.slots[span]], device=device)

    def forget(self) -> None:
        """Keep nothing from now on."""
        self.buffers, self._filled, self.room = {}, {}, 0

    def _buffer(self, key: Hashable, values: Tensor) -> Tensor | None:
        if self.open.stop > self.capacity:
            return None
        if key in self.buffers:
            return self.buffers[key]
        size = self.capacity * values.shape[1] * values.element_size()
        if size > self.room:
            return None
        self.room -= size
        return _if_there_is_room(self.capacity, values)


class HostCache(LayerCache):
    """One in the host's memory, which grows as it is written."""

    def _buffer(self, key: Hashable, values: Tensor) -> Tensor:
        old = self.buffers.get(key)
        if old is not None and len(old) >= self.open.stop:
            return old
        new = scratch(max(self.capacity, 2 * self.open.stop), values.shape[1], like=values, device=HOST)
        if old is not None:
            new[: self.open.start] = old[: self.open.start]
        return new


class KeptLogits:
    """The first `capacity` rows of a table of logits. The others are computed again."""

    def __init__(self, capacity: int):
        self.capacity, self.filled = capacity, 0
        self._table: Tensor | None = None

    def write(self, start: int, rows: Tensor) -> None:
        count = min(len(rows), self.capacity - start)
        if count <= 0 or start > self.filled:
            return
        if self._table is None:
            self._table = _if_there_is_room(self.capacity, rows)
        if self._table is None:
            self.capacity = 0
        else:
            self._table[start : start + count], self.filled = rows[:count], start + count

    def read(self, rows: Tensor, states: Tensor, compute: Callable[[Tensor], Tensor]) -> Tensor:
        """The logits of `states`, which are these `rows` of the table. `rows` is on the host."""
        is_kept = rows < self.filled
        if self._table is None or not is_kept.any():
            return compute(states)
        logits = self._table.index_select(0, (rows * is_kept).to(states.device))
        if not is_kept.all():
            missing = (~is_kept).nonzero()[:, 0].to(states.device)
            logits.index_copy_(0, missing, compute(states[missing]))
        return logits

    def clear(self) -> bool:
        """Keep nothing from now on. Returns whether that freed memory."""
        held, self._table, self.capacity, self.filled = self._table is not None, None, 0, 0
        return held


class ActivationCache:
    """What one running batch computed. It is right only until an adapter changes.

    It takes at most `room` bytes of the device, and spends them where a byte saves most: on the policy's logits,
    then on the reference's, then on the layers.

    Args:
        room: The bytes that it may take.
        new_tokens: The most tokens that will be sampled, as far as that is known.
        row_bytes: The size of one token's logits.
        fed_tokens: The most tokens that will pass through the layers, or 0 if their outputs cannot be kept.
    """

    def __init__(self, room: float, new_tokens: int, row_bytes: int, fed_tokens: int):
        rows = int(room // row_bytes)
        self.decisions = HostCache(new_tokens)  # "states", a slot for each sampled token
        self.logits = KeptLogits(min(new_tokens, rows))  # by those slots
        self.reference_rows = min(new_tokens, rows - self.logits.capacity)
        room -= 2 * new_tokens * row_bytes
        # Each frozen linear layer's output, a slot for each token fed in.
        self.layers = LayerCache(fed_tokens, room) if fed_tokens and room > 0 else None

    def add_decisions(self, states: Tensor, raw_logits: Tensor) -> range:
        slots = self.decisions.advance(len(states))
        self.decisions.write("states", states)
        self.logits.write(slots.start, raw_logits)
        return slots

    def add_span(self, span: Span, decision_slots: list[int], layer_slots: list[int]) -> None:
        """A finished answer. It lacks slots if some of its tokens were read before this cache was made."""
        if len(decision_slots) == len(span.tokens):
            self.decisions.slots[span] = decision_slots
        if self.layers and layer_slots:
            self.layers.slots[span] = layer_slots

    def release(self) -> bool:
        """Give up what is on the device. Returns whether there was anything."""
        had_layers = bool(self.layers and self.layers.buffers)
        if self.layers:
            self.layers.forget()
        return self.logits.clear() | had_layers
