"""From the records of forks and swaps to each agent's figures, and to the name of the worst."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np

from dice.intervals import difference_interval, is_pass_or_fail, mean_interval
from dice.runs.journal import Record

_CONFIDENCE = 0.99  # of each one-sided comparison
# Where a checker sends drafts back, a writer loses up to twice as much as a checker that errs as often.
_FACTOR = 2
_MOST_FOR_CALLS = 2
_LEAST_GAP = 0.1  # between two shares of poor replies. Later luck can shift one by nearly as much
_EXAMPLES = 3


def effects(rewards: Sequence[Sequence[float]]) -> tuple[float, float, float]:
    """Of one fork: the variance that the reply causes, the gain from the best reply, and the drop to the worst.

    `rewards` has a row for each reply and a column for each world. A reply is chosen in other worlds than the one
    in which it is scored, so luck alone gives each figure a mean of 0.
    """
    centred = np.array(rewards) - np.mean(rewards, axis=0)
    scored, elsewhere = centred[:, 0], centred[:, 1:].mean(axis=1)
    tolerance = 1e-9 * np.abs(centred).max()
    best, worst = elsewhere >= elsewhere.max() - tolerance, elsewhere <= elsewhere.min() + tolerance
    return float(scored @ elsewhere) / (len(scored) - 1), float(scored[best].mean()), -float(scored[worst].mean())


class Forks:
    """One agent's forks. An array has a value for each rollout, which stands for all of the agent's calls."""

    def __init__(self, agent: str, rollouts: Sequence[Record]):
        self.rollouts = rollouts
        self.forks = [rollout["forks"].get(agent, {"calls": 0, "distinct": 0}) for rollout in rollouts]
        self.calls = np.array([fork["calls"] for fork in self.forks])
        found = [effects(fork["rewards"]) if "rewards" in fork else (0.0, 0.0, 0.0) for fork in self.forks]
        self.variances, self.losses, drops = np.reshape(found, (-1, 3)).T * self.calls
        self.stakes = self.losses + drops

    def figures(self) -> Record:
        if not self.rollouts:
            return {**dict.fromkeys(["calls", "varied", "dependence", "loss", "poor_replies"]), "examples": []}
        varied = [fork["distinct"] > 1 for fork in self.forks if fork["calls"]]
        variance, loss = (mean_interval(values)._asdict() for values in (self.variances, self.losses))
        if any(varied) and not self.losses.any():  # by the rule of three, since all zeros give no width
            share, spread = (
                min(3 / len(varied), 1) * self.calls.mean(),
                np.ptp([r["reward"] for r in self.rollouts]),
            )
            loss["high"], variance["high"] = float(share * (spread or 1)), float(share * (spread or 1) ** 2 / 4)
        return {
            "calls": float(self.calls.mean()),
            "varied": fmean(varied) if varied else None,
            "dependence": {key: math.sqrt(max(value, 0)) for key, value in variance.items()},
            "loss": loss,
            "poor_replies": self._poor_replies(),
            "examples": self._examples(),
        }

    def _poor_replies(self) -> Record | None:
        """Where the replies differ in worth, the share that are the worse ones."""
        if not is_clearly_positive(self.stakes):
            return None
        share = float(self.losses.sum() / self.stakes.sum())
        reach = mean_interval((self.losses - share * self.stakes) / self.stakes.mean()).high
        ends = {"mean": share, "low": share - reach, "high": share + reach}
        return {key: min(max(value, 0.0), 1.0) for key, value in ends.items()}

    def _examples(self) -> list[Record]:
        """The calls at which most was lost, each on another row."""
        examples: dict[int, Record] = {}
        for index in np.argsort(-self.losses / np.maximum(self.calls, 1), kind="stable"):
            if self.losses[index] <= 0 or len(examples) == _EXAMPLES:
                break
            fork, row = self.forks[index], self.rollouts[index]["row"]
            rewards = np.mean(fork["rewards"], axis=1)
            ends = {"worse": rewards.argmin(), "better": rewards.argmax()}
            replies = {key: {"reply": fork["replies"][i], "reward": float(rewards[i])} for key, i in ends.items()}
            examples.setdefault(row, {"row": row, "messages": fork["messages"], "tools": fork["tools"], **replies})
        return list(examples.values())

    def is_worse_than(self, other: "Forks") -> bool:
        """By either sign, as long as the other sign does not point the other way."""
        return self._looks_worse_than(other) and not other._looks_worse_than(self)

    def _looks_worse_than(self, other: "Forks") -> bool:
        # An agent that is called more often loses more, without being weaker.
        busier = min(max(self.calls.sum() / max(other.calls.sum(), 1), 1), _MOST_FOR_CALLS)
        return is_clearly_positive(self.losses - _FACTOR * busier * other.losses) or self._errs_more_than(other)

    def _errs_more_than(self, other: "Forks") -> bool:
        """A score test: the noise is measured around the share that both would have if they were alike."""
        stake, other_stake = self.stakes.sum(), other.stakes.sum()
        if min(stake, other_stake) <= 0:
            return False
        share = (self.losses.sum() + other.losses.sum()) / (stake + other_stake)
        gaps = (self.losses - share * self.stakes) / stake - (other.losses - share * other.stakes) / other_stake
        return bool(gaps.sum() >= _LEAST_GAP) and is_clearly_positive(gaps)


def is_clearly_positive(values: np.ndarray) -> bool:
    """Their mean, by a one-sided t-test."""
    return mean_interval(values, confidence=2 * _CONFIDENCE - 1).low > 1e-12


def swap_gains(rollouts: Sequence[Record], kind: str) -> dict[str, np.ndarray]:
    """By swap, how much more each row scored with the stand-in of that `kind`."""
    scored = [each for each in rollouts if kind in each and None not in (each["reward"], *each[kind].values())]
    names = scored[0][kind] if scored else ()
    return {name: np.array([each[kind][name] - each["reward"] for each in scored]) for name in names}


def gain_interval(gains: np.ndarray, rollouts: Sequence[Record]) -> Record:
    is_rate = is_pass_or_fail([each["reward"] for each in rollouts if each["reward"] is not None])
    return difference_interval((gains + 0.0).tolist(), is_rate)._asdict()  # adding 0 turns -0 into 0


def worst_of(forks: Mapping[str, Forks], taught: Mapping[str, np.ndarray]) -> tuple[str | None, str | None]:
    """The name, and the figure that shows it. A teacher comes first, as it also shows a constant error."""
    for name, gains in taught.items():
        margins = [gains - _FACTOR * other for key, other in taught.items() if key != name]
        leads = [gains - other for key, other in taught.items() if key != name]
        if all(map(is_clearly_positive, [gains, *margins, *leads])):
            return name, "teacher_gain"
    for name, own in forks.items():
        is_worst = all(own.is_worse_than(other) for other in forks.values() if other is not own)
        is_refuted = name in taught and any(is_clearly_positive(each - taught[name]) for each in taught.values())
        if is_clearly_positive(own.losses) and is_worst and not is_refuted:
            return name, "loss"
    return None, None
