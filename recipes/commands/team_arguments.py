"""What the commands that run a saved team share."""

import json
import os
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dice.engine.settings import Server
from dice.errors import UserError
from dice.policies.reader import program_of
from dice.recipes.loading.recipe import parse_value
from dice.runs.folder import RunFolder
from dice.tasks import programs
from dice.tasks.user_code import import_callable
from dice.team.storage.saved import read_team

if TYPE_CHECKING:
    from dice.team.team import Team


def add_saved_team_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("team", metavar="TEAM", help="a run's output folder, a checkpoint, or a hub id")
    parser.add_argument("--model", help="stands in for the base model that the team names")


def add_team_arguments(parser: ArgumentParser) -> None:
    add_saved_team_arguments(parser)
    add = parser.add_argument
    add("--device", help="such as cpu, cuda:1 or mps; the default is a CUDA GPU if there is one")
    add("--chat", action="store_true", help="send a prompt as a user's message, through the chat template")
    add("--aggregation", metavar="RULE", help="another rule than the team's own")
    add("--tool", action="append", default=[], metavar="FILE.py:NAME", help="a function that the agents may call")
    add("--program", metavar="FILE.py:NAME", help="an agent program, or '{command: [...]}'; it gives the answer")
    add("--program-option", action="append", default=[], metavar="NAME=VALUE", help="a keyword for the program")
    add("--trust-servers", action="store_true", help="let the team call the servers that it names")


def ask_command(folder: str, own_keys: dict[str, Any] | None = None) -> str:
    """The command that asks a run's team. A team stores no code, so the run's program and tools are named.

    `own_keys` are those of the policy that a selection saved.
    """
    config, words = RunFolder(folder).read_config(), ["dice", "ask", folder]
    program, options = program_of(config, own_keys or {})
    for flag, given in (("--program", program), ("--tool", None if program else config.get("tools"))):
        for name in [given] if isinstance(given, str | dict) else given or ():
            words += [
                flag,
                json.dumps(name) if isinstance(name, dict) else name.removeprefix(f"{Path.cwd()}{os.sep}"),
            ]
    for name, value in options.items():
        words += ["--program-option", f"{name}={value if _value(str(value)) == value else json.dumps(value)}"]
    saved = read_team(folder)
    if saved.settings.servers or isinstance(saved.base_model, Server):
        words.append("--trust-servers")
    return f'{shlex.join(words)} "your text"'


def load_program(options: Namespace) -> programs.Program | None:
    pairs = [text.partition("=") for text in getattr(options, "program_option", ())]
    if pairs and not (options.program and all(is_pair for _, is_pair, _ in pairs)):
        raise UserError("Write --program-option NAME=VALUE, and name the program with --program.")
    keywords = {name: _value(value) for name, _, value in pairs}
    if not options.program:
        return None
    named = _value(options.program)
    return programs.load_program(named if isinstance(named, dict) else options.program, keywords)


def _value(text: str) -> Any:
    """JSON first, in which `ask_command` writes a command, and a text that looks like a number."""
    try:
        return json.loads(text)
    except ValueError:
        return parse_value(text)


def load_team(options: Namespace) -> "Team":
    read_team(options.team)  # so that a mistake is reported before torch loads

    from dice.team.team import Team

    given = {"aggregation": options.aggregation, "tools": [import_callable(name, "tool") for name in options.tool]}
    given |= {"device": options.device, "chat": options.chat}
    overrides = {name: value for name, value in given.items() if value}
    return Team.from_pretrained(options.team, options.model, trust_servers=options.trust_servers, **overrides)
