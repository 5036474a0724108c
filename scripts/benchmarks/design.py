"""Compare the design searches at budgets of 300, 500 and 3,000 queries, with rule-based agents.

    python scripts/benchmarks/design.py [--methods surrogate held] [--keep runs.jsonl] [--json]
    python scripts/benchmarks/design.py --guidance

Every method's answers are valued without noise of their own: exactly in the contest, and by a long vectorised run
in the supply chain. The rivals need the `bayes` extra and Optuna, and the LLM baselines need `--model`.

The rivals have the same budget and common noise, and a new trajectory of 5, 10, 30 or 100 rounds per trial. Those
that fit a Gaussian process run at most `--most-trials` trials, so their shortest horizons are missing at 3,000
queries. The default's constants were chosen on other seeds. docs/results/tuning.md has the figures.
"""

import argparse
import json
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from dice.design import Contest, Parameter, SupplyChain, World, optimize
from dice.design.ledger import Ledger
from dice.design.methods import perturbation
from dice.design.methods.search import Search
from dice.design.settings import SearchSettings
from dice.design.space import Design, Space
from dice.design.worlds.simulator import Simulator
from dice.engine.connect import connect
from dice.errors import UserError
from dice.intervals import mean_interval
from dice.seeds import derive_seed

BUDGETS = (300, 500, 3000)
UNSCORED: dict[str, Any] = {"eval_runs": 2, "eval_rounds": 1}
RESERVE_ONLY = {"entry_fee": 40, "shared_prize": 80, "reserve": {"low": 0, "high": 300, "start": 180}}
WORLDS: dict[str, World] = {
    "supply chain from 3": SupplyChain(first_emissions=3),
    "supply chain from 8": SupplyChain(),
    "contest": Contest(),
}
OURS: dict[str, dict[str, Any]] = {
    name: {"method": name} for name in ("surrogate", "held", "otl", "mtl", "rising", "multilevel")
}
# All have common noise. Each fits a model after every trial, which is slow, hence `--most-trials`.
RIVALS: dict[str, dict[str, Any]] = {
    **{f"bayes, horizon {n}": {"method": "bayes", "horizon": n} for n in (5, 10, 30, 100)},
    **{f"optuna tpe, horizon {n}": {"sampler": "TPESampler", "horizon": n} for n in (5, 10, 30, 100)},
    **{f"optuna gp, horizon {n}": {"sampler": "GPSampler", "horizon": n} for n in (10, 30, 100)},
}
Answers = dict[tuple[str, str, int, int], Design]  # by world, method, budget and seed


class Chain(World):
    """x' = 0.8x + 0.2θ + 0.1ε and F = |x − 1|² + |θ|². The best θ is 0.5; the short-sighted one is 1/6."""

    def __init__(self) -> None:
        self.parameters = {"a": Parameter(0, 1, start=0.9), "b": Parameter(0, 1, start=0.9)}

    def start(self, rng: np.random.Generator) -> dict[str, float]:
        return {"a": 0.0, "b": 0.0}

    def advance(self, state: Any, design: dict[str, float], rng: np.random.Generator) -> None:
        state.variables = {
            name: 0.8 * x + 0.2 * design[name] + 0.1 * rng.normal() for name, x in state.variables.items()
        }

    def objective(self, state: Any, design: dict[str, float]) -> float:
        return sum((x - 1) ** 2 + design[name] ** 2 for name, x in state.variables.items())


def llm_methods(model: str) -> dict[str, dict[str, Any]]:
    shared = {"optimizer_model": connect(model), "max_completion_length": 32}
    lengths = {"llm-solver": "horizon", "llm-solver-cot": "horizon", "llm-designer": "hold"}
    return {name: {"method": name, length: 100, **shared} for name, length in lengths.items()}


def chain_rmse(seeds: range, **settings: Any) -> float:
    settings = {"budget": 6000, "common_noise": False, **UNSCORED, **settings}
    found = [list(optimize(Chain(), seed=seed, **settings)["design"].values()) for seed in seeds]
    return float(np.sqrt(np.mean((np.array(found) - 0.5) ** 2)))


