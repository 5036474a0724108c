"""Costs so far from the rest that they would hide all other differences, and where such costs are to be expected.

A failed trial has an infinite cost. A *wall* is a region in which designs fail or carry a large penalty.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from dice.design.methods.gaussian_process import GaussianProcess, Trials

_FAR, _VERY_FAR = 10, 30  # in spreads of the lower costs


def is_walled(costs: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Which trials failed, or cost far more than the better ones differ among themselves."""
    ranked = np.sort(costs[np.isfinite(costs)])
    if len(ranked) < 4:
        return ~np.isfinite(costs)
    spreads, middle = ranked - ranked[0], max(2, (len(ranked) - 1) // 2)
    # The median marks the usual costs, unless most trials hit the wall. Then a wide gap lies below it.
    gaps = np.flatnonzero(np.diff(ranked)[:middle] > _VERY_FAR * spreads[:middle])
    for last in (*gaps[gaps >= 2], middle):
        usual, beyond = costs <= ranked[last], costs > ranked[last] + _FAR * spreads[last]
        # Common noise can lift a block above a few others, and the spread within one block leaves that noise out.
        splits_a_block = np.isin(blocks[beyond & np.isfinite(costs)], blocks[usual]).any()
        enough = min(3, len(set(blocks))) if splits_a_block else 4
        if spreads[last] and len(set(blocks[usual])) >= enough and (splits_a_block or last == middle):
            return beyond
    return ~np.isfinite(costs)


def widest_usual_change(costs: np.ndarray) -> float:
    """Two costs that differ by more lie on either side of a wall, or one of them is an outlier."""
    ranked = np.sort(costs)
    spread = ranked[(len(ranked) - 1) // 2] - ranked[len(ranked) // 10] if len(ranked) > 5 else 0
    caution = 10 if len(ranked) < 20 else 1  # a few costs may lie close by chance
    return caution * _VERY_FAR * spread or math.inf


def flukes(trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """Which costs are far too good, unless two repeats or three neighbours agree; and which await a repeat."""
    unproven, untested = np.zeros((2, len(trials.costs)), dtype=bool)
    finite = trials.costs[np.isfinite(trials.costs)]
    low, high = np.quantile(finite, [0.25, 0.75]) if len(finite) > 7 else (0, 0)
    is_lucky = (trials.costs < low - _FAR * (high - low)) & (high > low)
    for i in np.flatnonzero(is_lucky):
        distances = np.linalg.norm(trials.points - trials.points[i], axis=1)
        distances[trials.blocks == trials.blocks[i]] = np.inf
        repeats, neighbours = is_lucky[distances == 0], is_lucky[distances.argsort()[:3]]
        unproven[i] = not (repeats.all() and (len(repeats) > 1 or neighbours.all()))
        untested[i] = unproven[i] and repeats.all()
    return unproven, untested


class Walls:
    """Where the walls stand, by a Gaussian process on whether each trial hit one. A chance failure is its noise.

    Args:
        points: `[trials, parameters]`, of which at least one did not hit a wall.
        hit: `[trials]`.
        is_category: `[parameters]`.
        logs: Those of an earlier fit. None fits them.
    """

    def __init__(self, points: np.ndarray, hit: np.ndarray, is_category: np.ndarray, logs: np.ndarray | None):
        self._points, self._hit, ones = points, hit, np.ones(len(hit))
        trials = Trials(points, hit.astype(float), np.arange(len(hit)), ones, ones * math.inf)
        self.model = GaussianProcess(trials, is_category, logs)
        self._least = max(self._risk(points[~hit]).min(), 0)  # what chance failures add everywhere

    def may_try(self, points: np.ndarray) -> np.ndarray:
        risk, is_near_a_hit = self._risk(points), self._hit[self._distances(points).argmin(1)]
        return risk <= np.where(is_near_a_hit, 0.3, (1 + self._least) / 2)

    def may_answer(self, points: np.ndarray) -> np.ndarray:
        """Close to a wall, only a design that was seen to work is safe."""
        risk, distances = self._risk(points), self._distances(points)
        to_good, to_hit = distances[:, ~self._hit].min(1), distances[:, self._hit].min(1)
        is_clear = (risk < self._least + 0.2) & (to_good < to_hit)
        return is_clear | ((to_good == 0) & (risk <= (1 + self._least) / 2))

    def most_doubtful(self) -> np.ndarray:
        """The hit that is likeliest to have been chance."""
        hits = self._points[self._hit]
        return hits[self._risk(hits).argmin()]

    def _risk(self, points: np.ndarray) -> np.ndarray:
        return self.model.centre + self.model.scale * self.model.mean(points)

    def _distances(self, points: np.ndarray) -> np.ndarray:
        return self.model.distance(points, self._points)


def far_from(tried: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """While nothing has worked: `count` candidates, each as far as it can be from all points before it."""
    for _ in range(count):
        tried = np.vstack([tried, candidates[cdist(candidates, tried).min(1).argmax()]])
    return tried[-count:]
