"""`dice study RECIPE [key=value ...]`: margin and regret in Text-Hanabi."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict, dataclass, field
from typing import Annotated, Any

from pydantic import Field

from dice.engine.settings import Server
from dice.errors import UserError, check_keys
from dice.options import Count, Positive, keys_of, pick
from dice.recipes.loading.recipe import add_recipe_arguments, read_run_keys, trusts_code
from dice.runs.folder import RunFolder
from dice.runs.identity import model_name
from dice.runs.keys import RunKeys
from dice.runs.storage import write_record
from dice.tasks.benchmarks.coordination.benchmark import HanabiBenchmark
from dice.team.settings import TeamSettings
from dice.terminal import table


@dataclass(kw_only=True)
class StudyRecipe(RunKeys):
    """The keys of a recipe that are not team settings."""

    model: str | Server
    """The hub id, folder or server of the model that plays."""
    benchmark_options: dict[str, Any] = field(default_factory=dict)
    """Keywords for Hanabi. By default the full game is played."""
    deals: Annotated[int, Field(ge=1, le=100_000)] = 16
    """The number of deals of the cards. Each is played nine times."""

    alphas: list[Positive | tuple[Positive, Positive]] = field(
        default_factory=lambda: [0.3, 0.1, (0.1, 0.01), 0.01]
    )
    """One learner is followed for each temperature α, or for each pair of the two players' temperatures."""
    step_size: Annotated[float, Field(gt=0, le=1)] = 0.2
    """How far a learner moves toward its logit response per iteration. 1 is all the way."""
    iterations: Annotated[int, Field(ge=1, le=10_000)] = 100
    """The number of iterations per learner."""
    deals_per_iteration: Annotated[int, Field(ge=1, le=1000)] = 4
    """The number of deals that an iteration draws."""
    replay_deals: Count = 64
    """The number of latest deals from which the game is estimated."""
    num_seeds: Annotated[int, Field(ge=1, le=100)] = 5
    """The number of times that each learner is run."""


def add_arguments(parser: ArgumentParser) -> None:
    add_recipe_arguments(parser, "text-hanabi")


def run(options: Namespace) -> dict[str, Any]:
    keys = read_run_keys(options.recipe, options.overrides, trusts_code(options))
    check_keys(keys, keys_of(StudyRecipe, TeamSettings))
    recipe, values = pick(StudyRecipe, keys), {key: keys[key] for key in keys if key in keys_of(TeamSettings)}
    hanabi = HanabiBenchmark(**recipe.benchmark_options)
    settings = {**hanabi.team_settings, **values}
    if len(TeamSettings(**settings).members) != 2:
        raise UserError("Text-Hanabi has two players. Set num_agents=2.")
    if "episodes" in hanabi.given:
        raise UserError("The study plays `deals`, not benchmark_options.episodes. Set that.")
    hanabi.environment()  # a missing package is reported before a model loads

    from dice.evaluation.text_hanabi import compare_dynamics, play_deals  # late: it imports torch
    from dice.reports import write_report

    folder, model = RunFolder(keys["output_dir"]), model_name(recipe.model)
    # The games depend on these alone, so a finished run can be read again with other dynamics, or more deals.
    identity = {"kind": "study", "model": model, "seed": recipe.seed, "game": asdict(hanabi), "team": values}
    with recipe.journaled(folder, asdict(recipe) | values, identity) as journal:
        scores = play_deals(recipe.model, settings, hanabi, recipe.deals, recipe.seed, journal)
        own = ("alphas", "step_size", "iterations", "deals_per_iteration", "replay_deals", "num_seeds", "seed")
        result = {"kind": "study", **compare_dynamics(scores, **{key: getattr(recipe, key) for key in own})}
        write_record(folder.result, result)
        write_report(folder)
    return {"output_dir": str(folder.path), **result}


def describe(result: dict[str, Any]) -> str:
    from dice.reports.study import headline, summary

    header, rows = summary(result)
    cells = [header, *([name, *(f"{v:.3f}" if v == v else "-" for v in figures)] for name, *figures in rows)]
    report = RunFolder(result["output_dir"]).report
    return "\n".join([*headline(result), "", table(cells), "", f"The report: {report}"])
