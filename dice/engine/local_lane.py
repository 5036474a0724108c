"""How the scheduler's requests are answered by a model in this process."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import torch

from dice.engine.decoding.loop import Occupancy, RunningBatch
from dice.engine.decoding.rows import Row, rows_of
from dice.engine.decoding.text import Codec, Limits
from dice.engine.decoding.thinking import thinking_request, thought_rows
from dice.engine.lanes import Result, Ticket
from dice.engine.model.network import Network
from dice.engine.records import Completion, Request
from dice.engine.runners.activations import ActivationCache
from dice.engine.scoring.choices import Draw, Likelihoods, Menu, choose, menu_after, menu_of
from dice.errors import UserError, suggest
from dice.thoughts import unfinished_thought, with_think_tags

logger = logging.getLogger(__name__)


@dataclass
class Reuse:
    """What sampling computed, for scoring to use again. Without `for_gradients`, only the hidden states of text."""

    for_gradients: bool
    activations: ActivationCache | None = None
    seen: Likelihoods = field(default_factory=dict)


class Notes:
    """What an engine's lanes leave behind them, and the warnings that it gives only once."""

    def __init__(self, name: str, model: Any, codec: Codec):
        self.name, self.codec, self.limits = name, codec, Limits(name)
        self.occupancy = Occupancy()  # of the latest batch
        self.reuse: Reuse | None = None
        rope = getattr(model.config.get_text_config(), "rope_parameters", None) or {}
        self._rope_switch = rope.get("rope_type") == "longrope" and rope.get("original_max_position_embeddings")

    def check(self, request: Request, made: Completion) -> None:
        self._note_cut_thought(request, made)
        self._note_rope_switch(made)

    def _note_rope_switch(self, made: Completion) -> None:
        if self._rope_switch and made.prompt_tokens + made.completion_tokens - 1 > self._rope_switch:
            logger.warning(
                "A sequence passed %d tokens. There %s changes its rotary frequencies for the whole batch, so "
                "answers depend on their neighbours and are scored otherwise than they were sampled. Keep prompt "
                "and answer within that length.",
                self._rope_switch,
                self.name or "this model",
            )
            self._rope_switch = None

    def _note_cut_thought(self, request: Request, made: Completion) -> None:
        is_cut = made.completion_tokens >= request.sampling.max_tokens and made.finish_reason == "length"
        if is_cut and not request.choices and request.limit_name not in self.limits.reported:
            # Some templates open the thought themselves, and some tokenizers count its marks as special.
            written = self.codec.tokenizer.decode([*made.span.prompt[-4:], *made.span.tokens])
            if unfinished_thought(with_think_tags(written)):
                self.limits.report(request, request.sampling.max_tokens)


