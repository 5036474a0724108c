"""What paired rewards show about the mean difference between a team and its teacher.

The differences are scaled to lie from 0 to 1, and bet on as in `methods/bets.py`: once that their mean is above
the margin's value, and once that it is below. Only one of those two claims can be false, so the verdict is wrong
with chance at most `delta`, however often it is read.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dice.selection.methods.bets import ROUNDING, log_gains, pooled

Outcome = Literal["within_margin", "not_within_margin", "undecided"]

_HALVINGS = 30
_FURTHER_ROWS = np.unique(np.geomspace(1, 1e6, 300).round())


@dataclass(frozen=True)
class Gap:
    """A row's difference is the team's reward less the teacher's. Where it is not known, it has two ends.

    Each claim is tested on the end that is worse for it, so it holds whatever the missing rewards were.

    Args:
        least: The least that each row's difference can be, in the order of play.
        most: The most that it can be.
        width: The highest possible reward less the lowest.
        delta: The largest chance of a wrong verdict, and of either bound being wrong.
        file_rows: The number of rows in the file, if the claim is about those and not about the traffic.
    """

    least: np.ndarray
    most: np.ndarray
    width: float
    delta: float
    file_rows: int | None = None

    def outcome(self, margin: float) -> Outcome:
        within, beyond = (self._shows_above(*bet) for bet in self._bets(margin))
        return "within_margin" if within else "not_within_margin" if beyond else "undecided"

    def bounds(self) -> tuple[float, float]:
        low, high = (self._lower_bound(scores) for scores, _ in self._bets(0))
        return self.width * (2 * low - 1), self.width * (1 - 2 * high)

    def more_rows(self, margin: float) -> int | None:
        """Roughly how many would decide it, if they were like those so far. None if no number is in sight."""
        played, counts = len(self.least), []
        for scores, value in self._bets(margin):
            ahead = _FURTHER_ROWS[:, None] * log_gains(scores, value).mean(0)
            is_enough = pooled(self._log_wealths(scores, value) + ahead) >= -math.log(self.delta)
            counts += _FURTHER_ROWS[is_enough][:1].tolist()
        if self.file_rows:
            counts = [min([self.file_rows - played, *counts])]
        return int(min(counts, default=0)) or None

    def _bets(self, margin: float) -> list[tuple[np.ndarray, float]]:
        """For each of the two claims, its scores and the value that their mean must exceed."""
        value = 0.5 - margin / (2 * self.width) - ROUNDING  # a gap of exactly the margin is within it
        return [(0.5 + self.least / (2 * self.width), value), (0.5 - self.most / (2 * self.width), 1 - value)]

    def _log_wealths(self, scores: np.ndarray, value: float) -> np.ndarray:
        if not self.file_rows:
            return log_gains(scores, value).sum(0)
        owed = self.file_rows * value - (scores.cumsum() - scores)
        return log_gains(scores, owed / (self.file_rows - np.arange(len(scores)))).sum(0)

    def _shows_above(self, scores: np.ndarray, value: float) -> bool:
        if self.file_rows and scores.sum() > self.file_rows * value:  # whatever the other rows hold
            return True
        wealth = float(pooled(self._log_wealths(scores, value)))
        return len(scores) != self.file_rows and wealth >= -math.log(self.delta)

    def _lower_bound(self, scores: np.ndarray) -> float:
        """Wealth falls as the value rises, so the values that are refuted lie below one point."""
        refuted, standing = 0.0, 1.0
        for _ in range(_HALVINGS):
            value = (refuted + standing) / 2
            refuted, standing = (value, standing) if self._shows_above(scores, value) else (refuted, value)
        return refuted
