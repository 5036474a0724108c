import math
from itertools import combinations
from statistics import fmean

import numpy as np
import pytest
from scipy import stats

from dice.evaluation.runner import turn_dial
from dice.evaluation.standings import best_of_k
from dice.intervals import difference_interval, score_interval


@pytest.mark.parametrize(("n", "right", "k"), [(8, 0, 4), (8, 3, 1), (8, 3, 4), (8, 6, 4), (1024, 5, 512)])
def test_pass_at_k_is_the_unbiased_estimate(n, right, k):
    expected = 1 - math.comb(n - right, k) / math.comb(n, k)
    assert best_of_k([1] * right + [0] * (n - right), k) == pytest.approx(expected)


def test_the_best_of_k_scores_is_the_mean_over_all_subsets():
    scores = [0.3, -2, 5, 0.3, 1, 4]
    assert best_of_k(scores, 3) == pytest.approx(fmean(map(max, combinations(scores, 3))))


@pytest.mark.parametrize("right", [0, 1, 17, 30])
def test_a_rate_has_wilsons_interval(right):
    expected = stats.binomtest(right, 30).proportion_ci(method="wilson")
    assert score_interval([1] * right + [0] * (30 - right), is_rate=True)[1:] == pytest.approx(tuple(expected))


def test_other_scores_have_students():
    ours, theirs = np.random.default_rng(0).normal(size=(2, 12))
    expected = stats.ttest_rel(ours, theirs).confidence_interval()
    assert difference_interval(list(ours - theirs), is_rate=False)[1:] == pytest.approx(tuple(expected))


@pytest.mark.parametrize(("wins", "losses"), [(0.02, 0.0), (0.1, 0.1), (0.3, 0.05), (0.5, 0.4)])
def test_the_interval_of_a_paired_difference_covers_the_truth(wins, losses):
    """Exactly, over all outcomes of 30 rows."""
    outcomes = [(won, lost, 30 - won - lost) for won in range(31) for lost in range(31 - won)]
    chances = stats.multinomial.pmf(outcomes, 30, [wins, losses, 1 - wins - losses])
    intervals = [difference_interval([1] * won + [-1] * lost + [0] * tied, True) for won, lost, tied in outcomes]
    assert chances @ [each.low <= wins - losses <= each.high for each in intervals] > 0.94


@pytest.mark.parametrize("cost", [lambda n: 7 * n, lambda n: 50 + 3 * n, lambda n: n * n])
@pytest.mark.parametrize("budget", [1, 60, 150, 10**6])
def test_the_dial_ends_nearest_the_budget(cost, budget):
    assert turn_dial(cost, budget, 64) == min(range(1, 65), key=lambda n: abs(cost(n) - budget))


def test_a_dial_that_buys_nothing_stays_low():
    assert turn_dial(lambda n: 5, 100, 64) == 1
