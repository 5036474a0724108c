"""How closely an update follows the exact mirror step of eq. 10 (section 6.3.1).

For a small exact step, the improvement is about four times the bound of theorem 46, α · KL(new ‖ old) / 2η.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dice.equilibrium.responses import MIN_ALPHA

_TINY = 1e-300


class StateUpdate(NamedTuple):
    """What an update did in one state. Each array has one entry per action."""

    old: np.ndarray  # the chances before it
    new: np.ndarray
    q: np.ndarray  # such that the logit response is softmax(q / α)
    alpha: float
    weight: float = 1.0  # how often the state was visited
    surprise: float = 0.0  # the gain that held-out returns show beyond `q`


def mirror_diagnostics(updates: Sequence[StateUpdate]) -> dict[str, float]:
    """Means over the states. A figure is NaN if the policy did not move, or had nowhere to go."""
    if not updates:
        return {}
    weights = np.array([update.weight for update in updates]) / sum(update.weight for update in updates)
    alphas = np.array([max(update.alpha, MIN_ALPHA) for update in updates])
    states = [
        (np.log(update.old.clip(_TINY)), np.log(update.new.clip(_TINY)), update.q / alpha)
        for update, alpha in zip(updates, alphas, strict=True)
    ]
    moved, overlap, remaining = (weights * alphas) @ np.array([_inner_products(*state) for state in states])
    gains = [_objective(new, logits) - _objective(old, logits) for old, new, logits in states]
    improvement = float(weights @ (alphas * gains + [update.surprise for update in updates]))
    if not (moved > 0 and remaining > 0):
        undefined = ("bound", "ratio", "cosine", "step_size", "kl_to_step")
        return {"improvement": improvement, **dict.fromkeys(undefined, math.nan)}

    # An optimiser has no η, so the update is held against the exact step of the same length.
    step_size = math.sqrt(moved / remaining)
    bound = float((weights * alphas) @ [_kl(new, old) for old, new, _ in states]) / (2 * step_size)  # theorem 46
    misses = [_kl(new, _normalised(old + step_size * (logits - old))) for old, new, logits in states]
    return {
        "improvement": improvement,
        "bound": bound,
        "ratio": improvement / bound if bound > 0 else math.nan,
        "cosine": float(overlap / math.sqrt(moved * remaining)),
        "step_size": step_size,
        "kl_to_step": float(weights @ misses),
    }


def _inner_products(old: np.ndarray, new: np.ndarray, logits: np.ndarray) -> tuple[float, float, float]:
    """Of the change in log-chances and the way to the logit response, in the Fisher metric between the policies."""
    chances = (np.exp(old) + np.exp(new)) / 2
    change, way = (direction - chances @ direction for direction in (new - old, logits - old))
    return chances @ change**2, chances @ (change * way), chances @ way**2


def _objective(log_chances: np.ndarray, logits: np.ndarray) -> float:
    """The expected value with the entropy bonus, over α, up to a constant."""
    return -_kl(log_chances, _normalised(logits))


def _kl(one: np.ndarray, two: np.ndarray) -> float:
    return float(np.exp(one) @ (one - two))


def _normalised(logits: np.ndarray) -> np.ndarray:
    return logits - np.logaddexp.reduce(logits)
