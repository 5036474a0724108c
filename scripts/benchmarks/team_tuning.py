"""Tune a team on a task of "Instruction Induction", and score it on that task's test rows.

python scripts/benchmarks/team_tuning.py --data DIR [--task sentiment] [--json]
"""

import argparse
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dice import Team
from dice.data.reading import read_rows
from dice.design import TeamWorld, optimize
from dice.design.space import show
from dice.reports import write_report
from dice.runs.folder import RunFolder

PARAMETERS = {
    "chat": {"choices": [True, False]},
    "temperature": [0, 1],
    "max_completion_length": {"low": 2, "high": 16, "log": True},
}


class Task(NamedTuple):
    reward: Callable[..., list[float]]
    questions: list[str]  # the search starts from the first
    start: dict[str, Any]


def _texts(completions: Sequence[Any]) -> list[str]:
    return [(reply if isinstance(reply, str) else reply[-1]["content"]).lower() for reply in completions]


def names_the_plural(completions: Sequence[Any], output: Sequence[str]) -> list[float]:
    """The plural may stand anywhere in a reply."""
    said = [re.findall(r"[\w-]+", text) for text in _texts(completions)]
    return [float(plural.lower() in words) for words, plural in zip(said, output, strict=True)]


def names_the_sentiment(completions: Sequence[Any], output: Sequence[str]) -> list[float]:
    """The first of the two words in a reply counts, so a wordy reply is not marked down."""
    said = [re.findall("positive|negative", text)[:1] for text in _texts(completions)]
    return [float(words == [label]) for words, label in zip(said, output, strict=True)]


TASKS = {
    # It starts as the quickstart's team does, whose settings were chosen for another model.
    "singular_to_plural": Task(
        names_the_plural,
        [
            'What is the plural of the word "{input}"?',
            "Word: {input}\nAnswer with one word, its plural.",
            'The plural of "{input}" is',
            "Word: fox\nPlural: foxes\n\nWord: lamp\nPlural: lamps\n\nWord: {input}\nPlural:",
        ],
        {"num_agents": 3, "max_completion_length": 4},
    ),
    "sentiment": Task(
        names_the_sentiment,
        [
            "Is this film review positive or negative?\n{input}",
            "Review: {input}\nAnswer with one word, positive or negative.",
            "Review: {input}\nThe sentiment of this review is",
            "Review: A dull, lifeless mess.\nSentiment: negative\n\nReview: Warm and very funny.\n"
            "Sentiment: positive\n\nReview: {input}\nSentiment:",
        ],
        {"num_agents": 1, "max_completion_length": 16},
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="it holds induce/ and execute/")
    parser.add_argument("--task", choices=TASKS, default="singular_to_plural")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--budget", type=int, default=1200)
    parser.add_argument("--eval-rounds", type=int, default=2, help="of 8 prompts, in each of 8 runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark-team-tuning"), metavar="FOLDER")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()

    train, test = (
        read_rows(str(options.data / part / f"{options.task}.json"), ["input", "output"])
        for part in ("induce", "execute")
    )
    unseen = {row["input"] for row in test}
    reward, questions, start = TASKS[options.task]
    team = Team(options.model, coordinator=False, chat=True, prompt_template=questions[0], **start)
    train = [row for row in train if row["input"] not in unseen]
    parameters = {"prompt_template": {"choices": questions}, **PARAMETERS}
    world = TeamWorld(team, reward, train, test, parameters=parameters, token_price=0.5)
    folder = options.output / options.task / str(options.seed)
    result = optimize(
        world,
        budget=options.budget,
        seed=options.seed,
        eval_rounds=options.eval_rounds,
        output_dir=folder,
        resume=True,
    )
    write_report(RunFolder(folder))
    if options.json:
        print(json.dumps({key: value for key, value in result.items() if key != "history"}))
        return
    for name, entry in {"start": result["start"], "found": result}.items():
        means = entry["means"]
        print(f"{name}: accuracy {means['reward']:.3f}, {means['tokens']:.0f} tokens, {show(entry['design'])}")
    print("difference in the objective: {mean:.3f} [{low:.3f}, {high:.3f}]".format(**result["difference"]))


if __name__ == "__main__":
    main()
