"""Every method on worlds whose optimum is known."""

import numpy as np
import pytest

from dice import UserError
from dice.design import Contest, Parameter, SupplyChain, World, evaluate, optimize
from scripts.benchmarks.design import Chain, chain_rmse
from tests.design.worlds import QUICK, Bowl, Market, Scripted


def test_holding_finds_the_optimum_that_one_step_misses():
    assert chain_rmse(range(1), method="held") <= 0.05
    assert chain_rmse(range(1), method="otl", budget=1500, common_noise=True) == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize(
    "settings",
    [{"method": "mtl"}, {"hold": 20}, {"method": "rising"}, {"method": "multilevel", "budget": 20_000}],
    ids=str,
)
def test_long_enough_episodes_find_it_too(settings):
    found = optimize(Chain(), **{"budget": 4000, **QUICK, **settings})["design"]
    assert list(found.values()) == pytest.approx([0.5, 0.5], abs=0.06)


@pytest.mark.parametrize(("memory", "least", "most"), [(0, 1, 1), (0.5, 6, 11), (0.8, 14, 28), (1, 48, 48)])
def test_the_pilot_measures_memory(memory, least, most, caplog):
    caplog.set_level("INFO", "dice")

    class Fading(Chain):
        def advance(self, state, design, rng):
            state.variables = {name: memory * x + rng.normal() for name, x in state.variables.items()}

    result = optimize(Fading(), method="held", budget=6000 if memory else 3000, **QUICK)
    assert least <= result["rounds"] <= most
    assert ("the budget allows" in caplog.text) == (memory == 1)
    assert ("eval_rounds=2" in caplog.text) == (memory > 0)
    assert result["queries"]["pilot"] == result["history"][0]["queries"] - 2 > 0


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "held"},
        {"residual": True, "replicas": 3},
        {"guided": True},
        {"method": "otl", "guided": True},
        {"method": "otl", "residual": True},
        {"method": "mtl", "residual": True, "guided": True},
        {"method": "bayes", "horizon": 40},
    ],
    ids=str,
)
def test_a_world_without_memory(settings):
    result = optimize(Bowl(), budget=600, **QUICK, **settings)
    assert result["design"] == {"x": pytest.approx(0.3, abs=0.04), "y": pytest.approx(700, abs=40)}
    assert result["difference"]["high"] < 0


@pytest.mark.parametrize(
    ("settings", "queries_a_step"),
    [
        ({}, 4 * 4 * 3),
        ({"method": "surrogate", "hold": 4, "replicas": 2}, 4 * 4 * 2 * 3),
        ({"hold": 4}, 24),
        ({"hold": 4, "replicas": 2, "residual": True}, 24),
        ({"method": "otl"}, 9),
        ({"method": "otl", "residual": True}, 6),
        ({"method": "mtl", "horizon": 5}, 30),
        ({"method": "bayes", "horizon": 10}, 30),
        ({"method": "rising"}, 24),
        ({"method": "multilevel", "horizon": 1}, None),
    ],
    ids=str,
)
def test_the_budget_counts_the_agents_turns(settings, queries_a_step):
    engine = Scripted()
    result = optimize(Market(), engine, budget=200, **QUICK, **settings)
    turns = sum("You have just chosen" not in prompt for prompt in engine.prompts)
    queries = result["queries"]
    assert turns == queries["total"] and queries["evaluation"] == 2 * 2 * 2 * 3
    assert 100 < queries["pilot"] + queries["search"] == result["history"][-1]["queries"] <= 200
    assert queries_a_step in (None, result["history"][0]["queries"])


def test_the_search_works_through_prompts():
    assert optimize(Market(), Scripted(), budget=600, **QUICK)["design"]["tax"] == pytest.approx(6, abs=0.4)


def test_guidance_follows_the_objectives_own_gradient():
    class Steep(World):
        def __init__(self):
            self.parameters = dict.fromkeys("abcdefghij", (0, 1))

        def objective(self, state, design):
            return design["a"]

    def left(guided):
        settings = {"method": "otl", "guided": guided, "budget": 12, "step_size": 0.03, **QUICK}
        runs = [optimize(Steep(), seed=seed, **settings) for seed in range(20)]
        return np.mean([run["history"][-1]["design"]["a"] for run in runs])

    assert left(guided=True) < left(guided=False) - 0.03


def test_several_starts_escape_a_lesser_peak():
    fixed = {"entry_fee": 40, "shared_prize": 80, "reserve": Parameter(0, 200, start=20)}
    settings = {"method": "held", "parameters": fixed, "replicas": 8, "eval_runs": 10, "eval_rounds": 20}
    assert optimize(Contest(), budget=2000, **settings)["design"]["reserve"] < 10
    result = optimize(Contest(), budget=8000, starts=4, **settings)
    assert result["design"]["reserve"] == pytest.approx(136.6, abs=10)
    assert result["finalists"][0] == result["design"] and result["queries"]["search"] <= 8000


def test_the_reported_value_comes_from_seeds_that_the_search_never_met():
    seen = []

    class Recorded(Bowl):
        def start(self, rng):
            seen.append(rng.random())
            return {"noise": seen[-1]}

    result = optimize(Recorded(), budget=40, starts=2, eval_runs=3, eval_rounds=1)
    assert len(set(seen[-6:])) == 3 and not set(seen[-6:]) & set(seen[:-6])
    again = evaluate(Recorded(), designs=[result["design"]], eval_runs=3, eval_rounds=1)
    assert again["designs"][0]["value"] == result["value"]


def test_the_solver_sees_only_numbers_and_keeps_its_best_trial():
    script = iter(["0.9", "100", "0.3", "700", "1.0", "0"])
    engine = Scripted(lambda request: next(script))
    result = optimize(Bowl(), optimizer_model=engine, method="llm-solver", horizon=2, budget=12, **QUICK)
    assert result["design"] == {"x": 0.3, "y": 700} and result["queries"]["search"] == 4 * 2 + 3
    assert engine.prompts[-1].count("Tried: x1 ") == 3 and "Tried: x1 0.9, x2 100, cost 0.7" in engine.prompts[-1]


def test_chain_of_thought_is_a_query_of_its_own():
    engine = Scripted()
    result = optimize(Bowl(), optimizer_model=engine, method="llm-solver-cot", horizon=1, budget=5, **QUICK)
    assert "step by step" in engine.prompts[0] and "Your reasoning: Go down." in engine.prompts[1]
    assert result["queries"]["search"] == 2 + 2


def test_the_designer_sees_the_agents_on_one_trajectory():
    engine = Scripted(lambda request: request.choices[-1])
    result = optimize(SupplyChain(), optimizer_model=engine, method="llm-designer", budget=12, **QUICK)
    assert result["design"] == {"tax": 1, "subsidy": 5} and result["steps"] == 3
    assert engine.prompts[-1].startswith(SupplyChain.description)
    assert engine.prompts[-1].count("consumer chose: willingness to pay") == 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": 5, "method": "otl"}, "one step from each start takes 9"),
        ({"method": "otl", "hold": 3}, "no use for 'hold'"),
        ({"method": "llm-solver"}, "optimizer_model"),
        ({"optimizer_model": "m"}, "no use for 'optimizer_model'"),
        ({"parameters": {"taxes": [0, 1]}}, "Did you mean 'tax'"),
        ({"parameters": {"tax": {"low": 2}}}, "'tax'.*reversed"),
        ({"parameters": {"tax": {"integer": True}}, "method": "rising"}, "integer"),
        ({"resume": True}, "output_dir"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(UserError, match=message):
        optimize(SupplyChain(), **settings)
