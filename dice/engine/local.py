"""The engine for a model in this process."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from peft import PeftConfig

from dice.engine.decoding.loop import Occupancy
from dice.engine.decoding.text import Codec
from dice.engine.local_lane import LocalLane, Notes, Reuse
from dice.engine.model.adapters import AdapterState
from dice.engine.model.loading import load_tokenizer, pinned
from dice.engine.model.network import Network
from dice.engine.model.origin import open_model
from dice.engine.model.precision import DTYPES, choose_device, is_on_mps, native_dtype
from dice.engine.model.sharding import shard
from dice.engine.records import Completion, Request
from dice.engine.scheduler import ScheduledEngine
from dice.engine.scoring.scored_batch import ScoredBatch
from dice.engine.settings import EngineSettings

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
        self._notes = Notes(self.name, model, self.codec)
        if self.origin.start:
            self.start_from(self.origin.start)

    @property
    def occupancy(self) -> Occupancy:
        """Of the latest batch."""
        return self._notes.occupancy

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

    def open_lane(self, keeps_prefixes: bool) -> LocalLane:
        return LocalLane(self.network, self.codec, self._notes, keeps_prefixes)

    @contextmanager
    def keeping_activations(self, for_gradients: bool = True) -> Iterator[None]:
        """Within this block, `score` reuses the work of the last batch on adapters. Do not update them.

        Without `for_gradients`, only the `scores` of text are made from it.
        """
        self._notes.reuse = Reuse(for_gradients)
        try:
            yield
        finally:
            self._notes.reuse = None

    def score(self, completions: Sequence[Completion]) -> ScoredBatch:
        reuse = self._notes.reuse or Reuse(for_gradients=False)
        kept = reuse.activations
        has_all = kept and all(each.options or each.span in kept.decisions.slots for each in completions)
        return ScoredBatch(self.network, completions, kept if has_all else None, reuse.seen)

    review, tracing = score, keeping_activations  # their released names
