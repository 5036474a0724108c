"""Each stability reading, against what `Game.solve` finds from many starts."""

import itertools

import numpy as np
import pytest
import torch

from dice.equilibrium import Game
from dice.evaluation.stability import in_words, pool, read_game
from dice.team.tasks.sampled_game import SampledGame

PAIR = np.array([[1, 0], [0, 0.7]])
PENNIES = np.array([[1.0, -1], [-1, 1]])
COORDINATION = Game([PAIR, PAIR])
ALONE = [[0], [1]]


def read(game, alpha, policies=None, clusters=None):
    policies = policies or [np.ones(count) / count for count in game.actions]
    alphas = np.broadcast_to(alpha, len(game.players)).tolist()
    return pool([read_game(SampledGame(game.payoffs.numpy(), policies), alphas, clusters and (clusters, 1.0))])


def distance(one, two):
    return float((torch.cat(one) - torch.cat(two)).abs().max())


def equilibria(game, alpha):
    """The distinct ends of mirror steps, from near every pure outcome."""
    found = []
    for outcome in itertools.product(*map(range, game.actions)):
        start = [(5 * torch.eye(n)[a]).softmax(0) for n, a in zip(game.actions, outcome, strict=True)]
        end = game.solve(alpha, start=start, tolerance=1e-4)
        if all(distance(end, other) > 0.02 for other in found):
            found.append(end)
    return found


def conventions(seed):
    """Three players who gain by matching each other, each pair by its own amount: often two equilibria."""
    chance, moves = np.random.default_rng(seed), np.indices((2, 2, 2))
    shared = sum(chance.random() * (moves[i] == moves[j]) for i, j in itertools.combinations(range(3), 2))
    return Game(shared + 0.1 * chance.random((3, 2, 2, 2)))


def nudged(policies):
    return [(policy.log() + torch.tensor([0.1, 0])).softmax(0) for policy in policies]


@pytest.mark.parametrize("clusters", [ALONE, [[0, 1]]])
def test_no_gate_makes_a_game_with_two_equilibria_read_as_unique(clusters):
    assert len(equilibria(COORDINATION, 0.15)) == 2
    reading = read(COORDINATION, 0.15, clusters=clusters)
    assert reading["hierarchy_margin"] < 0 and in_words(reading).startswith("Coupled")
    assert COORDINATION.hierarchy_margin(0.01, clusters, 1.0) == pytest.approx(-0.415)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("name", "clusters"), [("margin", None), ("hierarchy_margin", [[0, 2], [1]])])
def test_just_above_a_margin_of_0_there_is_one_equilibrium_and_at_half_that_temperature_two(name, clusters, seed):
    game = conventions(seed)
    alpha = 1 - read(game, 1, clusters=clusters)[name] + 0.01
    assert read(game, alpha, clusters=clusters)[name] > 0 and len(equilibria(game, alpha)) == 1
    assert len(equilibria(game, alpha / 2)) > 1


def test_a_hot_cluster_beside_a_cold_one_is_shown_unique_by_the_hierarchy_alone():
    weak = 0.2 * PAIR[:, None, :] + np.zeros((2, 2, 2))  # between the first player and the third
    game = Game([PAIR[:, :, None] + weak, PAIR[:, :, None] + 0 * weak, weak])
    reading = read(game, [0.55, 0.55, 0.1], clusters=[[0, 1], [2]])
    assert reading["margin"] < 0 < reading["hierarchy_margin"] and in_words(reading).startswith("Likely unique")
    assert len(equilibria(game, [0.55, 0.55, 0.1])) == 1
    assert read(game, [0.1, 0.1, 0.55], clusters=[[0, 1], [2]])["hierarchy_margin"] < 0
    assert len(equilibria(game, [0.1, 0.1, 0.55])) > 1


def test_an_uncoupled_game_has_one_equilibrium_however_cold():
    rewards = np.array([[0.3], [0.2]]) + np.array([[5.0, -5.0]])  # a teammate moves the reward, not the best answer
    game = Game([rewards, rewards.T])
    assert in_words(read(game, 0.01)).startswith("Uncoupled") and len(equilibria(game, 0.01)) == 1


@pytest.mark.parametrize(
    ("payoffs", "alpha", "small_return", "whole_return", "words"),
    [
        ([np.eye(2)] * 2, 0.6, True, True, "Likely unique"),
        ([np.eye(2)] * 2, 0.4, False, False, "between conventions"),
        ([PENNIES, -PENNIES], 1.2, True, True, "Likely unique"),
        ([PENNIES, -PENNIES], 0.6, True, False, "chase each other"),
    ],
)
def test_the_eigenvalues_say_which_steps_undo_a_nudge(payoffs, alpha, small_return, whole_return, words):
    game = Game(payoffs)
    centre = game.solve(alpha)
    reading, responded = read(game, alpha, centre), nudged(centre)
    for _ in range(60):
        responded = game.logit_response(responded, alpha)
    solved = game.solve(alpha, start=nudged(centre), tolerance=1e-5)
    assert (distance(solved, centre) < 1e-3) == (reading["spectral_abscissa"] < 1) == small_return
    assert (distance(responded, centre) < 1e-3) == (reading["spectral_radius"] < 1) == whole_return
    assert words in in_words(reading)


def test_each_of_two_conventions_reads_as_locally_stable():
    for end in equilibria(COORDINATION, 0.2):
        assert "die out" in in_words(read(COORDINATION, 0.2, end))
        assert distance(COORDINATION.solve(0.2, start=nudged(end), tolerance=1e-4), end) < 1e-3


def test_the_gap_is_what_a_switch_gains_and_vanishes_at_cold_equilibria():
    [warm] = equilibria(COORDINATION, 0.5)
    mine, theirs = (policy.numpy() for policy in warm)
    gain = max(switched @ PAIR @ theirs for switched in np.eye(2)) - mine @ PAIR @ theirs
    assert read(COORDINATION, 0.5, warm)["best_response_gap"] == pytest.approx(gain, abs=1e-3) and gain > 0.1
    assert all(read(COORDINATION, 0.1, end)["best_response_gap"] < 1e-3 for end in equilibria(COORDINATION, 0.1))
