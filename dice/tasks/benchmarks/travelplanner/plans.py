"""From a reply to the days of a trip, and from their entries to things in the sandbox."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any

from dice.tasks.benchmarks.literals import literals_in
from dice.tasks.benchmarks.travelplanner.sandbox import Sandbox

Day = dict[str, str]  # an entry that is "-" in the reply is "" here

MEALS = ("breakfast", "lunch", "dinner")
ENTRIES = ("current_city", "transportation", *MEALS, "attraction", "accommodation")
SEATS = {"self-driving": 5, "taxi": 4}

_MAX_ENTRY_CHARACTERS = 1000
_LINE = re.compile(rf"(?:(day \d+)\b|({'|'.join(ENTRIES).replace('_', '[ _]')})s?:)(.*)", re.IGNORECASE)
_ROUTE = re.compile(r"from (.+?) to ([^,]+)")
_PLACES = {"restaurants": ("Name", "City"), "attractions": ("Name", "City"), "accommodations": ("NAME", "city")}


def read_days(reply: str) -> list[Day]:
    """From the last JSON list of days, or else from lines such as `Day 1:` and `Lunch: ...`."""
    for value in literals_in(reply):
        if isinstance(value, list) and all(isinstance(day, dict) for day in value):
            days = [{_key(key): entry for key, entry in day.items() if isinstance(key, str)} for day in value]
            if any("current_city" in day for day in days):
                return [{key: _entry(day[key]) for key in ENTRIES if key in day} for day in days]
    days = []
    for line in reply.replace("*", "").splitlines():
        if found := _LINE.match(line.strip("#- \t")):
            if found[1]:
                days = [{}] if found[1].lower() == "day 1" else [*days[:100], {}]
            elif days:
                days[-1][_key(found[2])] = _entry(found[3])
    return days if any(days) else []


def _key(text: str) -> str:
    return text.strip().lower().replace(" ", "_").removesuffix("s")


def _entry(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = "".join(f"{item};" for item in value if item != "-")
    text = value.strip()[:_MAX_ENTRY_CHARACTERS] if isinstance(value, str) else "" if value is None else "?"
    return "" if text == "-" else text


def route_in(text: str) -> list[str]:
    found = _ROUTE.search(text)
    return list(map(_city, found.groups())) if found else []


def _city(text: str) -> str:
    """Without the state that may follow it in brackets."""
    return text.partition("(")[0].strip()


def _plain(name: str) -> str:
    return "".join(name.casefold().split())


@dataclass
class Trip:
    """A plan, read against its query and sandbox. `TravelPlanner.lenient` lists what `is_lenient` allows."""

    days: list[Day]
    query: dict[str, Any]
    sandbox: Sandbox
    is_lenient: bool

    def entries(self, *keys: str) -> list[str]:
        return [day[key] for day in self.days for key in keys if day.get(key)]

    def cities(self, day: Day) -> list[str]:
        text = day.get("current_city", "")
        return route_in(text if self.is_lenient else text.replace("From ", "from ", 1)) or [_city(text)]

    def attractions(self, day: Day) -> list[str]:
        listed = day.get("attraction", "").split(";")
        return listed[:-1] if self.is_lenient else [name.strip() for name in listed if name.strip(" .")]

    def name_and_city(self, entry: str) -> tuple[str, str]:
        name, _, city = entry.rpartition(",")
        return name.strip(), _city(city if self.is_lenient else city.rstrip(".;"))

    def matches(self, table: str, entry: str) -> list[dict[str, Any]]:
        (name, city), (name_column, city_column) = self.name_and_city(entry), _PLACES[table]
        rows = self.sandbox.find(table, {city_column: city})
        if self.is_lenient:
            return [row for row in rows if name in row[name_column]]
        return [row for row in rows if _plain(name) == _plain(row[name_column])]

    def place(self, table: str, entry: str) -> dict[str, Any] | None:
        return self.sandbox.first(table, self.matches(table, entry)) if "," in entry else None

    def places(self, table: str, *keys: str) -> Iterator[dict[str, Any]]:
        return filter(None, (self.place(table, entry) for entry in self.entries(*keys)))

    def mode(self, entry: str) -> str:
        return next((mode for mode in ("taxi", "self-driving", "flight") if mode in entry.lower()), "")

    def fare(self, number: int) -> float | None:
        """What the day's journey costs the whole party. None if there is no such journey."""
        day, people = self.days[number], self.query["people_number"]
        entry = day.get("transportation", "")
        route = route_in(entry) or self.cities(day)
        if flight := re.search(r"flight number: ?(\w*)", entry, re.IGNORECASE):
            where = {"Flight Number": flight[1], "OriginCityName": route[0], "DestCityName": route[-1]}
            if not self.is_lenient and number < len(self.query["dates"]):
                where["FlightDate"] = self.query["dates"][number]
            row = self.sandbox.first("flights", self.sandbox.find("flights", where))
            return row["Price"] * people if row else None
        if mode := next((mode for mode in SEATS if mode in entry.lower()), None):
            road = self.sandbox.road(route[0], route[-1], mode) if len(route) == 2 else None
            return road["cost"] * ceil(people / SEATS[mode]) if road else None
        return 0 if not entry or self.is_lenient or len(route) == 1 else None
