"""ZebraLogic's grid puzzles."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random
from typing import Annotated, Any

from pydantic import Field

from dice.errors import UserError
from dice.tasks.benchmarks.graded import IN_TAGS, Grade, GradedBenchmark, Row
from dice.tasks.benchmarks.literals import literals_in, read_literal
from dice.tasks.benchmarks.logic.zebra_puzzles import zebra_puzzle

Grid = dict[str, dict[str, str]]  # by house, then by feature

_BLANK = "___"
_NO_SOLUTION = "Some copies withhold the solutions; WildEval/ZebraLogic has them."


@dataclass(kw_only=True)
class ZebraLogic(GradedBenchmark):
    """Grid puzzles. The answer is the reply's last JSON mapping from houses to features.

    Generating a puzzle of 6 houses and 6 features takes about 2 CPU seconds.
    """

    houses: Annotated[int, Field(ge=2, le=6)] = 3
    """The number of houses in a generated puzzle."""
    features: Annotated[int, Field(ge=2, le=6)] = 3
    """The number of features per house in a generated puzzle."""

    record_columns = (("puzzle",),)

    def invent(self, random: Random) -> dict[str, Any]:
        return zebra_puzzle(self.houses, self.features, random)

    def to_row(self, record: Row) -> dict[str, Any]:
        grid = _published_grid(record.get("solution"))
        form = json.dumps({"solution": {house: dict.fromkeys(cells, _BLANK) for house, cells in grid.items()}})
        request = f"Reason step by step, then give this JSON, filled in, {IN_TAGS}:"
        return {
            "prompt": f"{str(record['puzzle']).strip()}\n\n{request}\n{form}",
            "answer": json.dumps({"solution": grid}),
        }

    def metrics(self) -> Sequence[str]:
        return ["grid_accuracy", "cell_accuracy"]

    def out_of(self, metric: str, row: Row) -> int:
        return len(_cells_in(row["answer"])) if metric == "cell_accuracy" else 1

    def answer_in(self, reply: str) -> Any:
        return sorted(_cells_in(reply).items())

    def judge(self, reply: str, row: Row) -> Grade:
        if not (given := _cells_in(reply)):
            return Grade(reason="The reply has no grid.")
        expected = _cells_in(row["answer"])
        wrong = sum(given.get(place) != value for place, value in expected.items())
        reason = f"{wrong} of {len(expected)} cells are wrong." if wrong else ""
        return Grade({"grid_accuracy": not wrong, "cell_accuracy": len(expected) - wrong}, reason)


def _published_grid(solution: Any) -> Grid:
    solution = read_literal(solution) if isinstance(solution, str) else solution
    try:
        features = solution["header"][1:]
        grid = {f"House {row[0]}": dict(zip(features, row[1:], strict=True)) for row in solution["rows"]}
    except (TypeError, LookupError, ValueError):
        grid = {}
    values = [value for cells in grid.values() for value in cells.values()]
    if not values or _BLANK in values:
        raise UserError(f"it needs a filled `solution`, with a `header` and `rows`. {_NO_SOLUTION}")
    return grid


def _cells_in(reply: str) -> dict[tuple[str, str], str]:
    """Of its last grid, by house number and feature. Case and spacing do not count."""
    for grid in literals_in(reply):
        houses = grid.items() if isinstance(grid, dict) else []
        found = {
            (_plain(house).removeprefix("house"), _plain(feature)): _plain(value)
            for house, cells in houses
            if isinstance(cells, dict) and _plain(house).removeprefix("house").isdecimal()
            for feature, value in cells.items()
        }
        if found:
            return found
    return {}


def _plain(value: Any) -> str:
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    is_short = isinstance(value, str) or (isinstance(value, int) and abs(value) < 10**9)
    return "".join(str(value).casefold().split()) if is_short else ""
