"""The thesis's two models, against their exact answers. docs/results/tuning.md has the figures.

The thesis does not print the portfolio's constants or the queue's window, so those are ours. The page calls the
wild market volatile.
"""

import argparse
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import kurtosis, poisson, shapiro, skew

from dice.simulation import descend, estimate_chain, project_to_simplex
from dice.simulation.descent import Iterate
from dice.simulation.gradients import Gradients, GradientSettings, Level

CAPACITY = 20
ALLOCATIONS = ("uniform", "two-stage", "recency")


@dataclass
class Portfolio:
    """Eq. 3.19 and 3.20 over one unit of time."""

    drifts: np.ndarray
    volatility: np.ndarray  # [assets, assets]
    price: float = 1.0  # of every asset at first
    rate: float = 0.02  # of the safe one
    target: float = 1.1

    def __call__(self, weights: Any, steps: int, seed: int) -> Any:
        """With Euler steps. One seed gives the same Brownian path at `steps` and at twice as many."""
        rng, coarse = np.random.default_rng(seed), steps // (steps & -steps)
        moves = rng.normal(0, coarse**-0.5, (coarse, *weights.shape[1:]))
        while len(moves) < steps:
            bridge = rng.normal(0, (4 * len(moves)) ** -0.5, moves.shape)
            moves = np.concatenate([moves / 2 + bridge, moves / 2 - bridge])  # a product does not mind their order
        safe = self.price * np.exp(self.rate)
        excess = self.price * (1 + self.drifts / steps + moves @ self.volatility.T).prod(0) - safe
        excess = excess if isinstance(weights, np.ndarray) else weights.new_tensor(excess)
        return ((weights * excess).sum(2) + safe - self.target) ** 2

    def best(self) -> np.ndarray:
        """The exact objective is quadratic, so a projected descent on it converges quickly."""
        safe, means = self.price * np.exp(self.rate), self.price * np.exp(self.drifts)
        covariance = np.outer(means, means) * np.expm1(self.volatility @ self.volatility.T)
        square, pull = covariance + np.outer(means - safe, means - safe), (self.target - safe) * (means - safe)
        weights, (least, *_, most) = np.zeros(len(means)), np.linalg.eigvalsh(square)
        for _ in range(int(30 * most / least)):
            weights = project_to_simplex(weights - (square @ weights - pull) / most)
        return weights


def calm_market(assets: int) -> Portfolio:
    """Independent assets."""
    return Portfolio(np.linspace(0.1, 0.2, assets), np.diag(np.linspace(0.2, 0.4, assets)))


def wild_market(assets: int) -> Portfolio:
    """Drawn from the ranges that the thesis's online supplement uses (its reference 107)."""
    rng = np.random.default_rng(0)
    volatility = np.where(np.eye(assets), 1, rng.uniform(0.05, 0.2, (assets, assets)))
    return Portfolio(rng.uniform(0.6, 0.8, assets), volatility, price=0.5, rate=0.1, target=2)


portfolio = calm_market(2)
best_weights = portfolio.best


def solve(market: Portfolio, seed: int, **settings: Any) -> list[Iterate]:
    """With the start, the step size and the radius of section 3.5."""
    start = np.zeros_like(market.drifts)
    radius = {} if settings.get("gradient") == "pathwise" else {"radius": len(start) ** -1.5}
    return descend(market, start, project_to_simplex, step_size=10, seed=seed, **radius, **settings)


def errors(seeds: int, market: Portfolio = portfolio, **settings: Any) -> list[np.ndarray]:
    """For each seed, rows of (cost so far, squared error), from step 0."""
    paths, best = [solve(market, seed, **settings) for seed in range(seeds)], market.best()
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


def normality(market: Portfolio, seeds: int) -> dict[str, float]:
    """Figure 3.2: the shape of each weight's error after 200 steps."""
    ends = np.array([solve(market, seed, samples=5, max_steps=200)[-1].point for seed in range(seeds)])
    measures = {"skew": skew, "excess_kurtosis": kurtosis, "shapiro_p": lambda x: shapiro(x).pvalue}
    return {f"{name}_{i}": float(f(x)) for i, x in enumerate(ends.T, 1) for name, f in measures.items()}


def progress(market: Portfolio, seeds: int, **settings: Any) -> dict[str, float]:
    """Figures 3.3 to 3.5: the error over 200 steps, its slopes over the last 160, and its value at cost 10⁶."""
    runs = np.array(errors(seeds, market, max_steps=200, **settings))
    (costs, mean), late = runs.mean(0).T, np.arange(40, 201)
    found = {
        "mse_at_start": mean[0],
        "mse": mean[-1],
        "standard_error": runs[:, -1, 1].std(ddof=1) / np.sqrt(seeds),
        "cost": costs[-1],
        "slope_on_steps": np.polyfit(np.log(late), np.log(mean[late]), 1)[0],
        "slope_on_cost": np.polyfit(np.log(costs[late]), np.log(mean[late]), 1)[0],
    }
    if costs[-1] > 1e6:
        at_budget = [run[run[:, 0] <= 1e6][-1, 1] for run in runs]
        found |= {"mse_at_1e6": np.mean(at_budget), "its_error": np.std(at_budget, ddof=1) / np.sqrt(seeds)}
    return {name: float(value) for name, value in found.items()}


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


