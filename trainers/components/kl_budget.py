"""When an update has gone too far from the reference: by a budget that the user sets, or by ours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean, variance

_WINDOW = 4  # batches on each side of the comparison of rewards
_ROLLBACKS_A_HALVING = 2
_CALM_STEPS = 20  # this many accepted updates in a row forgive earlier rollbacks

_JUMP = 0.5  # nats per decision, beyond twice the recent peak
_STRIDE = 0.1  # nats per decision, in one update
_RECOVERY_STEPS = 5


@dataclass
class KLBudget:
    """A limit, which only a rise in reward can lift. Rollbacks count against the run, and lower its rate."""

    limit: float
    rollbacks: int = 0
    strikes: int = 0  # rollbacks since training last went well
    calm: int = 0
    lr_scale: float = 1.0
    # The first and the latest batches since the budget was set, as each prompt's mean reward.
    rewards: list[list[float]] = field(default_factory=list)

    def observe(self, rewards: Sequence[float]) -> None:
        self.rewards.append(list(rewards))
        del self.rewards[_WINDOW:-_WINDOW]

    def admits(self, kl: float, cap: float) -> bool:
        """Whether an update that reached this KL may stay. Passing the budget takes a rise in reward."""
        if self.limit < kl <= cap and self._reward_has_risen():
            self.limit = min(2 * kl, cap)
            self.rewards, self.strikes = self.rewards[-self._window :], 0
        if kl <= self.limit:
            self.calm += 1
            self.strikes = 0 if self.calm >= _CALM_STEPS else self.strikes
            return True
        self.rollbacks, self.calm = self.rollbacks + 1, 0
        self._strike()
        return False

    def _strike(self) -> None:
        self.strikes += 1
        if self.strikes % _ROLLBACKS_A_HALVING == 0:
            self.lr_scale /= 2

    @property
    def _window(self) -> int:
        return max(1, len(self.rewards) // 2)

    def _reward_has_risen(self) -> bool:
        """By more than two standard errors. Prompts are the units: rollouts of one prompt are alike."""
        then = [reward for batch in self.rewards[: self._window] for reward in batch]
        now = [reward for batch in self.rewards[-self._window :] for reward in batch]
        return _change(then, now) > 2


@dataclass
class RejectingBudget(KLBudget):
    """Nothing follows from a rollback. With a cap that cannot lift it, this is line 9 of Algorithm 2."""

    def __post_init__(self) -> None:
        self.strikes, self.lr_scale = 0, 1.0  # a resumed run may have had the other kind

    def _strike(self) -> None:
        pass


@dataclass
class AutoBudget:
    """Rolls back what looks like harm, and leaves a slow walk alone. It never ends a run.

    Harm is a KL that jumps with no rise in reward or passes the limit, or a reward that falls by eight standard
    errors, or by four while the KL rises. A rollback halves the learning rate, and calm steps double it again.
    """

    limit: float
    rollbacks: int = 0
    calm: int = 0
    lr_scale: float = 1.0
    peak: float = 0.0  # the highest KL of late
    stride: float = 0.0  # the KL of the last update
    rewards: list[list[float]] = field(default_factory=list)  # per prompt: the last batch that stayed, and this one

    def observe(self, rewards: Sequence[float]) -> None:
        self.rewards = [*self.rewards[:1], list(rewards)]

    def admits(self, kl: float, cap: float) -> bool:
        change = _change(self.rewards[0], self.rewards[-1])
        is_jump, is_fall = kl > 2 * self.peak + _JUMP, change < (-4 if kl > self.peak else -8)
        if is_fall:  # the task may have become harder, so the restored weights set the level anew
            self.rewards = []
        is_kept = kl <= self.limit and not is_fall and (change > 2 or not is_jump)
        if not is_kept:
            self.rollbacks, self.calm, self.lr_scale = self.rollbacks + 1, 0, self.lr_scale / 2
            return False
        self.peak, self.calm, self.rewards = max(kl, 0.9 * self.peak), self.calm + 1, self.rewards[-1:]
        if self.calm % _RECOVERY_STEPS == 0:
            self.lr_scale = min(2 * self.lr_scale, 1.0)
        return True

    def note_stride(self, kl: float) -> None:
        """One update moved the policy by `kl`. Far past the clip range, it follows the noise of its samples."""
        if not math.isfinite(kl):  # the next step's KL judges such an update
            return
        usual, self.stride = math.sqrt(max(kl * self.stride, 0)), kl  # one rare token can throw a single estimate
        if usual > _STRIDE:
            self.calm, self.lr_scale = 0, self.lr_scale * max(math.sqrt(_STRIDE / usual), 0.5)


def _change(then: Sequence[float], now: Sequence[float]) -> float:
    """The rise in the mean, in standard errors. It is 0 with too few prompts to tell."""
    if min(len(then), len(now)) < 2:
        return 0.0
    error, rise = math.sqrt(variance(then) / len(then) + variance(now) / len(now)), fmean(now) - fmean(then)
    return rise / error if error else rise and math.copysign(math.inf, rise)
