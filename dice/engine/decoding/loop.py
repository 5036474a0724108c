"""The decoding loop: a batch that rows join as others finish."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from math import isnan
from typing import cast

from torch import Tensor

from dice.engine.batching import drop_spares, free_memory, is_out_of_memory
from dice.engine.decoding.rows import Decision, Row, decide
from dice.engine.decoding.text import Codec
from dice.engine.lanes import Result, Ticket
from dice.engine.model.network import Network
from dice.engine.runners.activations import ActivationCache
from dice.errors import UserError

logger = logging.getLogger(__name__)


@dataclass
class Occupancy:
    """How full the batch was in the decode steps during which rows waited for it."""

    steps: int = 0
    places: float = 0.0  # the mean share of the batch's places that held a row
    cache: float = 0.0  # the mean share of the cache's budget that held tokens
    evictions: int = 0  # how often a row gave way to the others, and was read again later

    def add(self, places: float, cache: float) -> None:
        self.steps += 1
        self.places += (places - self.places) / self.steps
        self.cache += (cache - self.cache) / self.steps


class RunningBatch:
    """The rows that are being written, and those that wait their turn.

    Args:
        network: The model.
        codec: Its tokenizer and stop tokens.
        keeps_prefixes: As for `Runner.decoder`.
        finished: Takes a ticket and its result, once it has one.
    """

    def __init__(
        self, network: Network, codec: Codec, keeps_prefixes: bool, finished: Callable[[Ticket, Result], None]
    ):
        self.network, self.codec, self.keeps_prefixes, self.finished = network, codec, keeps_prefixes, finished
        self.decoder = network.runner.decoder(network.settings, keeps_prefixes)
        self.places = self.decoder.places
        self.activations: ActivationCache | None = None
        self.waiting: deque[Row] = deque()
        self.running: dict[Row, None] = {}
        self.unanswered: dict[Ticket, Sequence[Row]] = {}
        self.occupancy = Occupancy()
        self._holds_nan = False
        self._cancelled: deque[Ticket] = deque()  # any thread may add to it

    def keep(self, activations: ActivationCache) -> None:
        """From now on, put there what training can use again."""
        self.activations, self.decoder.activations = activations, activations.layers

    def add(self, rows: Sequence[Row]) -> None:
        """All the rows of one request."""
        ticket, cancelled = rows[0].ticket, self._cancelled
        if not self.unanswered:  # whatever ran out of memory is gone
            self.places = self.decoder.places
        self.unanswered[ticket] = rows
        self.waiting += rows
        ticket.future.add_done_callback(lambda future: cancelled.append(ticket) if future.cancelled() else None)

    def advance(self) -> None:
        """Fill the free places, and write one more token of every row."""
        while self._cancelled:
            self._drop(self._cancelled.popleft())
        if self._holds_nan:  # it would reach whoever gets those pages next, since even a masked NaN survives
            self.restart()
        try:
            for row in cast(list[Row], self.decoder.make_room()):
                del self.running[row]
                self.waiting.appendleft(row)
                self.occupancy.evictions += 1
            self._fill()
            self._step()
            return
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
        self._retreat()

    def _fill(self) -> None:
        while first := list(islice(self.waiting, self.places - len(self.running))):
            rows = [self.waiting.popleft() for _ in range(self.decoder.admit(first, self.network.budget.tokens))]
            if not rows:
                return
            self.running |= dict.fromkeys(rows)
            states = self.decoder.prefill(rows)
            if new := [row for row in rows if not row.tokens]:
                # Siblings draw their first tokens from the same logits.
                speakers = {row.prompt: i for i, row in enumerate(new)}
                order = {prompt: place for place, prompt in enumerate(speakers)}
                states, owners = states[list(speakers.values())], [order[row.prompt] for row in new]
                self._write(new, states[owners], self.network.head.linear(states)[owners])

    def _step(self) -> None:
        if rows := list(self.running):
            if self.waiting:
                self.occupancy.add(len(rows) / self.places, self.decoder.fullness)
            states = self.decoder.step(rows)
            self._write(rows, states, self.network.head.linear(states))

    def _write(self, rows: Sequence[Row], states: Tensor, raw: Tensor) -> None:
        for row in rows:
            self._attempt(row, row.consult_grammar)
        logits = self.network.head.logits(raw)
        decisions, on_host = decide(rows, logits, self.codec, states if self.activations else None)
        self._holds_nan |= any(isnan(decision.logprob) for decision in decisions)
        if self.activations and on_host is not None:
            for row, slot in zip(rows, self.activations.add_decisions(on_host, raw), strict=True):
                row.decision_slots.append(slot)
        for row, decision in zip(rows, decisions, strict=True):
            self._attempt(row, self._append, row, decision)

    def _attempt(self, row: Row, action: Callable[..., None], *arguments: object) -> None:
        """Work on one row, which a sibling may just have ended. If it fails, so does only that row's request."""
        try:
            if row in self.running:
                action(*arguments)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            self._fail(row.ticket, error)

    def _append(self, row: Row, decision: Decision) -> None:
        row.append(decision, self.codec)
        if row.ticket.on_token:
            row.ticket.on_token(row.sample, row.tokens)
        if not row.is_done:
            return
        self._release(row)
        if self.activations:
            span = row.prompt._replace(tokens=tuple(row.tokens))
            self.activations.add_span(span, row.decision_slots, row.activation_slots)
        siblings = self.unanswered[row.ticket]
        if all(sibling.is_done for sibling in reversed(siblings)):
            completions = [sibling.completion(self.codec) for sibling in siblings]
            del self.unanswered[row.ticket]
            self.finished(row.ticket, completions)

    def _release(self, row: Row) -> None:
        del self.running[row]
        self.decoder.release(row)

    def _drop(self, ticket: Ticket) -> None:
        for row in self.unanswered.pop(ticket, ()):
            if row in self.running:
                self._release(row)
        self.waiting = deque(row for row in self.waiting if row.ticket is not ticket)

    def _fail(self, ticket: Ticket, error: Exception) -> None:
        self._drop(ticket)
        self.finished(ticket, error)

    def restart(self) -> None:
        """Begin a new cache. The rows keep what they have written, and wait to be read again."""
        self.waiting.extendleft(reversed(self.running))
        self.running, self._holds_nan = {}, False
        if self.activations:
            self.activations.layers = None
        del self.decoder
        free_memory()
        self.decoder = self.network.runner.decoder(self.network.settings, self.keeps_prefixes)

    def _retreat(self) -> None:
        """Memory has run out. Start again with less."""
        if self.network.settings.shard_base_model:  # the other ranks are in the middle of the pass
            raise UserError("Out of memory. Lower generation_batch_tokens or generation_batch_rows.")
        rows = list(self.running) or [self.waiting[0]]
        if was_kept := bool(self.activations and self.activations.release()):
            logger.warning("Out of memory: dropped what was kept for training. Lower reuse_memory_gb.")
        had_prefixes, self.keeps_prefixes = self.keeps_prefixes, False
        was_kept |= drop_spares()
        self.restart()
        if had_prefixes:
            logger.warning("Out of memory: the prefix cache no longer grows. Lower generation_batch_tokens.")
        if was_kept or had_prefixes:
            return
        if len(rows) > 1:
            self.places = len(rows) // 2
            logger.warning("Out of memory: going on with at most %d rows at once.", self.places)
            return
        self.places, length = self.decoder.places, len(rows[0].prompt.prompt) + len(rows[0].tokens)
        mend = "Shorten it, or set `load_in_4bit`."
        self._fail(rows[0].ticket, UserError(f"One sequence of {length} tokens does not fit in memory. {mend}"))
