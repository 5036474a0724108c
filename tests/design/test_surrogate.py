"""The default search, and the kinds of parameter that it adds."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import check_grad

from dice import UserError
from dice.design import Category, Optimizer, Parameter, SupplyChain, World, evaluate, optimize
from dice.design.methods.gaussian_process import GaussianProcess, Trials
from dice.design.settings import SearchSettings
from dice.recipes.cli import main
from scripts.benchmarks.design import chain_rmse, true_values
from tests.design.worlds import QUICK, Bowl, Market, Scripted

TONES = {"curt": 0.5, "plain": 0.3, "<b>kind\n": 0.0, None: 0.4}


class Mixed(World):
    """The best rate is 0.001, which is a thousandth of the range from its lower end."""

    has_memory = False

    def __init__(self):
        self.parameters = {"tone": {"choices": list(TONES)}, "rate": Parameter(1e-5, 1, log=True)}

    def start(self, rng):
        return {"noise": rng.normal(0, 0.2)}

    def objective(self, state, design):
        return TONES[design["tone"]] + (math.log10(design["rate"]) + 3) ** 2 / 4 + state.variables["noise"]


@pytest.mark.parametrize("first_emissions", [3, 8])
def test_500_queries_come_near_the_supply_chains_best(first_emissions):
    world = SupplyChain(first_emissions=first_emissions)
    found = [optimize(world, budget=500, seed=seed, **QUICK)["design"] for seed in range(5)]
    best, *costs = true_values(world, [{"tax": 1, "subsidy": 4.25}, *found])
    assert np.mean(costs) - best < 0.7


def test_it_sees_through_memory():
    assert chain_rmse(range(2), budget=1500, common_noise=True) <= 0.05  # the short-sighted answer is 0.33 off


def test_the_models_gradient_is_that_of_its_loss():
    rng = np.random.default_rng(0)
    blocks = np.arange(12) // 3
    points = np.c_[rng.random((12, 2)), rng.integers(3, size=12) / 3]
    trials = Trials(points, rng.normal(size=12), blocks, 4 + blocks, 3.0 + 6 * blocks)
    model = GaussianProcess(trials, np.array([False, False, True]), None)
    logs = model.logs + rng.normal(0, 0.5, len(model.logs))
    assert check_grad(lambda x: model.loss(x)[0], lambda x: model.loss(x)[1], logs, epsilon=1e-6) < 1e-3


def test_the_objectives_scale_does_not_matter_and_a_flat_one_leaves_the_start():
    small, large, flat = (optimize(Bowl(scale), budget=60, **QUICK)["design"] for scale in (1e-9, 1e9, 0))
    assert small == pytest.approx(large) and small["x"] == pytest.approx(0.3, abs=0.05)
    assert flat == {"x": 0.5, "y": 500}


def test_a_category_and_a_log_scale_are_found():
    result = optimize(Mixed(), budget=120, **QUICK)
    assert result["start"]["design"] == {"tone": None, "rate": pytest.approx(10**-2.5)}
    assert result["design"]["tone"] == "<b>kind\n" and 7e-4 < result["design"]["rate"] < 1.4e-3
    assert {trial["design"]["tone"] for trial in result["history"][0]["trials"]} == set(TONES)


def test_ask_and_tell_takes_them_too():
    optimizer = Optimizer({"tone": Category(list(TONES)), "n": Parameter(1, 4096, integer=True, log=True)})
    for _ in range(10):
        optimizer.tell(TONES[d["tone"]] + (math.log2(d["n"]) - 2) ** 2 / 20 for d in optimizer.ask())
    assert optimizer.design == {"tone": "<b>kind\n", "n": 4}


def test_a_descent_moves_on_a_log_scale():
    optimizer = Optimizer({"n": Parameter(1, 4096, integer=True, log=True)})
    for _ in range(100):
        optimizer.tell((math.log2(d["n"]) - 3) ** 2 for d in optimizer.ask())
    assert optimizer.design == {"n": 8}


def test_a_category_is_swept_and_fixed():
    scores = evaluate(Mixed(), sweep={"tone": ["curt", None]}, designs=[{"rate": "1e-3"}], **QUICK)["designs"]
    assert scores[1]["difference"]["mean"] == pytest.approx(-0.1)
    assert (
        optimize(Mixed(), parameters={"tone": "curt"}, method="held", budget=4, **QUICK)["design"]["tone"] == "curt"
    )
    with pytest.raises(UserError, match="'rude' is not a choice of 'tone'"):
        evaluate(Mixed(), sweep={"tone": ["rude"]})


@pytest.mark.plots
def test_the_page_draws_them():
    optimize(Mixed(), budget=30, output_dir="run", **QUICK)
    evaluate(Mixed(), sweep={"tone": list(TONES)}, output_dir="sweep", **QUICK)
    assert main(["report", "run", "sweep"]) == main(["report", "run"]) == 0
    assert "&lt;b&gt;kind" in Path("comparison.html").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "held"}, "'tone' is a category"),
        ({"parameters": {"rate": {"low": 0}}}, "log scale needs bounds above 0"),
        ({"parameters": {"rate": ["slow", "fast"]}}, "choices"),
        ({"parameters": {"tone": {"choices": ["a", "a"]}}}, "listed twice"),
        ({"parameters": {"tone": {"start": "rude"}}}, "not one of the choices"),
        ({"budget": 1}, "too small"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(UserError, match=message):
        optimize(Mixed(), **settings)


def test_a_setting_of_the_descent_still_chooses_it():
    methods = [SearchSettings(**given).method for given in [{}, {"radius": 0.1}, {"hold": 3}, {"guided": True}]]
    assert methods == ["surrogate", "held", "held", "held"]


def test_a_stored_run_keeps_its_method_unless_told_otherwise():
    shutil.copytree(Path(__file__).parent / "stored" / "run", "run")
    settings = {"output_dir": "run", "resume": True, "budget": 12, **QUICK}
    assert [optimize(Market(), Scripted(), **settings)["method"] for _ in range(2)] == ["held", "held"]
    assert optimize(Market(), Scripted(), method="surrogate", **settings)["method"] == "surrogate"


def test_a_larger_budget_goes_on_from_what_was_bought():
    first = optimize(Market(), Scripted(), output_dir="run", budget=300, **QUICK)
    longer = optimize(Market(), Scripted(), output_dir="run", resume=True, budget=400, **QUICK)
    assert longer["history"][: first["steps"] - 1] == first["history"][:-1]


def test_rounds_that_cost_more_than_expected_do_not_break_the_budget():
    class Dear(Bowl):
        def usage(self, state):
            return {"queries": 20}

    assert 800 < optimize(Dear(), budget=1000, **QUICK)["queries"]["search"] <= 1000


def test_a_slow_world_is_pointed_out(caplog):
    caplog.set_level("INFO", "dice")
    optimize(Market(), Scripted(), budget=300, eval_runs=2, eval_rounds=30)
    assert "longer to settle" not in caplog.text
    optimize(SupplyChain(), budget=300, **QUICK)
    assert "longer to settle" in caplog.text and "eval_rounds=2" in caplog.text
