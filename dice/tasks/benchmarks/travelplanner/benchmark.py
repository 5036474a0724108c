"""TravelPlanner: a trip that respects common sense and the traveller's wishes, from a database of travel facts."""

import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from random import Random
from typing import Any, Literal

from dice.data.reading import Rows
from dice.data.values import text_of
from dice.errors import UserError
from dice.tasks.benchmarks.base import Split
from dice.tasks.benchmarks.graded import Grade, GradedBenchmark, Row
from dice.tasks.benchmarks.travelplanner.checks import COMMONSENSE, HARD
from dice.tasks.benchmarks.travelplanner.plans import Trip, read_days
from dice.tasks.benchmarks.travelplanner.queries import read_query, read_reference
from dice.tasks.benchmarks.travelplanner.sample import trip_record
from dice.tasks.benchmarks.travelplanner.sandbox import TABLES, Sandbox, Unchecked, as_text
from dice.tasks.benchmarks.travelplanner.tools import roads_between, travel_tools

logger = logging.getLogger(__name__)

_METRICS = ("final_pass", "delivery", "commonsense_micro", "commonsense_macro", "hard_micro", "hard_macro")
_FORM = (
    'End with the plan as a JSON list, one object a day: {"current_city": "from A to B" or "B", "transportation": '
    '"Flight Number: F1, from A to B" or "Self-driving, from A to B" or "Taxi, from A to B", "breakfast": '
    '"Name, City", "attraction": "Name, City;Name, City;", "lunch": "Name, City", "dinner": "Name, City", '
    '"accommodation": "Name, City"}. Write "-" for what is not needed. A day without a journey needs three meals '
    "and an attraction. Repeat no restaurant or attraction. A car seats 5 and a taxi 4."
)


