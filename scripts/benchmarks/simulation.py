"""The thesis's two examples, against their exact answers. docs/results/simulation.md has the figures."""

import argparse
import json
from typing import Any

import numpy as np
from scipy.stats import poisson

from dice.simulation import descend, estimate_chain, project_to_simplex
from dice.simulation.gradients import Gradients, GradientSettings, Level

DRIFTS, VOLATILITIES, SAFE, TARGET = np.array([0.1, 0.2]), np.array([0.2, 0.4]), np.exp(0.02), 1.1
HORIZON = CAPACITY = 20
ALLOCATIONS = ("uniform", "two-stage", "recency")


def portfolio(weights: np.ndarray, steps: int, seed: int) -> np.ndarray:
    """Eq. 3.20 with Euler steps. One seed gives the same Brownian path at `steps` and at twice as many."""
    rng, coarse = np.random.default_rng(seed), steps // (steps & -steps)
    moves = rng.normal(0, coarse**-0.5, (coarse, *weights.shape[1:]))
    while len(moves) < steps:
        bridge = rng.normal(0, (4 * len(moves)) ** -0.5, moves.shape)
        moves = np.concatenate([moves / 2 + bridge, moves / 2 - bridge])  # a product does not mind their order
    prices = (1 + DRIFTS / steps + VOLATILITIES * moves).prod(0)
    return (SAFE + (weights * (prices - SAFE)).sum(2) - TARGET) ** 2


def best_weights() -> np.ndarray:
    excess, variances = np.exp(DRIFTS) - SAFE, np.exp(2 * DRIFTS) * np.expm1(VOLATILITIES**2)
    return np.linalg.solve(np.diag(variances) + np.outer(excess, excess), (TARGET - SAFE) * excess)


def errors(seeds: int, **settings: Any) -> list[np.ndarray]:
    """For each seed, rows of (cost so far, squared error), from step 0."""
    paths = [
        descend(portfolio, [0, 0], project_to_simplex, step_size=10, radius=2**-1.5, seed=seed, **settings)
        for seed in range(seeds)
    ]
    best = best_weights()
    return [np.array([(cost, ((point - best) ** 2).sum()) for point, cost in path]) for path in paths]


def error_rate(seeds: int, steps: int) -> dict[str, float]:
    """The slope of log mean squared error on log step over the last four fifths, and t × that error."""
    mean = np.mean(errors(seeds, samples=5, max_steps=steps), axis=0)[:, 1]
    late = np.arange(steps // 5, steps + 1)
    scaled = {f"t_times_mse_at_{t}": float(t * mean[t]) for t in (steps // 5, steps // 2, steps)}
    return {"slope": float(np.polyfit(np.log(late), np.log(mean[late]), 1)[0]), **scaled}


def error_at_budget(seeds: int, budget: float, **settings: Any) -> dict[str, float]:
    ends = [run[-1, 1] for run in errors(seeds, budget=budget, samples=5, **settings)]
    return {"mse": float(np.mean(ends)), "standard_error": float(np.std(ends, ddof=1) / np.sqrt(seeds))}


def level_saving(samples: int, finest: int = 256) -> dict[str, float]:
    """At the optimum: how fast the corrections shrink, and how much less the best allocation costs."""
    gradients = Gradients(portfolio, GradientSettings(radius=0.05))

    def variance(level: Level) -> float:
        return float(gradients.sample(best_weights(), level, step=1)[0].var(0).sum())

    ladder, plain = [Level(2**k, samples, k > 0) for k in range(finest.bit_length())], Level(finest, samples)
    variances = np.array([variance(level) for level in ladder])
    least_cost = np.sqrt(variances * [level.cost for level in ladder]).sum() ** 2
    slope = np.polyfit(range(len(ladder) - 1), np.log2(variances[1:]), 1)[0]
    return {"variance_slope": float(slope), "saving": float(variance(plain) * plain.cost / least_cost)}


def arrival_rate(step: Any) -> Any:
    return 1.5 + 0.5 * np.sin(step * np.pi / HORIZON)


def queue(lengths: list[int], times: list[int], steps: int, seed: int) -> np.ndarray:
    """Section 4.6."""
    rng, waiting, now = np.random.default_rng(seed), np.array(lengths), np.array(times)
    rates = arrival_rate(np.arange(HORIZON + 1))
    for step in range(1, steps + 1):
        waiting = np.clip(waiting + rng.poisson(rates[now + step]) - 1, 0, CAPACITY)
    return waiting


def exact_queue() -> float:
    chances, lengths, arrivals = np.eye(CAPACITY + 1)[0], np.arange(CAPACITY + 1), np.arange(60)
    ends = np.clip(lengths[:, None] + arrivals - 1, 0, CAPACITY).ravel()
    for step in range(1, HORIZON + 1):
        chances = np.bincount(ends, np.outer(chances, poisson.pmf(arrivals, arrival_rate(step))).ravel())
    return float(chances @ lengths)


def queue_errors(allocation: str, runs: int, seeds: int) -> dict[str, float]:
    settings: dict[str, Any] = {"horizon": HORIZON, "window": 4, "runs": runs, "allocation": allocation}
    found = [estimate_chain(queue, range(CAPACITY + 1), 0, seed=seed, **settings) for seed in range(seeds)]
    means, reported = np.array(found).T
    misses = means - exact_queue()
    return {
        "first_mean": means[0],
        "first_standard_error": reported[0],
        "bias": misses.mean(),
        "n_times_mse": runs * (misses**2).mean(),
        "n_times_reported_variance": runs * (reported**2).mean(),
        "coverage": (np.abs(misses) <= 1.96 * reported).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="the queue gets forty times as many")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    seeds = options.seeds
    descents: dict[str, dict[str, Any]] = {
        "rising, growing samples": {"smooth": False},
        "multilevel, growing samples": {"smooth": False, "method": "multilevel"},
        "rising, constant samples": {},
    }
    queues = {
        f"queue, {allocation}, {runs} runs": queue_errors(allocation, runs, 40 * seeds)
        for runs in (2100, 21000)
        for allocation in ALLOCATIONS
    }
    two_stage, uniform = (queues[f"queue, {name}, 21000 runs"]["n_times_mse"] for name in ("two-stage", "uniform"))
    result: dict[str, Any] = {
        "portfolio": error_rate(seeds, steps=1000),
        "levels": level_saving(40_000),
        **{f"{name}, cost 1e7": error_at_budget(seeds // 2, 1e7, **given) for name, given in descents.items()},
        "queue_exact": exact_queue(),
        **queues,
        "two_stage_ratio": two_stage / uniform,
    }
    if options.json:
        print(json.dumps(result))
        return
    for name, figures in result.items():
        parts = figures if isinstance(figures, dict) else {"": figures}
        print(f"{name}:", ", ".join(f"{key} {value:.5g}".strip() for key, value in parts.items()))


if __name__ == "__main__":
    main()
