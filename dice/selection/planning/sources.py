"""Where a pilot comes from: a finished run, or policies that answer for the purpose."""

import math

import numpy as np

from dice.data.reading import Rows
from dice.errors import UserError
from dice.policies.policy import Answer
from dice.runs.folder import RunFolder
from dice.runs.storage import read_record
from dice.seeds import derive_seed
from dice.selection.api import SelectRun
from dice.selection.judges.functions import RewardJudge


def two_best(run: RunFolder) -> tuple[str, list[str]]:
    """The kind of a finished run, and its two best policies."""
    from dice.reports.select import standings  # late: matplotlib takes half a second

    result = read_record(run.result) if run.result.is_file() else {}
    if "teacher" in result:
        raise UserError(
            f"{run.path} compares a team with its teacher. Its result says how many more rows it needs."
        )
    if result.get("kind") == "select":
        return "select", [result["policies"][i] for i in standings(result)[:2]]
    if result.get("kind") == "eval":
        ranked = sorted(result["policies"], key=lambda each: -(each["accuracy"]["mean"] or 0))
        return "eval", [each["name"] for each in ranked[:2]]
    raise UserError(
        f"{run.path} is not a finished run of dice eval or dice select. Give one, a recipe, or a table of scores."
    )


def run_pilot(run: SelectRun, names: tuple[str, str], prompts: int, rollouts: int) -> Rows:
    """A table of scores. Both policies get the same seeds, so that it shows what sharing them is worth."""
    recipe = run.recipe
    if recipe.judge != "reward" and not (recipe.reward or recipe.benchmark or recipe.data.answer):
        raise UserError("A plan needs a score for each answer, not verdicts. Add reward=... or data.answer=COLUMN.")
    recipe.judge = "reward"
    seed, tasks, judge = recipe.seed, run.tasks, RewardJudge(run.rewards)
    drawn = np.random.default_rng(derive_seed(seed, "pilot")).permutation(len(tasks))[:prompts].tolist()
    rows, shown = [tasks[i].row for i in drawn], [tasks[i].for_judge for i in drawn]
    pool = run.pool([policy for policy in run.policies if policy.name in names], run.rewards)
    table: Rows = []
    answers: dict[str, list[Answer]] = {}
    for rollout in range(rollouts):
        fresh = [name for name in names if not (rollout and pool.repeats_itself(name))]
        answers |= pool.answer(dict.fromkeys(fresh, (rows, derive_seed(seed, "pilot", rollout))))
        for name in names:
            scores = zip(drawn, judge.pay(shown, answers[name]), strict=True)
            table += [
                {"prompt": i, "policy": name, "seed": rollout, "score": s} for i, s in scores if not math.isnan(s)
            ]
    return table
