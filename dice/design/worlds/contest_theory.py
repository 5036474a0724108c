"""The contest with three rational, risk-neutral players. Ability t is uniform on [1, 2]; effort e costs e / t."""

import math
from functools import lru_cache
from typing import NamedTuple

from scipy.integrate import quad
from scipy.optimize import brentq


class Optimum(NamedTuple):
    design: dict[str, float]
    cutoff: float  # the lowest ability that makes an effort
    total_effort: float


def optimum(liability: float, prize: float, for_winner: bool = False) -> Optimum:
    """Eq. 18 and 19 of the paper, which reduce to polynomials in c = cutoff − 1."""
    pot = prize + 3 * liability
    c, shared = math.sqrt(3 * liability / pot), liability + prize / 3
    # A prize for ability t = 1 + x adds t·x² − (1 − x³)/3 to the winner's effort, so below that root none is given.
    if for_winner and c < (least := brentq(lambda x: 4 * x**3 + 3 * x**2 - 1, 0, 1)):
        c, shared = least, liability / least**2
    design = {"entry_fee": liability, "reserve": (1 + c) * (pot * c**2 - liability), "shared_prize": shared}
    return Optimum(design, 1 + c, 1.5 * pot * (1 - c**4) - 3 * liability * (1 - c**2))


class Equilibrium(NamedTuple):
    """For any design. Those above the cutoff enter and bid; those below enter by chance, and make no effort."""

    cutoff: float
    idle_entry: float
    fee: float
    reserve: float
    prize: float

    def effort(self, ability: float) -> float:
        if ability <= self.cutoff:
            return 0.0
        pot, c = self.prize + 3 * self.fee, self.cutoff - 1
        lost_fees = 2 * self.fee * c * (1 - self.idle_entry)

        def integral(s: float) -> float:  # of (1 + s) times the slope of the expected prize
            return pot * (s**2 + 2 * s**3 / 3) - lost_fees * (s + s**2 / 2)

        return self.reserve + integral(ability - 1) - integral(c)

    def total_effort(self) -> float:
        return 3 * quad(self.effort, self.cutoff, 2)[0]

    def winner_effort(self) -> float:
        return quad(lambda ability: 3 * (ability - 1) ** 2 * self.effort(ability), self.cutoff, 2)[0]


@lru_cache(maxsize=64)
def equilibrium(fee: float, reserve: float, shared: float, prize: float) -> Equilibrium:
    def worthwhile_bid(c: float) -> float:
        """The most that ability 1 + c would bid, if only abler players bid."""
        if shared * c**2 > fee:  # sitting idle pays, so everyone enters
            return (1 + c) * c**2 * (prize + 3 * fee - shared)
        return (1 + c) * (c**2 * (prize + fee) - fee)

    if worthwhile_bid(1) < reserve:
        return Equilibrium(2.0, float(shared > fee), fee, reserve, prize)
    c = brentq(lambda c: worthwhile_bid(c) - reserve, 0, 1)
    if not fee * c:
        return Equilibrium(1 + c, 1.0, fee, reserve, prize)
    shortfall = reserve / (1 + c) + max(0, shared * c**2 - fee) + fee - c**2 * (prize + fee)
    return Equilibrium(1 + c, min(max(shortfall / (2 * fee * c**2), 0), 1), fee, reserve, prize)