@dataclass
class Queue:
    """By default that of section 4.6, to which more customers come than it can serve."""

    horizon: int = 20
    least_rate: float = 1.5
    swing: float = 0.5

    @property
    def rates(self) -> np.ndarray:
        return self.least_rate + self.swing * np.sin(np.arange(self.horizon + 1) * np.pi / self.horizon)

    def __call__(self, lengths: list[int], times: list[int], steps: int, seed: int) -> np.ndarray:
        rng, waiting, now, rates = np.random.default_rng(seed), np.array(lengths), np.array(times), self.rates
        for step in range(1, steps + 1):
            waiting = np.clip(waiting + rng.poisson(rates[now + step]) - 1, 0, CAPACITY)
        return waiting

    def exact(self) -> float:
        chances, lengths, arrivals = np.eye(CAPACITY + 1)[0], np.arange(CAPACITY + 1), np.arange(60)
        ends = np.clip(lengths[:, None] + arrivals - 1, 0, CAPACITY).ravel()
        for rate in self.rates[1:]:
            chances = np.bincount(ends, np.outer(chances, poisson.pmf(arrivals, rate)).ravel())
        return float(chances @ lengths)


queue, stable_queue = Queue(), Queue(horizon=200, least_rate=0.5, swing=0.2)
exact_queue = queue.exact


def queue_errors(allocation: str, runs: int, seeds: int, chain: Queue = queue) -> dict[str, float]:
    settings: dict[str, Any] = {"horizon": chain.horizon, "window": 4, "runs": runs, "allocation": allocation}
    found = [estimate_chain(chain, range(CAPACITY + 1), 0, seed=seed, **settings) for seed in range(seeds)]
    means, reported = np.array(found).T
    misses = means - chain.exact()
    return {
        "first_mean": means[0],
        "first_standard_error": reported[0],
        "bias": misses.mean(),
        "n_times_mse": runs * (misses**2).mean(),
        "n_times_reported_variance": runs * (reported**2).mean(),
        "coverage": (np.abs(misses) <= 1.96 * reported).mean(),
    }


def two_assets(seeds: int) -> dict[str, Any]:
    descents: dict[str, dict[str, Any]] = {
        "rising, growing samples": {"smooth": False},
        "multilevel, growing samples": {"smooth": False, "method": "multilevel"},
        "rising, constant samples": {},
    }
    return {
        "portfolio": error_rate(seeds, steps=1000),
        "levels": level_saving(40_000),
        **{f"{name}, cost 1e7": error_at_budget(seeds // 2, 1e7, **given) for name, given in descents.items()},
    }


def figures(seeds: int) -> dict[str, Any]:
    descents: dict[str, dict[str, Any]] = {
        "rising, constant samples": {"samples": 5},
        "pathwise, constant samples": {"samples": 5, "gradient": "pathwise"},
        "rising, growing samples": {"samples": 5, "smooth": False},
        "multilevel, growing samples": {"samples": 2, "smooth": False, "method": "multilevel"},
    }
    found, few = {}, max(seeds // 5, 2)
    for title, market in {"calm": calm_market, "wild": wild_market}.items():
        found[f"{title}, 2 assets, normality"] = normality(market(2), 4 * seeds)
        for name, given in descents.items():
            found[f"{title}, 20 assets, {name}"] = progress(market(20), few, **given)
        found[f"{title}, 5 assets, multilevel"] = progress(
            market(5), few, **descents["multilevel, growing samples"]
        )
    return found


def overloaded(seeds: int) -> dict[str, Any]:
    queues = {
        f"queue, {allocation}, {runs} runs": queue_errors(allocation, runs, 40 * seeds)
        for runs in (2100, 21000)
        for allocation in ALLOCATIONS
    }
    two_stage, uniform = (queues[f"queue, {name}, 21000 runs"]["n_times_mse"] for name in ("two-stage", "uniform"))
    return {"queue_exact": exact_queue(), **queues, "two_stage_ratio": two_stage / uniform}


def stable(seeds: int) -> dict[str, Any]:
    found = {f"stable queue, {name}": queue_errors(name, 21000, 10 * seeds, stable_queue) for name in ALLOCATIONS}
    return {"stable_queue_exact": stable_queue.exact(), **found}


def main() -> None:
    parts = {part.__name__: part for part in (two_assets, figures, overloaded, stable)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="each part takes a multiple or a share of them")
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    result = {name: found for part in options.parts for name, found in parts[part](options.seeds).items()}
    if options.json:
        print(json.dumps(result))
        return
    for name, found in result.items():
        values = found if isinstance(found, dict) else {"": found}
        print(f"{name}:", ", ".join(f"{key} {value:.5g}".strip() for key, value in values.items()))


if __name__ == "__main__":
    main()
