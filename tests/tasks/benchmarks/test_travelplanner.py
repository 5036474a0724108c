import json
from pathlib import Path

import pytest

from dice.errors import UserError
from dice.tasks.benchmarks import find_benchmark
from dice.tasks.benchmarks.travelplanner.sandbox import TABLES
from dice.team.tools import Tools
from tests.graded import OWN, grade, on_records, write

DATABASE = {
    "flights": ["F1,100,9,10,2022-03-07,Ash,Elm", "F2,50,9,10,2022-03-09,Elm,Ash", "F3,1,9,10,2022-03-01,Elm,Ash"],
    "accommodations": [
        "Loft,80,Private room,No smoking,2,2,Elm",
        "Bunk,10,Shared room,No smoking,1,3,Elm",
        "Den,10,Private room,No pets,1,3,Elm",
        "Villa,10,Private room,No smoking,3,3,Elm",
    ],
    "restaurants": [
        "Wok,10,Chinese,Elm",
        "Deli,5,Cafe,Elm",
        "Pub,5,Cafe,Elm",
        "Bar,5,Cafe,Elm",
        "Inn,5,Chinese,Ash",
    ],
    "attractions": ["Castle,Elm", "Pier,Elm"],
    "distances": ["Ash,Elm,2 hours,200 km", "Elm,Ash,2 hours,200 km"],
}
COST = 3 * (100 + 50) + 3 * (10 + 5 + 5) + 2 * 2 * 80  # three people need two lofts
WISHES = {
    "house rule": "pets",
    "cuisine": ["Chinese"],
    "room type": "private room",
    "transportation": "no self-driving",
}
QUERY = {"query": "Plan.", "org": "Ash", "dest": "Elm", "days": 3, "visiting_city_number": 1, "people_number": 3}
FREE = dict.fromkeys(["transportation", "breakfast", "attraction", "lunch", "dinner", "accommodation"], "-")
MEALS = {"breakfast": "Deli, Elm", "lunch": "Wok, Elm", "dinner": "Pub, Elm"}
PLAN = [
    FREE | {"current_city": "from Ash to Elm", "transportation": "Flight Number: F1", "accommodation": "Loft, Elm"},
    FREE | {"current_city": "Elm", "attraction": "Castle, Elm;", "accommodation": "Loft, Elm", **MEALS},
    FREE | {"current_city": "from Elm to Ash", "transportation": "Flight Number: F2"},
]
for day in PLAN[::2]:
    day["transportation"] += f", {day['current_city']}"


@pytest.fixture
def data(tmp_path):
    files = {TABLES[name][0]: [",".join(TABLES[name][1]), *rows] for name, rows in DATABASE.items()}
    for name, rows in {**files, TABLES["cities"][0]: ["Ash\tNorth", "Elm\tSouth"]}.items():
        (tmp_path / "database" / name).parent.mkdir(parents=True)
        (tmp_path / "database" / name).write_text("\n".join(rows))
    query = {**QUERY, "date": "['2022-03-07', '2022-03-08', '2022-03-09']", "local_constraint": repr(WISHES)}
    write("validation.jsonl", query | {"budget": COST}, query | {"budget": COST - 1})
    return tmp_path


def changed(days, **entries):
    return [day | entries if number in days else day for number, day in enumerate(PLAN, 1)]


@pytest.mark.parametrize(
    ("plan", "broken"),
    [
        (changed([2], dinner="Ritz, Elm"), "within sandbox"),
        (changed([3], transportation="Flight Number: F9, from Elm to Ash"), "within sandbox"),
        (changed([2], dinner="-"), "complete information"),
        (changed([2], dinner="Inn, Ash"), "within current city"),
        (
            changed([3], current_city="from Elm to Elm", transportation="Walk in Elm"),
            "within sandbox, reasonable city route",
        ),
        (changed([2], dinner="Deli, Elm"), "diverse restaurants"),
        (changed([1], attraction="Pier, Elm;Castle, Elm;"), "diverse attractions"),
        (
            changed([3], transportation="Self-driving, from Elm to Ash"),
            "non-conflicting transportation, transportation",
        ),
        (changed([1, 2], accommodation="Villa, Elm"), "minimum nights"),
        (changed([3], transportation="Taxi, from Elm to Ash"), "budget"),
        (changed([1, 2], accommodation="Den, Elm"), "house rule"),
        (changed([1, 2], accommodation="Bunk, Elm"), "room type"),
        (changed([2], lunch="Bar, Elm"), "cuisine"),
    ],
)
def test_each_constraint_catches_its_own_fault(plan, broken, data, capsys):
    result = grade(capsys, "travelplanner", data, [(0, plan)], "mode=two-stage")
    assert (result["scores"], result["reasons"]) == ([0], [f"Not met: {broken}."])


