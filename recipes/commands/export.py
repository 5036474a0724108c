"""`dice export TEAM --output FOLDER`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from dice.errors import UserError
from dice.recipes.commands.team_arguments import add_saved_team_arguments
from dice.team.storage.export.layout import TOP, homes_of
from dice.team.storage.saved import read_team


def add_arguments(parser: ArgumentParser) -> None:
    add_saved_team_arguments(parser)
    add = parser.add_argument
    add("--output", required=True, metavar="FOLDER", help="a new or empty folder")
    add("--agent", metavar="NAME", help="export only this one")
    add("--adapters", action="store_true", help="write one base model and the adapters, not a merged model each")
    add("--precision", choices=("fp32", "bf16", "fp16"), help="the default is that of the base model's files")


def run(options: Namespace) -> dict[str, Any]:
    output = Path(options.output).expanduser().resolve()
    if output.exists() and (output.is_file() or any(output.iterdir()) or output == Path.cwd()):
        raise UserError(f"{options.output} is in use. Name a new folder.")
    saved = read_team(options.team)
    homes = homes_of(saved, options.agent, options.model, options.adapters)

    from dice.team.storage.export.folders import write_export

    result = {
        "output": options.output,
        "template": saved.settings.prompt_template,
        "had_controls": bool(saved.record.get("controls")),
        **write_export(saved, homes, output, options.adapters, options.precision, is_whole=options.agent is None),
    }
    for name, agent in result["agents"].items():
        if agent["model"] == TOP:
            result |= {"agent": name, "role": agent["role"], "stop": agent["request"].get("stop", [])}
    return result


def describe(result: dict[str, Any]) -> str:
    output, lines = Path(result["output"]), []
    for name, agent in result["agents"].items():
        model = output / agent["model"]
        if agent["adapter"]:
            lines.append(f"{output / agent['adapter']} holds {name} as a PEFT adapter for {model}.")
        else:
            lines.append(f"{model} holds {name} as a plain transformers model.")
    for script, command in zip(result["scripts"], result["commands"], strict=True):
        lines += ["", f"To serve from vLLM, run {output / script} or:", command]
    return "\n".join([*lines, "", *result["notes"]]).rstrip()
