"""`dice select RECIPE [key=value ...]`, or `dice select RUN teacher=... [key=value ...]`."""

import textwrap
from argparse import ArgumentParser, Namespace
from typing import Any

from dice.recipes.commands.team_arguments import ask_command
from dice.recipes.loading.finished_run import keys_to_certify, names_folder
from dice.recipes.loading.recipe import add_recipe_arguments, read_run_keys, trusts_code
from dice.runs.folder import RunFolder
from dice.selection.api import select
from dice.terminal import table

_COLUMNS_SHOWN = 4  # of the win table, so that it fits a terminal


def add_arguments(parser: ArgumentParser) -> None:
    add_recipe_arguments(parser, example="select-prompt; or a run's folder, to compare its team with a teacher")


def run(options: Namespace) -> dict[str, Any]:
    if names_folder(options.recipe):
        return select(**keys_to_certify(options.recipe, options.overrides, trusts_code(options)))
    return select(**read_run_keys(options.recipe, options.overrides, trusts_code(options)))


def describe(result: dict[str, Any]) -> str:
    from dice.reports.select import cost_sentence, next_step

    if "teacher" in result:
        return _certificate(result)
    ending = [cost_sentence(result), *next_step(result), f"The report: {RunFolder(result['output_dir']).report}"]
    unsaved = "No team was saved, since a team's folder cannot hold the winner's way of prompting or its seats."
    ending.append(
        f"Try it: {ask_command(result['output_dir'], result['winner_keys'])}" if result["is_saved"] else unsaved
    )
    title = "Mean score of the row against the column (comparisons):"
    return "\n".join([result["summary"], "", title, _win_table(result), "", *ending])


def _certificate(result: dict[str, Any]) -> str:
    from dice.reports import move_tables as tables

    prose = [[result["summary"], *tables.warnings(result)], tables.notes(result)]
    answer, notes = ("\n".join(textwrap.fill(line, 116) for line in lines) for lines in prose)
    parts = [answer, table(tables.verdict_table(result), left=2), table(tables.token_table(result), left=3), notes]
    return "\n\n".join([*parts, f"The report: {RunFolder(result['output_dir']).report}"])


def _win_table(result: dict[str, Any]) -> str:
    from dice.reports.select import has_rewards, standings

    order = standings(result)
    columns = order[:_COLUMNS_SHOWN]
    rows = [["", *(str(place + 1) for place in range(len(columns))), "mean reward" * has_rewards(result)]]
    for place, i in enumerate(order, 1):
        name, rates, counts, reward = (
            result[key][i] for key in ("policies", "win_rates", "counts", "mean_rewards")
        )
        cells = [f"{rates[j]:.2f} ({counts[j]})" if counts[j] else "-" for j in columns]
        rows.append([f"{place:3} {name}", *cells, "" if reward is None else f"{reward:.3f}"])
    return table(rows)
