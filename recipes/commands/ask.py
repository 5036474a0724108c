"""`dice ask TEAM "text"`."""

import math
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from dice.data.template import wrap
from dice.errors import UserError
from dice.recipes.commands.team_arguments import add_team_arguments, load_program, load_team
from dice.tasks.programs import Program

if TYPE_CHECKING:
    from dice.team.team import Team


def add_arguments(parser: ArgumentParser) -> None:
    add_team_arguments(parser)
    add = parser.add_argument
    add("text", nargs="?", help="the question; it goes into the team's template, if there is one")
    add("--column", action="append", default=[], metavar="NAME=VALUE", help="a column of the row")
    add("--raw", action="store_true", help="use the text as the whole prompt")
    add("--temperature", type=float, help="0 is greedy; the default is the team's answer_temperature")
    add("--seed", type=int, default=0)


def run(options: Namespace) -> dict[str, Any]:
    if options.text is None and not options.column:
        raise UserError('There is no question. Write: dice ask TEAM "your text"')
    if odd := [column for column in options.column if "=" not in column]:
        raise UserError(f"'{odd[0]}' is not a column. Write --column NAME=VALUE.")

    program, team = load_program(options), load_team(options)
    if team.settings.for_program and not program:
        raise UserError("This team was trained in a program. Name it: --program FILE.py:NAME")
    row = dict(column.split("=", 1) for column in options.column)
    if program:
        return _ask_program(program, team, row, options)
    if options.text is not None:
        template, team.settings.prompt_template = team.settings.prompt_template, None
        row["prompt"] = wrap(template, options.text, row) if template and not options.raw else options.text
    [reply] = team.generate([row], temperature=options.temperature, seed=options.seed)
    return asdict(reply)


def _ask_program(program: Program, team: "Team", columns: dict[str, str], options: Namespace) -> dict[str, Any]:
    from dice.serving.columns import ColumnWatch
    from dice.team.row_shape import row_for

    messages = [] if options.text is None else [{"role": "user", "content": options.text}]
    row = row_for(messages, columns, team.row_shape, team.settings, options.raw)
    team.settings.prompt_template = None  # the row has been through it
    watch = ColumnWatch(program, team.row_shape)
    try:
        [episode] = team.run(watch.program, [row], temperature=options.temperature, seed=options.seed)
    finally:
        watch.check()
    if not (episode.answer or math.isnan(episode.reward)):
        raise UserError("The program returned a reward. To be asked, it must return its answer as text.")
    calls = [{"agent": call.agent, "text": call.completion.text} for call in episode.calls]
    return {"answer": episode.answer, "calls": calls}


def describe(result: dict[str, Any]) -> str:
    return str(result["answer"]).strip()
