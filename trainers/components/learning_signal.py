"""Does training have a signal? The answer is `no_signal` in a run's result, which is absent if it does.

`SignalWatch` asks whether rewards differ at all, and `Evidence` whether they depend on what the agents do. After
the last step, `conclude` also accepts a reward that clearly rose.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import correlation, fmean, pstdev, stdev
from typing import Any

import torch
from scipy.special import ndtr, ndtri, stdtr
from torch import Tensor

from dice.evaluation.diagnosis import NO_SIGNAL, diagnose, returns_of, rewards_vary
from dice.team.episode import Episode
from dice.team.team import Team
from dice.trainers.components.batch import Batch

logger = logging.getLogger(__name__)

_PATIENCE = 3  # steps of equal rewards before the warning
_FALSE_ALARMS = 0.01  # over a whole run, however long
CLEAR = 2  # standard errors of a change on held-out rows
_EARLY_BATCHES = 4  # the test is sharpest at about this many batches
_BATCHES_FOR_A_SIGNAL = 15  # a shorter run says nothing either way
_NOISE = (
    "Training found no signal: rewards differ, but the answers that it made likelier earned no more than others. "
    "The reward may be noise, too weak for so few rollouts, or the team may have started at an equilibrium."
)


class SignalWatch:
    """Keeps a run's `no_signal` in its result for as long as no rewards have differed, and warns once."""

    def __init__(self, gather: Callable[[Any], list[Any]], is_main: bool):
        self._gather, self._is_main = gather, is_main  # `gather` lists a value of each process
        self._has_signal = self._has_warned = False
        self._returns: set[tuple[str, float]] = set()

    def look(self, team: Team, episodes: Sequence[Episode], result: dict[str, Any], step: int, steps: int) -> None:
        """`episodes` are this process's, of the step that is counted from 0."""
        if self._has_signal or (step and not result.get("no_signal", "").startswith(NO_SIGNAL)):
            return
        if len({episode.group for episode in episodes}) < len(episodes):
            varies = rewards_vary(episodes)
        else:  # with one rollout per prompt, a critic learns from the differences between prompts
            self._returns |= {(agent, each) for agent, seen in returns_of(episodes).items() for each in seen}
            varies = len(self._returns) > len({agent for agent, _ in self._returns})
        if any(self._gather(varies)):
            self._has_signal = True
            result.pop("no_signal", None)
            if self._has_warned and self._is_main:
                logger.warning("Rewards differ in step %d, so training has a signal after all.", step + 1)
        elif not self._has_warned:
            result["no_signal"] = self._gather(diagnose(team, episodes))[0]
            self._has_warned = step + 1 >= min(_PATIENCE, steps)
            if self._has_warned and self._is_main:
                logger.warning("%s", result["no_signal"])


