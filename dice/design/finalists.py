"""Which of a search's finalists is its answer. One that failed, or clearly lost to the start, never is."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dice.design.space import Design, show
from dice.errors import UserError

logger = logging.getLogger(__name__)
Record = dict[str, Any]
Scorer = Callable[[list[Design]], list[Record]]


@dataclass
class Final:
    """Each scorer has seeds of its own, or the winner's luck would be in its reported value."""

    start: Design
    sign: int  # turns the objective into a cost
    choose: Scorer
    evaluate: Scorer
    go_on: Scorer | None  # from the state that the search had reached, in a world with memory

    def ranked(self, designs: Sequence[Design]) -> list[Design]:
        """Best first."""
        distinct = [design for i, design in enumerate(designs) if design not in designs[:i]]
        if len(distinct) < 2:
            return distinct
        costs = [self._cost(entry) for entry in self.choose(distinct)]
        return [distinct[i] for i in sorted(range(len(distinct)), key=costs.__getitem__)]

    def decide(self, favourite: Design, others: Sequence[Design]) -> tuple[Record, Record, list[Record]]:
        """The scores of the start, of the answer, and of those that were rejected."""
        rejected: list[Record] = []
        for design in self._in_turn(favourite, others):
            start, found = self.evaluate([self.start, design])
            if found["value"] and not self._has_lost(found):
                for entry in rejected:
                    fate = "lost to the start" if entry["value"] else "failed"
                    logger.warning("%s is not the answer, as it %s when scored.", show(entry["design"]), fate)
                return start, found, rejected
            rejected.append(found)
        raise UserError(f"{rejected[0]['failure']} No other finalist could be scored either, nor could the start.")

    def _in_turn(self, favourite: Design, others: Sequence[Design]) -> Iterator[Design]:
        yield favourite
        yield from self.ranked([design for design in (*others, self.start) if design != favourite])

    def _has_lost(self, found: Record) -> bool:
        change = found["difference"]
        if not change or min(self.sign * change["low"], self.sign * change["high"]) <= 0:
            return False
        if self.go_on is None:
            return True
        # A short evaluation from the first state can punish a design whose gain comes late.
        start, again = map(self._cost, self.go_on([self.start, found["design"]]))
        if again < start:
            logger.warning(
                "The answer scores worse than the start from the world's first state, but better from the state "
                "that the search reached. Raise eval_rounds to score the long run."
            )
        return again >= start

    def _cost(self, entry: Record) -> float:
        return self.sign * entry["value"]["mean"] if entry["value"] else float("inf")
