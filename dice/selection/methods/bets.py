"""Bets that the mean of some scores, each from 0 to 1, is above a value m.

Suppose that their mean over all n rows is at most m, and that the rows come in a random order. After t rows, the
next is a uniform draw from the rest, so its expected score is at most ν = (n·m − y₁ − … − yₜ) / (n − t). That needs
each row's score to be fixed beforehand. If the scores are independent draws, ν = m.

A gambler who stakes a fixed share f of a wealth multiplies it by 1 − f + f·y/ν, whose expectation is at most 1. The
mean wealth of several such gamblers is thus a nonnegative supermartingale, and by Ville's inequality it ever
reaches 1/α with chance at most α.
"""

import math

import numpy as np

SHARES = np.array([0.04, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])  # small for close, noisy pairs; large for clear or tied
ROUNDING = 1e-9


def log_gains(scores: np.ndarray, expected: np.ndarray | float) -> np.ndarray:
    """What each score adds to the log of each gambler's wealth. The gamblers are a new last axis."""
    return np.log1p(SHARES * (scores / np.maximum(expected, ROUNDING) - 1)[..., None])


def pooled(log_wealths: np.ndarray) -> np.ndarray:
    """The log of the gamblers' mean wealth."""
    return np.logaddexp.reduce(log_wealths, axis=-1) - math.log(len(SHARES))
