"""95% intervals. They need no torch. The row is their unit, since its attempts are not independent."""

import math
from collections.abc import Iterable, Sequence
from statistics import NormalDist, fmean, stdev
from typing import NamedTuple

from scipy.special import stdtrit

_Z = NormalDist().inv_cdf(0.975)

Estimate = tuple[float, float]  # a mean and its variance


class Interval(NamedTuple):
    mean: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        return f"{self.mean:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


def mean_interval(values: Iterable[float], confidence: float = 0.95) -> Interval:
    """Student's interval for the mean of independent values. With fewer than two, its ends are NaN."""
    values = [float(value) for value in values]
    mean = fmean(values) if values else math.nan
    if len(values) < 2 or not math.isfinite(mean):
        return Interval(mean, math.nan, math.nan)
    reach = float(stdtrit(len(values) - 1, (1 + confidence) / 2)) * stdev(values) / math.sqrt(len(values))
    return Interval(mean, mean - reach, mean + reach)


def is_pass_or_fail(scores: Sequence[float]) -> bool:
    return set(scores) <= {0, 1}


def score_interval(scores: Sequence[float], is_rate: bool) -> Interval:
    """Wilson's for rows that pass or fail, since Student's shrinks to nothing as a rate nears 0 or 1."""
    if not (is_rate and scores and is_pass_or_fail(scores)):
        mean, low, high = mean_interval(scores)
        return Interval(mean, max(low, 0.0), min(high, 1.0)) if is_rate else Interval(mean, low, high)

    from scipy.stats import binomtest  # late: it takes half a second

    low, high = binomtest(int(sum(scores)), len(scores)).proportion_ci(method="wilson")
    return Interval(fmean(scores), float(low), float(high))


def difference_interval(differences: Sequence[float], is_rate: bool) -> Interval:
    """For paired rows. If they pass or fail, Bonett and Price's, which adds one row won and one lost."""
    if not (is_rate and differences and set(differences) <= {-1, 0, 1}):
        return mean_interval(differences)
    count = len(differences) + 2
    won, lost = (differences.count(1) + 1) / count, (differences.count(-1) + 1) / count
    reach = _Z * math.sqrt((won + lost - (won - lost) ** 2) / count)
    return Interval(fmean(differences), max(won - lost - reach, -1.0), min(won - lost + reach, 1.0))


def adjusted_rate(mean: float, rows: int) -> Estimate:
    """Agresti and Caffo's, for a mean of 0/1 scores. No other scores between 0 and 1 are noisier."""
    share = (mean * rows + 1) / (rows + 2)
    return share, share * (1 - share) / (rows + 2)


def differ(one: Estimate | None, other: Estimate | None) -> bool | None:
    """At 95% confidence. None if the noise is not known."""
    return abs(one[0] - other[0]) > _Z * math.sqrt(one[1] + other[1]) if one and other else None
