"""Gradients from a simulation whose resolution rises with the step (chapter 3 of the thesis)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dice.errors import UserError
from dice.options import Count, Natural, Options, Positive
from dice.seeds import derive_seed

# (points [2, n, d], resolution, seed) -> costs [2, n]. The two points of a column share their noise.
# For a pathwise gradient the points are a tensor [1, n, d], and so the costs are [1, n].
Objective = Callable[[Any, int, int], ArrayLike]


@dataclass(kw_only=True)
class GradientSettings(Options):
    method: Literal["rising", "multilevel"] = "rising"
    """With `rising`, the resolution at step t is t times the first. `multilevel` doubles it whenever t passes a
    power of two, and adds up corrections between the levels."""
    gradient: Literal["difference", "pathwise"] = "difference"
    """`difference` compares two nearby points. `pathwise` differentiates a simulation that is written in torch
    and continuous in the point, and its noise does not grow with the dimension as that of a difference does."""
    resolution: Count = 1
    """The resolution of the first step."""
    samples: Count = 1
    """The number of samples in the first step."""
    smooth: bool = True
    """Whether the samples stay constant. Otherwise they grow with the step, for outputs that jump or noise that
    cannot be shared."""
    radius: Positive = 0.1
    """The finite difference at step t spans `radius` / √t."""
    pilot_samples: Count = 32
    """For `multilevel`, the samples on each of the first two levels, from which all levels' shares are set."""
    seed: Natural = 0
    """The seed of the directions and of the simulation's noise."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gradient == "pathwise" and self.radius != GradientSettings.radius:
            raise UserError("A pathwise gradient has no use for 'radius'. Leave it out.")


class Level(NamedTuple):
    resolution: int
    samples: int
    is_correction: bool = False  # the same samples at half the resolution are subtracted

    @property
    def cost(self) -> int:
        return 2 * self.samples * (self.resolution + self.is_correction * self.resolution // 2)


class Gradients:
    """Steps count from 1. One simulation costs its resolution, and so does a backward pass."""

    def __init__(self, objective: Objective, settings: GradientSettings):
        self.objective, self.settings = objective, settings
        self.correction_variance = 0.5  # of the first correction, relative to the coarsest level's

    @property
    def pilot_levels(self) -> list[Level]:
        if self.settings.method == "rising":
            return []
        return [Level(self.settings.resolution << k, self.settings.pilot_samples, k > 0) for k in range(2)]

    def run_pilot(self, point: np.ndarray) -> None:
        squares = [np.mean(self.sample(point, level, step=0)[0] ** 2) for level in self.pilot_levels]
        if squares and squares[0] > 0:
            self.correction_variance = float(squares[1] / squares[0])

    def levels(self, step: int) -> list[Level]:
        settings = self.settings
        samples = settings.samples * (1 if settings.smooth else step)
        if settings.method == "rising":
            return [Level(settings.resolution * step, samples)]
        # The least cost at which all levels together have the variance of `samples` plain ones.
        ladder = [Level(settings.resolution << k, 1, k > 0) for k in range((step - 1).bit_length() + 1)]
        variances = [self.correction_variance / 2 ** (k - 1) if k else 1.0 for k in range(len(ladder))]
        pairs = list(zip(ladder, variances, strict=True))
        scale = samples * sum(math.sqrt(variance * level.cost) for level, variance in pairs)
        return [level._replace(samples=max(1, round(scale * math.sqrt(v / level.cost)))) for level, v in pairs]

    def estimate(self, point: np.ndarray, step: int) -> tuple[np.ndarray, float]:
        """The gradient at `point`, and the cost there."""
        gradients, values = zip(*(self.sample(point, level, step) for level in self.levels(step)), strict=True)
        return np.sum([each.mean(0) for each in gradients], axis=0), float(sum(each.mean() for each in values))

    def sample(self, point: np.ndarray, level: Level, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Gradients as [samples, d], and the costs at `point`."""
        place = self.settings.seed, step, level.resolution
        points, noise = np.tile(point, (1, level.samples, 1)), derive_seed(*place, "noise")
        if self.settings.gradient == "pathwise":
            estimator = partial(self._pathwise, points, noise)
        else:
            directions = np.random.default_rng(derive_seed(*place)).normal(size=points.shape[1:])
            directions *= math.sqrt(len(point)) / np.linalg.norm(directions, axis=1, keepdims=True)
            radius = self.settings.radius / math.sqrt(max(step, 1))
            estimator = partial(self._difference, points[0], directions, radius, noise)
        gradients, costs = estimator(level.resolution)
        if level.is_correction:
            coarse_gradients, coarse_costs = estimator(level.resolution // 2)
            return gradients - coarse_gradients, costs - coarse_costs
        return gradients, costs

    def _difference(
        self, points: np.ndarray, directions: np.ndarray, radius: float, seed: int, resolution: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Eq. 3.5."""
        pairs = np.stack([points, points + radius * directions])
        costs = _checked(self.objective(pairs, resolution, seed), pairs, resolution)
        return (costs[1] - costs[0])[:, None] * directions / radius, costs[0]

    def _pathwise(self, points: np.ndarray, seed: int, resolution: int) -> tuple[np.ndarray, np.ndarray]:
        from dice.simulation.pathwise import differentiate  # late, because it imports torch

        costs, gradients = differentiate(self.objective, points, resolution, seed)
        _checked(costs, points, resolution)
        if not np.isfinite(gradients).all():
            raise UserError(f"The gradient is not finite at {points[0, 0].tolist()}, resolution {resolution}.")
        return gradients[0], costs[0]


def _checked(returned: ArrayLike, points: np.ndarray, resolution: int) -> np.ndarray:
    costs = np.asarray(returned, dtype=float)
    if costs.shape != points.shape[:2]:
        raise UserError(f"The objective must return an array of shape {points.shape[:2]}, not {costs.shape}.")
    if not np.isfinite(costs).all():
        where = points[~np.isfinite(costs)][0].tolist()
        raise UserError(f"The objective is not finite at {where}, resolution {resolution}.")
    return costs
