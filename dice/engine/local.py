"""The engine for a model in this process."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from peft import PeftConfig

from dice.engine.decoding.loop import Occupancy, RunningBatch
from dice.engine.decoding.rows import Row, rows_of
from dice.engine.decoding.text import Codec, Limits
from dice.engine.decoding.thinking import thinking_request, thought_rows
from dice.engine.lanes import Result, Ticket
from dice.engine.model.adapters import AdapterState
from dice.engine.model.loading import load_tokenizer, pinned
from dice.engine.model.network import Network
from dice.engine.model.origin import open_model
from dice.engine.model.precision import DTYPES, choose_device, is_on_mps, native_dtype
from dice.engine.model.sharding import shard
from dice.engine.records import Completion, Request
from dice.engine.runners.activations import ActivationCache
from dice.engine.scheduler import ScheduledEngine
from dice.engine.scoring.choices import Draw, Likelihoods, Menu, choose, menu_after, menu_of
from dice.engine.scoring.scored_batch import ScoredBatch
from dice.engine.settings import EngineSettings
from dice.errors import UserError, suggest
from dice.thoughts import unfinished_thought, with_think_tags

logger = logging.getLogger(__name__)

START = "_start"  # the adapter that came with the model. No agent can have this name


class LocalEngine(ScheduledEngine):
    """One frozen base model and any number of adapters, which a single batch may mix.

    A request that names no adapter gets the model as it was given: with its own adapter, if it had one.
    """

    def __init__(
        self,
        model: Any,
        tokenizer: Any = None,
        settings: EngineSettings | None = None,
        device: torch.device | str | None = None,
    ):
        self.settings = settings = settings or EngineSettings()
        is_named = isinstance(model, str | Path)
        self.name = str(model) if is_named else getattr(model, "name_or_path", "")
        device = choose_device(device, settings.use_mps or is_on_mps(model))
        dtype = DTYPES.get(settings.precision) or native_dtype(device)
        home = torch.device("cpu") if settings.shard_base_model else device
        model, self.origin = open_model(model, dtype, home, settings.load_in_4bit)
        if not is_named and settings.precision == "auto" and (device.type == "cpu" or model.dtype != torch.float32):
            dtype = model.dtype
        if settings.shard_base_model:
            self.origin.settle()
            shard(model, device)
        self.location = pinned(self.name)  # the name, as it will still be understood later and elsewhere
        tokenizer = load_tokenizer(self.name) if tokenizer is None else tokenizer
        self.codec = Codec(tokenizer, model, settings.chat_template_kwargs)
        self.network = Network(model, dtype, device, settings)
        self.occupancy = Occupancy()  # of the latest batch
        self._limits = Limits(self.name)
        self._keeps = self._keeps_for_gradients = False
        rope = getattr(model.config.get_text_config(), "rope_parameters", None) or {}
        self._rope_switch = rope.get("rope_type") == "longrope" and rope.get("original_max_position_embeddings")
        self._activations: ActivationCache | None = None
        self._seen: Likelihoods = {}
        if self.origin.start:
            self.start_from(self.origin.start)

    def add_adapter(self, name: str, source: PeftConfig | AdapterState | Path | str) -> None:
        """A new adapter from a PEFT config, or a saved one from its folder or hub id."""
        if isinstance(source, PeftConfig):
            self.network.adapters.add(name, source)
        else:
            self.network.adapters.load(name, source)
        self.network.hooks.route_adapters()

    def fork(self, settings: EngineSettings, device: torch.device | str | None = None) -> "LocalEngine":
        """Another engine on the same weights, with no agents' adapters."""
        forked = LocalEngine(self.origin, self.codec.tokenizer, settings, device or self.network.device)
        forked.name, forked.location = self.name, self.location
        return forked

    def start_from(self, adapter: AdapterState) -> None:
        """Make an adapter part of the model as it was given."""
        self.origin.start = adapter
        self.add_adapter(START, adapter)
        self.network.adapters.freeze(START)

    def route(self, request: Request) -> tuple["LocalEngine", Request]:
        return self, replace(request, adapter=START) if self.origin.start and not request.adapter else request

    def open_lane(self, keeps_prefixes: bool) -> "_LocalLane":
        return _LocalLane(self, keeps_prefixes)

    @contextmanager
    def keeping_activations(self, for_gradients: bool = True) -> Iterator[None]:
        """Within this block, `score` reuses the work of the last batch on adapters. Do not update them.

        Without `for_gradients`, only the `scores` of text are made from it.
        """
        self._keeps, self._keeps_for_gradients = True, for_gradients
        try:
            yield
        finally:
            self._keeps = self._keeps_for_gradients = False
            self._activations, self._seen = None, {}

    def score(self, completions: Sequence[Completion]) -> ScoredBatch:
        kept = self._activations
        has_all = kept and all(each.options or each.span in kept.decisions.slots for each in completions)
        return ScoredBatch(self.network, completions, kept if has_all else None, self._seen)

    review, tracing = score, keeping_activations  # their released names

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
        if is_cut and not request.choices and request.limit_name not in self._limits.reported:
            # Some templates open the thought themselves, and some tokenizers count its marks as special.
            written = self.codec.tokenizer.decode([*made.span.prompt[-4:], *made.span.tokens])
            if unfinished_thought(with_think_tags(written)):
                self._limits.report(request, request.sampling.max_tokens)


