"""`dice plan`, against simulated policies whose noise is known."""

import json
from pathlib import Path

import numpy as np
import pytest

from dice import UserError
from dice.intervals import Interval
from dice.recipes.cli import main
from dice.selection.planning.pilot import Pilot, read_pilot
from dice.selection.planning.split import make_plan
from dice.simulation.budget import Source, chance_of_better, split_budget
from tests.selection.runs import output, refusal, write_recipe

BETWEEN, WITHIN = np.array([[1, 0.6], [0.6, 4]]), np.array([[9, 4.5], [4.5, 9]])
PRICES = ["--budget", "500", "--prompt-price", "1", "--rollout-price", "0.1"]


def known(between=BETWEEN, within=WITHIN):
    return Pilot(("a", "b"), 100, (0, 0), Interval(0, -1, 1), between, within, True)


def pilot_rows(prompts, rollouts, seeded=True):
    rng = np.random.default_rng(0)
    means = rng.multivariate_normal([0.5, 0], BETWEEN, (prompts, 1))
    scores = means + rng.multivariate_normal([0, 0], WITHIN, (prompts, rollouts))
    return [
        {"prompt": i, "policy": "ab"[k], "score": scores[i, j, k], **({"seed": j} if seeded else {})}
        for i, j, k in np.ndindex(scores.shape)
    ]


def test_a_pilot_recovers_both_kinds_of_noise():
    pilot = read_pilot(pilot_rows(2000, 6), None, "pilot")
    assert pilot.between == pytest.approx(BETWEEN, abs=0.35) and pilot.within == pytest.approx(WITHIN, abs=0.35)
    assert pilot.gap.low < 0.5 < pilot.gap.high
    assert read_pilot(pilot_rows(50, 3, seeded=False), None, "pilot").within[0, 1] == 0


@pytest.mark.parametrize("between", [BETWEEN, np.array([[0.01, 0], [0, 9]])])
def test_the_promised_variance_and_chance_come_true(between):
    plan, runs = make_plan(known(between), 1, (0.5, 0.1), 150), 4000
    assert 140 < plan.cost <= 150
    rng, counts = np.random.default_rng(1), plan.shared_prompts + np.array(plan.single_prompts)
    means = rng.multivariate_normal([0, 0], between, (runs, counts.max()))
    noise = rng.multivariate_normal([0, 0], WITHIN, (runs, counts.max(), max(plan.rollouts_per_prompt)))
    assert min(plan.single_prompts) == 0 and plan.share_seeds
    first, second = (
        means[:, :n, k].mean(1) + noise[:, :n, :each, k].mean((1, 2))
        for k, (n, each) in enumerate(zip(counts, plan.rollouts_per_prompt, strict=True))
    )
    assert np.var(first - second) == pytest.approx(plan.variance, rel=0.07)
    assert np.mean(first + 0.5 > second) == pytest.approx(chance_of_better(0.5, plan.variance), abs=0.02)


def test_it_agrees_with_the_general_solver_where_rollouts_outnumber_prompts():
    data, runs = Source((1, 2), 0.3, 1, (1, 1)), Source((3, 3), 0.5, 0.2, (0.1, 0.1))
    plan, split = make_plan(known(), 1, (0.1, 0.1), 2000), split_budget(data, runs, 2000)
    assert plan.variance == pytest.approx(split.variance, rel=0.01)
    assert plan.shared_prompts == pytest.approx(split.data.pairs, rel=0.06)


def test_free_prompts_are_never_answered_twice():
    assert make_plan(known(), 0, (1, 1), 1000).rollouts_per_prompt == (1, 1)


def test_a_table_is_planned_from(capsys):
    lines = [f"{row['policy']};{row['prompt']};{row['score']:.3f}".replace(".", ",") for row in pilot_rows(40, 3)]
    Path("pilot.csv").write_text("\n".join(["Policy;Prompt;Score", *lines]))
    Path("pilot.tsv").write_text(Path("pilot.csv").read_text().replace(";", "\t").replace(",", "."))
    result = output(capsys, "plan", "pilot.tsv", *PRICES, "--gap", "0.3")
    assert output(capsys, "plan", "pilot.csv", *PRICES, "--gap", "0.3") == result
    larger = output(capsys, "plan", "pilot.tsv", *PRICES, "--gap", "0.3", "--budget", str(result["budget_for_95"]))
    assert larger["chance"] == pytest.approx(0.95, abs=0.003)
    assert main(["plan", "pilot.tsv", *PRICES]) == 0
    assert f"{result['shared_prompts']} labelled prompts that both" in capsys.readouterr().out
    assert "must buy 2 prompts" in refusal(capsys, "plan", "pilot.tsv", *PRICES, "--budget", "1")
    assert "must be positive" in refusal(capsys, "plan", "pilot.tsv", *PRICES, "--budget", "nan")
    assert "has no policy 'c'" in refusal(capsys, "plan", "pilot.tsv", *PRICES, "--policies", "a", "c")


def test_scores_as_spreadsheets_write_them():
    def mean(*scores):
        rows = [{"prompt": i, "policy": name, "score": s} for name in "ab" for i, s in enumerate(scores * 5)]
        return read_pilot(rows, None, "pilot").means[0]

    assert [mean("TRUE", False), mean(" 50%"), mean("1,250", "-0,25"), mean("−1", 2)] == [0.5] * 4
    for unclear in (["1,250"], ["0,5", "1.250"], ["nan"], [None]):
        with pytest.raises(UserError, match="Record 1 of pilot: a score must be a number"):
            mean(*unclear)


def test_a_run_is_planned_from_a_pilot_of_its_best_two(tiny_folder, capsys):
    output(capsys, "select", write_recipe(tiny_folder))
    assert "needs a score for each answer" in refusal(capsys, "plan", "run", *PRICES)
    result = output(capsys, "plan", "run", "reward=mine.py:early", *PRICES, "--save-pilot", "pilot.jsonl")
    scores = [json.loads(line) for line in Path("pilot.jsonl").read_text().splitlines()]
    assert result["policies"][0] == "long" and len(scores) == 2 * 9 * 4 and result["pilot"]["within"][0][0] > 0
    assert output(capsys, "plan", "pilot.jsonl", *PRICES) == result


def test_an_eval_run_is_a_pilot(tiny_folder, capsys):
    lengths = {"short": 1, "long": 12, "middle": 6}
    policies = [{"name": name, "baseline": "direct", "max_completion_length": n} for name, n in lengths.items()]
    keys = {"judge": None, "reward": "mine.py:early", "num_generations": 3, "min_completion_length": 12}
    output(capsys, "eval", write_recipe(tiny_folder, policies=policies, **keys))
    result = output(capsys, "plan", "run", *PRICES)
    assert result["policies"] == ["long", "middle"] and result["pilot"]["has_repeats"]
    assert output(capsys, "plan", "run/scores.jsonl", *PRICES, "--policies", "long", "middle") == result
