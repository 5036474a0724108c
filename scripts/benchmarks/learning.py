"""DICE-FT beside GRPO, each with its defaults, in one table. docs/results/learning.md has the figures.

    python scripts/benchmarks/learning.py --data DIR   # DIR holds instruction_induction/
    python scripts/benchmarks/learning.py --tasks panel crowd --variants grpo 'dice-ft kl_budget=null'

The defaults were chosen on seeds 10 to 13, so the study's seeds start at 100. Differences pair runs by seed.

Each run has one thread. Those that have finished are kept in --results, so a study that was stopped goes on where
it was. Delete that file after a change to the trainers.
"""

import json
import os
import tempfile
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple
from unittest.mock import patch

import credit_programs as programs
import games
from small_games import GAMES

from dice.recipes.loading.training import Job
from dice.trainers import DiceFTTrainer, GRPOTrainer

PLAIN, RECOMBINED = ["grpo", "dice-ft"], "dice-ft recombined_credit=true"
RECORD_STEPS = {"3e-4": 40, "1e-3": 40, "3e-3": 20}
RECIPES = ("program", "relay", "fields")
TASKS = [*list(GAMES)[:5], *programs.TINY, *(f"record@{rate}" for rate in RECORD_STEPS), "program", "relay"]
WITH_RECOMBINED = {*programs.TINY, "record@1e-3"}
LATE_STEPS = 5


class Run(NamedTuple):
    task: str
    variant: str
    seed: int


def play(run: Run, data: Path | None) -> dict[str, Any]:
    """A game's exact score, or the rewards of a run's steps with its held-out score."""
    (method, settings), started = games.read_variant(run.variant), time.perf_counter()
    if run.task in GAMES:
        policy, result = games.train(GAMES[run.task], method, run.seed, settings)
        found: dict[str, Any] = {"score": GAMES[run.task].score(policy)}
    else:
        with tempfile.TemporaryDirectory() as folder, patch("dice.trainers.base.write_report"):
            common = {"output_dir": folder, "seed": run.seed, "disable_tqdm": True}
            trainer = make_trainer(run.task, method, {**common, **settings}, data)
            result = trainer.train().metrics
        found = {key: [row.get(key) for row in trainer.state.log_history] for key in ("reward", "kl")}
        found |= {moment: result[moment]["accuracy"] for moment in ("before", "after") if moment in result}
        found["score"] = found.get("after", fmean(found["reward"][-LATE_STEPS:]))
    found |= {key: key in result for key in ("no_signal", "undone")}
    found |= {key: result[key] for key in ("rollbacks", "completion_tokens")}
    return {**run._asdict(), **found, "seconds": round(time.perf_counter() - started, 1)}


def make_trainer(task: str, method: str, settings: dict[str, Any], data: Path | None) -> Any:
    if task in RECIPES:
        keys = {"method": method, "recombined_credit": False, **settings}  # the variant decides, not the recipe
        job = Job(
            task, [f"{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in keys.items()]
        )
        return job.make_trainer(*job.read_data(), job.task())
    kind: Any = DiceFTTrainer if method == "dice-ft" else GRPOTrainer
    if task in programs.TINY:
        program, count, steps = programs.TINY[task]
        names, rate = [f"a{agent}" for agent in range(count)], "3e-3"
        given = {
            "model": games.base_model(settings.pop("base", 0), programs.WORDS),
            "processing_class": games.tokenizer_of(programs.WORDS, programs.CHAT_TEMPLATE),
            "peft_config": games.small_lora(),
            "train_dataset": programs.ROWS,
        }
    else:
        assert data
        program, names, rate = programs.record, list(programs.FIELDS), task.partition("@")[2]
        steps = RECORD_STEPS.get(rate, 20)
        given = {
            "model": "google/flan-t5-small",
            "train_dataset": programs.record_rows(data, "induce", 400),
            "eval_dataset": programs.record_rows(data, "execute", 64),
        }
    sizes = {"max_steps": steps, "prompts_per_step": 4, "num_generations": 8, "learning_rate": float(rate)}
    team = {"agents": [{"name": name} for name in names], "max_completion_length": 4}
    return kind(args=kind.config_class(**{**sizes, **team, **settings}), program=program, **given)


def runs_of(options: Namespace) -> Iterator[Run]:
    for task in options.tasks:
        is_tiny = task in GAMES or task in programs.TINY
        count = options.seeds or (5 if is_tiny else 3)
        for variant in options.variants or PLAIN + [RECOMBINED] * (task in WITH_RECOMBINED):
            yield from (Run(task, variant, options.first_seed + number) for number in range(count))


def read_results(path: Path) -> dict[Run, dict[str, Any]]:
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return {Run(*map(each.get, Run._fields)): each for each in map(json.loads, lines)}


def summary(own: Sequence[dict[str, Any]], baseline: Sequence[dict[str, Any]]) -> list[str]:
    """Runs are paired by their seeds, which give both the same prompts."""

    def with_interval(values: Sequence[float], sign: str = "") -> str:
        mean, width = games.interval(values)
        return f"{mean:{sign}.3f} ± {width:.3f}"

    leads = [mine["score"] - theirs["score"] for mine, theirs in zip(own, baseline, strict=True)]
    late = [fmean(run["reward"][-LATE_STEPS:]) for run in own if "after" in run]
    return [
        with_interval([run["score"] for run in own]),
        "" if own is baseline else with_interval(leads, "+"),
        f"{fmean(late):.2f}" if late else "",
        *(str(sum(run[key] for run in own)) for key in ("rollbacks", "no_signal", "undone")),
    ]


def print_table(runs: Sequence[Run], results: dict[Run, dict[str, Any]]) -> None:
    by_task: dict[str, dict[str, list[dict[str, Any]]]] = {}
    for run in runs:
        by_task.setdefault(run.task, {}).setdefault(run.variant, []).append(results[run])
    header = ["Task", "Variant", "Score", "Less the first", "Late reward", "Rollbacks", "No signal", "Undone"]
    rows = [header, ["---"] * len(header)]
    for task, variants in by_task.items():
        rows += [[task, name, *summary(own, next(iter(variants.values())))] for name, own in variants.items()]
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tasks", nargs="+", default=TASKS, help=f"any of {', '.join(TASKS)}, fields, luck and wide"
    )
    parser.add_argument("--variants", nargs="+", help="each a method, then any of its settings")
    parser.add_argument("--data", type=Path, help="for record: the folder with instruction_induction/")
    parser.add_argument("--seeds", type=int, help="by default 5 for tiny models, and 3 for real ones")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--results", type=Path, default=Path("runs/studies/learning.jsonl"))
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if unknown := [
        task for task in options.tasks if task not in (*TASKS, *GAMES, *RECIPES) and not task.startswith("record@")
    ]:
        parser.error(f"There is no task {unknown[0]!r}.")
    if not options.data and any(task.startswith("record@") for task in options.tasks):
        parser.error("The task record needs --data.")

    runs, done = list(runs_of(options)), read_results(options.results)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.processes, get_context("spawn"), games.quieten) as pool:
        try:
            for finished in as_completed([pool.submit(play, run, options.data) for run in runs if run not in done]):
                with options.results.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(finished.result()) + "\n")
        finally:  # or an error would wait for all the other runs
            pool.shutdown(cancel_futures=True)
    print_table(runs, read_results(options.results))


if __name__ == "__main__":
    main()
