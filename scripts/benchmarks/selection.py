"""The two synthetic studies of "Adaptive Simulation Experiment for LLM Policy Optimization", with the race added.

python scripts/benchmarks/selection.py [--study same-stop unstructured structured] [--replications 200] [--json]
"""

import argparse
import json
import math
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the matrices are tiny; processes share the work
    os.environ.setdefault(_name, "1")

import numpy as np  # noqa: E402
from scipy.special import expit, rel_entr  # noqa: E402

from dice.intervals import mean_interval  # noqa: E402
from dice.reports.plots import canvas  # noqa: E402
from dice.selection.methods.table import SAMPLERS, make_rule  # noqa: E402
from dice.selection.settings import SelectionSettings  # noqa: E402

DELTA, EPSILON, CAP = 0.05, 0.05, 30_000
LONG_CAP = 1_000_000  # for the ratio of the structured study, which the paper's cap would hide
INSTANCES = 20
BUDGETS = np.unique(np.geomspace(100, CAP, 40).astype(int))
BASELINES = ("double-thompson", "rucb", "epsilon-greedy", "round-robin", "random-pair")


@dataclass(frozen=True)
class Entry:
    label: str
    settings: dict[str, Any]
    has_features: bool = False
    cap: int = CAP
    fixed_batch: int | None = None

    def batch(self, comparisons: int) -> int:
        """The race has the default of 8. Other runs are long, so their batches grow with them."""
        return self.fixed_batch or (8 if self.settings["method"] == "race" else max(20, comparisons // 40))


def _paper(method: str, has_features: bool = False, cap: int = CAP) -> Entry:
    return Entry(method, {"method": method, "threshold": "heuristic"}, has_features, cap)


STUDIES = {
    "race": [
        Entry("race", {"method": "race", "epsilon": 0}),
        Entry("race, confirm mode", {"method": "race", "epsilon": EPSILON}),
    ],
    "same-stop": [
        Entry("default", {"method": "race"}),
        Entry("race, betting stop", {"method": "race", "epsilon": 0}, fixed_batch=20),
        Entry("unstructured, betting stop", {"method": "unstructured"}, fixed_batch=20),
    ],
    "unstructured": [_paper(method) for method in ("unstructured", *BASELINES)],
    "structured": [
        _paper("structured", True, LONG_CAP),
        Entry("structured, valid stop", {"method": "structured"}, True),
        *(_paper(method, True, LONG_CAP if method == "random-pair" else CAP) for method in BASELINES),
    ],
}


class Trial(NamedTuple):
    comparisons: int
    stopped: bool
    is_wrong: bool
    right_at: list[bool]  # whether the leader was the best at each of BUDGETS


def sixteen_scores() -> np.ndarray:
    """Eq. 9."""
    return 0.55 - 1.9 * np.arange(16) / 15 + np.random.default_rng(0).normal(0, 0.005, 16)


def linear_instance(number: int) -> tuple[np.ndarray, np.ndarray]:
    """The scores and features of 32 policies, drawn as in section 5.1."""
    rng = np.random.default_rng([1, number])
    theta = rng.standard_normal(6)
    theta /= np.linalg.norm(theta)
    features = np.linspace(0.3, -0.3, 32)[:, None] * theta + rng.normal(0, 0.25, (32, 6))
    return features @ theta, features


def lower_bound(scores: np.ndarray) -> float:
    """Theorem 3.2."""
    beaten = expit(scores.max() - np.sort(scores)[:-1])
    information = rel_entr(beaten, 0.5) + rel_entr(1 - beaten, 0.5)
    return float((1 / information).sum() * (1 - 2 * DELTA) * math.log((1 - DELTA) / DELTA))


def simulate(entry: Entry, replication: int) -> Trial:
    rng = np.random.default_rng([2, replication])
    scores, features = linear_instance(replication % INSTANCES) if entry.has_features else (sixteen_scores(), None)
    order = rng.permutation(len(scores))  # so that no method gains from where the best one stands
    chances, best = expit(scores[order, None] - scores[order]), scores[order].argmax()
    settings = SelectionSettings(delta=DELTA, **entry.settings)
    rule, sampler = (
        make_rule(len(scores), settings, None if features is None else features[order]),
        SAMPLERS[settings.method],
    )
    right_at: list[bool] = []
    while not (outcome := rule.outcome) and (done := rule.tally.total) < entry.cap:
        pairs = sampler(rule, min(entry.batch(done), entry.cap - done), rng)
        while len(right_at) < len(BUDGETS) and BUDGETS[len(right_at)] < done + len(pairs):
            right_at.append(rule.leader == best)
        rule.observe(pairs, 1.0 * (rng.random(len(pairs)) < chances[pairs[:, 0], pairs[:, 1]]))
    right_at += [rule.leader == best] * (len(BUDGETS) - len(right_at))
    is_wrong = outcome == "no_winner" or chances[rule.leader].min() < 0.5 - settings.margin
    return Trial(rule.tally.total, bool(outcome), bool(is_wrong), right_at)


def summarise(trials: list[Trial]) -> dict[str, Any]:
    """At the paper's cap. A run that has not stopped by then counts as the cap."""
    stopped = [trial for trial in trials if trial.stopped and trial.comparisons <= CAP]
    mean = mean_interval(min(trial.comparisons, CAP) for trial in trials)
    return {
        "mean": mean.mean,
        "interval": [mean.low, mean.high],
        "capped": len(trials) - len(stopped),
        "error": sum(trial.is_wrong for trial in stopped) / len(trials),
        "correct_selection": np.mean([trial.right_at for trial in trials], axis=0).tolist(),
    }


def compare_instances(ours: list[Trial], random: list[Trial]) -> dict[str, Any]:
    """The median over instances of the structured method's mean comparisons, as a share of random pairing's."""
    figures: dict[str, Any] = {}
    for suffix, cap in (("", LONG_CAP), ("_at_paper_cap", CAP)):
        means = [
            [
                np.mean([min(t.comparisons, cap) for t in trials[i::INSTANCES]])
                for i in range(min(INSTANCES, len(trials)))
            ]
            for trials in (ours, random)
        ]
        capped = [sum(not t.stopped or t.comparisons > cap for t in trials) for trials in (ours, random)]
        figures[f"structured_ratio{suffix}"] = float(np.median(np.divide(means[0], means[1])))
        figures[f"structured_capped{suffix}"] = {"cap": cap, "structured": capped[0], "random-pair": capped[1]}
    return figures


def plot(title: str, rows: dict[str, dict[str, Any]], runs: int, path: Path) -> None:
    with canvas(3.6) as figure:
        curves, bars = figure.subplots(1, 2)
        for i, (label, row) in enumerate(rows.items()):
            share, (low, high) = np.array(row["correct_selection"]), row["interval"]
            reach = 1.96 * np.sqrt(share * (1 - share) / runs)
            curves.plot(BUDGETS, share, color=f"C{i}")
            curves.fill_between(
                BUDGETS, share - reach, np.minimum(share + reach, 1), color=f"C{i}", alpha=0.12, lw=0
            )
            bars.barh(f"{label} ({row['capped']} capped)", row["mean"], xerr=(high - low) / 2, color=f"C{i}")
        curves.set(title=f"{title}: share of runs that lead with the best", xlabel="comparisons", xscale="log")
        curves.xaxis.set_major_formatter("{x:,.0f}")
        bars.set(title="Comparisons until the stop", xlabel=f"mean of {runs} runs, capped at {CAP:,}")
        bars.invert_yaxis()
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--study", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--plots", type=Path, default=Path("runs/benchmark-selection"), metavar="FOLDER")
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    options = parser.parse_args()
    if options.replications < 2 or options.processes < 1:
        parser.error("give at least 2 replications and 1 process")

    trials: dict[str, dict[str, list[Trial]]] = {"sixteen": {}, "linear": {}}
    result: dict[str, Any] = {"replications": options.replications, "lower_bound": lower_bound(sixteen_scores())}
    log = partial(print, file=sys.stderr if options.json else sys.stdout, flush=True)
    log(f"The lower bound on the 16-policy problem is {result['lower_bound']:,.0f} comparisons.")
    with ProcessPoolExecutor(options.processes) as pool:
        for entry in (entry for study in STUDIES if study in options.study for entry in STUDIES[study]):
            problem = "linear" if entry.has_features else "sixteen"
            runs = trials[problem][entry.label] = list(
                pool.map(partial(simulate, entry), range(options.replications))
            )
            row = result.setdefault(problem, {})[entry.label] = summarise(runs)
            mean = f"{row['mean']:7,.0f} ± {row['interval'][1] - row['mean']:5,.0f}"
            log(f"{problem:8}{entry.label:24}{mean}  {row['capped']:3} capped  {row['error']:.1%} wrong")

    if "race" in options.study:
        for key, entry in zip(("race", "confirm"), STUDIES["race"], strict=True):
            result |= {f"{key}_{figure}": result["sixteen"][entry.label][figure] for figure in ("mean", "error")}
    if "structured" in options.study:
        result |= (ratios := compare_instances(trials["linear"]["structured"], trials["linear"]["random-pair"]))
        log("\n".join(f"{key}: {value}" for key, value in ratios.items()))
    for problem, title in (("sixteen", "16 policies"), ("linear", "32 with features")):
        if problem in result:
            plot(title, result[problem], options.replications, options.plots / f"selection-{problem}.png")
    log(f"The plots are in {options.plots}.")
    if options.json:
        print(json.dumps({**result, "budgets": BUDGETS.tolist()}))


if __name__ == "__main__":
    main()
