"""Studies of small real models, each over three seeds. docs/results/learning.md has their figures.

    python scripts/benchmarks/study_teams.py relay
    python scripts/benchmarks/study_teams.py vote
    python scripts/benchmarks/study_teams.py poker   # or clues
    python scripts/benchmarks/study_teams.py program
    python scripts/benchmarks/study_teams.py sums --data DIR       # DIR holds instruction_induction/
    python scripts/benchmarks/study_teams.py controls --data DIR   # DIR holds instruction_induction/ and bbh/

Finished runs under --output are kept, so a study that was stopped goes on where it was.
"""

import json
import random
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from dice import Team
from dice.data.reading import Rows, read_rows
from dice.intervals import mean_interval
from dice.recipes.loading.recipe import find_recipe
from dice.recipes.loading.training import Job
from dice.runs.folder import RunFolder
from dice.runs.storage import read_record

SEEDS = (0, 1, 2)
# The paper's temperatures, critic and mixer, for the studies that take one of them away.
PAPER_PARTS = ["alpha_high=0.1", "group_weight=auto", "adam_beta1=0.9", "warmup_steps=0", "target_kl=0.05"]

RELAY = {
    name: [*PAPER_PARTS, "kl_budget=2", *change]
    for name, change in {
        "the paper's parts": [],
        "messages cut": ["max_stream_length=0"],
        "no critic": ["group_weight=1"],
        "no mixer": ["mixer=false"],
        "one temperature": ["alpha_low=0.1"],
    }.items()
}

VOTE = {
    "team reward": [],
    "recombined credit": ["recombined_credit=true"],
    "recombined, adaptive α": ["recombined_credit=true", "max_adaptive_alpha=0.5"],
}

INDUCTION_TASKS = {
    "sentiment": "Sentiment: {}",
    "first_word_letter": 'First letter of the word "{}"',
    "larger_animal": "Which animal is larger: {}?",
}
WORDINGS = [
    "{prompt}",
    "{prompt}\nIs it positive or negative?",
    "{prompt}\nAnswer with a letter.",
    "{prompt}\nTrue or False?",
]
ROWS_A_TASK = 76


def train(recipe: str, overrides: Sequence[str], folder: Path) -> dict[str, Any]:
    """A run's result, with its logged rows as `metrics`."""
    run = RunFolder(folder)
    if not run.result.exists():
        job = Job(recipe, [*overrides, f"output_dir={folder}", "overwrite=true", "disable_tqdm=true"])
        job.make_trainer(*job.read_data(), job.task()).train()
    return {**read_record(run.result), "metrics": run.read_metrics()}


def compare(recipe: str, shared: Sequence[str], variants: Mapping[str, Sequence[str]], output: Path) -> None:
    print_row("Variant", "Before", "After, by seed", "Mean [95%]", "Reward in training", "Rollbacks")
    for name, overrides in variants.items():
        folder = output / ("_".join(overrides) or "default")
        runs = [train(recipe, [*shared, *overrides, f"seed={seed}"], folder / str(seed)) for seed in SEEDS]
        after = [run["after"]["accuracy"] for run in runs]
        during = mean_interval(fmean(row["reward"] for row in run["metrics"]) for run in runs)
        before, rollbacks = fmean(run["before"]["accuracy"] for run in runs), sum(run["rollbacks"] for run in runs)
        print_row(name, f"{before:.2f}", listed(after), f"{mean_interval(after):.2f}", f"{during:.2f}", rollbacks)


def relay(options: Namespace) -> None:
    compare("relay", [], RELAY, options.output)


def vote(options: Namespace) -> None:
    """Three agents vote on the first letter of the quickstart's words, and only the vote is scored."""
    shared = ["paid_by=team_answer", "max_completion_length=3", "max_steps=20", "stability_steps=4"]
    shared += [*PAPER_PARTS, "kl_budget=0.3"]
    shared.append("""data.template='What is the first letter of the word "{input}"?'""")
    for split in ("train", "eval"):
        words = read_rows(str(find_recipe("quickstart").parents[1] / f"data/plurals_{split}.csv"), ["input"])
        rows = [{"input": row["input"], "output": row["input"][0]} for row in words]
        shared.append(f"data.{split}={write_rows(rows, options.output / f'{split}.jsonl')}")
    compare("quickstart", shared, VOTE, options.output)


def game(recipe: str, options: Namespace) -> None:
    """A bundled game's exact scores, after each method's defaults."""
    print_row("Method", "Score", "Before", "After, by seed")
    for method in ("dice-ft", "grpo"):
        runs = [train(recipe, [f"method={method}", f"seed={s}"], options.output / method / str(s)) for s in SEEDS]
        for key in (key for key in runs[0]["after"] if key.startswith("policy/")):
            print_row(method, key, f"{runs[0]['before'][key]:.2f}", listed([run["after"][key] for run in runs]))


def program(options: Namespace) -> None:
    """The one agent makes one call where the team makes two, so it gets twice the steps."""
    alone = [f"program={find_recipe('program').parents[1]}/data/sums.py:solve_alone", "agents=[{name: first}]"]
    variants = {"dice-ft": [], "grpo": ["method=grpo"], "alone": [*alone, "max_steps=64"]}
    print_row("Variant", "Before", "After, by seed", "Tokens written in training")
    for name, overrides in variants.items():
        runs = [train("program", [*overrides, f"seed={s}"], options.output / name / str(s)) for s in SEEDS]
        after, tokens = [run["after"]["accuracy"] for run in runs], fmean(run["completion_tokens"] for run in runs)
        print_row(name, f"{runs[0]['before']['accuracy']:.2f}", listed(after), f"{tokens:,.0f}")


