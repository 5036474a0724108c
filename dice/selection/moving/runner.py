"""Playing the team against its teacher until the gap is known, and then mixed teams if need be."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from tqdm import tqdm

from dice.errors import UserError, about
from dice.selection.moving.gap import Outcome
from dice.selection.moving.ledger import TEACHER, Ledger, Rollout
from dice.selection.moving.search import Moved, movable
from dice.team.tasks.failures import CACHED, NO_CALLS, Failure, FailureWatch

Play = Callable[[Moved, range], list[Rollout]]  # takes the places of some rows in the order of play


class MoveRunner:
    def __init__(self, ledger: Ledger, play: Play, most_rows: int):
        self.ledger, self._play, self._most_rows = ledger, play, most_rows
        self.outcomes: dict[Moved, Outcome] = {}  # in the order in which the teams were tried
        self._watches: dict[Moved, FailureWatch] = defaultdict(FailureWatch)

    def run(self, can_mix: bool) -> Moved:
        """The agents that can move."""
        agents, everyone = self.ledger.agents, frozenset(self.ledger.agents)
        if self._is_within(everyone):
            return everyone
        tokens = Counter[str]()
        for _, taught in self.ledger.pairs(everyone):
            tokens.update(
                {name: own["prompt_tokens"] + own["completion_tokens"] for name, own in taught.usage.items()}
            )
        dearest_first = sorted(agents, key=lambda name: -tokens[name])
        return movable(dearest_first, self._is_within) if can_mix else TEACHER

    def _is_within(self, moved: Moved) -> bool:
        ledger, recipe, own = self.ledger, self.ledger.recipe, self.ledger.rollouts[moved]
        with tqdm(desc=self._name(moved), total=self._most_rows, initial=len(own), unit="row", disable=None) as bar:
            while (outcome := ledger.gap(moved).outcome(recipe.margin)) == "undecided" and len(
                own
            ) < self._most_rows:
                end = min(len(own) + recipe.batch_size, self._most_rows)
                self._play_up_to(TEACHER, end)
                self._play_up_to(moved, end)
                bar.update(end - bar.n)
        self.outcomes[moved] = outcome
        return outcome == "within_margin"

    def _play_up_to(self, moved: Moved, end: int) -> None:
        if not (places := range(len(self.ledger.rollouts[moved]), end)):
            return
        with about(self._name(moved)):
            made = self._play(moved, places)
            self._refuse_cache(made, self.ledger.rollouts[TEACHER][places.start :])
            # An outage stops the run before its batch is kept, so that the rows are played again once it is over.
            self._watches[moved].note([Failure(r.text, False) if r.status == "unknown" else None for r in made])
        self.ledger.add(moved, made)

    @staticmethod
    def _refuse_cache(made: Sequence[Rollout], taught: Sequence[Rollout]) -> None:
        """A framework that remembers the teacher's replies never asks the team."""
        if any(own.text == NO_CALLS and other.usage for own, other in zip(made, taught, strict=False)):
            raise UserError(CACHED)

    def _name(self, moved: Moved) -> str:
        if len(moved) in (0, len(self.ledger.agents)):
            return "The team" if moved else "The teacher"
        return f"The team with only {', '.join(sorted(moved))} moved"