def supply_chain_costs(designs: np.ndarray, rounds: int = 4000) -> np.ndarray:
    """The long-run cost of each (tax, subsidy), on one shared noise path, with each party's account written out."""
    tax, subsidy = designs.T
    bounds = np.array([[2, 5], [6, 8], [20, 30], [12, 15], [15, 18], [5, 15]], dtype=float)
    actions, emissions = np.repeat(bounds.mean(1)[:, None], len(tax), axis=1), np.full(len(tax), 8.0)
    total, warm_up = np.zeros(len(tax)), 100

    def act(i: int, target: np.ndarray, noise: np.ndarray) -> np.ndarray:
        actions[i] = np.clip((actions[i] + target) / 2 + 0.05 * np.ptp(bounds[i]) * noise[i], *bounds[i])
        return actions[i]

    for number, noise in enumerate(np.random.default_rng(0).normal(size=(warm_up + rounds, 7))):
        technology, wholesale = act(0, 2 + 0.75 * tax * emissions, noise), act(1, 6 + 0.4 * tax * emissions, noise)
        emissions = np.maximum(emissions - 0.05 * (emissions * (1 + noise[6] / 2) - 3) * np.log1p(technology), 0)
        cut = 1 - emissions / 8
        marketing, retail = act(2, 20 + 10 * cut, noise), act(3, wholesale + 6.5, noise)
        worth = act(4, 15 + 2 * cut + 0.1 * (marketing - 20), noise)
        sold = act(5, 5 + 1.2 * (worth - retail + subsidy), noise)
        welfare = (wholesale - 1.5 - tax * emissions) * sold - 0.375 * technology**2
        welfare += (retail - wholesale) * sold - marketing + (worth - retail + subsidy) * sold
        spent = (subsidy - tax * emissions) * sold
        fiscal = np.abs(spent) ** np.where(spent > 0, 1.2, 0.8)
        total += (number >= warm_up) * (fiscal + 0.05 * (emissions * sold) ** 1.2 - welfare)
    return total / rounds


def true_values(world: World, designs: list[Design]) -> np.ndarray:
    if isinstance(world, Contest):
        return np.array([world.rational_effort(design) for design in designs])
    distinct, places = np.unique([[d["tax"], d["subsidy"]] for d in designs], axis=0, return_inverse=True)
    return supply_chain_costs(distinct)[places.ravel()]


def guidance(seeds: range, common_noise: bool) -> dict[str, Any]:
    """Figure 7: the paper's OTL on the supply chain, with and without guided perturbation, and why they differ."""
    ticks = np.linspace(0, 1, 21)
    grid = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    slopes = np.stack(np.gradient(supply_chain_costs(grid * [1, 5]).reshape(21, 21)), axis=-1)
    papers_guide, cosines = perturbation._guide, []

    def true_guide(search: Search, states: Any, point: np.ndarray) -> np.ndarray:
        return slopes[tuple(np.rint(20 * point).astype(int))]

    def watched_guide(search: Search, states: Any, point: np.ndarray) -> np.ndarray | None:
        guide, true = papers_guide(search, states, point), true_guide(search, states, point)
        if guide is not None and states[0].round <= 30:  # guidance has faded by then
            cosines.append(abs(guide @ true) / np.linalg.norm(guide) / np.linalg.norm(true))
        return guide

    # Eq. 12 as printed lacks the factor d of eq. 6, which here halves the step.
    variants = {
        "plain": (False, 0.02, watched_guide),
        "guided": (True, 0.02, watched_guide),
        "guided by the true gradient": (True, 0.02, true_guide),
        "guided, half the step": (True, 0.01, watched_guide),
        "plain, half the step": (False, 0.01, watched_guide),
    }
    settings = {"method": "otl", "schedule": "paper", "common_noise": common_noise, "budget": 2000, **UNSCORED}
    table: dict[str, Any] = {}
    for name, (guided, step_size, guide) in variants.items():
        with patch.object(perturbation, "_guide", guide):
            runs = [optimize(SupplyChain(), guided=guided, step_size=step_size, seed=s, **settings) for s in seeds]
        designs = [row["design"] for run in runs for row in run["history"][4::5]]  # every 45 queries
        costs = true_values(SupplyChain(), designs).reshape(len(seeds), -1)
        rises = np.maximum(np.diff(costs), 0).sum(1)
        measures = {"cost at 500": costs[:, 10], "cost at 2,000": costs[:, -1], "rebounds": rises}
        table[name] = {measure: mean_interval(values)._asdict() for measure, values in measures.items()}
    return {**table, "mean |cosine| of the guide with the true gradient": float(np.mean(cosines))}


