"""What every method works with: one start, its share of the budget, and a way to try points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from dice.design.failures import Failures
from dice.design.methods.descent import Descent
from dice.design.settings import SearchSettings
from dice.design.space import Space
from dice.design.worlds.acting import ActionChooser
from dice.design.worlds.simulator import Branch, Simulator, Trajectory, failure_of
from dice.design.worlds.world import State
from dice.seeds import derive_seed


class SearchStep(NamedTuple):
    """What a method yields. Points are in the unit box."""

    point: np.ndarray  # where the search now is
    answer: np.ndarray  # what it would return now
    cost: float  # the mean of what this step saw; lower is better, and infinite if all of it failed
    rounds: int  # that each of its branches ran
    trials: Sequence[dict[str, Any]] = ()  # each design that it tried, with what was measured


@dataclass
class Search:
    simulator: Simulator
    space: Space
    settings: SearchSettings
    start: np.ndarray
    seed: int
    budget: int
    proposer: ActionChooser | None  # the model of the LLM baselines
    failures: Failures = field(default_factory=Failures)

    def __post_init__(self) -> None:
        self.world, self.ledger = self.simulator.world, self.simulator.ledger
        self.sign = -1 if self.world.maximize else 1  # turns the objective into a cost
        self.round_queries = self.settings.replicas * self.world.queries_per_round
        self.pilot_queries = 0
        self.wanted = 0  # by the last call of `affords`, all that went before it included
        self.states: Sequence[State] = ()  # from which the last step set out
        self.best_tried, self._least_cost = self.start, math.inf
        self._spent_before = self.ledger.queries

    @property
    def rounds_left(self) -> int:
        return (self.budget - self.ledger.queries + self._spent_before) // self.round_queries

    def affords(self, rounds: int, queries: int = 0) -> bool:
        """So many rounds of every replica, and so many queries besides."""
        self.wanted = self.ledger.queries - self._spent_before + rounds * self.round_queries + queries
        return self.wanted <= self.budget

    def horizon(self, usual: int) -> int:
        return self.settings.horizon or (usual if self.world.has_memory else 1)

    @property
    def trial_rounds(self) -> int:
        return self.settings.horizon or 30

    def trial(self, point: np.ndarray, step: int) -> float:
        """The cost of one design on a trajectory of its own, which common noise makes the same for all."""
        place = 0 if self.settings.common_noise else step
        return self.cost(self.run(self.fresh(place), [point], self.trial_rounds, place)[0])

    def descent(self) -> Descent:
        return Descent(self.space, self.start, self.settings, self.seed)

    def fresh(self, step: int = 0) -> list[State]:
        """A new chain for each replica."""
        return [self.simulator.start(derive_seed(self.seed, step, i)) for i in range(self.settings.replicas)]

    def run(
        self, states: Sequence[State], points: Sequence[np.ndarray], rounds: int, step: int, read: bool = False
    ) -> list[list[Trajectory]]:
        """Every point from every state, in one batch, as [points][states]."""
        branches = [
            Branch(state, design, derive_seed(self.seed, step, replica, 0 if self.settings.common_noise else side))
            for side, design in enumerate(map(self.space.design, points))
            for replica, state in enumerate(states)
        ]
        played = iter(self.simulator.run(branches, rounds, read))
        trials, self.states = [[next(played) for _ in states] for _ in points], states
        self.note(points, trials)
        return trials

    def note(self, points: Sequence[np.ndarray], trials: Sequence[Sequence[Trajectory]]) -> None:
        self.failures.note([failure_of(replicas) for replicas in trials])
        for point, cost in zip(points, map(self.cost, trials), strict=True):
            if cost < self._least_cost:
                self.best_tried, self._least_cost = point, cost

    def cost(self, replicas: Sequence[Trajectory]) -> float:
        """A design that failed in any replica costs infinitely much."""
        return math.inf if failure_of(replicas) else self.sign * fmean(map(self.simulator.value, replicas))

    def last_cost(self, replicas: Sequence[Trajectory]) -> float:
        return math.inf if failure_of(replicas) else self.sign * fmean(each.objectives[-1] for each in replicas)


def mean_cost(costs: Sequence[float]) -> float:
    """Of the trials that did not fail."""
    return fmean([cost for cost in costs if cost < math.inf] or [math.inf])
