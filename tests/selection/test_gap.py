"""The test of a margin and the search among mixed teams, on rewards whose means are known."""

from itertools import combinations, permutations

import numpy as np
import pytest
from scipy.stats import binom

from dice.selection.moving.gap import Gap
from dice.selection.moving.search import movable, share_of_delta
from scripts.benchmarks.selection_move import decide, differences


@pytest.mark.parametrize("scope", ["traffic", "file"])
@pytest.mark.parametrize(("behind", "wrong"), [(0.105, "within_margin"), (0.095, "not_within_margin")])
def test_a_team_near_the_margin_is_seldom_put_on_the_wrong_side(behind, wrong, scope):
    """δ is large, so that an invalid rule shows. A t-test that is read as often errs in about half of the runs."""
    rng, runs, delta = np.random.default_rng(0), 150, 0.2
    file = np.repeat([-1.0, 1.0, 0.0], [round(200 * behind) + 20, 20, 160 - round(200 * behind)])

    def outcome():
        if scope == "file":
            return decide(rng.permutation(file), 0.1, delta, 10, file_rows=200)[0]
        return decide(differences(rng, 200, behind, 0.3), 0.1, delta, 10)[0]

    assert 0 < sum(outcome() == wrong for _ in range(runs)) <= binom.ppf(0.99, runs, delta)


def test_on_a_file_every_wealth_is_a_fair_bet_over_all_orders():
    scores, gap = [0, 0.25, 0.5, 0.5, 1], Gap(np.empty(0), np.empty(0), 1.0, 0.05, file_rows=5)
    wealths = np.exp([gap._log_wealths(np.array(order), 0.45) for order in permutations(scores, 3)])
    assert wealths.mean(0) == pytest.approx(1) and wealths.std(0).min() > 0


@pytest.mark.parametrize(("lost", "outcome"), [(2, "within_margin"), (3, "not_within_margin")])
def test_a_whole_file_is_decided_exactly(lost, outcome):
    played = -2.0 * (np.arange(20) < lost)
    gap = Gap(played, played, 2.0, 0.05, file_rows=20)
    assert gap.outcome(0.2) == outcome and gap.bounds() == pytest.approx([-0.1 * lost] * 2, abs=1e-6)


def test_the_bounds_are_the_margins_at_which_the_verdict_turns():
    played = 10 * differences(np.random.default_rng(0), 300, 0.3, 0.4)
    gap = Gap(played, played, 10.0, 0.05)
    low, high = gap.bounds()
    verdicts = [gap.outcome(margin) for margin in (-low + 1e-4, -low - 1e-4, -high + 1e-4, -high - 1e-4)]
    assert verdicts == ["within_margin", "undecided", "undecided", "not_within_margin"]
    assert 1.645 < (high - low) / 2 / (played.std() / np.sqrt(300)) < 4  # wider than a test that is read once


def test_rewards_that_are_not_known_help_neither_claim():
    unknown = np.arange(500) % 5 == 0
    gap = Gap(-1.0 * unknown, 1.0 * unknown, 1.0, 0.05)
    assert (gap.outcome(0.1), gap.more_rows(0.1), gap.outcome(0.3)) == ("undecided", None, "within_margin")


def test_the_rows_to_go_are_those_that_it_takes_if_the_rest_are_alike():
    played = np.tile([1.0, -1.0, *[0.0] * 8], 100)
    needed = decide(played, 0.05, 0.05, batch=10)[1]
    assert 50 + Gap(played[:50], played[:50], 1.0, 0.05).more_rows(0.05) == pytest.approx(needed, rel=0.1)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_all_sets_of_agents_together_spend_delta(count):
    sets = [each for size in range(1, count + 1) for each in combinations(range(count), size)]
    assert sum(share_of_delta(len(each), count) for each in sets) == pytest.approx(1)


def test_agents_that_can_move_alone_are_not_taken_to_move_together():
    assert movable("abcd", lambda moved: "d" not in moved and not {"a", "b"} <= moved) == {"a", "c"}
