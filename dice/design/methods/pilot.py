"""How long to hold a perturbation, from how slowly the world forgets.

A short run measures a, the largest correlation of a number in the state with its next value. The hold is
4 / (1 − a), unless that would leave the search too few steps.
"""

import logging
import math
from collections.abc import Sequence

import numpy as np

from dice.design.methods.search import Search
from dice.design.scoring import eval_rounds
from dice.design.worlds.simulator import Trajectory, failure_of
from dice.design.worlds.world import State

logger = logging.getLogger(__name__)
_BUDGET_SHARE, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.03, 8, 300
_FEWEST_STEPS = 60  # a hold that leaves fewer costs more in noise than it saves in bias
_MOST_TRIES = 8  # of a pilot, if the starting design fails
_SHORT_SIGHTED = "The search may miss slower effects."


def pilot(search: Search, states: list[State]) -> tuple[int, list[State]]:
    """The hold, and the states after a short run at the starting design, which so serves as a warm-up too."""
    rounds = min(int(_BUDGET_SHARE * search.rounds_left), _MOST_ROUNDS)
    sides = 1 if search.settings.residual else 2
    longest = (search.rounds_left - rounds) // (sides * _FEWEST_STEPS)
    if not search.world.has_memory:
        return 1, states
    if rounds < _FEWEST_ROUNDS or longest < 2:
        logger.info("The budget is too small for a pilot, so each design is held for one round. %s", _SHORT_SIGHTED)
        return 1, states
    before = search.ledger.queries
    for point in [search.start, *search.space.spread(_MOST_TRIES, search.seed)[1:]]:
        [replicas] = search.run(states, [point], rounds, step=-1, read=True)
        search.pilot_queries = search.ledger.queries - before
        if not failure_of(replicas):
            break
    else:
        logger.warning("Every pilot run failed, so each design is held for one round. %s", _SHORT_SIGHTED)
        return 1, states
    memory = slowest_autocorrelation(replicas)
    hold = math.ceil(4 / max(1 - memory, 1e-9)) if memory else 1
    if hold > longest:
        logger.info(
            "The pilot asks for a longer hold than the %d rounds that the budget allows. %s",
            longest,
            _SHORT_SIGHTED,
        )
    if hold > (scored := eval_rounds(search.world, search.settings)):
        logger.info(
            "The world forgets too slowly for eval_rounds=%d, so the scores depend on its first state.", scored
        )
    return min(hold, longest), [replica.state for replica in replicas]


def slowest_autocorrelation(replicas: Sequence[Trajectory]) -> float:
    """The largest lag-one slope among the state's numbers and the objective; 0 if noise could explain it."""
    rounds = [reading for replica in replicas for reading in replica.readings]
    names = [name for name in rounds[0] if all(name in reading for reading in rounds)]
    series = np.array(
        [
            [[value, *map(reading.get, names)] for value, reading in zip(r.objectives, r.readings, strict=True)]
            for r in replicas
        ]
    )
    before, after = (part.reshape(-1, series.shape[2]) for part in (series[:, :-1], series[:, 1:]))
    moves = np.ptp(before, axis=0) > 0
    before, after = before[:, moves] - before[:, moves].mean(0), after[:, moves]
    slowest = float(((before * after).sum(0) / (before**2).sum(0)).max(initial=0))
    return slowest if slowest > 2.5 / math.sqrt(len(before)) else 0.0