def test_the_six_rates_and_the_papers_reward(data, capsys):
    as_text = "\n\n".join(
        "\n".join([f"**Day {n}:**", *(f"- {key.replace('_', ' ').title()}: {entry}" for key, entry in day.items())])
        for n, day in enumerate(PLAN, 1)
    )
    responses = [(0, as_text), (1, PLAN), (0, changed([2], dinner="-")), (0, "No plan.")]
    result = grade(capsys, "travelplanner", data, responses, "mode=two-stage", "reward=hard_micro")
    assert result["scores"] == [1, 4 / 5, 0, 0]
    assert result["metrics"] == {
        "final_pass": 1 / 4,
        "delivery": 3 / 4,
        "commonsense_micro": (8 + 8 + 7) / 32,
        "commonsense_macro": 2 / 4,
        "hard_micro": (5 + 4) / 20,
        "hard_macro": 1 / 4,
    }


def test_what_the_published_checks_let_through_passes_only_when_lenient(data, capsys):
    plans = [
        changed([2], lunch="Wo, Elm"),
        changed([2], attraction="Atlantis, Elm"),
        changed([2], dinner="Deli,  Elm"),
        changed([3], transportation="Flight Number: F3, from Elm to Ash"),
        changed([3], transportation="Magic carpet, from Elm to Ash"),
    ]
    for lenient in (False, True):
        result = grade(
            capsys, "travelplanner", data, [(0, x) for x in plans], "mode=two-stage", f"lenient={lenient}"
        )
        assert result["scores"] == [lenient] * len(plans)


def test_a_missing_table_is_named_and_is_no_pass(data, capsys):
    Path("database", TABLES["flights"][0]).unlink()
    result = grade(capsys, "travelplanner", data, [(0, PLAN)], "mode=two-stage")
    assert result["scores"] == [0] and result["reasons"] == ["Not met: within sandbox (unchecked)."]
    assert [gap.split()[0] for gap in result["unchecked"]] == ["flights"]
    with pytest.raises(UserError, match="has no table of TravelPlanner"):
        find_benchmark("travelplanner", database="nowhere").rows(str(data), "test")


def test_the_tools_search_the_database(data):
    benchmark = find_benchmark("travelplanner", mode="two-stage")
    tools = Tools(benchmark.tools())  # a job takes them before or after it reads the rows
    assert "Loft" not in benchmark.rows(str(data), "test")[0]["prompt"]

    def call(name, **arguments):
        return tools.respond(f"<tool_call>{json.dumps({'name': name, 'arguments': arguments})}</tool_call>")

    flights = call("search_flights", origin="Elm", destination="Ash", date="2022-03-09")
    assert "F2 | 50" in flights and "F3" not in flights
    assert "self-driving | Ash | Elm | 2 hours | 200 km | 10\ntaxi" in call(
        "search_roads", origin="Ash", destination="Elm"
    )
    assert "Elm | South" in call("search_cities", state="South") and "Inn" in call("search_restaurants", city="Ash")
    assert (
        "No attractions" in call("search_attractions", city="Elm' or '1")
        and not find_benchmark("travelplanner").tools()
    )


@on_records
def test_the_recorded_printed_tables_are_read_as_the_database_has_them(records):
    rows = find_benchmark("travelplanner").rows(str(records / "travelplanner"), "test")
    whole = (records / "travelplanner" / "database" / TABLES["restaurants"][0]).read_text(encoding="utf-8")
    listed = [each for row in rows for each in row["trip"]["listed"]["restaurants"]]
    assert all(each["Name"] in whole for each in listed)
    if records == OWN:
        costs = {each["Name"]: each["Average Cost"] for each in listed}
        assert costs == {"The Salt Cellar": 18, "Café 21": 7, "Noodle & Ladle": 12}
    else:
        assert len(rows) == 3 and len(listed) > 50
