"""Walls, outliers and designs that fail, on a bowl whose best design is known."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from dice import UserError
from dice.design import Optimizer, World, optimize
from dice.design.methods.walls import is_walled
from dice.design.study import METHODS
from dice.recipes.cli import main
from tests.design.worlds import QUICK, Market, Scripted

SHORT = {"mtl": {"horizon": 1}, "rising": {"horizon": 1}, "multilevel": {"horizon": 1}, "bayes": {"horizon": 30}}


def bowl(design):
    return (design["x"] - 0.3) ** 2 + (design["y"] - 0.7) ** 2


def diverge():
    raise FloatingPointError("diverged")


class Walled(World):
    """Beyond x = `edge`, `penalty()` is added to the cost. The start, (0.5, 0.5), costs 0.08."""

    def __init__(self, penalty, edge=0.6, maximize=False):
        self.parameters, self.maximize = {"x": [0, 1], "y": [0, 1]}, maximize
        self.penalty = lambda x: penalty() if x > edge else 0

    def advance(self, state, design, rng):
        state.variables = {"cost": bowl(design) + self.penalty(design["x"]) + rng.normal(0, 0.01)}

    def objective(self, state, design):
        return -state.variables["cost"] if self.maximize else state.variables["cost"]


@pytest.mark.parametrize("method", ["surrogate", "held"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda d, rng: 1e9 * (d["x"] > 0.6),
        lambda d, rng: 1e3 * max(d["x"] - 0.55, 0),
        lambda d, rng: 100 * (d["x"] > 0.45 or d["y"] < 0.5),
        lambda d, rng: 0 if bowl(d) < 0.05 else math.nan,
        lambda d, rng: -math.inf if d["x"] > 0.6 else 0,
        lambda d, rng: rng.choice([0, 1e3, -1e3, math.nan], p=[0.85, 0.05, 0.05, 0.05]),
    ],
    ids=["wall", "ramp", "mostly wall", "island", "infinitely good", "outliers"],
)
def test_ask_and_tell_finds_the_best_design_all_the_same(method, spoil):
    optimizer, rng = Optimizer({"x": [0, 1], "y": [0, 1]}, method=method, maximize=True), np.random.default_rng(0)
    for _ in range(10 if method == "surrogate" else 80):
        optimizer.tell(-bowl(d) - spoil(d, rng) - rng.normal(0, 0.005) for d in optimizer.ask())
    assert bowl(optimizer.design) < 0.005


@pytest.mark.parametrize("method", ["surrogate", "held"])
def test_an_answer_beside_the_wall_is_on_its_good_side(method):
    optimizer = Optimizer({"x": [0, 1], "y": [0, 1]}, method=method)
    for _ in range(10 if method == "surrogate" else 80):
        optimizer.tell(bowl(d) if d["x"] >= 0.4 else ValueError("too low") for d in optimizer.ask())
    assert 0.4 <= optimizer.design["x"] < 0.48


@pytest.mark.parametrize("method", [name for name in METHODS if not name.startswith("llm")])
def test_every_method_leaves_a_start_that_fails(method):
    world = Walled(diverge, edge=0.45, maximize=True)
    result = optimize(world, method=method, budget=200, **SHORT.get(method, {}), **QUICK)
    assert result["design"]["x"] <= 0.45 and bowl(result["design"]) < 0.04
    assert result["start"]["value"] is result["difference"] is None and "diverged" in result["start"]["failure"]
    assert result["failed_trials"] > 0 and result["start"]["design"] not in result["finalists"]


@pytest.mark.parametrize("penalty", [100, 1e300, math.nan])
def test_the_default_search_is_not_blinded_by_a_wall(penalty):
    assert bowl(optimize(Walled(lambda: penalty), budget=150, **QUICK)["design"]) < 0.002


def test_one_lucky_step_does_not_make_walls_of_all_other_trials():
    costs = np.array([[-400, -400.1, -400.2, 0], [-150, -180, -90, 0], [-210, -120, -200, -60.0]])
    assert not is_walled(costs.ravel(), np.arange(12) // 4).any()


@pytest.mark.parametrize(("penalty", "fate"), [(lambda: 100, "lost to the start"), (diverge, "failed")])
def test_a_finalist_that_loses_or_fails_is_not_the_answer(penalty, fate, caplog):
    script = iter(["0.3", "0.7", "0.9", "0.7"])  # the designer's last word stands, though it was never tried
    settings = {"optimizer_model": Scripted(lambda request: next(script)), "method": "llm-designer", "budget": 4}
    result = optimize(Walled(penalty), **settings, **QUICK)
    assert result["design"] == {"x": 0.3, "y": 0.7} and result["difference"]["high"] < 0
    assert [entry["design"]["x"] for entry in result["rejected"]] == [0.9] and fate in caplog.text
    assert all(design["x"] < 0.9 for design in result["finalists"])


def test_a_gain_that_comes_late_is_not_rejected_by_a_short_evaluation(caplog):
    class Orchard(World):
        def __init__(self):
            self.parameters = {"planted": [0, 1]}

        def start(self, rng):
            return {"trees": 0.0}

        def advance(self, state, design, rng):
            state.variables["trees"] += (design["planted"] - state.variables["trees"]) / 5

        def objective(self, state, design):
            return design["planted"] - 2 * state.variables["trees"]

    result = optimize(Orchard(), hold=20, budget=400, **QUICK)
    assert result["design"]["planted"] > 0.9 and result["difference"]["low"] > 0
    assert "Raise eval_rounds" in caplog.text


@pytest.mark.parametrize("method", ["surrogate", "held", "otl", "rising", "bayes"])
def test_a_world_that_fails_everywhere_gives_one_error(method):
    with pytest.raises(UserError, match=r"FloatingPointError: diverged at x=.*line \d+\)\. All \d\d trials failed"):
        optimize(Walled(diverge, edge=-1), method=method, budget=100_000)


def test_a_mistake_in_the_code_stops_the_search_even_in_part_of_the_range():
    with pytest.raises(UserError, match=r"raised AttributeError.* at x=0\.[6-9]"):
        optimize(Walled(lambda: math.infinity), budget=100)


@pytest.mark.parametrize("method", ["surrogate", "held"])
def test_ask_and_tell_has_no_answer_while_all_fails(method):
    optimizer, asked = Optimizer({"x": [0, 1]}, method=method), []
    with pytest.raises(UserError, match=r"objective is nan at x=.* All 3\d trials failed"):
        for _ in range(15):
            asked.append(repr(designs := optimizer.ask()))
            optimizer.tell([math.nan] * len(designs))
    assert len(set(asked)) == len(asked)
    with pytest.raises(UserError, match="trials failed"):
        _ = optimizer.design


@pytest.mark.parametrize("method", ["surrogate", "held"])
def test_a_run_with_failures_resumes_and_repeats_no_query(method):
    class Fragile(Market):
        def react(self, agent, state, design, rng):
            if design["tax"] > 6.5:
                diverge()

    settings = {"method": method, "budget": 120, **QUICK}
    whole = optimize(Fragile(), engine := Scripted(), **settings)
    first, second = Scripted(stop_at=len(engine.batches) // 2), Scripted()
    with pytest.raises(KeyboardInterrupt):
        optimize(Fragile(), first, output_dir="cut", **settings)
    assert optimize(Fragile(), second, output_dir="cut", resume=True, **settings) == whole
    assert whole["failed_trials"] and len(first.batches + second.batches) <= len(engine.batches)


def test_a_mended_world_does_not_meet_its_old_failures():
    with pytest.raises(UserError, match="resume=true"):
        optimize(Walled(diverge, edge=-1), output_dir="run", budget=40, **QUICK)
    assert optimize(Walled(lambda: 0), output_dir="run", resume=True, budget=40, **QUICK)["failed_trials"] == 0


@pytest.mark.plots
def test_the_command_and_the_page_say_what_failed(capsys):
    Path("w.py").write_text(
        "from dice.design import World\n"
        "class Root(World):\n"
        "    parameters, has_memory = {'x': [0, 1]}, False\n"
        "    def objective(self, state, design): return __import__('math').sqrt(0.3 - design['x'])\n"
    )
    Path("w.yaml").write_text("world: w.py:Root\nmethod: held\nbudget: 20\n")
    assert main(["optimize", "w.yaml"]) == 0
    failed = json.loads(Path("runs/w/result.json").read_text())["failed_trials"]
    for text in (capsys.readouterr().out, Path("runs/w/report.html").read_text()):
        assert "The starting design failed" in text and f"trials, {failed} failed" in text
