"""`dice optimize RECIPE [key=value ...]`: search for a design, or score given ones."""

import inspect
import shlex
from argparse import ArgumentParser, Namespace
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from dice.design.api import run_in_folder
from dice.design.failures import blaming_world
from dice.design.settings import EvaluationSettings, SearchSettings
from dice.design.space import show
from dice.design.study import Evaluation, Optimization, Study
from dice.design.tuning import TEAM_KEYS, TeamJob
from dice.design.worlds.contest import Contest
from dice.design.worlds.supply_chain import SupplyChain
from dice.engine.settings import Server
from dice.errors import UserError, check_keys, suggest
from dice.intervals import Interval
from dice.options import Options, keys_of, pick
from dice.recipes.loading.recipe import add_recipe_arguments, open_recipe, trusts_code
from dice.runs.folder import RunFolder
from dice.runs.keys import RunKeys
from dice.tasks.user_code import import_callable
from dice.terminal import table

WORLDS = {"supply-chain": SupplyChain, "contest": Contest}


@dataclass(kw_only=True)
class OptimizeRecipe(RunKeys):
    """The keys that are not settings of the search or of the evaluation."""

    world: Annotated[str, Field(min_length=1)]
    """`supply-chain`, `contest`, `team`, or a world of your own as `file.py:name` or `package.module:name`."""
    world_options: dict[str, Any] = field(default_factory=dict)
    """Keywords for the world."""
    model: str | Server | None = None
    """The hub id, folder or server of the model that plays the agents. With `None` they follow their rules."""
    optimizer_model: str | Server | None = None
    """The model that proposes designs in the `llm-` methods. By default it is `model`."""


def add_arguments(parser: ArgumentParser) -> None:
    add_recipe_arguments(parser, example="supply-chain")


def run(options: Namespace) -> dict[str, Any]:
    path, values = open_recipe(options.recipe, options.overrides, trusts_code(options))
    team_keys = TEAM_KEYS if values.get("world") == "team" else []
    recipe, settings = _split(values, team_keys)
    folder = RunFolder(recipe.folder(path))
    folder.check_free(recipe.resume, recipe.overwrite, goes_on_from="journal")

    team = TeamJob(values, recipe.model) if team_keys else None
    if team and team.recipe.team:
        folder.check_apart_from(Path(team.recipe.team))
    world = team.make_world() if team else _make_world(recipe)
    model = None if team else recipe.model
    study: Study
    if isinstance(settings, EvaluationSettings):
        study = Evaluation(world, settings, model)
    else:
        study = Optimization(world, settings, model, recipe.optimizer_model)
    identity = team.identity if team else {"world": type(world).__name__, "world_options": recipe.world_options}
    # A team has defaults of its own for `temperature` and the like, which these must not replace in a later run.
    resolved = {key: value for key, value in asdict(settings).items() if key not in team_keys}
    given = {key: value for key, value in values.items() if key not in ("resume", "overwrite")}
    config = {**resolved, **given, "output_dir": str(folder.path)}
    result = run_in_folder(study, folder, config, identity, recipe.resume, recipe.overwrite)
    written = team.write_finalists(result, folder) if team else None

    from dice.reports import write_report  # late: matplotlib takes half a second

    write_report(folder)
    return {"output_dir": str(folder.path), **result, **({"finalists_recipe": str(written)} if written else {})}


def describe(result: dict[str, Any]) -> str:
    from dice.reports.optimize import setbacks, verdict

    goal = f"objective ({'higher' if result['maximize'] else 'lower'} is better), with its 95% interval"
    if "designs" in result:
        rows = [(show(entry["design"]), entry["value"]) for entry in result["designs"]]
    else:
        rows = [(f"{name}  {show(entry['design'])}", entry["value"]) for name, entry in _pair(result).items()]
        rows += [("difference", result["difference"])] if result["difference"] else []
    shown = [[label, f"{Interval(**value):.4g}" if value else "failed"] for label, value in rows]
    lines = [table([["", goal], *shown], left=2)]
    spent = ", ".join(
        f"{count:,} for the {use}" for use, count in result["queries"].items() if count and use != "total"
    )
    lines.append("")
    if "designs" not in result:
        lines.append(f"The search's answer is the design 'found'. {verdict(result)}.")
        lines += setbacks(result)
    lines.append(f"Queries: {spent}.")
    if failures := result["usage"]["failures"]:
        lines.append(
            f"{failures:,} replies could not be read even after a retry; the last action stood in for each."
        )
    if "finalists_recipe" in result:
        lines.append(f"Compare the finalists: dice select {shlex.quote(result['finalists_recipe'])}")
    lines.append(f"Report: {RunFolder(result['output_dir']).report}")
    return "\n".join(lines)


def _pair(result: dict[str, Any]) -> dict[str, Any]:
    return {"start": result["start"], "found": result}


def _split(
    values: dict[str, Any], team_keys: list[str]
) -> tuple[OptimizeRecipe, SearchSettings | EvaluationSettings]:
    """With `designs` or a `sweep` there is no search, and its keys wait unused, so that one recipe serves both."""
    known = [*keys_of(OptimizeRecipe, SearchSettings, EvaluationSettings), *team_keys]
    check_keys(values, known, hint=lambda key: "It is for `world: team`." * (key in TEAM_KEYS))
    recipe, given = pick(OptimizeRecipe, values), {key: values[key] for key in values if key not in team_keys}
    search, evaluation = pick(SearchSettings, given), pick(EvaluationSettings, given)
    return recipe, evaluation if evaluation.designs or evaluation.sweep else search


def _make_world(recipe: OptimizeRecipe) -> Any:
    if ":" not in recipe.world and recipe.world not in WORLDS:
        hint = suggest(recipe.world, [*WORLDS, "team"])
        raise UserError(f"Unknown world '{recipe.world}'. {hint} Name one of your own as file.py:name.")
    make = import_callable(recipe.world, "world", WORLDS)
    try:
        if not (isinstance(make, type) and issubclass(make, Options)):  # those name the key themselves
            inspect.signature(make).bind(**recipe.world_options)
    except TypeError as error:
        raise UserError(f"The world does not take these `world_options`: {error}.") from None
    with blaming_world():
        return make(**recipe.world_options)
