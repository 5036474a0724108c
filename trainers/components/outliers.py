"""Limiting a reward that is far beyond all the others of a run.

Training remembers the size of the returns in many places: their spread, the test for a signal, a critic, Adam's
moments. One wild value would dwarf every later one there, or overflow, so it is limited before any sees it.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

from dice.team.episode import Episode
from dice.trainers.runtime.distributed import Distributed

logger = logging.getLogger(__name__)

# Times the largest return so far, or times 1 if that is more: a small penalty must not make a success look wild.
_FAR, _ABSURD = 100, 1e6
_FAR_FROM_ZERO = 1000  # while every return has been 0, there is no size to compare with
_LARGEST = 1e15  # sums of squares must fit in float32
_RARE = 0.25  # the share of a batch's rollouts up to which far returns are outliers
_BATCHES_TO_ACCEPT = 3  # far returns that come more often than this belong to the task


@dataclass
class OutlierLimit:
    """Knows the range of the ordinary returns so far. Every process holds the same."""

    low: float | None = None
    high: float | None = None
    batches: int = 0  # those that had an outlier

    def apply(self, episodes: Sequence[Episode], distributed: Distributed) -> int:
        """Limit the credit in this process's `episodes`. Returns the number of outliers on all processes."""
        mine = [(min(returns), max(returns)) for returns in map(_returns_of, episodes) if returns]
        rollouts = sorted((ends for part in distributed.gather(mine) for ends in part), key=_size)
        outliers = self._take_ordinary(rollouts, distributed.is_main)
        if not outliers:
            return 0

        self.batches += 1
        worst = max(outliers[-1], key=abs)
        if distributed.is_main and self.batches <= _BATCHES_TO_ACCEPT:
            logger.warning(
                "A return of %.3g is far beyond the others of this run, and is trained on as %.3g. Check the "
                "reward. The metric `outliers` counts such rollouts.",
                worst,
                self._limited(worst),
            )
        for step in (step for episode in episodes for step in episode.steps):
            step.credit = self._limited(step.credit)
            step.agent_rewards = {agent: self._limited(reward) for agent, reward in step.agent_rewards.items()}
            for turn in step.turns:
                turn.credit = self._limited(turn.credit)
        return len(outliers)

    def _take_ordinary(self, rollouts: list[tuple[float, float]], warns: bool) -> list[tuple[float, float]]:
        """Widen the range by each rollout's lowest and highest return, from the smallest up. Returns the rest."""
        for place, (low, high) in enumerate(rollouts):
            size, is_rare = _size((low, high)), len(rollouts) - place <= max(1, _RARE * len(rollouts))
            if size > _LARGEST or (self._largest and size > _ABSURD * max(self._largest, 1)):
                return rollouts[place:]
            if self.low is not None and size > self._far and is_rare:
                if self.batches < _BATCHES_TO_ACCEPT:
                    return rollouts[place:]
                if warns:
                    logger.warning("Returns as large as %.3g keep coming, so they now count in full.", size)
            self.low = low if self.low is None else min(self.low, low)
            self.high = high if self.high is None else max(self.high, high)
        return []

    @property
    def _largest(self) -> float:
        return _size((self.low or 0.0, self.high or 0.0))

    @property
    def _far(self) -> float:
        return min(_FAR * max(self._largest, 1), _LARGEST) if self._largest else _FAR_FROM_ZERO

    def _limited(self, value: float) -> float:
        """An outlier stays the best or the worst, by the width of the ordinary range."""
        if math.isnan(value) or abs(value) <= self._far:
            return value
        low, high = self.low or 0.0, self.high or 0.0
        width = (high - low) or 1.0
        return high + width if value > 0 else low - width


def _returns_of(episode: Episode) -> list[float]:
    """The team's and the agents', as far as they are trained on."""
    steps = [] if episode.failure or episode.overflow else episode.steps
    credits = [step.credit for step in steps] + [turn.credit for step in steps for turn in step.turns]
    return [credit for credit in credits if not math.isnan(credit)]


def _size(ends: tuple[float, float]) -> float:
    return max(map(abs, ends))
