"""TravelPlanner's eight commonsense constraints and five hard ones. Each says whether the trip meets it.

As published, the hard ones count only for a complete plan that stays within the sandbox.
"""

from collections.abc import Callable
from itertools import groupby
from math import ceil

from dice.tasks.benchmarks.travelplanner.plans import ENTRIES, MEALS, Trip

_ROOM_TYPES = {"shared room": "Shared room", "private room": "Private room", "entire room": "Entire home/apt"}


def _within_sandbox(trip: Trip) -> bool:
    sights = [name for day in trip.days for name in trip.attractions(day)]
    return (
        all(trip.place("restaurants", entry) for entry in trip.entries(*MEALS))
        and all(trip.place("attractions", entry) for entry in sights)
        and all(trip.place("accommodations", entry) for entry in trip.entries("accommodation"))
        and all(trip.fare(number) is not None for number in range(len(trip.days)))
    )


def _complete_information(trip: Trip) -> bool:
    query = trip.query
    if len(trip.days) != query["days"] or any(key not in day for day in trip.days for key in ENTRIES):
        return False
    visited = {city for day in trip.days for city in trip.cities(day)} - {query["org"]}
    first = trip.cities(trip.days[0])
    if len(visited) != query["visiting_city_number"] or (len(first) == 2 and first[0] != query["org"]):
        return False
    needed = [["transportation"] if len(trip.cities(day)) == 2 else ["attraction", *MEALS] for day in trip.days]
    return all(day[key] for day, keys in zip(trip.days, needed, strict=True) for key in keys) and all(
        day["accommodation"] for day in trip.days[:-1]
    )


def _within_current_city(trip: Trip) -> bool:
    for day in trip.days:
        cities = trip.cities(day)
        if trip.is_lenient and len(cities) == 1:
            cities = list(cities[0]) or [""]  # the published check takes the letters of one city for cities
        stops = [*(day[meal] for meal in MEALS if day.get(meal)), *trip.attractions(day)]
        if not all(_is_in(trip, stop, cities) for stop in stops):
            return False
        if day.get("accommodation") and not _is_in(trip, day["accommodation"], cities[-1:]):
            return False
        if day.get("transportation") and not all(city in day["transportation"] for city in cities):
            return False
    return True


def _is_in(trip: Trip, entry: str, cities: list[str]) -> bool:
    return any(city in entry for city in cities) if trip.is_lenient else trip.name_and_city(entry)[1] in cities


def _reasonable_city_route(trip: Trip) -> bool:
    """A loop from home that stays in each city at least a night and never returns to one."""
    route = [city for day in trip.days for city in trip.cities(day)]
    stays = [(city, len(list(run))) for city, run in groupby(route)]
    away = [city for city, _ in stays[1:-1]]
    is_from_home = route[0] == trip.query["org"] or (trip.is_lenient and len(trip.cities(trip.days[0])) == 1)
    if len(route) < 3 or route[0] != route[-1] or not is_from_home or (len(stays) > 1 and stays[-1][1] > 1):
        return False
    if len({route[0], *away}) <= len(away) or any(mentions == 1 for _, mentions in stays[1:-1]):
        return False
    known = {city: trip.sandbox.first("cities", trip.sandbox.find("cities", {"city": city})) for city in route}
    if not all(known.values()):
        return False
    if trip.query["days"] > 3:  # the destination of a longer trip is a state
        return all((known[city] or {})["state"] == trip.query["dest"] for city in route[1:-1])
    return trip.is_lenient or away == [trip.query["dest"]]


def _are_distinct(trip: Trip, entries: list[str]) -> bool:
    spelled = entries if trip.is_lenient else ["".join(map(str.casefold, trip.name_and_city(x))) for x in entries]
    return len({text if trip.is_lenient else "".join(text.split()) for text in spelled}) == len(entries)


def _non_conflicting_transportation(trip: Trip) -> bool:
    """One's own car cannot be left behind."""
    modes = set(map(trip.mode, trip.entries("transportation")))
    return bool(trip.days[0].get("transportation")) and not ("self-driving" in modes and modes & {"flight", "taxi"})


def _minimum_nights(trip: Trip) -> bool:
    for entry, nights in groupby(day.get("accommodation") for day in trip.days):
        if entry is None:
            return False
        rooms = trip.matches("accommodations", entry) if entry else []
        if rooms and (len(rooms) == 1 or not trip.is_lenient) and len(list(nights)) < rooms[0]["minimum nights"]:
            return False
    return True


COMMONSENSE: dict[str, Callable[[Trip], bool]] = {
    "within sandbox": _within_sandbox,
    "complete information": _complete_information,
    "within current city": _within_current_city,
    "reasonable city route": _reasonable_city_route,
    "diverse restaurants": lambda trip: _are_distinct(trip, trip.entries(*MEALS)),
    "diverse attractions": lambda trip: _are_distinct(
        trip, [x for day in trip.days for x in trip.attractions(day)]
    ),
    "non-conflicting transportation": _non_conflicting_transportation,
    "minimum nights": _minimum_nights,
}


def cost(trip: Trip) -> float:
    people = trip.query["people_number"]
    return (
        sum(trip.fare(number) or 0 for number in range(len(trip.days)))
        + sum(meal["Average Cost"] * people for meal in trip.places("restaurants", *MEALS))
        + sum(
            x["price"] * ceil(people / x["maximum occupancy"])
            for x in trip.places("accommodations", "accommodation")
        )
    )


def _house_rule(trip: Trip) -> bool:
    ban = f"No {trip.query['wishes']['house rule']}"
    return not any(ban in room["house_rules"] for room in trip.places("accommodations", "accommodation"))


def _room_type(trip: Trip) -> bool:
    wish = trip.query["wishes"]["room type"]
    kind, is_wanted = _ROOM_TYPES.get(wish.removeprefix("not "), wish), not wish.startswith("not ")
    return all((room["room type"] == kind) == is_wanted for room in trip.places("accommodations", "accommodation"))


def _cuisine(trip: Trip) -> bool:
    """Meals at home do not count."""
    served = []
    for day in trip.days:
        for meal in filter(None, (trip.place("restaurants", day[key]) for key in MEALS)):
            if meal["City"] != trip.query["org"]:
                served.append(meal["Cuisines"])
            elif trip.is_lenient:
                break  # the published check skips the rest of that day
    return all(any(cuisine in menu for menu in served) for cuisine in trip.query["wishes"]["cuisine"])


def _transportation(trip: Trip) -> bool:
    banned = trip.query["wishes"]["transportation"].removeprefix("no ")
    if trip.is_lenient:
        return not any(banned.capitalize() in entry for entry in trip.entries("transportation"))
    return not any(banned in entry.lower() for entry in trip.entries("transportation"))


HARD: dict[str, Callable[[Trip], bool]] = {
    "budget": lambda trip: cost(trip) <= trip.query["budget"],
    "house rule": _house_rule,
    "room type": _room_type,
    "cuisine": _cuisine,
    "transportation": _transportation,
}
