"""The transitions that DICE-PC learns from."""

import json
import math
from collections import deque
from collections.abc import Iterable, Sequence
from statistics import fmean, mean
from typing import NamedTuple

import numpy as np

from dice.control.candidates import Control, Situation

_CANCELLED = 0.7  # a round's total has 0 times its parts' variance if they sum to zero, and 1 if unrelated


class Move(NamedTuple):
    situation: Situation
    control: Control
    credit: float  # the discounted return from here on
    carry: float  # the discount from here to this agent's next move; 0 if it has none
    next_credit: float
    next_situation: Situation | None


class Round(NamedTuple):
    """Moves that are mixed into one value for the team."""

    context: str  # what was public when it began
    moves: list[Move]
    credit: float  # the team's


class Replay:
    def __init__(self, capacity: int):
        self.rounds: deque[Round] = deque(maxlen=capacity)
        self._encoded: deque[bytes] = deque(maxlen=capacity)  # the trainer asks for all of them at every step

    def add(self, rounds: Iterable[Round]) -> None:
        for each in rounds:
            self.rounds.append(each)
            self._encoded.append(json.dumps(each).encode())

    def sample(self, count: int, seed: int) -> list[Round]:
        drawn = np.random.default_rng(seed).choice(len(self.rounds), min(count, len(self.rounds)), replace=False)
        return [self.rounds[index] for index in drawn]

    def moments(self, num_agents: int) -> tuple[list[float], float]:
        """Each agent's mean return, and the standard deviation of all returns around those."""
        returns: list[list[float]] = [[] for _ in range(num_agents)]
        for each in self.rounds:
            for move in each.moves:
                returns[move.situation.agent].append(move.credit)
        means = [mean(own) if own else 0.0 for own in returns]  # exact, so that equal returns have no spread
        squares = [(value - centre) ** 2 for own, centre in zip(returns, means, strict=True) for value in own]
        return means, math.sqrt(fmean(squares or [0.0]))

    def has_rivals(self, means: Sequence[float]) -> bool:
        """Whether one agent tends to gain in the rounds where another loses. `means` is per agent."""
        rounds = [[move.credit - means[move.situation.agent] for move in each.moves] for each in self.rounds]
        apart = sum(gain**2 for gains in rounds for gain in gains)
        return sum(sum(gains) ** 2 for gains in rounds) < _CANCELLED * apart

    def to_bytes(self) -> bytes:
        return b"[" + b", ".join(self._encoded) + b"]"

    def load(self, data: bytes) -> None:
        self.rounds.clear()
        self._encoded.clear()
        for context, moves, credit in json.loads(data):
            read = [
                Move(_situation(m[0]), Control(*m[1]), m[2], m[3], m[4], m[5] and _situation(m[5])) for m in moves
            ]
            self.add([Round(context, read, credit)])


def _situation(stored: list) -> Situation:
    return Situation(stored[0], stored[1], tuple(stored[2]), *stored[3:])
