"""`dice export TEAM --agent NAME --output FOLDER`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from dice.errors import UserError, suggest
from dice.recipes.commands.team_arguments import add_saved_team_arguments
from dice.runs.storage import replacing
from dice.team.storage.saved import read_team


def add_arguments(parser: ArgumentParser) -> None:
    add_saved_team_arguments(parser)
    add = parser.add_argument
    add("--agent", metavar="NAME", help="needed if the team has more than one")
    add("--output", required=True, metavar="FOLDER", help="a new or empty folder")
    add("--precision", choices=("fp32", "bf16", "fp16"), help="the default is that of the base model's files")


def run(options: Namespace) -> dict[str, Any]:
    output = Path(options.output).expanduser().resolve()
    if output.exists() and (output.is_file() or any(output.iterdir()) or output == Path.cwd()):
        raise UserError(f"{options.output} is in use. Name a new folder.")
    saved = read_team(options.team)
    name = _chosen(options.agent, saved.adapters)

    from dice.team.storage.files import merged_agent

    model, tokenizer = merged_agent(saved, name, options.model, options.precision)
    _settle_generation(model, tokenizer)
    with replacing(output) as draft:
        model.save_pretrained(draft)
        tokenizer.save_pretrained(draft)
    [agent] = [agent for agent in saved.settings.members if agent.name == name]
    prompting = {"role": agent.role, "template": saved.settings.prompt_template}
    return {
        "output": options.output,
        "agent": name,
        **prompting,
        "stop": list(saved.settings.stop if agent.stop is None else agent.stop),
        "had_controls": bool(saved.record.get("controls")),
    }


def describe(result: dict[str, Any]) -> str:
    lines = [f"{result['output']} holds {result['agent']} as a plain transformers model."]
    lines += [f"Its prompts should keep this {key}: {result[key]}" for key in ("role", "template") if result[key]]
    if result["stop"]:  # in the generation config, they would make every `generate` without a tokenizer fail
        lines.append(f"Its replies should end at these texts, so pass them as stop strings: {result['stop']}")
    if result["had_controls"]:
        lines.append("The team's DICE-PC controls are no part of it. `dice serve` applies them.")
    return "\n".join(lines)


def _settle_generation(model: Any, tokenizer: Any) -> None:
    from dice.engine.decoding.text import stop_ids

    config = model.generation_config
    # The team also stops at its tokenizer's end token, which a base model's generation config may not name.
    config.eos_token_id = stop_ids(tokenizer, model) or None
    try:
        config.validate(strict=True)
    except ValueError:  # transformers loads sampling settings that contradict each other, but will not save them
        kept = ("eos_token_id", "bos_token_id", "pad_token_id", "decoder_start_token_id")
        model.generation_config = type(config)(**{key: getattr(config, key) for key in kept})


def _chosen(name: str | None, adapters: list[str]) -> str:
    if not adapters:
        raise UserError("No agent of this team has weights of its own, so there is nothing to merge.")
    if name is None and len(adapters) > 1:
        raise UserError(f"Name an agent with --agent. Choose from: {', '.join(adapters)}.")
    if name is not None and name not in adapters:
        raise UserError(f"This team has no trained agent '{name}'. {suggest(name, adapters)}")
    return name or adapters[0]
