"""Which mixed teams are tried, and the share of `delta` that each may spend."""

import math
from collections.abc import Callable, Sequence

Moved = frozenset[str]  # the agents that the team plays; the teacher plays the others


def share_of_delta(moved: int, agents: int) -> float:
    """Half for the whole team. The rest goes evenly to each smaller size, and then to each set of that size.

    Earlier results on the same rows choose which sets are tried, so every set has its share, tried or not.
    """
    if moved == agents:
        return 0.5 if agents > 1 else 1.0
    return 0.5 / (agents - 1) / math.comb(agents, moved)


def movable(agents: Sequence[str], is_within: Callable[[Moved], bool]) -> Moved:
    """A set that `is_within` has passed as a whole, or none. Where not all fit, earlier `agents` are preferred.

    Each agent is moved alone, and those that pass are moved together. If that fails, they are added one at a time.
    """
    alone = [agent for agent in agents if is_within(frozenset([agent]))]
    if len(alone) < 2 or is_within(frozenset(alone)):
        return frozenset(alone)
    moved = frozenset(alone[:1])
    for agent in alone[1:]:
        if is_within(moved | {agent}):
            moved |= {agent}
    return moved
