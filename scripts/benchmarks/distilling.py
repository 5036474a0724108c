"""The `flights` recipe with a teacher, with the reward, and with both. Each figure is the reward on unseen rows.

    python scripts/benchmarks/distilling.py

Runs that are in the folder already are not repeated.
"""

import argparse
import json
import subprocess
import sys
from importlib.resources import files
from pathlib import Path
from statistics import fmean

from dice.terminal import table

FEW_ROWS = 8
REWARD = ["method=dice-ft", "teacher=null", "max_steps=10", "learning_rate=1e-3"]
# Each run's overrides of the recipe. A name in braces is the folder of that run, with the same seed.
RUNS = {
    "sft": [],
    "reward": REWARD,
    "both": [*REWARD, "model={sft}"],
    "both-default-rate": [*REWARD, "model={sft}", "learning_rate=1e-4"],
    "few": ["data.train={few_rows}", "max_steps=6"],
    "few-reward": [*REWARD, "model={few}"],
    "few-distill": [*REWARD, "model={few}", "teacher={sft}", "method=distill", "num_generations=2"],
    "few-reward-teacher": [*REWARD, "model={few}", "teacher={sft}"],
    "sft-defaults": ["max_steps=-1", "prompts_per_step=8", "learning_rate=5e-4"],
}


def train(name: str, seed: int, folder: Path) -> dict:
    places = {run: folder / f"{run}-{seed}" for run in RUNS} | {"few_rows": folder / "few.csv"}
    result = places[name] / "result.json"
    if not result.exists():
        overrides = [word.format_map(places) for word in RUNS[name]]
        own = [f"seed={seed}", f"output_dir={places[name]}", "resume=true", "disable_tqdm=true"]
        command = [sys.executable, "-m", "dice.recipes.train", "flights", *overrides, *own]
        subprocess.run(command, check=True, stdout=sys.stderr)
    return json.loads(result.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", nargs="+", choices=list(RUNS), default=list(RUNS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--folder", type=Path, default=Path("runs/distilling"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    rows = (files("dice.recipes") / "data" / "flights_train.csv").read_text().splitlines(keepends=True)
    (options.folder / "few.csv").write_text("".join(rows[: 1 + FEW_ROWS]))

    lines = [["run", "before", "after, by seed", "mean"]]
    for name in options.runs:
        results = [train(name, seed, options.folder) for seed in options.seeds]
        before, after = ([result[moment]["accuracy"] for result in results] for moment in ("before", "after"))
        lines.append(
            [name, f"{fmean(before):.2f}", ", ".join(f"{each:.2f}" for each in after), f"{fmean(after):.2f}"]
        )
    print(table(lines))


if __name__ == "__main__":
    main()
