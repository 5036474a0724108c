"""When training may stop (section 6.3.2)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, pvariance, stdev
from typing import NamedTuple

WINDOW = 10  # steps
_LEVEL = 0.02  # a loss that fell by less than this share of a constant's loss has levelled off
_BIAS = 0.01  # a mean error below this share of the returns' standard deviation does no harm
_STANDARD_ERRORS = 3


class Fit(NamedTuple):
    """How a critic did on one batch that it had not seen."""

    loss: float
    constant_loss: float
    biases: dict[str, float]  # each choice's part in the mean error

    @classmethod
    def of(cls, choices: Sequence[str], targets: Sequence[float], errors: Sequence[float]) -> "Fit":
        biases = dict.fromkeys(choices, 0.0)
        for choice, error in zip(choices, errors, strict=True):
            biases[choice] += error / len(errors)
        return cls(fmean(error**2 for error in errors), pvariance(targets), biases)


@dataclass
class Convergence:
    """An untrained critic sees no gap, and a stale one the wrong gap, so only a fitted critic's counts.

    A critic is fitted when, on moves that it has not seen, its loss has levelled off over two windows, it predicts
    better than a constant, and it errs in no one direction for any agent's action or wording.
    """

    # For the latest steps: the critic's loss on fresh data, a constant's, and the regularised gap.
    history: list[tuple[float, float, float]] = field(default_factory=list)
    # For the latest steps: each choice's part in the critic's mean error on fresh data.
    biases: list[dict[str, float]] = field(default_factory=list)

    def observe(
        self, loss: float, constant_loss: float, gap: float, biases: Mapping[str, float] | None = None
    ) -> None:
        self.biases = [*self.biases, dict(biases or {})][-WINDOW:]
        self.history = [*self.history, (loss, constant_loss, gap)][-2 * WINDOW :]

    @property
    def is_fitted(self) -> bool:
        if len(self.history) < 2 * WINDOW:
            return False
        earlier, _, _ = map(fmean, zip(*self.history[:WINDOW], strict=True))
        loss, constant_loss, _ = map(fmean, zip(*self.history[WINDOW:], strict=True))
        has_levelled = earlier - loss <= _LEVEL * constant_loss
        return has_levelled and loss < constant_loss and not self._is_stale(_BIAS * constant_loss**0.5)

    @property
    def gap(self) -> float:
        return fmean(gap for _, _, gap in self.history[-WINDOW:])

    def _is_stale(self, tolerance: float) -> bool:
        """Whether it keeps misjudging some choice one way, as it does when teammates have changed their play."""
        if len(self.biases) < WINDOW:
            return True
        for choice in set().union(*self.biases):
            errors = [step.get(choice, 0.0) for step in self.biases]
            if abs(fmean(errors)) > max(tolerance, _STANDARD_ERRORS * stdev(errors) / WINDOW**0.5):
                return True
        return False
