"""The race on shared rows: every pair of policies meets on the same rows, in the same random order, once each.

So an answer serves every pair.

The proof. Fix an ordered pair, and bet on the first policy's scores in that order of the rows, as in `bets.py`. The
wealth depends on this pair's scores alone, and its bound covers every number of rows at once. So it does not matter
which pairs are played, how far, or what other pairs have revealed of the rows to come.

Each pair has one wealth for m = ½ and one for m = ½ − ε. The winner must have cleared every rival, at α = 0.9 δ/K
for K policies. A policy that trails some rival by more than ε can be named only if its second wealth against that
rival gets there. One that trails by less can be wrongly called the best only if its first wealth does. That is one
event per policy, so 0.9 δ in all. A policy is shown to lose at α = 0.1 δ/K, which befalls a policy that loses to
none with chance at most 0.1 δ. So all claims hold together with chance at least 1 − δ.
"""

import math

import numpy as np

from dice.selection.methods.bets import ROUNDING, SHARES, log_gains, pooled
from dice.selection.methods.race import Race
from dice.selection.methods.rule import Outcome, jitter

_FOR_CLEARING = 0.9  # of δ


class RowRace(Race):
    """Stops when no rival scores more than 1/2 + ε against the leader. It assumes nothing about the policies.

    Args:
        size: The number of policies.
        delta: The largest chance of a wrong claim.
        epsilon: The margin, which may be 0.
        rows: How many there are, which may be infinite.
        is_whole: Whether the claim is about these rows, and not about a stream from which they were drawn. Each
            verdict must then be fixed.
    """

    def __init__(self, size: int, delta: float, epsilon: float, rows: float, is_whole: bool):
        super().__init__(size, delta)
        self.rows, self.is_whole = rows, is_whole and rows < math.inf
        self._nulls = np.array([0.5, 0.5 - epsilon])
        self._sums = np.zeros((size, size))
        self._log_wealth = np.zeros((size, size, 2, len(SHARES)))  # of the row against the column, by null
        self._peaks = np.zeros((size, size, 2))  # the highest that the log of each mean wealth has been
        self._is_level = np.eye(size, dtype=bool)  # known to score exactly 1/2
        self._to_clear = math.log(size / (_FOR_CLEARING * delta))
        self._to_rule_out = math.log(size / ((1 - _FOR_CLEARING) * delta))

    @property
    def progress(self) -> np.ndarray:
        leader = self.leader
        return np.where(np.arange(self.tally.size) == leader, 0, self._clearance(leader)[:, 1])

    @property
    def outcome(self) -> Outcome | None:
        leader = self.leader
        is_best, is_near = self._clearance(leader).min(0) >= 1
        if is_near:
            return "certified" if is_best else "within_epsilon"
        if (self.evidence >= 1).all():
            return "no_winner"
        return None if self._rows_left(leader).any() else "rows_spent"

    def propose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The leader meets the rivals that it has not cleared, the strongest most often."""
        leader = self.leader
        left, turns = self._rows_left(leader), self.tally.counts[leader].copy()
        rates, ties = 2 * np.maximum(0.5 - self.worst_chances, 0) ** 2, jitter(rng, len(left))
        pairs: list[tuple[int, int]] = []
        while len(pairs) < count and left.any():
            rival = int(np.where(left > 0, turns * rates + np.log1p(turns) + ties, np.inf).argmin())
            turns[rival] += 1
            left[rival] -= 1
            pairs.append((rival, leader))
        return np.array(pairs)

    def _clearance(self, policy: int) -> np.ndarray:
        """`[rivals, nulls]`: the share that is there of the evidence that the rival is not ahead by more."""
        return np.where(self._is_level[policy, :, None], 1, np.minimum(self._peaks[policy] / self._to_clear, 1))

    def _rows_left(self, policy: int) -> np.ndarray:
        return np.where(self._clearance(policy)[:, 1] < 1, self.rows - self.tally.counts[policy], 0)

    def _settle(self, own: np.ndarray, other: np.ndarray, score: np.ndarray) -> None:
        counts, half = self.tally.counts.copy(), len(own) // 2
        for first, second, value in zip(own[:half], other[:half], score[:half], strict=True):  # in the rows' order
            sides = [first, second], [second, first]
            self._bet(sides, np.array([value, 1 - value]), counts[first, second])
            counts[sides] += 1
        self.evidence = np.minimum(self._peaks[:, :, 0].max(0) / self._to_rule_out, 1)

    def _bet(self, sides: tuple[list[int], list[int]], scores: np.ndarray, played: float) -> None:
        """One row, for both policies of a pair."""
        owed = self.rows * self._nulls - self._sums[sides][:, None]  # [sides, nulls]
        expected = owed / (self.rows - played) if self.is_whole else self._nulls
        self._log_wealth[sides] += log_gains(scores[:, None], expected)
        self._sums[sides] += scores
        wealth = pooled(self._log_wealth[sides])
        if self.is_whole:  # some things are certain, whatever the other rows hold
            surplus = scores[:, None] - owed
            wealth[surplus > ROUNDING] = np.inf
            if played + 1 == self.rows:
                self._is_level[sides] = abs(surplus[:, 0]) <= ROUNDING
        self._peaks[sides] = np.maximum(self._peaks[sides], wealth)
