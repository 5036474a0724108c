"""Two averages of the adapters over time: the reference that follows each agent, and the team that is saved."""

from typing import Any

import torch
from torch import Tensor
from transformers import TrainerState

from dice.engine.group import EngineGroup
from dice.trainers.components.auto_defaults import AutoDefaults
from dice.trainers.components.batch import Batch
from dice.trainers.components.part import Part
from dice.trainers.components.snapshot import Snapshot, copy_of


class FollowingReference(Part):
    """A moving average of each agent's adapter, which takes the place of its start in the KL.

    It is made when it first moves, so a run in which it rests pays nothing.
    """

    def __init__(self, adapters: EngineGroup, defaults: AutoDefaults, start: Snapshot):
        self.adapters, self._defaults = adapters, defaults
        self._fast = adapters.weights()
        self._start = start
        self._slow: dict[str, Tensor] = {}
        self._has_moved = False

    @torch.no_grad()
    def after_judging(self, batch: Batch) -> dict[str, Any]:
        if rate := self._defaults.value("reference_rate"):
            if not self._has_moved:
                self._put(self._start)
            for key, weight in self._slow.items():
                weight.lerp_(self._fast[key], rate)
        return {}

    def state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        return {"reference": copy_of(self._slow) if self._has_moved else {}}, {}

    def load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        self._put(tensors.get("reference", {}))

    @torch.no_grad()
    def _put(self, snapshot: Snapshot) -> None:
        """An empty one is a reference that has not moved."""
        self._has_moved = bool(snapshot)
        if snapshot and not self._slow:
            self._slow = dict(zip(self._fast, self.adapters.add_references(), strict=True))
        for key, weight in self._slow.items():
            weight.copy_((snapshot or self._start)[key])


class TailAverage(Part):
    """The mean of the adapters over the last steps. Where agents circle an equilibrium, it lies nearer to it."""

    def __init__(self, adapters: EngineGroup, defaults: AutoDefaults, state: TrainerState):
        self.weights, self._defaults, self._progress = adapters.weights(), defaults, state
        self.count = 0
        self.mean: Snapshot = {}

    def after_judging(self, batch: Batch) -> dict[str, Any]:
        if self._progress.global_step > (1 - self._defaults.value("average_share")) * self._progress.max_steps:
            self.count += 1
            latest = copy_of(self.weights)
            self.mean = {key: self.mean.get(key, w).lerp(w, 1 / self.count) for key, w in latest.items()}
        else:  # a run that is given more steps averages its new tail
            self.count, self.mean = 0, {}
        return {}

    @torch.no_grad()
    def finish(self) -> None:
        for key, mean in self.mean.items():
            self.weights[key].copy_(mean)

    def state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        return {"average": self.mean}, {"averaged": self.count}

    def load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        self.mean, self.count = tensors.get("average", {}), record.get("averaged", 0)
