"""The adapters that are trained together, on one base model or on several."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from dice.engine.local import LocalEngine
from dice.engine.records import Completion
from dice.engine.scoring.joint import JointBatch
from dice.engine.scoring.scored_batch import ScoredBatch


class EngineGroup:
    """What a trainer asks of an engine, asked of each adapter's own.

    Args:
        homes: For each adapter, by name, the engine that holds it. All are on one device.
    """

    def __init__(self, homes: Mapping[str, LocalEngine]):
        self.homes, self.engines = homes, list(dict.fromkeys(homes.values()))
        self.network = self.engines[0].network
        self.parameters = {name: engine.network.adapters.parameters[name] for name, engine in homes.items()}
        self.width = max(engine.network.head.width for engine in self.engines)
        self.uses_fp16 = any(engine.network.dtype == torch.float16 for engine in self.engines)

    def weights(self) -> dict[str, Tensor]:
        """All of them, by keys that hold their adapter's name."""
        return {key: weight for adapter in self.parameters.values() for key, weight in adapter.items()}

    def add_references(self) -> list[Tensor]:
        """Give each adapter a frozen copy as its reference. Returns their weights, in the order of `weights`."""
        return [weight for name, engine in self.homes.items() for weight in engine.network.add_reference(name)]

    @contextmanager
    def keeping_activations(self, for_gradients: bool = True) -> Iterator[None]:
        with ExitStack() as stack:
            for engine in self.engines:
                stack.enter_context(engine.keeping_activations(for_gradients))
            yield

    def score(self, completions: Sequence[Completion]) -> ScoredBatch:
        if len(self.engines) == 1 or not completions:
            return self.engines[0].score(completions)
        places: dict[LocalEngine, list[int]] = {}
        for place, completion in enumerate(completions):
            places.setdefault(self.homes[str(completion.span.adapter)], []).append(place)
        parts = [(engine.score([completions[i] for i in own]), own) for engine, own in places.items()]
        return JointBatch(completions, parts, self.width)
