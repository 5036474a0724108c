"""`dice audit-judge JUDGE LABELS`."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np
from tqdm import tqdm

from dice.engine.connect import connect
from dice.engine.settings import Server
from dice.errors import UserError
from dice.recipes.loading.folders import check_folder
from dice.recipes.loading.jobs import SelectionJob
from dice.recipes.loading.recipe import add_trust_argument, bundled_recipes, trusts_code
from dice.selection.judges.audit import audit
from dice.selection.judges.functions import AutomaticJudge, RewardJudge, RuleJudge
from dice.selection.judges.labels import read_labels
from dice.selection.judges.llm import ModelJudge, ModelJudgeSettings
from dice.tasks.user_code import import_callable
from dice.terminal import table

_BATCH = 16
_FIGURES = {
    "agreement": "agrees with people, both orders merged",
    "agreement_one_order": "agrees with people, one order",
    "prefers_first": "picks the answer shown first",
    "consistency": "gives the same verdict in both orders",
    "ties": "calls a tie, both orders merged",
    "prefers_longer": "picks the longer answer",
    "people_prefer_longer": "(people pick the longer answer)",
}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("judge", metavar="JUDGE", help="a model, a rule as file.py:name, or a select recipe")
    add("labels", metavar="LABELS", help="a data file or hub id with prompts, two answers and people's choice")
    add("--url", help="an OpenAI-compatible server, on which JUDGE names the model")
    add("--limit", type=int, metavar="N", help="use a random N of the pairs")
    add("--encoding", help="of the file, such as cp1252")
    add_trust_argument(parser)


def run(options: Namespace) -> dict[str, Any]:
    if options.limit is not None and options.limit < 2:
        raise UserError("--limit must be at least 2.")
    judge = _find_judge(options.judge, options.url, trusts_code(options))
    needed = judge.columns if isinstance(judge, ModelJudgeSettings) else []
    pairs = read_labels(options.labels, needed, options.encoding)
    pairs = [pairs[i] for i in np.random.default_rng(0).permutation(len(pairs))[: options.limit]]
    if isinstance(judge, RewardJudge):
        if not judge.rewards:
            raise UserError(f"An environment judges in {options.judge}. Name a model, a rule or a reward's recipe.")
        judge.rewards.check_columns(pairs[0].duel.row)
    if isinstance(judge, ModelJudgeSettings):
        judge = ModelJudge(judge, connect(judge.model, None, judge.engine_settings))
    batches = [pairs[start : start + _BATCH] for start in range(0, len(pairs), _BATCH)]
    return {"judge": options.judge, **audit(judge, tqdm(batches, unit="batch", leave=False, disable=None))}


def _find_judge(name: str, url: str | None, trust_code: bool) -> AutomaticJudge | ModelJudgeSettings:
    if url:
        return ModelJudgeSettings(model=Server(url, name))
    if name.lower().endswith((".yaml", ".yml")) or name in bundled_recipes():
        job = SelectionJob(name, [], trust_code)
        judge = job.function_judge() or job.recipe.judge
        if not isinstance(judge, AutomaticJudge | ModelJudgeSettings):
            raise UserError(f"The judge of {name} is a person. Name a model or a rule.")
        return judge
    if name.rpartition(":")[2].isidentifier() and ":" in name:
        return RuleJudge(import_callable(name, "judge"))
    check_folder(name, "model")
    return ModelJudgeSettings(model=name)


def describe(result: dict[str, Any]) -> str:
    agreement, first = result["agreement"], result["prefers_first"]
    if agreement["low"] > 0.5:
        lines = [f"The judge agrees with people on {agreement['mean']:.0%} of pairs, which is better than a coin."]
    else:
        lines = [
            f"Do not trust this judge: it agrees with people on {agreement['mean']:.0%} of pairs; a coin gets 50%."
        ]
    if not first["low"] <= 0.5 <= first["high"]:
        place = "first" if first["mean"] > 0.5 else "second"
        lines.append(f"It favours the answer shown {place}. That costs comparisons, but cannot sway dice select.")
    if result["prefers_longer"]["low"] > result["people_prefer_longer"]["high"]:
        lines.append("It favours long answers more than people do, and so will the selection.")
    lines += ["", f"{result['pairs']:,} pairs, each in both orders, with 95% intervals:"]
    shapes = ("{mean:.0%}", "[{low:.0%}, {high:.0%}]")
    lines.append(
        table([[label, *(s.format(**result[key]) for s in shapes)] for key, label in _FIGURES.items()], indent="  ")
    )
    if result["unreadable"]:
        lines.append(f"{result['unreadable']} replies gave no verdict, and count as ties.")
    return "\n".join(lines)