class _LocalLane:
    """Requests for text join the running batch, whose cache is the prefix cache.

    Picks are made as they arrive, unless the model thinks first. Then its thoughts join the batch too.
    """

    def __init__(self, engine: LocalEngine, keeps_prefixes: bool):
        self.engine, self.keeps_prefixes = engine, keeps_prefixes
        self._batch: RunningBatch | None = None
        self._versions: list[int] = []
        # Requests whose thoughts have just ended, each with those and with the picks that it made without them.
        self._decided: list[tuple[Ticket, list[Completion], list[Completion]]] = []

    @property
    def running(self) -> int:
        return len(self._batch.unanswered) if self._batch else 0

    @torch.no_grad()
    def add(self, tickets: Sequence[Ticket]) -> None:
        engine, menus, written = self.engine, {}, {}
        known = engine.network.adapters.parameters
        for ticket in tickets:
            request = ticket.request
            with _failing([ticket]):
                if request.adapter is not None and request.adapter not in known:
                    raise UserError(f"There is no adapter '{request.adapter}'. {suggest(request.adapter, known)}")
                if request.n < 1:
                    ticket.finish([])
                elif request.choices:
                    menus[ticket] = menu_of(request, engine.codec)
                else:
                    written[ticket] = rows_of(ticket, engine.codec)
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
        self._batch = None

    def _choose(self, menus: dict[Ticket, Menu]) -> dict[Ticket, list[Row]]:
        """Returns the rows of those that may think first. The others are answered."""
        codec, thoughts = self.engine.codec, {}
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
        engine, draws = self.engine, []
        for ticket, thoughts, _ in decided:
            request = ticket.request
            if any(thought.finish_reason == "length" for thought in thoughts):
                engine._limits.report(request, request.sampling.max_tokens, "had to pick before it had finished")
            draws += [
                Draw(request, sample, menu_after(thought, request, engine.codec))
                for sample, thought in enumerate(thoughts)
                if thought.span.tokens
            ]
        picks, _ = self._draw(draws)
        for ticket, thoughts, at_once in decided:
            ticket.finish(
                [_after(each, next(picks)) if each.span.tokens else at_once[i] for i, each in enumerate(thoughts)]
            )

    def _draw(self, draws: Sequence[Draw]) -> tuple[Iterator[Completion], dict[Menu, int]]:
        engine = self.engine
        picks, likeliest = (
            choose(engine.network, draws, engine._seen if engine._keeps_for_gradients else None)
            if draws
            else ([], {})
        )
        return iter(picks), likeliest

    def _write(self, written: Sequence[Sequence[Row]]) -> None:
        engine = self.engine
        if not self.running:
            # A scheduler lasts only while the weights stay. A server's team could be changed all the same.
            adapters = engine.network.adapters.parameters.values()
            versions = [weight._version for adapter in adapters for weight in adapter.values()]
            if versions != self._versions:
                self._batch, self._versions = None, versions
        if self._batch is None:
            self._batch = RunningBatch(engine.network, engine.codec, self.keeps_prefixes, self._finished)
            engine.occupancy = self._batch.occupancy
        rows = [row for siblings in written for row in siblings]
        if engine._keeps and not self._batch.activations and any(r.prompt.adapter for r in rows):
            prompt_tokens = sum(len(prompt.prompt) for prompt in {row.prompt for row in rows})
            new_tokens = sum(row.max_tokens for row in rows)
            engine._activations = engine.network.new_activation_cache(
                prompt_tokens, new_tokens, engine._keeps_for_gradients
            )
            self._batch.keep(engine._activations)
        for siblings in written:
            self._batch.add(siblings)

    def _finished(self, ticket: Ticket, result: Result) -> None:
        for made in result if isinstance(result, list) else []:
            self.engine._note_cut_thought(ticket.request, made)
            self.engine._note_rope_switch(made)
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
