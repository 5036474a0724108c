"""`dice eval RECIPE [key=value ...]`, or `dice eval RUN [RUN ...] [key=value ...]`."""

import textwrap
from argparse import ArgumentParser, Namespace
from typing import Any

from dice.evaluation.api import evaluate
from dice.recipes.loading.finished_run import keys_to_score, names_folder
from dice.recipes.loading.recipe import add_recipe_arguments, read_run_keys, trusts_code
from dice.reports.eval_tables import cross_play_table, main_table, metrics_table, notes, verdicts
from dice.runs.folder import RunFolder
from dice.terminal import table


def add_arguments(parser: ArgumentParser) -> None:
    add_recipe_arguments(parser, example="team-or-solo; or the folders of runs, to score their teams")


def run(options: Namespace) -> dict[str, Any]:
    if names_folder(options.recipe):
        return evaluate(**keys_to_score(options.recipe, options.overrides, trusts_code(options)))
    return evaluate(**read_run_keys(options.recipe, options.overrides, trusts_code(options)))


def describe(result: dict[str, Any]) -> str:
    tables = [main_table(result), metrics_table(result), cross_play_table(result)]
    parts = [f"{result['task']}: {result['rows']:,} rows.", *(table(each) for each in tables if each)]
    parts += ["\n".join(textwrap.fill(line, 116) for line in lines) for lines in (verdicts(result), notes(result))]
    folder = RunFolder(result["output_dir"])
    return "\n\n".join([*filter(None, parts), f"The report: {folder.report}\nEvery transcript: {folder.journal}"])
