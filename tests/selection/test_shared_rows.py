"""The race on shared rows, against tables whose every score is known."""

import math
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

from dice import UserError
from dice.selection import Selector
from dice.selection.methods.row_race import RowRace
from scripts.benchmarks.selection_tasks import replay, scores_of


def replay_rewards(table, seed, **settings):
    return replay(scores_of(table), seed, **settings)


def right_on(*counts, rows):
    """`[rows, policies]`: each policy is right on so many rows, chosen at random."""
    rng = np.random.default_rng(0)
    return np.column_stack([rng.permutation(rows) < count for count in counts]).astype(float)


@pytest.mark.parametrize(("which", "scores"), [(0, [1, 1, 0.5, 0, 0]), (1, [1, 0.5, 0.5, 0, 0])])
def test_each_wealth_is_a_fair_bet_over_all_orders_of_the_rows(which, scores):
    """The scores have the null's mean exactly: 1/2, and 1/2 − ε."""
    wealths = []
    for order in set(permutations(scores)):
        race = RowRace(2, 0.05, 0.1, rows=5, is_whole=True)
        race.observe(np.array([[0, 1], [1, 0]]), np.array([order[0], 1 - order[1]]))
        wealths.append(np.exp(race._log_wealth[0, 1, which]))
    assert np.mean(wealths, axis=0) == pytest.approx(1) and np.std(wealths, axis=0).min() > 0


@pytest.mark.parametrize(
    ("table", "epsilon"),
    [
        pytest.param(right_on(20, 15, 15, rows=40), 0.05, id="just outside epsilon"),
        pytest.param(right_on(20, 19, rows=40)[:, [1, 1, 0]], 0, id="twins, one row behind the best"),
        pytest.param(right_on(3, 2, 2, rows=40), 0, id="nearly all ties"),
    ],
)
@pytest.mark.parametrize(("delta", "runs"), [(0.4, 30), (1e-4, 4)])
def test_a_wrong_claim_is_rare(table, epsilon, delta, runs):
    results = [replay_rewards(table, seed, delta=delta, epsilon=epsilon, batch_size=16)[0] for seed in range(runs)]
    assert all(result.guarantee == "proved" for result in results)
    wrong = sum(r.outcome == "no_winner" or int(r.winner) != table.mean(0).argmax() for r in results)
    assert wrong <= binom.ppf(0.99, runs, delta)


def test_twins_at_the_top_end_early_within_epsilon_and_exactly_without():
    table = right_on(100, 300, rows=400)[:, [0, 1, 1]]
    near, answers = replay_rewards(table, 0, epsilon=0.05)
    assert near.outcome == "within_epsilon" and near.winner in "12" and answers < 200
    exact, answers = replay_rewards(table, 0, epsilon=0)
    assert (exact.outcome, np.max(exact.counts)) == ("certified", 400) and answers < table.size


def play(selector, score):
    met = []
    while waiting := selector.ask():
        for c in waiting:
            met.append((frozenset([c.first, c.second]), c.row))
            selector.tell(c, score(c))
    return selector.result(), met


def test_no_pair_meets_twice_on_a_row_and_a_cycle_is_found():
    result, met = play(Selector(list("abc"), rows=7, fixed_verdicts=True), lambda c: c.first + c.second in "abca")
    assert result.outcome == "no_winner" and len(set(met)) == len(met) <= 3 * 7


def test_a_claim_about_the_traffic_takes_more_than_one_about_the_file():
    def score(c):
        return (c.first == "a") == (c.row < 6)

    on_file, _ = play(Selector(["a", "b"], rows=10, fixed_verdicts=True), score)
    assert on_file.outcome in ("certified", "within_epsilon") and on_file.comparisons <= 10
    result, met = play(Selector(["a", "b"], rows=10, scope="traffic"), score)
    assert (result.outcome, result.winner, result.guarantee, len(met)) == ("rows_spent", "a", None, 10)
    assert str(result).startswith("Add rows")


JUDGES = {  # the chance that `a` wins a row, by whether the row suits it and whether it is shown first
    "noisy": lambda suits, is_first: 0.44,
    "biased": lambda suits, is_first: 0.88 * is_first,
    "fixed": lambda suits, is_first: suits,
}


