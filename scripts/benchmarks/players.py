"""The scripted and random players of the interactive benchmarks, as a table. It needs no model."""

import math
from collections import defaultdict
from typing import Any

from dice.intervals import mean_interval
from dice.tasks.benchmarks import find_benchmark

CASES: list[tuple[str, dict[str, Any], list[str]]] = [
    ("arbench-numbers", {}, ["success", "turns_to_success"]),
    ("hanabi", {"episodes": 100}, ["score"]),
    ("overcooked", {"episodes": 10}, ["score/"]),
    ("collab-capture", {"episodes": 200}, ["success", "turns_to_success", "return"]),
    ("collab-escape", {"episodes": 200}, ["success", "turns_to_success"]),
]


def play(name: str, options: dict[str, Any], player: str) -> dict[str, list[float]]:
    benchmark, measures = find_benchmark(name, **options), defaultdict(list)
    make: Any = benchmark.environment()
    for seed, row in enumerate(benchmark.rows(None, "test")):
        game, earned = make(), 0.0
        seen = game.reset(row, ["first", "second"], seed)
        while seen:
            step = game.step({agent: getattr(game, f"{player}_move")(agent) for agent in seen})
            seen, earned = step.observations, earned + step.reward
        for measure, value in {**step.metrics, "return": earned}.items():
            if not math.isnan(value):
                measures[measure].append(value)
    return measures


def main() -> None:
    for name, options, shown in CASES:
        scripted, random = (play(name, options, player) for player in ("scripted", "random"))
        for measure in (measure for measure in scripted if measure.startswith(tuple(shown))):
            cells = " | ".join(f"{mean_interval(each[measure]):.2f}" for each in (scripted, random))
            print(f"| {name} | {measure} | {len(scripted[measure])} | {cells} |")


if __name__ == "__main__":
    main()
