"""`dice plan SOURCE --budget B --prompt-price P --rollout-price R`."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from dice.data.reading import read_rows
from dice.errors import UserError
from dice.recipes.loading.jobs import SelectionJob
from dice.recipes.loading.recipe import add_trust_argument, bundled_recipes, trusts_code
from dice.runs.folder import RunFolder
from dice.runs.storage import to_json, write_text
from dice.selection.planning.pilot import MIN_PROMPTS, read_pilot, two_of
from dice.selection.planning.sources import run_pilot, two_best
from dice.selection.planning.split import advise

_LARGEST_AMOUNT = 1e15


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        metavar="SOURCE",
        help="an eval run, a select run or recipe, or a table of prompt, policy and score",
    )
    add("overrides", nargs="*", default=[], metavar="key=value", help="for the recipe")
    add("--budget", type=float, required=True, help="what there is to spend, in any unit")
    add("--prompt-price", type=float, required=True, metavar="PRICE", help="of one labelled prompt")
    add(
        "--rollout-price", type=float, nargs="+", required=True, metavar="PRICE", help="one, or one for each policy"
    )
    add("--policies", nargs=2, metavar="NAME", help="the default for a run is its two best")
    add("--gap", type=float, help="the difference in mean score to plan for; the default is the pilot's")
    add("--pilot-prompts", type=int, default=64, metavar="N", help="64 by default")
    add("--pilot-rollouts", type=int, default=4, metavar="N", help="of each policy on each prompt; 4 by default")
    add("--save-pilot", type=Path, metavar="FILE.jsonl", help="keep the pilot's scores, to plan again from them")
    add("--encoding", help="of the table, such as cp1252")
    add_trust_argument(parser)


def run(options: Namespace) -> dict[str, Any]:
    _check(options)
    source, policies = options.source, options.policies
    if (folder := RunFolder(source)).config.is_file():
        kind, best = two_best(folder)
        source, policies = (
            str(folder.config if kind == "select" else folder.path / "scores.jsonl"),
            policies or best,
        )
    if source.lower().endswith((".yaml", ".yml")) or source in bundled_recipes():
        job = SelectionJob(source, options.overrides, trusts_code(options))
        names = two_of([policy.name for policy in job.listed], policies, options.source)
        table = run_pilot(job, names, options.pilot_prompts, options.pilot_rollouts)
        if options.save_pilot:
            write_text(options.save_pilot, "".join(to_json(row) + "\n" for row in table))
        pilot = read_pilot(table, names, "The pilot")
    elif options.overrides or options.save_pilot:
        raise UserError(f"{source} is a table, so there is no recipe to override and no pilot to save.")
    else:
        pilot = read_pilot(read_rows(source, ["prompt", "policy", "score"], options.encoding), policies, source)
    prices = options.rollout_price[0], options.rollout_price[-1]
    return advise(pilot, options.prompt_price, prices, options.budget, options.gap)


def _check(options: Namespace) -> None:
    if not all(
        1 / _LARGEST_AMOUNT < amount < _LARGEST_AMOUNT for amount in (options.budget, *options.rollout_price)
    ):
        raise UserError("--budget and --rollout-price must be positive numbers.")
    if not 0 <= options.prompt_price < _LARGEST_AMOUNT or not math.isfinite(options.gap or 0):
        raise UserError("--prompt-price must be 0 or more, and --gap a number.")
    if len(options.rollout_price) > 2:
        raise UserError("--rollout-price takes one price, or one for each of the two policies.")
    if options.pilot_prompts < MIN_PROMPTS or options.pilot_rollouts < 2:
        raise UserError(f"A pilot needs at least {MIN_PROMPTS} prompts and 2 rollouts.")
    if options.save_pilot and (options.save_pilot.suffix != ".jsonl" or options.save_pilot.exists()):
        raise UserError("--save-pilot must name a new file that ends in .jsonl.")


def describe(result: dict[str, Any]) -> str:
    pilot, names, gap = result["pilot"], result["policies"], result["pilot"]["gap"]
    lines = [f"Buy, for {_amount(result['cost'])}:"]
    if result["shared_prompts"]:
        lines.append(f"  {result['shared_prompts']:,} labelled prompts that both policies answer")
    for name, singles, each in zip(names, result["single_prompts"], result["rollouts_per_prompt"], strict=True):
        lines += [f"  {singles:,} labelled prompts for '{name}' alone"] * bool(singles)
        lines.append(f"  {each * (singles + result['shared_prompts']):,} rollouts of '{name}', {each} a prompt")
    lines += ["Give both policies the same seeds."] * result["share_seeds"]
    lines.append(
        f"The chance of then picking the better policy is {result['chance']:.1%} "
        f"if they differ by {result['gap']:.3g}, "
        f"and {result['expected_chance']:.1%} over all the gaps that the pilot allows."
    )
    if result["budget_for_95"]:
        lines.append(f"At that gap, 95% takes a budget of about {_amount(result['budget_for_95'])}.")
    lines += [
        "",
        f"Pilot of {pilot['prompts']:,} prompts: "
        f"the gap is {gap['mean']:.3g} [{gap['low']:.3g}, {gap['high']:.3g}].",
    ]
    for i, name in enumerate(names):
        between, within = (math.sqrt(max(pilot[key][i][i], 0)) for key in ("between", "within"))
        lines.append(
            f"  '{name}': mean {pilot['means'][i]:.3g}; "
            f"spread {between:.2g} between prompts, {within:.2g} between rollouts"
        )
    if not pilot["has_repeats"]:
        lines.append("The pilot repeats no rollouts of a policy, so it cannot show whether more of them would pay.")
    if not result["variance"]:
        lines.append("The pilot's gap did not vary at all, so these chances are too sure. Run a larger pilot.")
    return "\n".join(lines)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
