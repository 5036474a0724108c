"""`select` with a teacher: its team, its rows and its run."""

import json
import random
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from dice.data.stream import Row
from dice.errors import UserError, about
from dice.policies.policy import Policy
from dice.policies.reader import TASK_KEYS
from dice.policies.run import PolicyRun
from dice.policies.teacher import teacher_of
from dice.runs.identity import code_name, digest, model_name
from dice.runs.journal import Record
from dice.runs.storage import as_plain, remove, to_json
from dice.seeds import derive_seed
from dice.selection.moving.ledger import Ledger
from dice.selection.moving.result import certificate, worst_rows
from dice.selection.moving.runner import MoveRunner, Play
from dice.selection.moving.settings import MoveRecipe


class MoveRun(PolicyRun):
    command, recipe_kind, example = "select", MoveRecipe, "program"
    recipe: MoveRecipe

    def __init__(self, keys: Mapping[str, Any]):
        super().__init__({key: value for key, value in keys.items() if (key, value) != ("judge", "reward")})
        recipe = self.recipe
        if self.keys.get("baseline") or not (self.keys.get("team") or self.keys.get("model")):
            raise UserError("A teacher is compared with one team. Give a saved `team`, or a `model` and `agents`.")
        recipe.require_data("eval")
        self.program, self.environment = recipe.program_func(), recipe.environment_factory()
        self.rewards = recipe.rewards(recipe.reward_weights)
        if self.environment and recipe.scope == "file":
            raise UserError("An environment draws a new world for each episode. Leave out scope=file.")

    @cached_property
    def listed(self) -> list[Policy]:
        """The team and its teacher."""
        [team] = self._read([{"name": "team"}], {})
        if team.settings.for_program and not self.program:
            raise UserError("This team's agents are a program's. Give that `program`.")
        assert self.recipe.teacher
        with about("The teacher"):
            teacher = teacher_of(team, self.recipe.teacher)
            task = {key: getattr(team.settings, key) for key in TASK_KEYS}  # a saved team may have had another
            return [team, replace(teacher, settings=replace(teacher.settings, **task))]

    @cached_property
    def rows(self) -> dict[int, Row]:
        """In the order in which they are played, which must be random. An environment may have none."""
        rows = list(enumerate(self.recipe.rows("test", self.listed[0].settings) or []))
        if not (rows or self.environment):
            raise UserError("There are no rows to compare on. Give `data.eval`.")
        if self.rewards and not self.program:
            self.rewards.check_columns(list(rows[0][1]))
        random.Random(derive_seed(self.recipe.seed, "rows")).shuffle(rows)
        return dict(rows)

    @property
    def identity(self) -> Record:
        """The margin, the scope, the range, the budget and the prices change no rollout, so they may change."""
        recipe = self.recipe
        keys = ("seed", "delta", "reward_weights", "program_options", "environment_options", "benchmark_options")
        named = {key: [getattr(recipe, key) or ""] for key in ("program", "environment", "benchmark")}
        named |= {"reward": list(recipe.reward or []), "tools": list(recipe.tools)}
        return {
            **{policy.name: policy.fingerprint() for policy in self.listed},
            "data": digest(repr(sorted(self.rows.items()))),
            **{key: getattr(recipe, key) for key in keys},
            **{key: list(map(code_name, code)) for key, code in named.items()},
        }

    def run(self) -> Record:
        recipe, settings, numbers = self.recipe, self.listed[0].settings, list(self.rows)
        self.check_folder()
        play = self._load()
        with self.journal(self.identity) as journal:
            remove(self.folder.result)  # a finished run may go on with other keys
            ledger = Ledger(journal, recipe, [agent.name for agent in settings.members], len(numbers))
            runner = MoveRunner(ledger, play, min(recipe.budget, len(numbers) or recipe.budget))
            # A critic can score only the replies of its own model.
            can_move = runner.run(can_mix=bool(self.program) or settings.aggregation != "critic")
            result = certificate(ledger, runner.outcomes, can_move)
            result["rows"] = len(numbers) or None
            result["teacher"]["name"] = model_name(recipe.teacher)
            result["examples"] = [
                {"row": numbers[place], "columns": _as_json(self.rows[numbers[place]]), **sides}
                for place, sides in (worst_rows(ledger) if numbers else [])
            ]

            from dice.reports.move_tables import summary  # late: matplotlib takes half a second

            return self.finish({"summary": summary(result), **result})

    def _load(self) -> Play:
        from dice.policies.pool import PolicyPool  # late, so that mistakes are reported before torch loads
        from dice.selection.moving.rollouts import Sides, task_of

        recipe = self.recipe
        teams = PolicyPool(self.listed, recipe.tool_funcs(), trust_servers=recipe.trust_servers).teams
        task = task_of(self.program, self.environment, self.rewards)
        return Sides(teams["team"], teams["teacher"], task, list(self.rows.values()), recipe.seed).play


def _as_json(row: Row) -> Record:
    return json.loads(to_json(dict(row), default=as_plain))
