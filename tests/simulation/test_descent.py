"""Chapter 3: descent over rising resolutions, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from dice import UserError
from dice.simulation import descend, project_to_simplex
from dice.simulation.gradients import Gradients, GradientSettings
from scripts.benchmarks import simulation as thesis

PATHWISE = {"gradient": "pathwise", "max_steps": 1}


def biased_bowl(points, resolution, seed):
    """Its minimum is at 0.5 + 1 / resolution."""
    noise = np.random.default_rng(seed).normal(0, 0.1, points.shape[1:])
    return ((points - 0.5 - 1 / resolution + noise) ** 2).sum(2)


def test_the_portfolio_has_its_published_optimum():
    best = thesis.best_weights()
    assert best == pytest.approx([0.1045, 0.0477], abs=5e-5)
    steps = np.array([[0.03, 0], [-0.03, 0], [0, 0.03], [0, -0.03]])
    points = np.broadcast_to(np.array([best, *(best + steps)])[:, None], (5, 20_000, 2))
    assert thesis.portfolio(points, 16, seed=0).mean(1).argmin() == 0


def test_the_error_falls_at_least_as_one_over_t():
    assert -1.7 < thesis.error_rate(seeds=30, steps=100)["slope"] < -0.9


def test_levels_shrink_and_save_work():
    found = thesis.level_saving(samples=6000)
    assert found["variance_slope"] == pytest.approx(-1, abs=0.15)
    assert 9 < found["saving"] < 18


@pytest.mark.parametrize("method", ["rising", "multilevel"])
def test_the_bias_of_a_low_resolution_goes_away(method):
    path = descend(biased_bowl, [0, 0], method=method, samples=32, max_steps=128)
    assert len(path) == 129
    assert path[-1].point == pytest.approx([0.5, 0.5], abs=0.04)  # 2 / t of it is the bias of earlier steps


def test_the_levels_add_up_to_the_gradient_at_the_finest():
    gradients = Gradients(biased_bowl, GradientSettings(method="multilevel", samples=20_000))
    assert [level.resolution for level in gradients.levels(8)] == [1, 2, 4, 8]
    gradient, value = gradients.estimate(np.zeros(2), step=8)
    assert gradient == pytest.approx([-2 * (0.5 + 1 / 8)] * 2, abs=0.08)
    assert value == pytest.approx(2 * (0.625**2 + 0.01), abs=0.01)


@pytest.mark.parametrize("method", ["rising", "multilevel"])
def test_the_reported_cost_is_what_was_simulated(method):
    spent = []

    def counted(points, resolution, seed):
        spent.append(points.shape[0] * points.shape[1] * resolution)
        return biased_bowl(points, resolution, seed)

    path = descend(counted, [0, 0], method=method, resolution=3, smooth=False, budget=20_000)
    assert 10_000 < path[-1].cost == sum(spent) <= 20_000


def torch_bowl(points, resolution, seed):
    noise = points.new_tensor(np.random.default_rng(seed).normal(0, 0.1, points.shape[1:]))
    return ((points - 0.5 - 1 / resolution + noise) ** 2).sum(2)


@pytest.mark.parametrize("method", ["rising", "multilevel"])
def test_a_pathwise_gradient_is_that_of_the_finest_level(method):
    gradients = Gradients(torch_bowl, GradientSettings(method=method, gradient="pathwise", samples=2000))
    assert gradients.estimate(np.array([0.0, 1.0]), step=8)[0] == pytest.approx([-1.25, 0.75], abs=0.02)


def test_the_pathwise_descent_has_the_limit_of_theorem_17():
    """H = 2 and a sample's variance is 0.04, so t × the variance is γ²·0.04 / (N·(2γH − 1)) in each coordinate."""
    with torch.no_grad():
        path = descend(torch_bowl, np.zeros(2000), gradient="pathwise", samples=2, max_steps=50)
    assert 50 * path[-1].point.var() == pytest.approx(0.04 / (2 * 3), rel=0.1)
    assert path[-1].point.mean() == pytest.approx(0.5 + 2 / 50, abs=0.003)  # the mean of 1/k, weighted by k
    assert path[-1].cost == 2 * 2 * sum(range(51))


def test_a_pathwise_descent_says_when_its_costs_only_jump(caplog):
    descend(lambda points, *_: (10 * points).round().sum(2), [0.3], gradient="pathwise", max_steps=2)
    assert "Every pathwise gradient was 0" in caplog.text


def test_the_projection_agrees_with_a_solver():
    for point in np.random.default_rng(0).normal(0.3, 0.7, (20, 4)):
        within = {"type": "ineq", "fun": lambda x: 1 - x.sum()}
        nearest = minimize(
            lambda x, p: ((x - p) ** 2).sum(),
            np.zeros(4),
            (point,),
            bounds=[(0, 1)] * 4,
            constraints=within,
            tol=1e-12,
        )
        assert project_to_simplex(point) == pytest.approx(nearest.x, abs=1e-5)


@pytest.mark.parametrize(
    ("objective", "start", "settings", "message"),
    [
        (biased_bowl, [0], {}, "max_steps"),
        (biased_bowl, [], {"max_steps": 1}, "finite numbers"),
        (biased_bowl, [0], {"budget": 1}, "first step costs 2"),
        (lambda points, *_: 1.0, [0], {"max_steps": 1}, r"shape \(2, 1\)"),
        (lambda points, *_: points[..., 0] * np.nan, [0], {"max_steps": 1}, "not finite"),
        (biased_bowl, [0], PATHWISE, "raised RuntimeError.*in torch"),
        (lambda points, *_: points.detach().sum(2), [0], PATHWISE, "no gradient"),
        (lambda points, *_: points.sum(), [0], PATHWISE, r"shape \(1, 1\)"),
        (lambda points, *_: points.sqrt().sum(2), [0], PATHWISE, "gradient is not finite"),
        (torch_bowl, [0], {**PATHWISE, "radius": 1}, "no use for 'radius'"),
    ],
)
def test_mistakes(objective, start, settings, message):
    with pytest.raises(UserError, match=message):
        descend(objective, start, **settings)
