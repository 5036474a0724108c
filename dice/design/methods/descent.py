"""Zeroth-order descent in the unit box: where to look, and how far to step."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Literal

import numpy as np

from dice.design.methods.walls import far_from, widest_usual_change
from dice.design.space import Space
from dice.options import Options, Positive
from dice.seeds import derive_seed

_FIRST_GUIDANCE, _GUIDANCE_DECAY = 0.5, 0.9  # 1 − w₀ and ρ of section 5.1
_STEPS_RECALLED, _LEAST_REACH = 100, 0.25


@dataclass(kw_only=True)
class StepSettings(Options):
    """How a descent perturbs and steps."""

    step_size: Positive = 0.15
    """The first step of a descent, as a share of each parameter's range."""
    radius: Positive = 0.2
    """The first perturbation of a descent, as a share of each parameter's range. `surrogate`, `bayes` and the
    `llm-` methods do not read this, `step_size` or `schedule`."""
    schedule: Literal["normalized", "paper"] = "normalized"
    """With `normalized`, a descent scales its steps by the gradient's usual size, and answers with the mean of the
    last half of its points. With `paper`, it takes Gaussian directions and the paper's plain steps, and answers
    with its last point."""
    residual: bool = False
    """Whether `held`, `otl` and `mtl` try only one perturbed design per step, and compare it with the last one."""


class Descent:
    """Minimises. Call `perturb`, then `learn` with the costs of its points."""

    def __init__(self, space: Space, start: np.ndarray, settings: StepSettings, seed: int):
        self.space, self.settings, self.seed = space, settings, seed
        self.point, self.steps = start, 0
        self._as_in_paper = settings.schedule == "paper"
        self._direction = np.zeros_like(start)
        self._tried: list[np.ndarray] = []
        self._last: tuple[np.ndarray, float] | None = None  # a point and its cost, for residual feedback
        self._costs: deque[float] = deque(maxlen=2 * _STEPS_RECALLED)
        self._sizes: deque[tuple[float, float]] = deque(maxlen=_STEPS_RECALLED)  # a change in cost, and |gradient|²
        self._worked: np.ndarray | None = None  # the latest point that met no wall
        self._dead_ends: list[np.ndarray] = []
        self._reach = 1.0  # the share of the radius that walls have left
        self._mean_square = 0.0
        self._sums = [np.zeros_like(start)]  # of the first k iterates

    @property
    def answer(self) -> np.ndarray:
        """The mean of the last half of the iterates; in the paper, the last one."""
        if self._as_in_paper or not self.steps:
            return self.point
        half = self.steps // 2
        return (self._sums[-1] - self._sums[half]) / (self.steps - half)

    @property
    def radius(self) -> float:
        return self._reach * self.settings.radius / (1 + self.steps) ** (0.75 if self._as_in_paper else 0.1)

    def perturb(self, guide: np.ndarray | None = None) -> list[np.ndarray]:
        """θ + δu and θ − δu, or the first alone with residual feedback. `guide` is a surrogate gradient."""
        rng, size = np.random.default_rng(derive_seed(self.seed, "direction", self.steps)), len(self.point)
        normal = rng.normal(size=size)
        direction = (normal if self._as_in_paper else np.sign(normal)) / math.sqrt(size)
        if guide is not None and 0 < (length := np.linalg.norm(guide)) < math.inf:
            share = _FIRST_GUIDANCE * _GUIDANCE_DECAY**self.steps  # eq. 11
            along = rng.normal() if self._as_in_paper else rng.choice([-1, 1])
            direction = math.sqrt(1 - share) * direction + math.sqrt(share) * along * guide / length
        self._direction = direction
        least = self.space.least_offset(self.point)
        offset = np.sign(direction) * np.maximum(self.radius * np.abs(direction), least)
        self._tried = [self.point + offset] + ([] if self.settings.residual else [self.point - offset])
        return self._tried

    def learn(self, costs: Sequence[float]) -> bool:
        """Whether the step met a wall. A point that failed costs infinitely much."""
        points, pair = list(self._tried), list(costs)
        if self.settings.residual:  # eq. 15; the first step only stores its cost
            other = self._last or (points[0], pair[0])
            points, pair = [points[0], other[0]], [pair[0], other[1]]
        change = (pair[0] - pair[1]) / (1 if self.settings.residual else 2)  # eq. 6
        gradient = len(self.point) * (change if math.isfinite(change) else 0) / self.radius * self._direction
        if pair[0] < math.inf:
            self._last = points[0], pair[0]
        return self.step(np.array([points]), np.array([pair]), gradient)

    def step(self, points: np.ndarray, costs: np.ndarray, gradient: np.ndarray) -> bool:
        """Follow the gradient that came from these `[pairs, 2]` trials, or back away if they met a wall."""
        failed = ~np.isfinite(costs)
        self._costs.extend(costs[~failed].tolist())
        usual = widest_usual_change(np.array(self._costs))
        changes = np.ptp(np.where(failed.any(1, keepdims=True), 0, costs), axis=1)
        hit = failed | ((changes > usual)[:, None] & (costs == costs.max(1, keepdims=True)))
        if not hit.all():
            self._worked = np.clip(points[~hit], 0, 1).mean(0)
        if any(change > usual for change, _ in self._sizes):  # a wall that was met too early to be known as one
            self._sizes = deque((size for size in self._sizes if size[0] <= usual), self._sizes.maxlen)
            self._mean_square = fmean([square for _, square in self._sizes] or [0])
        if hit.any():
            self._back_away(self.point if hit.all() else np.clip(points[hit], 0, 1).mean(0))
        else:
            self._sizes.append((changes.max(), gradient @ gradient))
            self._reach = min(1.02 * self._reach, 1)
            self.move(gradient)
        return bool(hit.any())

    def move(self, gradient: np.ndarray) -> None:
        k, rate = self.steps, self.settings.step_size
        if self._as_in_paper:
            rate /= 1 + k
        else:  # dividing by the gradient's usual size frees the step from the objective's scale
            self._mean_square += max(1 / max(len(self._sizes), 1), 0.05) * (gradient @ gradient - self._mean_square)
            rate *= math.sqrt(len(gradient) / self._mean_square) / (1 + k / 10) if self._mean_square else 0
        self._go_to(self.point - rate * gradient)

    def _back_away(self, hit: np.ndarray) -> None:
        """A step of the usual length, since a wall's height says nothing of how far to go."""
        if self._worked is None:  # begin again elsewhere
            self._dead_ends.append(self.point)
            rng = np.random.default_rng(derive_seed(self.seed, "restart", len(self._dead_ends)))
            [self.point] = far_from(np.array(self._dead_ends), rng.random((20, len(hit))), 1)
            return
        away, length = self._worked - hit, self.settings.step_size * math.sqrt(len(hit)) / (1 + self.steps / 10)
        self._reach = max(0.85 * self._reach, _LEAST_REACH)  # so that an optimum beside the wall can be neared
        self._go_to(self.point + away * min(length / (np.linalg.norm(away) or 1), 1))

    def _go_to(self, point: np.ndarray) -> None:
        self.point = np.clip(point, 0, 1)
        self._sums.append(self._sums[-1] + self.point)
        self.steps += 1