def sums(options: Namespace) -> None:
    """One chat model adds two numbers, so nothing here is a game."""
    shared = ["model=HuggingFaceTB/SmolLM2-135M-Instruct", "chat=true", "num_agents=1", "max_completion_length=20"]
    shared += ["prompts_per_step=4", "max_steps=24", "data.template=What is {x} + {y}?"]
    train_rows, test_rows = (
        read_rows(str(options.data / f"instruction_induction/{split}/sum.json"), ["x", "y", "output"])
        for split in ("induce", "execute")
    )
    asked = {(row["x"], row["y"]) for row in test_rows}
    train_rows = [row for row in train_rows if (row["x"], row["y"]) not in asked]
    for split, rows in (("train", train_rows), ("eval", test_rows)):
        shared.append(f"data.{split}={write_rows(rows, options.output / f'{split}.jsonl')}")
    compare("quickstart", shared, {"DICE-FT": [], "GRPO": ["method=grpo"]}, options.output)


def controls(options: Namespace) -> None:
    """DICE-PC beside each fixed setting, all with three samples per prompt and a majority vote."""
    train_rows, test_rows = mixed_tasks(options.data)
    shared = [
        f"data.train={write_rows(train_rows, options.output / 'train.jsonl')}",
        f"controls.prompt_variants={json.dumps(WORDINGS)}",
        "max_steps=50",
    ]
    tasks = list(dict.fromkeys(row["task"] for row in test_rows))

    def report(name: str, teams: Sequence[Team], wording: str = "{prompt}", temperature: float = 0) -> None:
        prompts = [wording.format(prompt=row["request"]) for row in test_rows]
        scores = []
        for seed, team in zip(SEEDS, teams, strict=False):
            replies = team.generate(prompts, temperature=temperature, seed=seed)
            scores.append([r.answer.strip() == row["answer"] for r, row in zip(replies, test_rows, strict=True)])
        by_task = [
            fmean(hit for hits in scores for hit, row in zip(hits, test_rows, strict=True) if row["task"] == task)
            for task in tasks
        ]
        over_seeds = f"{mean_interval(map(fmean, scores)):.3f}" if len(scores) > 1 else f"{fmean(scores[0]):.3f}"
        over_prompts = mean_interval(map(fmean, zip(*scores, strict=True)))
        print_row(name, over_seeds, f"{over_prompts:.2f}", *(f"{score:.2f}" for score in by_task))

    print_row("Controls", "Accuracy [95% over seeds]", "[95% over prompts]", *tasks)
    folders = [options.output / str(seed) for seed in SEEDS]
    for seed, folder in zip(SEEDS, folders, strict=True):
        train("prompt-control", [*shared, "data.eval=null", f"seed={seed}"], folder)
    report("DICE-PC", [Team.from_pretrained(folder) for folder in folders])
    fixed = Team("google/flan-t5-small", num_agents=3, coordinator=False, max_completion_length=4)
    for wording in WORDINGS:
        report(f"{wording!r}, greedy", [fixed], wording)
        report(f"{wording!r}, temperature 0.7", [fixed] * len(SEEDS), wording, temperature=0.7)


def mixed_tasks(data: Path) -> tuple[Rows, Rows]:
    """As many training rows from each task, and test rows of which none is a training prompt."""

    def read(path: str, task: str, template: str, answer: str) -> Rows:
        rows = read_rows(str(data / path), ["input", answer])
        return [{"task": task, "request": template.format(row["input"]), "answer": row[answer]} for row in rows]

    booleans = read("bbh/boolean_expressions.json", "boolean_expressions", "{}", "target")
    splits = [(booleans[ROWS_A_TASK:], booleans[:ROWS_A_TASK])]
    for task, template in INDUCTION_TASKS.items():
        induce, execute = (
            read(f"instruction_induction/{split}/{task}.json", task, template, "output")
            for split in ("induce", "execute")
        )
        splits.append((induce, execute[:ROWS_A_TASK]))
    test = [row for _, rows in splits for row in rows]
    asked, chance = {row["request"] for row in test}, random.Random(0)
    pools = [[row for row in rows if row["request"] not in asked] for rows, _ in splits]
    return [row for pool in pools for row in chance.sample(pool, min(map(len, pools)))], test


def write_rows(rows: Rows, path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    return path.resolve()


def listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    studies: dict[str, Any] = {"relay": relay, "vote": vote, "program": program, "sums": sums, "controls": controls}
    studies |= {name: partial(game, name) for name in ("poker", "clues")}
    parser = ArgumentParser(description="Train teams over three seeds, and print a table.")
    parser.add_argument("study", choices=studies)
    parser.add_argument(
        "--data", type=Path, help="for sums and controls: the folder with instruction_induction/ and bbh/"
    )
    parser.add_argument("--output", type=Path, default=Path("runs/studies"))
    arguments = parser.parse_args()
    if arguments.study in ("sums", "controls") and not arguments.data:
        parser.error(f"The study of {arguments.study} needs --data.")
    arguments.output /= arguments.study
    studies[arguments.study](arguments)