def optuna_history(world: World, sampler: str, horizon: int, budget: int, seed: int) -> list[dict[str, Any]]:
    """Optuna is given the trials of `bayes`: the start first, five before its model, and the same noise."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space, ledger = Space(world.parameters), Ledger()
    simulator, settings = Simulator(world, None, ledger, seed), SearchSettings(method="bayes", horizon=horizon)
    search = Search(simulator, space, settings, space.start, derive_seed(seed, "search", 0), budget, None)
    study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed, n_startup_trials=5))
    study.enqueue_trial(dict(zip(space.free, space.start.tolist(), strict=True)))
    history: list[dict[str, Any]] = []
    while search.affords(horizon):
        trial = study.ask()
        point = np.array([trial.suggest_float(name, 0, 1) for name in space.free])
        study.tell(trial, search.trial(point, len(history)))
        best = space.design(np.array([study.best_params[name] for name in space.free]))
        history.append({"queries": ledger.queries, "answer": simulator.constrain(best)})
    return history


def answers(world: World, settings: dict[str, Any], budgets: list[int], seed: int) -> Iterator[tuple[int, Design]]:
    if settings not in RIVALS.values():
        for budget in budgets:
            try:
                yield budget, optimize(world, budget=budget, seed=seed, **UNSCORED, **settings)["design"]
            except UserError as error:
                if "too small" not in str(error):  # a method that cannot afford one step gets an empty cell
                    raise
        return
    # A rival's trials do not depend on its budget, so a shorter run is the beginning of a longer one.
    if "sampler" in settings:
        history = optuna_history(world, budget=max(budgets), seed=seed, **settings)
    else:
        history = optimize(world, budget=max(budgets), seed=seed, **UNSCORED, **settings)["history"]
    for budget in budgets:
        yield budget, [row["answer"] for row in history if row["queries"] <= budget][-1]


def run_all(methods: dict[str, dict[str, Any]], seeds: range, most_trials: int, keep: Path | None) -> Answers:
    """Whatever `keep` holds is not run again."""
    lines = keep.read_text().splitlines() if keep and keep.exists() else []
    found: Answers = {tuple(key): design for key, design in map(json.loads, lines)}
    for name, settings in methods.items():
        is_slow = name.startswith(("bayes", "optuna gp"))
        budgets = [b for b in BUDGETS if not is_slow or b // (3 * settings["horizon"]) <= most_trials]
        for title, world in WORLDS.items():
            print(f"{name}: {title}", file=sys.stderr)
            for seed in seeds:
                missing = [budget for budget in budgets if (title, name, budget, seed) not in found]
                for budget, design in answers(world, settings, missing, seed) if missing else ():
                    found[title, name, budget, seed] = design
                    if keep:
                        with keep.open("a") as file:
                            print(json.dumps([[title, name, budget, seed], design]), file=file)
    return {key: design for key, design in found.items() if key[1] in methods and key[3] in seeds}


def summary(title: str, found: Answers) -> dict[int, dict[str, Any]]:
    """By budget: each method's true objective, and the default's lead over the best rival, paired by seed."""
    world, keys = WORLDS[title], sorted(key for key in found if key[0] == title)
    sign = 1 if world.maximize else -1
    values: dict[int, dict[str, list[float]]] = {budget: {} for budget in BUDGETS}
    for (_, name, budget, _), value in zip(keys, true_values(world, [found[key] for key in keys]), strict=True):
        values[budget].setdefault(name, []).append(float(value))
    table: dict[int, dict[str, Any]] = {}
    for budget, runs in values.items():
        table[budget] = {"methods": {name: mean_interval(each)._asdict() for name, each in runs.items()}}
        if (
            rivals := {name: sign * np.mean(runs[name]) for name in runs if name in RIVALS}
        ) and "surrogate" in runs:
            best = max(rivals, key=lambda name: rivals[name])
            lead = mean_interval(sign * np.subtract(runs["surrogate"], runs[best]))
            table[budget] |= {"best_rival": best, "lead": lead._asdict()}
    return table


def describe(title: str, table: dict[int, dict[str, Any]]) -> str:
    def row(label: str, cells: list[dict[str, float] | None]) -> str:
        shown = (f"{cell['mean']:.2f} ± {cell['high'] - cell['mean']:.2f}" if cell else "" for cell in cells)
        return f"{label:26}" + "".join(f"{text:>18}" for text in shown)

    lines = [f"\n{title:26}" + "".join(f"{budget:>18,}" for budget in table)]
    for name in sorted({name for column in table.values() for name in column["methods"]}):
        lines.append(row(name, [column["methods"].get(name) for column in table.values()]))
    return "\n".join([*lines, row("lead over the best rival", [column.get("lead") for column in table.values()])])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", default=[""], help="only those whose names begin so")
    parser.add_argument("--most-trials", type=int, default=34, help="for a rival that fits a Gaussian process")
    parser.add_argument("--model", help="proposes designs for the LLM baselines, which are left out without it")
    parser.add_argument("--keep", type=Path, metavar="FILE", help="log each run's answer here, and reuse them")
    parser.add_argument("--no-chain", action="store_true", help="leave out the chain with memory")
    parser.add_argument("--guidance", action="store_true", help="study guided perturbation instead")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # of an evaluation that is kept short, because it is not used
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    if options.guidance:
        studies = {"common noise": guidance(seeds, True), "independent noise": guidance(seeds, False)}
        print(json.dumps(studies, indent=None if options.json else 2))
        return

    methods = OURS | RIVALS | (llm_methods(options.model) if options.model else {})
    methods = {name: settings for name, settings in methods.items() if name.startswith(tuple(options.methods))}
    found = run_all(methods, seeds, options.most_trials, options.keep)
    tables = {title: summary(title, found) for title in WORLDS}
    chains: dict[str, dict[str, Any]] = {
        "chain_rmse": {},
        "chain_rmse_500": {"budget": 500, "common_noise": True},
        "chain_rmse_otl": {"method": "otl"},
    }
    errors = {} if options.no_chain else {name: chain_rmse(seeds, **keys) for name, keys in chains.items()}
    if options.json:
        print(json.dumps({**errors, "seeds": options.seeds, **tables}))
    else:
        print(*(f"{name}: {value:.3f}" for name, value in errors.items()), sep="\n")
        print(*(describe(title, table) for title, table in tables.items()), sep="\n")


if __name__ == "__main__":
    main()
