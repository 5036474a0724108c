"""The rollouts that a run has bought, as its journal keeps them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np

from dice.errors import UserError
from dice.runs.journal import Journal, Record
from dice.selection.moving.gap import Gap
from dice.selection.moving.search import Moved, share_of_delta
from dice.selection.moving.settings import MoveRecipe

TEACHER: Moved = frozenset()  # the team in which nobody has moved
COORDINATOR = "(coordinator)"  # in place of an agent's name, which cannot be this


@dataclass(frozen=True)
class Rollout:
    """One that `failed` has the lowest reward. One that is `unknown` may have had any, as after an outage."""

    status: Literal["scored", "failed", "unknown"]
    reward: float | None  # if it was scored
    text: str  # its answer, or what went wrong
    usage: dict[str, Record]  # by agent: calls, prompt_tokens and completion_tokens
    is_sampled: bool
    is_teacher_cut: bool  # a reply of the teacher's reached its limit of tokens


class Ledger:
    """Every team plays the same rows in the same order, so its nth rollout is paired with the teacher's nth."""

    def __init__(self, journal: Journal, recipe: MoveRecipe, agents: Sequence[str], rows: int):
        self.journal, self.recipe, self.agents = journal, recipe, list(agents)
        self._file_rows = rows if recipe.scope == "file" else None
        self.rollouts: dict[Moved, list[Rollout]] = defaultdict(list)
        for line, record in enumerate(journal.records, 2):
            try:
                own = self.rollouts[frozenset(record["moved"])]
                if record["start"] != len(own):
                    raise ValueError("a batch is missing or repeated")
                own += [Rollout(**each) for each in record["rollouts"]]
            except (KeyError, TypeError, ValueError):
                raise UserError(
                    f"{journal.path}, line {line} is damaged. Remove it and the lines after it."
                ) from None
        self._check([each for own in self.rollouts.values() for each in own])

    def add(self, moved: Moved, rollouts: Sequence[Rollout]) -> None:
        """They are kept before they are checked, since other keys may make them usable."""
        own = self.rollouts[moved]
        self.journal.append([{"moved": sorted(moved), "start": len(own), "rollouts": list(map(asdict, rollouts))}])
        own += rollouts
        self._check(rollouts)

    def pairs(self, moved: Moved) -> list[tuple[Rollout, Rollout]]:
        """Each of a team's rollouts, with the teacher's."""
        return list(zip(self.rollouts[moved], self.rollouts[TEACHER], strict=False))

    def gap(self, moved: Moved) -> Gap:
        ends = np.reshape([[*self.ends(own), *self.ends(taught)] for own, taught in self.pairs(moved)], (-1, 4))
        least, most, teacher_least, teacher_most = ends.T
        lowest, highest = self.recipe.reward_range
        delta = self.recipe.delta * share_of_delta(len(moved), len(self.agents))
        return Gap(least - teacher_most, most - teacher_least, highest - lowest, delta, self._file_rows)

    def ends(self, rollout: Rollout) -> tuple[float, float]:
        """The least and the most that its reward counts as."""
        lowest, highest = self.recipe.reward_range
        if rollout.reward is not None:
            return rollout.reward, rollout.reward
        return lowest, lowest if rollout.status == "failed" else highest

    def _check(self, rollouts: Sequence[Rollout]) -> None:
        lowest, highest = self.recipe.reward_range
        slack = 1e-12 * (highest - lowest)  # weights that add up to 1 may round to a little more
        for rollout in rollouts:
            if rollout.reward is not None and not lowest - slack <= rollout.reward <= highest + slack:
                raise UserError(
                    f"A rollout has the reward {rollout.reward:.10g}, outside "
                    f"reward_range=[{lowest:g},{highest:g}]. Give the lowest and the highest that any rollout can "
                    "have, and go on with resume=true."
                )
            if rollout.is_sampled and self._file_rows:
                raise UserError(
                    "Some calls are sampled, so one pass over the file does not show its mean reward. Go on with "
                    "resume=true scope=traffic."
                )
