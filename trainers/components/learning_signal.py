"""Does training have a signal? The answer is `no_signal` in a run's result, which is absent if it does.

`SignalWatch` asks whether rewards differ at all, and `Evidence` whether they depend on what the agents do. After
the last step, `conclude` also accepts a reward that clearly rose.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, pstdev
from typing import Any

import torch
from scipy.special import ndtr

from dice.equilibrium.advantages import leave_one_out
from dice.evaluation.diagnosis import NO_SIGNAL, diagnose, returns_of, rewards_vary
from dice.team.episode import Episode
from dice.team.team import Team
from dice.trainers.components.batch import Batch

logger = logging.getLogger(__name__)

_PATIENCE = 3  # steps of equal rewards before the warning
_FALSE_ALARMS = 0.01  # over a whole run, however long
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

    def observe(self, batch: Batch) -> None:
        scores = batch.scored.scores
        # On the host, as Apple's GPU has no float64.
        shifts = (scores.logprobs - batch.scored.reference_logprobs - scores.kl).cpu().double()  # [decisions]
        shifts = shifts.new_zeros(len(batch.turns)).index_add(0, batch.owner.cpu(), shifts)  # [turns]
        terms = shifts * leave_one_out(batch.returns.cpu().double(), batch.groups)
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
    result: dict[str, Any], evidence: Evidence, log: Sequence[Mapping[str, Any]], rollouts: int, is_main: bool
) -> None:
    """Say in the `result` of a finished run if it found no signal. Each step of its `log` had `rollouts`."""
    rewards = [row["reward"] for row in log if row.get("reward") is not None and math.isfinite(row["reward"])]
    has_signal = evidence.is_found or has_risen(rewards)
    if not has_signal and {"before", "after"} <= result.keys():
        before, after = (result[moment].get("reward") or 0.0 for moment in ("before", "after"))
        has_signal = is_clear_gain(after - before, result["eval_rows"], rewards, rollouts)
    if has_signal and result.get("no_signal") == _NOISE:
        del result["no_signal"]
    elif not has_signal and evidence.batches >= _BATCHES_FOR_A_SIGNAL:
        result["no_signal"] = _NOISE
        if is_main:
            logger.warning(_NOISE)


def has_risen(rewards: Sequence[float]) -> bool:
    """Whether a run's later batches earned more than its first, by more than their order could explain.

    `Evidence` misses a task that is solved in a few steps, since only chance then tells the rollouts apart.
    """
    first, later = rewards[:_EARLY_BATCHES], rewards[_EARLY_BATCHES:]
    if not later or not (spread := pstdev(rewards)):
        return False
    error = spread * math.sqrt(1 / len(first) + 1 / len(later))
    return bool(ndtr((fmean(first) - fmean(later)) / error) < _FALSE_ALARMS)


def is_clear_gain(gain: float, rows: int, rewards: Sequence[float], rollouts: int) -> bool:
    """Whether a gain on so many held-out `rows` is beyond noise. Greedy answers can improve long before samples do.

    Each of the training `rewards` is a mean of `rollouts`, so their spread bounds that of one rollout.
    """
    if len(rewards) < 2 or not (spread := pstdev(rewards)):
        return False
    return bool(ndtr(-gain / (spread * math.sqrt(2 * rollouts / rows))) < _FALSE_ALARMS)
