"""Rising-resolution and multilevel descent on a world, with the episode's length as the resolution."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from dice.design.methods.search import Search, SearchStep, mean_cost
from dice.design.worlds.simulator import Branch
from dice.errors import UserError
from dice.seeds import derive_seed
from dice.simulation.gradients import Gradients, GradientSettings

_PILOT_SAMPLES = 4


def over_resolutions(search: Search) -> Iterator[SearchStep]:
    settings, simulator, descent = search.settings, search.simulator, search.descent()
    if any(parameter.integer for parameter in search.space.numbers.values()):
        raise UserError(
            f"The method {settings.method} takes ever smaller differences, so it cannot tune an integer."
        )

    tried: list[tuple[np.ndarray, np.ndarray]] = []  # this step's points and costs, a pair at a time

    def episodes(points: np.ndarray, rounds: int, seed: int) -> np.ndarray:
        branches = [
            Branch(
                simulator.start(derive_seed(seed, sample)),
                search.space.design(points[side, sample]),
                derive_seed(seed, sample, 0 if settings.common_noise else side),
            )
            for side, sample in np.ndindex(points.shape[:2])
        ]
        trials = [[trajectory] for trajectory in simulator.run(branches, rounds)]
        search.note(list(points.reshape(len(trials), -1)), trials)
        costs = np.reshape([search.cost(trial) for trial in trials], points.shape[:2])
        tried.extend(zip(points.swapaxes(0, 1), costs.T, strict=True))
        return np.where(np.isfinite(costs).all(0), costs, 0)  # the descent takes no gradient from such a step

    gradients = Gradients(
        episodes,
        GradientSettings(
            method="rising" if settings.method == "rising" else "multilevel",
            resolution=search.horizon(4),
            samples=settings.replicas,
            smooth=settings.common_noise,
            radius=settings.radius,
            pilot_samples=_PILOT_SAMPLES,
            seed=search.seed,
        ),
    )
    for step in count(1):
        levels = [*(gradients.pilot_levels if step == 1 else []), *gradients.levels(step)]
        if not search.affords(0, sum(level.cost for level in levels) * search.world.queries_per_round):
            return
        if step == 1:
            before = search.ledger.queries
            gradients.run_pilot(descent.point)
            search.pilot_queries = search.ledger.queries - before
        tried.clear()
        gradient, cost = gradients.estimate(descent.point, step)
        points, costs = map(np.array, zip(*tried, strict=True))
        descent.step(points, costs, gradient)
        cost = cost if costs.max() < math.inf else mean_cost(costs[:, 0].tolist())
        yield SearchStep(descent.point, descent.answer, cost, levels[-1].resolution)
