"""`dice train RECIPE [key=value ...]`, which is also `accelerate launch -m dice.recipes.train RECIPE ...`."""

import sys
import textwrap
from argparse import ArgumentParser, Namespace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from dice.recipes.cli import main
from dice.recipes.commands.team_arguments import ask_command
from dice.recipes.loading.recipe import add_recipe_arguments, open_recipe, trusts_code
from dice.recipes.loading.training import Job
from dice.runs.folder import RunFolder
from dice.runs.keys import default_folder
from dice.team.examples import describe_left_out
from dice.terminal import counted, duration, table


def add_arguments(parser: ArgumentParser) -> None:
    add_recipe_arguments(parser)


def run(options: Namespace) -> dict[str, Any] | None:
    open_recipe(options.recipe, options.overrides, trusts_code(options))
    job = Job(options.recipe, options.overrides, trusts_code(options))
    args, resume = job.args, job.recipe.resume
    if job.names_folder:
        RunFolder(args.output_dir).check_free(resume, args.overwrite)
    train, held_out = job.read_data()
    task = job.task()

    from dice.trainers.runtime.distributed import Distributed  # late, so that a mistake above is reported at once

    ranks = Distributed(args.use_cpu, args.use_mps, args.ddp_timeout)
    if not job.names_folder:
        reuses = resume or args.overwrite
        args.output_dir = str(ranks.on_main(lambda: default_folder(job.path, reuses)))
        ranks.on_main(lambda: RunFolder(args.output_dir).check_free(resume, args.overwrite))

    result = job.make_trainer(train, held_out, task).train(resume_from_checkpoint=resume).metrics
    return {"output_dir": args.output_dir, **result} if ranks.is_main else None


def describe(result: dict[str, Any]) -> str:
    lines = []
    if "before" in result and "after" in result:
        labels = {
            "accuracy": "team accuracy",
            "agreement": "agents agree",
            "completion_length": "tokens per answer",
        }
        labels = {key: label for key, label in labels.items() if key in result["after"]}
        labels |= {key: f"{key.split('/')[1]} reward" for key in result["after"] if fnmatch(key, "agents/*/reward")}
        labels |= {key: f"{key.split('/')[1]} loss" for key in result["after"] if fnmatch(key, "agents/*/loss")}
        labels |= {
            key: key.partition("/")[2]
            for key in result["after"]
            if key.startswith(("environment/", "metrics/", "policy/"))
        }
        rows = [
            [label, *(_figure(result[when].get(key)) for when in ("before", "after"))]
            for key, label in labels.items()
        ]
        lines += [table([["", "before", "after"], *rows]), ""]
    if left_out := describe_left_out(result.get("examples", {}).get("left_out", {})):
        lines += [*(textwrap.fill(sentence, 100) for sentence in left_out), ""]
    for reading in filter(None, map(result.get, ("undone", "stability", "motion"))):
        lines += [*textwrap.wrap(reading["summary"], 100), ""]
    undone = f", {result['rollbacks']} rolled back" if "rollbacks" in result else ""
    lines.append(f"{counted(result['steps'], 'step')} in {duration(result['seconds'])}{undone}.")
    lines.append(f"The report: {Path(result['output_dir'], 'report.html')}")
    if "no_signal" in result:
        cause, *example = result["no_signal"].split("\n")
        lines += ["", *textwrap.wrap(cause, 100), *example]
    elif any(key.startswith("rewards/") for key in result.get("after", ["rewards/"])):  # a game is not asked
        lines.append(f"Try the team: {ask_command(result['output_dir'])}")
    return "\n".join(lines)


def _figure(value: float | None) -> str:
    return "-" if value is None or value != value else f"{value:.3f}"


if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
