"""Selection on real answers: a published table of them, or four tasks that a local model answers.

python scripts/benchmarks/selection_tasks.py --table FILE [--json]
python scripts/benchmarks/selection_tasks.py --data DIR [--model google/flan-t5-base] [--json]

The table has a row per problem, an `id`, and a column per model with its reward. Each replay draws some models
at random and counts the answers that the default selection would have bought.

The tasks are those of "Adaptive Simulation Experiment for LLM Policy Optimization", with six policies each. It runs
`dice select` on each, and then lets every policy answer every row. The policies are greedy, so that table gives the
exact preferences, and selections with other seeds and methods can be replayed from it.
"""

import argparse
import json
import re
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from dice.data.reading import read_rows
from dice.intervals import mean_interval
from dice.recipes import cli
from dice.recipes.loading.jobs import SelectionJob
from dice.runs.journal import read_journal
from dice.selection import Selection, Selector

EPSILON, BUDGET = 0.02, 5000
METHODS = ("race", "unstructured", "double-thompson", "rucb", "epsilon-greedy", "round-robin", "random-pair")
SYSTEM_PROMPTS = {"plain": None, "careful": "You are a careful expert. Be exact."}
NUMBERS = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen"


class Task(NamedTuple):
    file: str
    answer: str  # the column
    question: str
    examples: dict[str, str]
    paper_budget: int = 90

    @property
    def strategies(self) -> dict[str, str]:
        shown = "".join(
            f"Q: {self.question.format(input=text)}\nA: {said}\n\n" for text, said in self.examples.items()
        )
        return {
            "direct": self.question,
            "examples": f"{shown}Q: {self.question}\nA:",
            "steps": f"Answer the following question by reasoning step by step.\n{self.question}",
        }


TASKS = {
    "object-counting": Task(
        "bbh/object_counting.json",
        "target",
        "{input}",
        {"I have two pears and a plum. How many fruits do I have?": "3"},
    ),
    "unscrambling": Task(
        "word_unscrambling/task.json",
        "target",
        "{input}",
        {"The word ltbae is a scrambled version of the English word": "table"},
    ),
    "second-letter": Task(
        "instruction_induction/execute/second_word_letter.json",
        "output",
        'What is the second letter of the word "{input}"?',
        {"zebra": "e", "quilt": "u"},
    ),
    "sum": Task(
        "instruction_induction/execute/sum.json",
        "output",
        "What is the sum of these two numbers: {input}?",
        {"3 104": "107", "120 15": "135"},
        paper_budget=60,
    ),
}


def right_and_short(completions: Sequence[str], answer: Sequence[Any]) -> list[float]:
    """The paper's rule: a right answer beats a wrong one, and of two right ones the shorter wins."""
    digits = {word: str(number) for number, word in enumerate(NUMBERS.split())}
    rewards = []
    for text, accepted in zip(completions, answer, strict=True):
        last = ["", *re.findall(r"\w+", text.lower())][-1]
        is_right = {last, digits.get(last)} & set(accepted if isinstance(accepted, list) else [accepted])
        rewards.append(1 + 1 / len(text.split()) if is_right else 0.0)
    return rewards


