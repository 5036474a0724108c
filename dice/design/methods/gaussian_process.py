"""A Gaussian process for costs that were measured in blocks, each block with noise of its own in common."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

# The mean and spread of each log-normal prior. Variances are in units of the costs' own.
_LENGTH = (np.log(0.45), 0.7)  # for one parameter; it grows with the root of their number
_VARIANCES = {
    "signal": (0.5, 1.5),
    "transient": (-1.0, 3.0),
    "offset": (-1.0, 3.0),
    "smooth": (-3.0, 2.0),
    "rough": (-3.0, 2.5),
    "white": (-3.5, 2.5),
}
_SETTLING = (np.log(10), 0.7)  # in rounds
_LEVEL, _JITTER = 100.0, 1e-6  # the variance of the unknown mean, and what keeps the matrix invertible


class Trials(NamedTuple):
    points: np.ndarray  # [trials, parameters], in the unit box
    costs: np.ndarray  # [trials], as are the rest
    blocks: np.ndarray
    rounds: np.ndarray  # that each was held for
    ages: np.ndarray  # of the trajectory when its scoring began; infinite in a world without memory


class GaussianProcess:
    """cost = long-run cost + a transient that fades with age + the block's noise + white noise.

    A block's noise is an offset, a smooth function of the design and a rough one. So designs of one block are
    compared more sharply than designs of two, and all the more the nearer they are.

    Args:
        trials: All that has been measured.
        is_category: `[parameters]`. Any two values of a category are equally far apart.
        logs: The logarithms of the lengths, the variances and the settling time. None fits them.
        guess: Where that fit begins.
    """

    def __init__(
        self, trials: Trials, is_category: np.ndarray, logs: np.ndarray | None, guess: np.ndarray | None = None
    ):
        self.trials, self._is_category = trials, is_category
        self._same_block = np.equal.outer(trials.blocks, trials.blocks)
        within = trials.costs - self._same_block @ trials.costs / self._same_block.sum(1)
        scale = max(within.std(), trials.costs.std() / 200)  # designs may differ by no more than rounding
        has_pairs = self._same_block.sum() > len(within)
        self.centre, self.scale = trials.costs.mean(), (scale if has_pairs else trials.costs.std()) or 1
        self._costs = (trials.costs - self.centre) / self.scale
        self._gaps = self._squared_gaps(trials.points, trials.points)
        self._shortness = trials.rounds[-1] / trials.rounds  # the variance of a mean falls with its rounds
        size = len(is_category)
        length = (_LENGTH[0] + np.log(size) / 2, _LENGTH[1])
        self._prior, self._spread = np.array([*[length] * size, *_VARIANCES.values(), _SETTLING]).T
        if logs is None:
            bounds = np.c_[self._prior - 4 * self._spread, self._prior + 4 * self._spread]
            start = self._prior if guess is None else guess
            logs = minimize(self.loss, start, jac=True, bounds=bounds, options={"maxiter": 30, "ftol": 1e-4}).x
        self.logs = logs
        self._lengths = np.exp(logs[:size])
        self._variances = dict(zip(_VARIANCES, np.exp(logs[size:-1]), strict=True))
        self._factor = cho_factor(self._covariance(logs)[0], lower=True)
        self._weights = cho_solve(self._factor, self._costs)

    def mean(self, points: np.ndarray) -> np.ndarray:
        """The long-run cost of each point, less `centre` and in units of `scale`."""
        return self._long_run(points, self.trials.points) @ self._weights

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """What is still unknown of the long-run costs, as `[points, points]`."""
        cross = self._long_run(points, self.trials.points)
        return self._long_run(points, points) - cross @ cho_solve(self._factor, cross.T)

    def noise(self, points: np.ndarray) -> np.ndarray:
        """The covariance of the noise if all these points were tried in one more block."""
        distance, variance = self.distance(points, points), self._variances
        shared = variance["offset"] + variance["smooth"] * _matern(distance) + variance["rough"] * np.exp(-distance)
        return shared + (variance["white"] + _JITTER) * np.eye(len(points))

    def loss(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log-posterior of `logs`, and its gradient."""
        covariance, by_distance, by_rest = self._covariance(logs)
        factor = cho_factor(covariance, lower=True)
        inverse = cho_solve(factor, np.eye(len(covariance)))
        weights, surprise = inverse @ self._costs, (logs - self._prior) / self._spread
        pull = (inverse - np.outer(weights, weights)) / 2
        by_length = -np.tensordot(pull * by_distance, self._gaps) / np.exp(2 * logs[: len(self._is_category)])
        gradient = np.r_[by_length, [np.vdot(pull, part) for part in by_rest]] + surprise / self._spread
        return (self._costs @ weights + surprise @ surprise) / 2 + np.log(factor[0].diagonal()).sum(), gradient

    def _covariance(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Also its derivatives: by the distance and over it, then by each log that is no length."""
        size = len(self._is_category)
        signal, transient, offset, smooth, rough, white, settling = np.exp(logs[size:])
        distance = np.sqrt(self._gaps @ np.exp(-2 * logs[:size]))
        matern, decay = _matern(distance), np.exp(-distance)
        faded = np.minimum(self.trials.ages / settling, 50)
        # No one function describes a transient exactly, so a part of it is each block's own.
        early = transient * np.outer(np.exp(-faded), np.exp(-faded)) * (1 + 0.3 * self._same_block)
        shared = self._same_block * self._shortness
        parts = [
            signal * matern,
            early * (1 + matern),
            offset * shared,
            smooth * shared * matern,
            rough * shared * decay,
            np.diag(white * self._shortness),
        ]
        slope = -5 / 3 * (1 + 5**0.5 * distance) * np.exp(-(5**0.5) * distance)
        by_distance = (signal + early + smooth * shared) * slope - parts[4] / np.maximum(distance, 1e-12)
        by_settling = parts[1] * np.add.outer(faded, faded)
        return sum(parts) + _LEVEL + _JITTER * np.eye(len(faded)), by_distance, [*parts, by_settling]

    def _long_run(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return _LEVEL + self._variances["signal"] * _matern(self.distance(first, second))

    def distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.sqrt(self._squared_gaps(first, second) @ self._lengths**-2)

    def _squared_gaps(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gaps = (first[:, None] - second) ** 2
        gaps[..., self._is_category] = 0.5 * (gaps[..., self._is_category] > 1e-18)
        return gaps


def _matern(distance: np.ndarray) -> np.ndarray:
    scaled = 5**0.5 * distance
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
