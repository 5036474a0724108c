"""The betting race: gamblers bet against each policy, and one whose gambler grows rich is not the best.

A gambler who bets against a policy that loses to none has a wealth that is a supermartingale, as long as each
stake is fixed before its verdict. By Ville's inequality it ever grows by 1/δ with chance at most δ. Estimates
only steer pairs and stakes, so a bad one costs comparisons and never validity.
"""

import math

import numpy as np
from scipy.special import expit, logit

from dice.selection.methods.bradley_terry import BradleyTerry
from dice.selection.methods.rule import Outcome, Rule, jitter
from dice.selection.methods.tally import both_sides, off_diagonal

_MODEL_WEIGHT = 200  # the verdicts after which a pair's own record counts as much as the Bradley-Terry fit
_DEFICITS = np.geomspace(0.1, 2, 12)  # the logits by which a policy may trail; small ones cost most, so weigh most
_KELLY_STAKES = 2 * np.tanh(_DEFICITS / 2)
_MAX_STAKE = 1.5


class Race(Rule):
    """Stops at one survivor, which is the best if any policy beats all others.

    If policies beat each other in a cycle, it may name any member of that cycle.
    """

    def __init__(self, size: int, delta: float):
        super().__init__(size, delta)
        self.model = BradleyTerry(np.eye(size), ridge=2)
        self.log_wealth = np.zeros(size)
        self.turns = np.zeros(size)  # as the challenger

    def observe(self, pairs: np.ndarray, scores: np.ndarray) -> None:
        self._settle(*both_sides(pairs, scores))
        tally = self.tally
        tally.add(pairs, scores)
        self.turns += np.bincount(pairs[:, 0], minlength=tally.size)
        self.model.fit(tally.wins)
        self.chances = (tally.wins + _MODEL_WEIGHT * expit(self.model.logits)) / (tally.decided + _MODEL_WEIGHT)

    def propose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each challenger meets the policy most likely to beat it, even one that is ruled out."""
        challengers = self._challengers(self.evidence < 1, count, rng)
        hopes = self.chances.T + 0.1 / np.sqrt(self.tally.decided + _MODEL_WEIGHT) + jitter(rng, self.tally.size)
        return np.column_stack([challengers, off_diagonal(hopes, -1).argmax(1)[challengers]])

    def _challengers(self, waiting: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
        """Those with the least evidence against them. The logarithm keeps an early run of luck from deciding."""
        turns, rates = self.turns.copy(), 2 * np.maximum(0.5 - self.worst_chances, 0) ** 2
        index = np.where(waiting, turns * rates + np.log1p(turns) + jitter(rng, len(turns)), np.inf)
        index[self.leader] = np.inf
        chosen = []
        for _ in range(count):
            chosen.append(policy := int(index.argmin()))
            turns[policy] += 1
            index[policy] += rates[policy] + math.log1p(1 / turns[policy])
        return chosen

    def _settle(self, own: np.ndarray, other: np.ndarray, score: np.ndarray) -> None:
        """Settle the bets of a batch, at stakes that know nothing of it."""
        gains = np.log1p(self._stakes(own, other) * (0.5 - score))
        self.log_wealth += np.bincount(own, gains, self.tally.size)
        self.evidence = np.where(self.evidence >= 1, 1, np.minimum(self.log_wealth / -math.log(self.delta), 1))

    def _stakes(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Kelly stakes. All but the best trail someone, so we assume that a policy trails its worst opponent."""
        chances, variances = self.chances[own, other], self.model.variances[own, other, None]
        misfit = (_DEFICITS + logit(chances)[:, None]) ** 2
        belief = np.exp((misfit.min(1, keepdims=True) - misfit) / (2 * variances)) / _DEFICITS
        is_worst = chances <= self.worst_chances[own]
        return np.where(is_worst, belief @ _KELLY_STAKES / belief.sum(1), np.clip(2 - 4 * chances, 0, 1))


class ConfirmedRace(Race):
    """Stops when no rival scores more than 1/2 + ε against the leader. It assumes nothing about the policies.

    Half of δ goes to ruling out. The other half is shared among the policies that could be confirmed wrongly.
    """

    def __init__(self, size: int, delta: float, epsilon: float):
        super().__init__(size, delta / 2)
        self.epsilon = epsilon
        self.log_margin_wealth = np.zeros((size, size))
        self.clearance = np.eye(size)  # at 1, the row is shown not to beat the column by more than ε

    @property
    def progress(self) -> np.ndarray:
        leader = self.leader
        return np.where(np.arange(self.tally.size) == leader, 0, self.clearance[:, leader])

    @property
    def outcome(self) -> Outcome | None:
        plain = super().outcome
        if plain == "no_winner":
            return plain
        return (plain or "within_epsilon") if self.clearance[:, self.leader].min() >= 1 else None

    def propose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        leader = self.leader
        challengers = self._challengers(self.clearance[:, leader] < 1, count, rng)
        return np.column_stack([challengers, np.full(count, leader)])

    def _settle(self, own: np.ndarray, other: np.ndarray, score: np.ndarray) -> None:
        super()._settle(own, other, score)
        tally, epsilon = self.tally, self.epsilon
        decisive = (tally.decided[own, other] + 2) / (tally.counts[own, other] + 2)
        deficit = decisive * (0.5 - self.chances[own, other])
        second_moment = decisive / 4 + 2 * epsilon * deficit + epsilon**2
        stakes = np.clip((epsilon + deficit) / second_moment, 0, _MAX_STAKE)
        np.add.at(self.log_margin_wealth, (own, other), np.log1p(stakes * (0.5 + epsilon - score)))
        share = np.minimum(self.log_margin_wealth / math.log(tally.size / self.delta), 1)
        self.clearance = np.where(self.clearance >= 1, 1, share)
