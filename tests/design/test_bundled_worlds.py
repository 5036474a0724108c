"""The paper's two worlds against its tables and against separate calculations."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from dice import UserError
from dice.design import Contest, SupplyChain, evaluate, optimize
from dice.design.worlds.contest_theory import equilibrium
from scripts.benchmarks.design import RESERVE_ONLY, supply_chain_costs
from tests.design.worlds import QUICK

RECIPES = Path(__file__).parents[2] / "recipes/configs"


@pytest.mark.parametrize(
    ("liability", "cutoff", "reserve", "shared", "effort"),
    [
        (2, 1.218, 4.873, 42, 182.857),
        (10.5, 1.456, 30.576, 50.5, 192.475),
        (40, 1.707, 136.569, 80, 210),
        (71.95, 1.802, 259.262, 111.95, 218.562),
        (300, 1.939, 1163.602, 340, 232.941),
    ],
)
def test_the_contests_closed_forms(liability, cutoff, reserve, shared, effort):
    contest = Contest(liability=liability)
    best = contest.optimum()
    found = [best.cutoff, *best.design.values(), best.total_effort]
    assert found == pytest.approx([cutoff, liability, reserve, shared, effort], abs=1e-3)
    assert contest.rational_effort(best.design) == pytest.approx(effort, abs=1e-3)


@pytest.mark.parametrize(
    ("design", "effort"),
    [
        ((40, 100, 80), 170.83),
        ((40, 200, 80), 139.64),
        ((71.95, 98.52, 55.68), 102.94),
        ((0, 0, 0), 180),
        ((40, 400, 80), 0),
    ],
)
def test_no_rational_player_gains_by_deviating(design, effort):
    (fee, reserve, shared), play = design, equilibrium(*design, 120)
    assert play.total_effort() == pytest.approx(effort, abs=0.01)
    rng = np.random.default_rng(0)
    abilities = 1 + rng.random((100_000, 2))
    efforts = np.interp(abilities, grid := np.linspace(1, 2, 4001), [play.effort(t) for t in grid])
    pot = 120 + fee * (1 + ((efforts > 0) | (rng.random(abilities.shape) < play.idle_entry)).sum(1))
    rival = efforts.max(1)

    def prize(bid):
        return np.mean(pot * (bid > rival) if bid >= reserve else shared * (rival < reserve)) - fee

    bids = np.array([0, *np.linspace(reserve, 400, 40)])
    prizes = np.array([prize(bid) for bid in bids])
    for ability in (1.1, 1.5, 1.75, 1.95):
        own = prize(play.effort(ability)) - play.effort(ability) / ability
        own = own if ability > play.cutoff or play.idle_entry else 0
        assert max(0, *(prizes - bids / ability)) < own + 1


def test_simulated_contests_give_the_expected_effort():
    fixed = {"entry_fee": 40, "shared_prize": 80}
    result = evaluate(Contest(), parameters=fixed, sweep={"reserve": [136.569, 200]}, eval_runs=20, eval_rounds=60)
    for entry, exact in zip(result["designs"], [210, 139.64], strict=True):
        assert entry["value"]["low"] < exact < entry["value"]["high"] < exact + 25
    assert result["designs"][1]["difference"]["high"] < 0
    means = result["designs"][0]["means"]
    assert means["contestant_1.enter=yes"] == means["entry_by_ability.1.05"] == 1
    assert means["effort_by_ability.1.65"] == 0  # below the cutoff of 1.707
    for ability in (1.85, 1.95):  # the effort function of section 7.1
        x, c = ability - 1, 0.5**0.5
        exact = ability * (240 * x**2 - 40) - (80 * (x**3 - c**3) - 40 * (x - c))
        assert means[f"effort_by_ability.{ability}"] == pytest.approx(exact, abs=4)


def test_the_recipe_of_table_2_has_the_best_designs_for_each_goal():
    table = yaml.safe_load((RECIPES / "contest-lab.yaml").read_text())["designs"]
    goals = [("total", "winner"), ("total", "winner"), ("winner",), ("total",), ("winner",)]
    for design, served in zip(table, goals, strict=False):
        for goal in served:  # the table has steps of a half
            assert Contest(liability=design["entry_fee"], goal=goal).optimum().design == pytest.approx(
                design, abs=0.5
            )
    assert Contest(liability=2, goal="winner").optimum().cutoff == pytest.approx(1.455, abs=1e-3)  # figure 9


def test_the_winners_effort():
    contest = Contest(liability=2, goal="winner")
    designs = [contest.optimum().design, Contest(liability=2).optimum().design]
    exact = [contest.rational_effort(design) for design in designs]
    assert exact[0] > exact[1]
    assert Contest(liability=0, goal="winner").rational_effort(dict.fromkeys(designs[0], 0)) == pytest.approx(112)
    [entry] = evaluate(contest, designs=designs[:1], eval_runs=10, eval_rounds=40)["designs"]
    assert entry["value"]["low"] < exact[0] < entry["value"]["high"] < exact[0] + 15


def test_a_run_from_before_the_goal_resumes_but_not_with_another_goal():
    older = Contest()
    del older.goal
    first = optimize(older, output_dir="run", budget=12, **QUICK)
    assert "goal" not in Path("run/journal.jsonl").read_text()
    assert optimize(Contest(), output_dir="run", resume=True, budget=12, **QUICK) == first
    with pytest.raises(UserError, match="world_options"):
        optimize(Contest(goal="winner"), output_dir="run", resume=True, budget=12, **QUICK)


def test_the_search_finds_the_reserve():
    settings = {"parameters": RESERVE_ONLY, "replicas": 4, "budget": 2400, **QUICK}
    runs = [optimize(Contest(), seed=seed, **settings) for seed in range(3)]
    assert np.median([run["design"]["reserve"] for run in runs]) == pytest.approx(136.6, abs=5)


def test_the_shared_prize_stays_within_the_budget():
    [entry] = evaluate(Contest(), designs=[{"entry_fee": 10, "shared_prize": 80}], **QUICK)["designs"]
    assert entry["design"]["shared_prize"] == 50


def test_the_supply_chain_agrees_with_a_vectorised_one():
    exact = supply_chain_costs(np.array([[0, 0], [1, 4.25]]))
    assert exact == pytest.approx([-125.8, -162.5], abs=0.5)
    result = evaluate(
        SupplyChain(), designs=[{"tax": 0, "subsidy": 0}, {"tax": 1, "subsidy": 4.25}], eval_rounds=300, eval_runs=4
    )
    for entry, cost in zip(result["designs"], exact, strict=True):
        assert entry["value"]["mean"] == pytest.approx(cost, abs=1.5)
        assert entry["means"]["emissions"] == pytest.approx(3, abs=0.2)


def test_the_default_search_comes_near_the_best_supply_chain():
    found = optimize(SupplyChain(), **QUICK)["design"]
    assert supply_chain_costs(np.array([list(found.values())]), rounds=2000)[0] < -161
