"""Projected descent over rising resolutions: Algorithms 1 and 2 of the thesis, and that of its appendix 3.D."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dice.errors import UserError
from dice.options import Count, Positive, takes_settings
from dice.simulation.gradients import Gradients, GradientSettings, Objective

logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class DescentSettings(GradientSettings):
    step_size: Positive = 1.0
    """Step t moves by `step_size` / t times the gradient. For the error to fall as 1/t, it must be above 1/μ, where
    μ is the objective's least curvature."""
    max_steps: Count | None = None
    """The most steps. Give this, `budget`, or both."""
    budget: Positive | None = None
    """No step is taken that would pass this cost. One simulation or backward pass costs its resolution."""


class Iterate(NamedTuple):
    point: np.ndarray
    cost: int  # of all simulations so far


@takes_settings(DescentSettings)
def descend(
    objective: Objective,
    start: ArrayLike,
    project: Callable[[np.ndarray], np.ndarray] = np.asarray,
    **settings: Any,
) -> list[Iterate]:
    """Minimise the limit of a simulation as its resolution grows.

    Different columns of `points` must meet different noise, and a perturbed point may lie outside the feasible set.
    For `multilevel`, one seed must give the same underlying path at a resolution and at its half. A pathwise
    gradient cannot see a jump, such as an `if` on the point.

    Args:
        objective: `objective(points, resolution, seed)` turns points `[2, n, d]` into costs `[2, n]`. The two
            points of a column must meet the same noise. For a pathwise gradient, it turns a torch tensor
            `[1, n, d]` into one of `[1, n]`, in which each cost depends on its own point alone.
        start: The first point, `[d]`.
        project: Maps a point back to the feasible set.

    Returns:
        The path. Item t has the `point` after t steps, and the `cost` so far.
    """
    given = DescentSettings(**settings)
    if given.max_steps is None and given.budget is None:
        raise UserError("Give `max_steps` or `budget`, so that the descent ends.")
    point = np.asarray(start, dtype=float)
    if point.ndim != 1 or not point.size or not np.isfinite(point).all():
        raise UserError(f"The start must be a list of finite numbers, not {repr(start)[:80]}.")

    gradients, path = Gradients(objective, given), [Iterate(point, 0)]
    cost, has_slope = sum(level.cost for level in gradients.pilot_levels), False
    while len(path) - 1 != given.max_steps:
        step = len(path)
        cost += sum(level.cost for level in gradients.levels(step))
        if given.budget is not None and cost > given.budget:
            if step == 1:
                raise UserError(f"The first step costs {cost}, which is more than the budget.")
            break
        if step == 1:
            gradients.run_pilot(point)
        gradient = gradients.estimate(point, step)[0]
        has_slope |= bool(gradient.any())
        point = project(point - given.step_size / step * gradient)
        path.append(Iterate(point, cost))
    if given.gradient == "pathwise" and not has_slope:
        logger.warning("Every pathwise gradient was 0. If the costs move in jumps, use gradient='difference'.")
    return path


def project_to_simplex(point: np.ndarray) -> np.ndarray:
    """Find the nearest point whose entries are at least 0 and add up to at most 1.

    Args:
        point: Any point, `[d]`.
    """
    ranked = np.sort(point)[::-1]
    shift = ((ranked.cumsum() - 1) / np.arange(1, len(ranked) + 1)).max()
    return np.maximum(point - max(shift, 0), 0)