@pytest.mark.parametrize("scope", ["file", "traffic"])
@pytest.mark.parametrize("judge", JUDGES)
def test_the_claim_is_about_the_judges_mean_verdict(judge, scope):
    """`a` scores 0.44, so it is more than ε behind. One pass over these 25 rows would favour it in 27% of runs."""

    def vouches_for_a(seed):
        rng = np.random.default_rng(seed)
        suits = np.arange(25) < 11 if scope == "file" else rng.random(25) < 0.44
        settings = {"scope": scope, "fixed_verdicts": judge == "fixed" or None, "budget": 50, "batch_size": 25}

        def score(c):
            return (rng.random() < JUDGES[judge](suits[c.row], c.first == "a")) == (c.first == "a")

        result, _ = play(Selector(["a", "b"], rows=25, seed=seed, **settings), score)
        return result.winner == "a" and bool(result.guarantee)

    assert sum(map(vouches_for_a, range(80))) <= binom.ppf(0.99, 80, 0.05)


def test_a_noisy_judge_is_asked_again_until_a_small_file_is_decided():
    rng = np.random.default_rng(0)
    result, met = play(Selector(["a", "b"], rows=3), lambda c: (rng.random() < 0.75) == (c.first == "b"))
    assert (result.winner, result.guarantee) == ("b", "proved") and {row for _, row in met} == {0, 1, 2}


def test_a_log_that_took_verdicts_for_fixed_goes_on_so_with_a_warning(caplog):
    def score(c):
        return (c.row % 3 > 0) == (c.first == "a")

    whole, met = play(Selector(["a", "b"], rows=30, fixed_verdicts=True), score)
    play(Selector(["a", "b"], rows=30, fixed_verdicts=True, log="log.jsonl", budget=8), score)
    Path("log.jsonl").write_text(Path("log.jsonl").read_text().replace('"fixed_verdicts": true, ', ""))
    assert play(Selector(["a", "b"], rows=30, log="log.jsonl"), score) == (whole, met[8:])
    assert "the stated confidence does not hold" in caplog.text


def test_equal_policies_on_an_endless_stream_are_seldom_told_apart():
    def outcome(seed):
        selector = Selector(["a", "b"], rows=math.inf, delta=0.3, epsilon=0, budget=48, batch_size=24, seed=seed)
        return play(selector, lambda c: (c.seed % 2 == 0) == (c.first == "a"))[0].outcome

    assert 0 < sum(outcome(seed) != "budget_spent" for seed in range(60)) <= binom.ppf(0.99, 60, 0.3)


def test_a_log_goes_on_with_the_same_rows_only():
    def score(c):
        return (c.row % 3 > 0) == (c.first < c.second)

    whole, met = play(Selector(list("abc"), rows=50), score)
    _, begun = play(Selector(list("abc"), rows=50, log="log.jsonl", budget=16), score)
    assert play(Selector(list("abc"), rows=50, log="log.jsonl"), score) == (whole, met[len(begun) :])
    with pytest.raises(UserError, match="rows=50"):
        Selector(list("abc"), rows=51, log="log.jsonl")


def test_the_result_says_what_to_do_in_points_of_accuracy():
    result, _ = replay_rewards(right_on(300, rows=400)[:, [0, 0]], 0, epsilon=0.01)
    assert result.describe(is_accuracy=True).startswith(
        f"Use '{result.winner}'. No policy is more than 2 points of accuracy ahead of it on these rows, at 95%"
    )


def test_the_budget_grows_with_the_policies():
    assert [Selector(list("abcdefgh"[:size])).settings.budget for size in (2, 8)] == [2000, 8000]


@pytest.mark.parametrize(
    "keys", [{"rows": 0}, {"rows": 2.5}, {"rows": ["a"]}, {"rows": math.nan}, {"rows": 9, "method": "rucb"}]
)
def test_bad_rows(keys):
    with pytest.raises(UserError, match="`rows`"):
        Selector(["a", "b"], **keys)
