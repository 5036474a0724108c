"""One loaded copy of each model, however many policies use it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dice.engine.connect import connect
from dice.engine.local import LocalEngine
from dice.engine.model.loading import load_tokenizer, pinned
from dice.engine.records import Completion, Request
from dice.engine.scheduler import ScheduledEngine
from dice.engine.scoring.scored_batch import ScoredBatch
from dice.engine.settings import EngineSettings, Server
from dice.options import pick


class Engines:
    def __init__(self) -> None:
        self._made: dict[str, Any] = {}

    def get(self, model: str | Server, settings: EngineSettings, tokenizer: str | None = None) -> Any:
        if _key(model, settings, tokenizer) not in self._made:
            engine = connect(model, tokenizer and load_tokenizer(tokenizer), pick(EngineSettings, vars(settings)))
            self._made[_key(model, settings, tokenizer)] = engine  # only now may a hub id have a commit
        return self._made[_key(model, settings, tokenizer)]

    def keep_only(self, wanted: Sequence[tuple[str | Server | None, EngineSettings]]) -> bool:
        """Forget the others, and those with adapters, which would pile up. Returns whether there were any."""
        keys, count = {_key(*each) for each in wanted}, len(self._made)
        self._made = {
            key: engine
            for key, engine in self._made.items()
            if key in keys and not (isinstance(engine, LocalEngine) and engine.network.adapters.parameters)
        }
        return len(self._made) < count


def _key(model: str | Server | None, settings: EngineSettings, tokenizer: str | None = None) -> str:
    if isinstance(model, Server):
        return repr(model)
    # A saved team names its base model with a commit, and a recipe may name the same one without.
    return repr(
        (pinned(model) if isinstance(model, str) else model, pick(EngineSettings, vars(settings)), tokenizer)
    )


class EngineView(LocalEngine):
    """A shared engine as one team sees it: with its own adapters only, since all teams have an `agent_0`."""

    generate = ScheduledEngine.generate  # whatever overrides it belongs to the shared engine

    def __init__(self, shared: LocalEngine, prefix: str):
        vars(self).update(vars(shared))
        self._shared, self._prefix = shared, prefix
        self.network = copy.copy(shared.network)
        self.network.adapters = _AdaptersView(shared.network.adapters, prefix)  # type: ignore[assignment]

    def add_adapter(self, name: str, source: Any) -> None:
        adapters = self._shared.network.adapters.parameters
        if self._prefix + name not in adapters:
            self._shared.add_adapter(self._prefix + name, source)
        self.network.adapters.parameters[name] = adapters[self._prefix + name]

    def route(self, request: Request) -> tuple[LocalEngine, Request]:
        return self._shared.route(replace(request, adapter=request.adapter and self._prefix + request.adapter))

    def score(self, completions: Sequence[Completion]) -> ScoredBatch:
        return self._shared.score(completions)


class _AdaptersView:
    def __init__(self, shared: Any, prefix: str):
        self._shared, self._prefix = shared, prefix
        self.parameters: dict[str, Any] = {}

    def save(self, name: str, folder: Path) -> None:
        self._shared.save(self._prefix + name, folder)
