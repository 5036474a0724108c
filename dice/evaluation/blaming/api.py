"""`blame`: its keys, its team and its teacher."""

import random
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, ClassVar

from dice.data.stream import Row
from dice.engine.settings import Server
from dice.errors import UserError, about
from dice.options import Count, takes_settings
from dice.policies.policy import Policy
from dice.policies.reader import SharedKeys
from dice.policies.run import PolicyRun, ScoringRecipe
from dice.policies.teacher import teacher_of
from dice.runs.identity import digest
from dice.runs.journal import Record
from dice.team.settings import TeamSettings


@dataclass(kw_only=True)
class BlameRecipe(ScoringRecipe):
    """The keys of `dice blame`, apart from those of its team."""

    hints: ClassVar[dict[str, str]] = {
        "policies": "Blame looks into one team. Give its `team` or its `model`.",
        "judge": "A judge only ranks rollouts. Give a `reward`.",
    }

    budget: Count = 5000
    """The most calls to agents and their stand-ins. More calls make the intervals narrower."""
    teacher: str | Server | None = None
    """A model, a server, a saved team or a function that is tried in each agent's place."""


@takes_settings(BlameRecipe, SharedKeys, TeamSettings)
def blame(team: str | PathLike[str] | None = None, **keys: Any) -> Record:
    """Find which of a program's agents loses the reward, as `dice blame` does (docs/guides/blame.md).

    Give the `program` and the `data`, which may be a function and rows, as for `evaluate`. The run is kept in
    `output_dir`, by default `runs/blame`.

    Args:
        team: A saved team or a checkpoint. For a program that was never trained, give `model` and `agents`.

    Returns:
        What `dice blame --json` prints. `agents` has each one's figures by its name, and `worst` is a name or None.
    """
    return BlameRun({"team": team, **keys} if team else keys).run()


class BlameRun(PolicyRun):
    command, recipe_kind, example = "blame", BlameRecipe, "program"
    recipe: BlameRecipe

    def __init__(self, keys: Mapping[str, Any]):
        if not keys.get("program") or keys.get("baseline"):
            raise UserError("Blame looks into the calls of a program. Give a `program` (docs/guides/programs.md).")
        super().__init__(keys)
        if not (self.keys.get("team") or self.keys.get("model")):
            raise UserError("Blame needs the program's agents. Give a saved `team`, or a `model` and `agents`.")
        if not self.recipe.data.train:
            self.recipe.require_data("eval")
        self.keys["budget"] = self.recipe.budget  # by which its config.yaml is told from a training recipe
        self.program, self.rewards = self.recipe.program_func(), self.recipe.rewards()

    @cached_property
    def listed(self) -> list[Policy]:
        """The team, and then its teacher if it has one."""
        is_cast = any(map(self.keys.get, ("team", "agents", "num_agents")))
        [team] = self._read([{"name": "team", **({} if is_cast else {"num_agents": 3})}], {})  # as in training
        with about("The teacher"):
            return [team, teacher_of(team, self.recipe.teacher)] if self.recipe.teacher else [team]

    @cached_property
    def rows(self) -> dict[int, Row]:
        """In the order in which they are played. It is random, as files are often sorted."""
        recipe, settings = self.recipe, self.listed[0].settings
        rows = list(enumerate(recipe.rows("test", settings) or recipe.rows("train", settings) or []))
        random.Random(recipe.seed).shuffle(rows)
        return dict(rows)

    @property
    def identity(self) -> Record:
        """The budget is not in it, so that a run can go on with a larger one."""
        code = {key: self.keys.get(key) for key in ("reward", "program", "program_options")}
        teams = {"teams": [policy.fingerprint() for policy in self.listed]}
        return {"kind": "blame", "seed": self.recipe.seed, "rows": digest(repr(self.rows)), **teams, **code}

    def run(self) -> Record:
        self.check_folder()
        with self.journal(self.identity) as journal:
            from dice.evaluation.blaming.runner import BlameRunner  # late, so that mistakes are reported at once

            assert self.program
            runner = BlameRunner(self.recipe.budget, self.recipe.seed, self.rows, journal)
            return self.finish(runner.run(self.listed, self.program, self.rewards, self.recipe.trust_servers))
