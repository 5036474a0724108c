"""The default search: one model of every segment played so far chooses the designs of the next.

The first step tries the starting design and others that are spread over the ranges. The simulation goes on from
each step's best design, so no step waits again for the world to leave its first state. A Gaussian process explains
the latest trials, and the next designs are those that are expected to lower its minimum most. The answer is that
minimum. Trials that hit a wall (`walls.py`) are left out of the model, and one that is far too good is repeated
before it is believed. Milder outliers count as noise, so a rare disaster that cannot be placed is ignored.

Each step draws new noise, because reusing it made the error about three times as large on smooth test functions.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from itertools import count
from statistics import fmean
from typing import Any

from dice.design.methods.pilot import slowest_autocorrelation
from dice.design.methods.planner import Planner
from dice.design.methods.search import Search, SearchStep, mean_cost
from dice.design.scoring import eval_rounds
from dice.design.worlds.simulator import Trajectory, failure_of

logger = logging.getLogger(__name__)
# By whether the world has memory: the designs of a step, the first hold, and the factor and power of its growth.
# With memory, a narrow step takes the trajectory further from its first state for the same queries. Short holds
# point the way while the optimum is far, but they miss slow effects, so the last ones have to be long.
_SCHEDULES = {True: (2, 4, 0.2, 0.75), False: (4, 2, 0.4, 0.5)}
_ROUNDS_READ = 300


def surrogate(search: Search) -> Iterator[SearchStep]:
    """Each step holds a few designs from one state, with common noise, and goes on from the best of them."""
    has_memory, fixed, total = bool(search.world.has_memory), search.settings.hold, search.rounds_left
    width, shortest, growth, power = _SCHEDULES[has_memory]
    planner = Planner(search.space, search.start, search.seed, search.ledger, max(2, total // (fixed or 1) // 2))
    shortest = max(1, min(shortest, total // (3 * len(planner.block))))
    states, age, hold, played = search.fresh(), 0, 0, 0
    path = Trajectory(states[0], [], [])
    for step in count():
        points = planner.block
        # A round may cost more than the world expected, as where a team's episodes run long.
        excess = max(1, (total - search.rounds_left) / played) if played else 1
        # Both the hold and the number of steps grow with the budget, so bias and noise fall together.
        wanted = fixed or max(shortest, round(growth * played**power), played // 100)
        if not fixed and 0.5 * wanted <= (left := int(search.rounds_left / excess / len(points))) < 1.5 * wanted:
            wanted = left
        if not search.affords(int(len(points) * wanted * excess)):
            break
        hold, played = wanted, played + len(points) * wanted
        branches = search.run(states, list(points), hold, step, read=True)
        costs = [search.cost(branch) for branch in branches]
        best = planner.learn(costs, width, hold, age + hold / 2 if has_memory else math.inf)
        if not failure_of(branches[best]):
            states, age, kept = [replica.state for replica in branches[best]], age + hold, branches[best][0]
            path = Trajectory(
                kept.state,
                (path.objectives + kept.objectives)[-_ROUNDS_READ:],
                (path.readings + kept.readings)[-_ROUNDS_READ:],
            )
        trials = [
            {"design": search.simulator.constrain(search.space.design(point)), **_measures(search, branch)}
            for point, branch in zip(points, branches, strict=True)
        ]
        yield SearchStep(points[best], planner.answer, mean_cost(costs), hold, trials)
    if has_memory and age > 2:
        _check_memory(search, path, hold)


def _measures(search: Search, replicas: Sequence[Trajectory]) -> dict[str, Any]:
    if failure := failure_of(replicas):
        return {"objective": None, "failure": failure}
    readings = [reading for replica in replicas for reading in search.simulator.settled(replica.readings)]
    names = [name for name in ("reward", "tokens") if all(name in reading for reading in readings)]
    means = {name: fmean(reading[name] for reading in readings) for name in names}
    return {"objective": search.sign * search.cost(replicas), **means}


def _check_memory(search: Search, path: Trajectory, hold: int) -> None:
    memory = slowest_autocorrelation([path])
    settling = math.ceil(2 / max(1 - memory, 1e-3)) if memory else 1
    if settling > hold:
        logger.info(
            "Part of the world's state takes longer to settle than the %d rounds for which designs were held. "
            "If the design acts on that part, raise the budget, or give method=surrogate a longer `hold`.",
            hold,
        )
    if 2 * settling > (scored := eval_rounds(search.world, search.settings)):
        logger.info(
            "The world forgets too slowly for eval_rounds=%d, so the scores depend on its first state.", scored
        )