class LocalLane:
    """Requests for text join the running batch, whose cache is the prefix cache.

    Picks are made as they arrive, unless the model thinks first. Then its thoughts join the batch too. A pick
    itself does not use the cache, though the picks that arrive together share their tokens.
    """

    def __init__(self, network: Network, codec: Codec, notes: Notes, keeps_prefixes: bool):
        self.network, self.codec, self.notes, self.keeps_prefixes = network, codec, notes, keeps_prefixes
        self._batch: RunningBatch | None = None
        self._checksums: dict[str, int] = {}  # of each adapter, when a request last came for it
        # Requests whose thoughts have just ended, each with those and with the picks that it made without them.
        self._decided: list[tuple[Ticket, list[Completion], list[Completion]]] = []

    @property
    def running(self) -> int:
        return len(self._batch.unanswered) if self._batch else 0

    @torch.no_grad()
    def add(self, tickets: Sequence[Ticket]) -> None:
        menus, written = {}, {}
        known = self.network.adapters.parameters
        for ticket in tickets:
            request = ticket.request
            with _failing([ticket]):
                if request.adapter is not None and request.adapter not in known:
                    raise UserError(f"There is no adapter '{request.adapter}'. {suggest(request.adapter, known)}")
                if request.n < 1:
                    ticket.finish([])
                elif request.choices:
                    menus[ticket] = menu_of(request, self.codec)
                else:
                    written[ticket] = rows_of(ticket, self.codec)
        if menus:
            with _failing(menus):
                written |= self._choose(menus)
        if written:
            with _failing(written):
                self._write(list(written.values()))

    @torch.no_grad()
    def advance(self) -> None:
        assert self._batch
        try:
            self._batch.advance()
        except Exception as error:  # of a whole pass, which leaves the cache half written
            tickets, self._batch = list(self._batch.unanswered), None
            for ticket in tickets:
                ticket.finish(error)
        decided, self._decided = self._decided, []
        if decided:
            with _failing([ticket for ticket, *_ in decided]):
                self._choose_after_thoughts(decided)

    def close(self) -> None:
        batch, self._batch = self._batch, None
        if batch and not batch.unanswered:
            batch.decoder.close()

    def _choose(self, menus: dict[Ticket, Menu]) -> dict[Ticket, list[Row]]:
        """Returns the rows of those that may think first. The others are answered."""
        codec, thoughts = self.codec, {}
        at_once = {ticket: menu for ticket, menu in menus.items() if not codec.opens_thought(menu.prompt.prompt)}
        picks, likeliest = self._draw(
            [Draw(t.request, sample, menu) for t, menu in at_once.items() for sample in range(t.request.n)]
        )
        for ticket, menu in menus.items():
            own = list(islice(picks, ticket.request.n)) if ticket in at_once else []
            if own and (codec.has_encoder or not codec.may_open_thought(likeliest[menu])):
                ticket.finish(own)
                continue
            # With the same future, the thoughts end if the request is cancelled.
            deliver = partial(self._thought_out, ticket, own)
            thinking = Ticket(thinking_request(ticket.request), deliver, future=ticket.future)
            with _failing([ticket]):
                thoughts[ticket] = thought_rows(thinking, menu.prompt, menu.options, codec)
        return thoughts

    def _thought_out(self, ticket: Ticket, picks: list[Completion], _: Ticket, result: Result) -> None:
        if isinstance(result, Exception):
            ticket.finish(result)
        else:
            self._decided.append((ticket, result, picks))

    def _choose_after_thoughts(self, decided: list[tuple[Ticket, list[Completion], list[Completion]]]) -> None:
        draws = []
        for ticket, thoughts, _ in decided:
            request = ticket.request
            if any(thought.finish_reason == "length" for thought in thoughts):
                self.notes.limits.report(request, request.sampling.max_tokens, "had to pick before it had finished")
            draws += [
                Draw(request, sample, menu_after(thought, request, self.codec))
                for sample, thought in enumerate(thoughts)
                if thought.span.tokens
            ]
        picks, _ = self._draw(draws)
        for ticket, thoughts, at_once in decided:
            ticket.finish(
                [_after(each, next(picks)) if each.span.tokens else at_once[i] for i, each in enumerate(thoughts)]
            )

    def _draw(self, draws: Sequence[Draw]) -> tuple[Iterator[Completion], dict[Menu, int]]:
        reuse = self.notes.reuse
        seen = reuse.seen if reuse and reuse.for_gradients else None
        picks, likeliest = choose(self.network, draws, seen) if draws else ([], {})
        return iter(picks), likeliest

    def _write(self, written: Sequence[Sequence[Row]]) -> None:
        rows, reuse = [row for siblings in written for row in siblings], self.notes.reuse
        self._forget_if_changed({row.prompt.adapter for row in rows if row.prompt.adapter})
        if self._batch is None:
            self._batch = RunningBatch(self.network, self.codec, self.keeps_prefixes, self._finished)
            self.notes.occupancy = self._batch.occupancy
        if reuse and not self._batch.activations and any(row.prompt.adapter for row in rows):
            prompt_tokens = sum(len(prompt.prompt) for prompt in {row.prompt for row in rows})
            new_tokens = sum(row.max_tokens for row in rows)
            reuse.activations = self.network.new_activation_cache(prompt_tokens, new_tokens, reuse.for_gradients)
            self._batch.keep(reuse.activations)
        for siblings in written:
            self._batch.add(siblings)

    def _forget_if_changed(self, names: Iterable[str]) -> None:
        """A trainer closes its scheduler before each update, but a server's team could be changed at any time."""
        now = {name: self.network.adapters.checksum(name) for name in names}
        if self._batch and any(self._checksums.get(name, checksum) != checksum for name, checksum in now.items()):
            if self.running:
                self._batch.restart()
            else:
                self.close()
        self._checksums |= now

    def _finished(self, ticket: Ticket, result: Result) -> None:
        for made in result if isinstance(result, list) else []:
            self.notes.check(ticket.request, made)
        ticket.finish(result)


def _after(thought: Completion, pick: Completion) -> Completion:
    """The thought counts as written, though it is prompt to the pick."""
    written = len(thought.span.tokens) + pick.completion_tokens
    return replace(pick, prompt_tokens=thought.prompt_tokens, completion_tokens=written, thought=thought.parts[0])


@contextmanager
def _failing(tickets: Iterable[Ticket]) -> Iterator[None]:
    """An error in this block belongs to these tickets."""
    try:
        yield
    except Exception as error:
        for ticket in tickets:
            ticket.finish(error)