@dataclass(kw_only=True)
class TravelPlanner(GradedBenchmark):
    mode: Literal["sole-planning", "two-stage"] = "sole-planning"
    """In `sole-planning` the facts are in the prompt. In `two-stage` they come from six search tools."""
    database: str | None = None
    """The folder of the benchmark's tables. By default it is `database/` beside the data."""
    reward: Literal["final_pass", "hard_micro"] = "final_pass"
    """`final_pass` rewards a plan that meets every constraint, and `hard_micro` the share of hard constraints
    met."""
    lenient: bool = False
    """Whether to judge as the published evaluator does, for scores that compare with the leaderboard. That
    evaluator accepts any part of a name, and skips a day's last attraction if no `;` follows it. On a day without a
    journey, it compares only single letters of the city. It checks neither a flight's date, nor that a journey is
    by flight, car or taxi, nor that a three-day trip goes to the city that was asked for. It misses a repeated
    restaurant that is spaced differently, and a meal at home hides that day's later meals from its check of
    cuisines."""

    record_columns = (("query", "org", "dest", "days", "visiting_city_number", "people_number", "budget"),)
    graded_columns = ("trip",)

    def invent(self, random: Random) -> dict[str, Any]:
        return trip_record(random)

    def records(self, source: str, split: Split) -> Rows:
        records = super().records(source, split)
        path = Path(source).expanduser()
        found = Sandbox(
            str(Path(self.database or (path if path.is_dir() else path.parent) / "database").expanduser())
        )
        if missing := [table for table in TABLES if not found.has(table)]:
            if self.database and len(missing) == len(TABLES):
                raise UserError(
                    f"{self.database} has no table of TravelPlanner, such as {TABLES['restaurants'][0]}."
                )
            known = "Only those that the queries list are known; benchmark_options.database names the folder."
            logger.warning("TravelPlanner's database has no %s. %s", ", ".join(missing), known)
        database = found.database if len(missing) < len(TABLES) else None
        self._searched.database = database or self._searched.database
        return [{**record, "database": database} for record in records]

    def to_row(self, record: Row) -> dict[str, Any]:
        query, listed = read_query(record), read_reference(record)
        if self.mode == "two-stage":
            self._remember(listed)
            facts = "Look up journeys, rooms, restaurants and attractions with the tools. Use only what they list."
        elif listed.keys() > {"cities"}:
            facts = f"Use only what these tables list.\n\n{_shown(listed)}"
        else:
            raise UserError("it has no `reference_information`, which sole-planning shows to the model.")
        plan = record.get("annotated_plan") or ""
        days = read_days(plan if isinstance(plan, str) else json.dumps(plan))
        days = [{key: entry or "-" for key, entry in day.items()} for day in days if day]
        return {
            "prompt": f"{facts}\n\n{record['query']}\n\n{_FORM}",
            "answer": json.dumps(days, ensure_ascii=False) if days else "",
            "trip": {"query": query, "database": record.get("database"), "listed": listed},
        }

    def tools(self) -> list[Callable[..., Any]]:
        return travel_tools(self._searched) if self.mode == "two-stage" else []

    def metrics(self) -> Sequence[str]:
        return list(dict.fromkeys([self.reward, *_METRICS]))

    def out_of(self, metric: str, row: Row) -> int:
        return {"commonsense_micro": len(COMMONSENSE), "hard_micro": len(_hard_checks(row))}.get(metric, 1)

    def listed_answer(self, items: list[Any]) -> str | None:
        return text_of(items) if all(isinstance(day, dict) for day in items) else None

    def answer_in(self, reply: str) -> Any:
        return [sorted(day.items()) for day in read_days(reply)]

    def judge(self, reply: str, row: Row) -> Grade:
        query, database, listed = (row["trip"][key] for key in ("query", "database", "listed"))
        if not (days := read_days(reply)[: query["days"]]):
            return Grade(reason="The reply has no plan.")
        trip, missing = Trip(days, query, Sandbox(database, listed), self.lenient), set[str]()

        def outcomes(checks: Mapping[str, Callable[[Trip], bool]]) -> dict[str, bool | None]:
            found = dict[str, bool | None].fromkeys(checks)
            for name, check in checks.items():
                try:
                    found[name] = check(trip)
                except Unchecked as table:
                    missing.add(f"{table} that the query does not list, as the database has no such table")
            return found

        sense = outcomes(COMMONSENSE)
        is_real = sense["within sandbox"] and sense["complete information"]  # an empty plan is within any budget
        hard = outcomes(_hard_checks(row)) if is_real else {}
        is_sensible, is_fitting = all(sense.values()), bool(hard) and all(hard.values())
        passed = {
            "final_pass": is_sensible and is_fitting,
            "delivery": 1,
            "commonsense_micro": sum(map(bool, sense.values())),
            "commonsense_macro": is_sensible,
            "hard_micro": sum(map(bool, hard.values())),
            "hard_macro": is_fitting,
        }
        faults = [name + " (unchecked)" * (met is None) for name, met in (sense | hard).items() if not met]
        return Grade(passed, f"Not met: {', '.join(faults)}." if faults else "", tuple(sorted(missing)))

    @cached_property
    def _searched(self) -> Sandbox:
        """What the tools see: the database, and for want of it all that the queries read so far list."""
        return Sandbox(None, {})

    def _remember(self, listed: Mapping[str, Rows]) -> None:
        for table, rows in listed.items():
            known = self._searched.listed.setdefault(table, [])
            seen = {tuple(row.values()) for row in known}
            known += [row for row in rows if tuple(row.values()) not in seen]


def _hard_checks(row: Row) -> dict[str, Callable[[Trip], bool]]:
    return {name: HARD[name] for name in ("budget", *row["trip"]["query"]["wishes"])}


def _shown(listed: dict[str, Rows]) -> str:
    tables = {name: rows for name, rows in listed.items() if name not in ("cities", "distances")}
    routes = [(row["origin"], row["destination"]) for row in listed.get("distances", [])]
    tables["roads"] = [road for route in routes for road in roads_between(Sandbox(None, listed), *route)]
    return "\n\n".join(f"{name.capitalize()}:\n{as_text(rows)}" for name, rows in tables.items() if rows)


BENCHMARKS = {"travelplanner": TravelPlanner}
