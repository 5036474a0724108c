"""Which designs to try together next, by the knowledge gradient of a Gaussian process."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from dice.design.ledger import Ledger
from dice.design.methods.gaussian_process import GaussianProcess, Trials
from dice.design.methods.walls import Walls, far_from, flukes, is_walled
from dice.design.space import Space
from dice.seeds import derive_seed

_MOST_TRIALS = 240  # the latest, since the model's work grows with their cube
_FEW_TRIALS = 60  # so few that a fit costs next to nothing
_NEAR, _FAR, _CONTENDERS = 106, 53, 50  # candidates around the answer and anywhere; those that might replace it
_SURPRISES = np.linspace(-2.5, 2.5, 16)  # a trial's possible outcomes, in standard deviations


class Planner:
    """Minimises. Try the points of `block` with common noise, then `learn` their costs, infinite where they failed.

    Args:
        space: The parameters.
        start: The first point.
        seed: For the first block and the candidates.
        ledger: Keeps each plan, so that a resumed run follows it even where the arithmetic rounds otherwise.
        widest: The most points that the first block may have.
    """

    def __init__(self, space: Space, start: np.ndarray, seed: int, ledger: Ledger, widest: int = 1000):
        self.space, self.seed, self.ledger = space, seed, ledger
        choices = max(len(getattr(entry, "choices", ())) for entry in space.free.values())
        width = min(max(len(start) + 3, choices + 1), widest)  # enough to try every choice
        points = space.snap(np.array([start, *space.spread(width, seed)[1:]]))
        self.block = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        self.answer = self.block[0]
        self._rows: list[tuple[np.ndarray, float, int, int, float]] = []
        self._steps = self._fitted_rows = 0
        self._logs: np.ndarray | None = None
        self._wall_logs: np.ndarray | None = None

    def learn(self, costs: Sequence[float], width: int, rounds: int = 1, age: float = math.inf) -> int:
        """Plan a block of `width` points, and return the place of the best point in the one just tried."""
        self._rows += [
            (point, cost, self._steps, rounds, age) for point, cost in zip(self.block, costs, strict=True)
        ]
        if refits := len(self._rows) >= 1.2 * self._fitted_rows:
            self._fitted_rows = len(self._rows)
        # The answer and the fit stand for the earlier steps, on which the plan depends too.
        past = [self.answer.tolist(), None if self._logs is None else self._logs.tolist()]
        inputs = [
            self.seed,
            self._steps,
            self.space.record(),
            past,
            self.block.tolist(),
            list(costs),
            width,
            rounds,
        ]
        best, *plan = self.ledger.recall("plan", inputs, partial(self._plan, width, refits))
        self.answer, self.block = map(np.array, plan[:2])
        self._logs, self._wall_logs = (np.array(logs) if logs else None for logs in [*plan[2:], None][:2])
        self._steps += 1
        return best

    def _plan(self, width: int, refits: bool) -> list[object]:
        rng, is_category = (
            np.random.default_rng(derive_seed(self.seed, "plan", self._steps)),
            self.space.is_category,
        )
        trials = Trials(*map(np.array, zip(*self._rows[-_MOST_TRIALS:], strict=True)))
        if not np.isfinite(trials.costs).any():
            anywhere = self.space.snap(rng.random((_FAR, len(self.answer))))
            return [0, self.answer.tolist(), far_from(trials.points, anywhere, width).tolist(), None]
        # One cost that is far from the rest would set the model's scale, so the model sees none of them.
        unproven, untested = flukes(trials)
        hit = np.zeros_like(unproven)
        hit[~unproven] = is_walled(trials.costs[~unproven], trials.blocks[~unproven])
        is_usual = ~(hit | unproven)
        # A fit that was made with other trials left out may be on another scale.
        refits |= bool((~is_usual).any()) and is_usual.sum() < _FEW_TRIALS
        usual = Trials(*(column[is_usual] for column in trials))
        model = GaussianProcess(usual, is_category, None if refits else self._logs, self._logs)
        walls = Walls(trials.points, hit, is_category, None if refits else self._wall_logs) if hit.any() else None
        answer = self._lowest(model, walls, rng)
        block = self._most_telling(model, walls, answer, width, rng)
        if untested.any():
            block[-1] = trials.points[untested][trials.costs[untested].argmin()]
        elif walls and self._steps > 3 and self._steps.bit_count() == 1:  # ever more seldom
            block[-1] = walls.most_doubtful()
        means = np.where(hit[-len(self.block) :], np.inf, model.mean(self.block[-len(hit) :]))
        best = len(self.block) - len(means) + int(means.argmin())
        return [best, answer.tolist(), block.tolist(), model.logs.tolist(), walls and walls.model.logs.tolist()]

    def _lowest(self, model: GaussianProcess, walls: Walls | None, rng: np.random.Generator) -> np.ndarray:
        """Where the model's mean is lowest. The rounding lets the last answer stand if all is flat."""

        def best_of(points: np.ndarray) -> np.ndarray:
            if walls and (is_safe := walls.may_answer(points)).any():
                points = points[is_safe]
            return points[model.mean(points).round(6).argmin()]

        tried = model.trials.points
        best = best_of(tried if walls else np.vstack([self.answer, tried]))
        for radius in (0.15, 0.05, 0.015, 0.005):
            # Beyond the designs that worked may stand the wall, so the answer stays between them.
            others = (
                self._between(best, tried, radius, rng) if walls else self._near(best, np.full(40, radius), rng)
            )
            best = best_of(np.vstack([best, others]))
        return best

    def _between(self, point: np.ndarray, tried: np.ndarray, radius: float, rng: np.random.Generator) -> np.ndarray:
        shares = np.minimum(4 * radius * rng.random((len(tried), 1)), 1)
        is_alike = (tried == point)[:, self.space.is_category].all(1)
        return self.space.snap((point + shares * (tried - point))[is_alike])

    def _near(self, point: np.ndarray, radii: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape = (len(radii), len(point))
        moves = rng.random(shape) < max(0.6, 1 / len(point))  # the rest keep their value, which may be a bound
        points = point + moves * radii[:, None] * rng.normal(size=shape)
        jumps = self.space.is_category & (rng.random(shape) < 0.3)
        return self.space.snap(np.where(jumps, rng.random(shape), points))

    def _most_telling(
        self, model: GaussianProcess, walls: Walls | None, answer: np.ndarray, width: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The block after which the lowest mean is expected to be lowest, chosen one point at a time."""
        near = self._near(answer, np.geomspace(0.03, 0.4, _NEAR), rng)
        far = self.space.snap(rng.uniform(-0.05, 1.05, (_FAR, len(answer))))
        others = np.vstack([near, far])
        points = np.unique(np.vstack([answer, others[walls.may_try(others)] if walls else others]), axis=0)
        means, unknown = model.mean(points), model.covariance(points)
        first = int(np.abs(points - answer).sum(1).argmin())
        doubt = np.sqrt(np.maximum(unknown.diagonal() + unknown[first, first] - 2 * unknown[first], 1e-12))
        contenders = np.argsort((means - means[first]) / doubt)[:_CONTENDERS]
        seen = unknown + model.noise(points)

        def best_beside(chosen: list[int]) -> int:
            root = np.linalg.cholesky(seen[np.ix_(chosen, chosen)])
            explained = np.linalg.solve(root, seen[chosen])  # [chosen, points]
            moved = np.linalg.solve(root, unknown[np.ix_(np.array(chosen), contenders)])  # [chosen, contenders]
            spread = np.sqrt(np.maximum(seen.diagonal() - (explained**2).sum(0), 1e-9))
            shifts = _SURPRISES[:, None, None] * (unknown[contenders] - moved.T @ explained) / spread
            draws = rng.normal(size=(len(_SURPRISES) // 2, len(chosen)))
            futures = (means[contenders] + np.vstack([draws, -draws]) @ moved)[:, :, None]  # [draws, contenders, 1]
            lowest = np.exp(-(_SURPRISES**2) / 2) @ ((futures + shifts).min(1) + (futures - shifts).min(1))
            lowest[chosen] = np.inf
            return int(lowest.argmin())

        chosen = [first]
        while len(chosen) < min(width, len(points)):
            chosen.append(best_beside(chosen))
        if len(chosen) > 1:  # two points on either side of the answer often tell more than the answer itself
            chosen[0] = best_beside(chosen[1:])
        return points[chosen]
