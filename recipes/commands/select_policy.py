"""`dice select RECIPE [key=value ...]`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from dice.recipes.commands.team_arguments import ask_command
from dice.recipes.loading.recipe import add_recipe_arguments, read_run_keys, trusts_code
from dice.runs.folder import RunFolder
from dice.selection.api import select
from dice.terminal import table

_COLUMNS_SHOWN = 4  # of the win table, so that it fits a terminal


def add_arguments(parser: ArgumentParser) -> None:
    add_recipe_arguments(parser, example="select-prompt")


def run(options: Namespace) -> dict[str, Any]:
    return select(**read_run_keys(options.recipe, options.overrides, trusts_code(options)))


def describe(result: dict[str, Any]) -> str:
    from dice.reports.select import cost_sentence, next_step

    ending = [cost_sentence(result), *next_step(result), f"The report: {RunFolder(result['output_dir']).report}"]
    unsaved = "No team was saved, since a team's folder cannot hold the winner's way of prompting or its seats."
    ending.append(
        f"Try it: {ask_command(result['output_dir'], result['winner_keys'])}" if result["is_saved"] else unsaved
    )
    title = "Mean score of the row against the column (comparisons):"
    return "\n".join([result["summary"], "", title, _win_table(result), "", *ending])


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