def write_recipe(task: Task, options: argparse.Namespace, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    rows = read_rows(str(options.data / task.file), ["input", task.answer])[: options.rows]
    (folder / "rows.json").write_text(json.dumps(rows))
    recipe = {
        "model": options.model,
        "data": {"eval": "rows.json", "answer": task.answer},
        "reward": f"{Path(__file__).resolve()}:right_and_short",
        "max_completion_length": 64,
        "grid": {"prompt_template": task.strategies, "system_prompt": SYSTEM_PROMPTS},
        "epsilon": EPSILON,
        "budget": BUDGET,
        "batch_size": 128,  # a CPU writes a large batch almost as fast as a small one
        "output_dir": str(folder / "run"),
    }
    (path := folder / "recipe.yaml").write_text(yaml.safe_dump(recipe, sort_keys=False))
    return path


def all_answers(job: SelectionJob, folder: Path) -> dict[str, list[str]]:
    """Every policy on every row. Those that the run made are not made again."""
    if (path := folder / "answers.json").exists():
        return json.loads(path.read_text())
    duels = [duel for record in read_journal(folder / "run/journal.jsonl")[1] for duel in record.get("answers", [])]
    sides = [(duel[side], duel["row"]) for duel in duels for side in ("first", "second")]
    texts = {(side["policy"], row): side["text"] for side, row in sides if "text" in side}
    pool, rows = job.pool(job.policies), range(len(job.tasks))
    for name in pool.teams:
        if missing := [row for row in rows if (name, row) not in texts]:
            made = pool.answer({name: ([job.tasks[row].row for row in missing], 0)})[name]
            texts |= {(name, row): answer.text for row, answer in zip(missing, made, strict=True)}
    answers = {name: [texts[name, row] for row in rows] for name in pool.teams}
    path.write_text(json.dumps(answers))
    return answers


def replay(scores: np.ndarray, seed: int, **settings: Any) -> tuple[Selection, int]:
    """The result, and the answers that it took. `scores` is [policy, opponent, row]; a name is a place."""
    rows = scores.shape[2] if settings.get("method", "race") == "race" else None  # as `dice select` has it
    names = [str(i) for i in np.random.default_rng(seed).permutation(len(scores))]
    selector, answers = Selector(names, rows=rows, fixed_verdicts=True, seed=seed, **settings), set()
    while waiting := selector.ask():
        for asked in waiting:
            row = asked.seed % scores.shape[2] if asked.row is None else asked.row
            answers |= {(asked.first, row), (asked.second, row)}
            selector.tell(asked, scores[int(asked.first), int(asked.second), row])
    return selector.result(), len(answers)


def scores_of(rewards: np.ndarray) -> np.ndarray:
    """From `[rows, policies]` to `[policy, opponent, row]`. The higher reward wins."""
    return 0.5 + np.sign(rewards.T[:, None] - rewards.T) / 2


def replay_table(options: argparse.Namespace) -> dict[str, Any]:
    rows = read_rows(str(options.table), [])
    models = [column for column in rows[0] if column != "id"]
    table = np.array([[row[model] for model in models] for row in rows], dtype=float)
    size, shares, outcomes, wrong, best = min(options.policies, len(models)), [], Counter[str](), 0, 0
    for seed in range(options.seed, options.seed + options.draws):
        scores = scores_of(table[:, np.random.default_rng([1, seed]).choice(len(models), size, replace=False)])
        found, answers = replay(scores, seed, epsilon=options.epsilon)
        worst = scores.mean(2).min(1) + 1e-12  # 1/2 for a policy that loses to none
        claimed = {"certified": 0.5, "within_epsilon": 0.5 - options.epsilon}.get(found.outcome, 0)
        wrong += worst.max() >= 0.5 if found.outcome == "no_winner" else worst[int(found.winner)] < claimed
        best += worst[int(found.winner)] >= 0.5
        shares.append(answers / (size * len(rows)))
        outcomes[found.outcome] += 1
    share = mean_interval(shares)
    return {
        "answers_share": share.mean,
        "answers_share_interval": [share.low, share.high],
        "largest_share": max(shares),
        "error": wrong / options.draws,
        "names_the_best": best / options.draws,
        "outcomes": outcomes,
        "delta": found.delta,
        "epsilon": options.epsilon,
        "draws": options.draws,
        "policies": size,
        "rows": len(rows),
    }


def study(task: Task, options: argparse.Namespace, folder: Path) -> dict[str, Any]:
    recipe = str(write_recipe(task, options, folder))
    with redirect_stdout(sys.stderr):
        if status := cli.main(["select", recipe, "resume=true"]):
            sys.exit(status)
    run, job = json.loads((folder / "run/result.json").read_text()), SelectionJob(recipe, [])
    answers, references = all_answers(job, folder), [each.row["answer"] for each in job.tasks]
    names, rewards = list(answers), np.array([right_and_short(texts, references) for texts in answers.values()])
    scores = scores_of(rewards.T)
    worst = scores.mean(2).min(1)  # 1/2 for a policy that loses to none

    def share(found: Sequence[Selection], margin: float) -> float:
        return float(np.mean([worst[int(each.winner)] >= worst.max() - margin - 1e-12 for each in found]))

    seeds = range(options.replications)
    raced = [replay(scores, seed, epsilon=EPSILON, budget=BUDGET)[0] for seed in seeds]
    short = partial(replay, scores, budget=task.paper_budget, batch_size=6)
    return {
        **{key: run[key] for key in ("outcome", "winner", "comparisons", "cost")},
        "winner_worst_score": worst[names.index(run["winner"])],
        "exhaustive_best": [name for name, score in zip(names, worst, strict=True) if score >= worst.max() - 1e-12],
        "exhaustive_comparisons": len(references) * len(names) * (len(names) - 1) // 2,
        "accuracies": dict(zip(names, (rewards > 0).mean(1).tolist(), strict=True)),
        "replays": {
            "mean_comparisons": np.mean([each.comparisons for each in raced]),
            "budget_spent": sum(each.outcome == "budget_spent" for each in raced),
            "best": share(raced, 0),
            "within_epsilon": share(raced, EPSILON),
        },
        "best_at_paper_budget": {
            method: share([short(seed, method=method)[0] for seed in seeds], 0) for method in METHODS
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    files = ", ".join(task.file for task in TASKS.values())
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--table", type=Path, metavar="FILE", help="the rewards of many models, to be replayed")
    source.add_argument("--data", type=Path, metavar="DIR", help=f"it holds {files}")
    parser.add_argument("--draws", type=int, default=200, help="the replays of a table")
    parser.add_argument("--policies", type=int, default=12, help="the models of each")
    parser.add_argument("--epsilon", type=float, default=0.01, help="for a table")
    parser.add_argument("--seed", type=int, default=0, help="of a table's first replay")
    parser.add_argument("--model", default="google/flan-t5-base")
    parser.add_argument("--task", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--rows", type=int, default=76, help="the first so many of each task")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark-selection-tasks"), metavar="FOLDER")
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    options = parser.parse_args()
    if options.table:
        results = replay_table(options)
    else:
        results = {name: study(TASKS[name], options, options.output / name) for name in options.task}
    text = json.dumps(results)
    print(text if options.json else yaml.safe_dump(json.loads(text), sort_keys=False))


if __name__ == "__main__":
    main()
