"""`evaluate`: several policies on one task, and one table."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

from dice.data.stream import Row
from dice.errors import UserError, about, suggest
from dice.evaluation.settings import EvalRecipe
from dice.evaluation.standings import Attempts, are_rates, cross_play, score_lines, standing
from dice.options import takes_settings
from dice.policies.policy import Policy
from dice.policies.reader import SharedKeys
from dice.policies.run import PolicyRun, storable
from dice.runs.identity import code_name, digest
from dice.runs.journal import Record
from dice.runs.storage import remove, write_text
from dice.seeds import derive_seed
from dice.team.prompts import scene_of
from dice.team.settings import TeamSettings

_EPISODES = 64  # of an environment that has no data


@takes_settings(EvalRecipe, SharedKeys, TeamSettings)
def evaluate(policies: Sequence[str | Mapping[str, Any]] = (), **keys: Any) -> Record:
    """Score policies on one task, as `dice eval` does (docs/guides/evaluation.md).

    The keywords are the keys of an eval recipe. Where a recipe names a file, rows or a function may stand, and
    `data=rows` is short for `data={"eval": rows}`. The run is kept in `output_dir`, by default `runs/eval`.

    Args:
        policies: What is scored. Each is the name of a baseline, or a mapping such as `{"team": "runs/mine"}`
            (docs/reference/policies.md). Differences are taken against the first.

    Returns:
        What `dice eval --json` prints: `output_dir`, and the contents of result.json.
    """
    return EvalRun({"policies": policies, **keys}).run()


class EvalRun(PolicyRun):
    command, recipe_kind, example = "eval", EvalRecipe, "team-or-solo"
    recipe: EvalRecipe

    def __init__(self, keys: Mapping[str, Any]):
        super().__init__(keys)
        recipe = self.recipe
        recipe.require_data("eval")
        self.rewards = recipe.rewards()
        names, budget = [policy.name for policy in self.listed], recipe.match_tokens
        if isinstance(budget, str) and budget not in names:
            raise UserError(f"match_tokens must be a number above 0 or a policy's name. {suggest(budget, names)}")
        for policy in self.listed:
            if recipe.samples and not policy.seats and not policy.settings.temperature:
                raise UserError(
                    f"Policy '{policy.name}' has temperature 0, so its {recipe.samples} attempts would be the "
                    "same. Set `answer_temperature: 0` and a `temperature` above 0."
                )

    @cached_property
    def rows(self) -> dict[int, Row]:
        """`max_rows` draws the same ones in every run. It does not take the first, as files are often sorted."""
        recipe = self.recipe
        rows = recipe.rows("test", self.listed[0].settings) or [{}] * (recipe.max_rows or _EPISODES)
        order = sorted(range(len(rows)), key=lambda number: derive_seed("max_rows", number))
        chosen: dict[int, Row] = {number: rows[number] for number in sorted(order[: recipe.max_rows])}
        for policy in self.listed:
            if policy.program or not self.rewards:
                continue
            with about(f"Policy '{policy.name}' has no program") if recipe.has_program else nullcontext():
                self.rewards.check_columns(list(rows[0]))
            for number, row in chosen.items():
                with about(f"Policy '{policy.name}', record {number + 1}"):
                    scene_of(row, policy.settings)
        return chosen

    @property
    def identity(self) -> Record:
        """Policies are not in it, so that a run can go on with more of them."""
        keys = ("seed", "num_generations", "match_tokens", "benchmark", "benchmark_options", "environment_options")
        settings = {key: getattr(self.recipe, key) for key in keys}
        code = {key: self.keys.get(key) for key in ("reward", "environment", "tools", "program", "program_options")}
        return {"kind": "eval", "rows": digest(repr(self.rows)), **settings, **code}

    def run(self) -> Record:
        self.check_folder()
        scores = self.folder.path / "scores.jsonl"
        with self.journal(self.identity) as journal:
            from dice.evaluation.runner import EvalRunner  # late, so that mistakes are reported before torch loads

            if not journal.records:
                remove(scores)
            runner = EvalRunner(self.recipe, self.rows, self.pool(rewards=self.rewards), journal)
            played = runner.run(self.policies)
            everyone = {
                p.name: Attempts(list(runner.attempts[p.name].values()), self.recipe.samples) for p in played
            }
            write_text(scores, score_lines(everyone))
            return self.finish(self._result(played, everyone))

    def _result(self, policies: Sequence[Policy], everyone: Mapping[str, Attempts]) -> Record:
        recipe, is_rate, first = self.recipe, are_rates(everyone), everyone[policies[0].name]
        standings = {
            policy.name: {"name": policy.name, "keys": storable(policy.entry), "oracle": policy.is_oracle}
            | standing(everyone[policy.name], first, is_rate)
            for policy in policies
        }
        budget, source = recipe.match_tokens, recipe.environment or recipe.data.name_of("eval")
        seatings = {p.name: list(map(str, p.entry["seats"])) for p in policies if p.entry.get("seats")}
        return {
            "task": recipe.benchmark or (Path(source).name if isinstance(source, str) else code_name(source)),
            "rows": len(self.rows),
            "num_generations": recipe.num_generations,
            "pass_or_fail": is_rate,
            "token_budget": standings[budget]["generated_tokens"] if isinstance(budget, str) else budget,
            "policies": list(standings.values()),
            "cross_play": cross_play(everyone, seatings, is_rate),
        }
