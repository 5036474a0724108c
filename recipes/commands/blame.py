"""`dice blame TEAM [key=value ...]`, or `dice blame RECIPE [key=value ...]`."""

import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dice.evaluation.blaming.api import BlameRecipe, blame
from dice.options import keys_of, pick
from dice.policies.reader import SharedKeys
from dice.recipes.loading.finished_run import names_folder, task_of_run, team_folder
from dice.recipes.loading.recipe import add_recipe_arguments, open_recipe, trusts_code
from dice.recipes.loading.training import METHODS, Recipe, config_of
from dice.reports import blame_tables as tables
from dice.reports import transcripts
from dice.runs.folder import RunFolder
from dice.runs.keys import RunKeys
from dice.team.settings import TeamSettings
from dice.team.storage.saved import is_hub_id, is_team, locate, run_of
from dice.terminal import excerpt, table


def add_arguments(parser: ArgumentParser) -> None:
    add_recipe_arguments(parser, example="program; or a run's folder, a checkpoint or a team on the hub")


def run(options: Namespace) -> dict[str, Any]:
    name, path = options.recipe, Path(options.recipe).expanduser()
    is_folder = names_folder(name)
    if is_folder or (is_hub_id(name) and not name.endswith((".yaml", ".yml")) and not path.exists()):
        folder = team_folder(name, "blame") if is_folder else locate(name)
        keys, _ = task_of_run(folder, options.overrides, trusts_code(options))
        keys["team"], stem = str(folder), run_of(folder).name if is_folder else path.name
    else:
        recipe, keys = open_recipe(name, options.overrides, trusts_code(options))
        keys, stem = _without_training(keys, options.overrides), recipe.stem
    return blame(**keys | {"output_dir": str(pick(RunKeys, keys).folder(Path(f"{stem}-blame.yaml")))})


def _without_training(keys: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Of a training recipe, the team that it would begin with. Its folder is left to training."""
    typed = {override.partition("=")[0].strip() for override in overrides}
    has_train = isinstance(keys.get("data"), dict) and "train" in keys["data"]
    own = {"budget", "team"} | (set() if "method" in keys else {"teacher"})  # a method may have a teacher too
    if not has_train or (keys.keys() - typed) & own:
        return keys
    training = set(keys_of(Recipe, *map(config_of, METHODS))) - set(keys_of(BlameRecipe, SharedKeys, TeamSettings))
    dropped = (training | {"output_dir", "resume", "overwrite"}) - typed
    if keys.get("judge") not in (None, "reward") and not keys.get("reward"):
        dropped.discard("judge")  # it is refused, or exact_match would stand in for it unasked
    kept: dict[str, Any] = {"answer_temperature": 0.0} if "temperature" in keys.keys() - typed else {}
    kept |= {key: value for key, value in keys.items() if key not in dropped}
    if isinstance(model := kept.get("model"), str) and is_team(model):
        kept["team"] = kept.pop("model")
    return kept


def describe(result: dict[str, Any]) -> str:
    prose = [[tables.verdict(result)], tables.legend(result), tables.notes(result)]
    verdict, legend, notes = ("\n".join(textwrap.fill(line, 116) for line in lines) for lines in prose)
    parts = [verdict, table(tables.main_table(result)), legend, _example(result), notes]
    return "\n\n".join(
        [*filter(None, parts), f"More calls are on the page: {RunFolder(result['output_dir']).report}"]
    )


def _example(result: dict[str, Any]) -> str:
    name = tables.ranked(result)[0]
    if not (examples := result["agents"][name]["examples"]) or name not in tables.losing(result):
        return ""
    lines = [f"A call at which '{name}' lost reward, on row {examples[0]['row'] + 1}:"]
    lines.append(f"  It was sent   {excerpt(list(transcripts.sent(examples[0]))[-1][1], 200)}")
    for side in (examples[0]["worse"], examples[0]["better"]):
        lines.append(
            f"  Reward {side['reward']:<6.3g} {excerpt(dict(transcripts.replied(side['reply']))['reply'], 200)}"
        )
    return "\n".join(lines)