@dataclass
class Evidence:
    """Do the answers that training has made likelier earn more, on rollouts that it has not seen?

    An answer's log-ratio to the reference, less its KL, has a mean of zero. So under a reward of noise, its
    products with the advantages sum to a martingale. Unlike a rise in reward, this shows in a zero-sum game too.
    """

    total: float = 0.0
    variance: float = 0.0
    batches: int = 0
    is_found: bool = False
    # A reference that follows catches up with a team that has settled. Picks are then also set against chance.
    against_chance: "Evidence | None" = None

    def __post_init__(self) -> None:
        if isinstance(self.against_chance, dict):  # as a checkpoint holds it
            self.against_chance = Evidence(**self.against_chance)

    def observe(self, batch: Batch, reference_follows: bool = False, weights: Tensor | float = 1.0) -> None:
        """For samples of an older policy, the importance `weights` bring that mean back to zero."""
        scores = batch.scored.scores
        self._test(batch, weights * (scores.logprobs - batch.scored.reference_logprobs - scores.kl))
        if reference_follows:
            self.against_chance = self.against_chance or Evidence()
            self.against_chance._test(batch, batch.is_pick * (scores.logprobs + scores.entropy))
            self.is_found |= self.against_chance.is_found

    def _test(self, batch: Batch, shifts: Tensor) -> None:
        """`shifts` are [decisions], each with a mean of zero under the policy."""
        shifts = shifts.cpu().double()  # on the host, as Apple's GPU has no float64
        shifts = shifts.new_zeros(len(batch.turns)).index_add(0, batch.owner.cpu(), shifts)  # [turns]
        terms = shifts * batch.relative(batch.returns.cpu().double())
        sums = torch.stack([terms.sum(), terms.square().sum(), shifts.square().sum(), torch.ones_like(terms).sum()])
        total, variance, moved, turns = batch.distributed.sum(sums).tolist()
        if moved / turns > 1e-8:  # less is rounding
            self.add(total * math.sqrt(turns / moved), variance * turns / moved)

    def add(self, total: float, variance: float) -> None:
        """A batch's sum of products, and the sum of their squares."""
        if not 0 < variance < math.inf:
            return
        self.total, self.variance, self.batches = self.total + total, self.variance + variance, self.batches + 1
        # Robbins's normal-mixture boundary, in standard errors.
        growth = 1 + self.batches / _EARLY_BATCHES
        boundary = math.sqrt(growth / (growth - 1) * math.log(growth / _FALSE_ALARMS**2))
        self.is_found |= abs(self.z) > boundary

    @property
    def z(self) -> float:
        return self.total / math.sqrt(self.variance) if self.variance else 0.0


def conclude(
    result: dict[str, Any], evidence: Evidence, log: Sequence[Mapping[str, Any]], gain: float, is_main: bool
) -> None:
    """Say in the `result` of a finished run if it found no signal. `gain` is what `held_out_gain` gave."""
    rewards = [row["reward"] for row in log if row.get("reward") is not None and math.isfinite(row["reward"])]
    has_signal = evidence.is_found or has_risen(rewards) or gain > CLEAR
    if has_signal and result.get("no_signal") == _NOISE:
        del result["no_signal"]
    elif not has_signal and evidence.batches >= _BATCHES_FOR_A_SIGNAL:
        result["no_signal"] = _NOISE
        if is_main:
            logger.warning(_NOISE)


def has_risen(rewards: Sequence[float]) -> bool:
    """Whether a run's batches earned more, at once or by and by, than their order could explain.

    `Evidence` misses a task that is solved in a few steps, since only chance then tells the rollouts apart.
    """
    first, later = rewards[:_EARLY_BATCHES], rewards[_EARLY_BATCHES:]
    if not later or not (spread := pstdev(rewards)):
        return False
    leap = (fmean(later) - fmean(first)) / (spread * math.sqrt(1 / len(first) + 1 / len(later)))
    trend = correlation(range(len(rewards)), rewards) * math.sqrt(len(rewards) - 1)
    return bool(ndtr(-max(leap, trend)) < _FALSE_ALARMS / 2)


def held_out_gain(result: Mapping[str, Any], rewards: Mapping[str, Sequence[float]]) -> float:
    """How clearly the held-out reward rose, as a normal deviate. `rewards` has each row's, before and after.

    Greedy answers can improve long before samples do. It is 0 if there is nothing to compare.
    """
    if "after" not in rewards or "before" not in result:
        return 0.0
    after, before = rewards["after"], rewards.get("before", ())
    if len(before) != len(after):  # the run began in an earlier release, or on other rows
        before = [math.nan if result["before"].get("reward") is None else result["before"]["reward"]] * len(after)
    pairs = (pair for pair in zip(before, after, strict=True) if None not in pair)  # JSON holds NaN as null
    gains = [now - then for then, now in pairs if math.isfinite(now - then)]
    if len(gains) < 2 or not (mean := fmean(gains)):
        return 0.0
    error = stdev(gains) / math.sqrt(len(gains))
    chance = stdtr(len(gains) - 1, -abs(mean) / error) if error else 0.5 ** len(gains)
    return math.copysign(float(ndtri(chance)), mean)
