"""The ask-and-tell form, and the gradient estimators behind every method."""

import subprocess
import sys

import numpy as np
import pytest

from dice import UserError
from dice.design import Optimizer, Parameter
from dice.design.methods.descent import Descent, StepSettings
from dice.design.space import Space


def search(function, parameters, steps=300, **settings):
    optimizer = Optimizer(parameters, **settings)
    for _ in range(steps):
        optimizer.tell(function(**design) for design in optimizer.ask())
    return optimizer.design


@pytest.mark.parametrize("residual", [False, True])
def test_neither_the_scale_of_the_objective_nor_of_a_parameter_matters(residual):
    def found(scale, width):
        rng = np.random.default_rng(0)

        def bowl(x, y):
            return scale * ((x - 0.3) ** 2 + (y / width - 0.7) ** 2 + rng.normal(0, 0.02))

        design = search(bowl, {"x": (0, 1), "y": (0, width)}, residual=residual, maximize=scale < 0)
        return [design["x"], design["y"] / width]

    assert found(1, 1) == pytest.approx([0.3, 0.7], abs=0.03)
    assert found(1e-3, 1000) == pytest.approx(found(1, 1)) == found(-100, 1)


def test_designs_stay_valid_at_a_bound_and_integers_are_found():
    def slope(x, n, fixed):
        assert 2 <= x <= 3 and n in range(4) and isinstance(n, int) and fixed == 7
        return (n - 1) ** 2 - x

    design = search(slope, {"x": [2, 3], "n": Parameter(0, 3, start=3, integer=True), "fixed": 7})
    assert design == {"x": pytest.approx(3, abs=0.02), "n": 1, "fixed": 7}


def test_a_flat_function_leaves_the_start():
    assert search(lambda x: 1.0, {"x": Parameter(0, 1, start=0.2)}, steps=5) == {"x": 0.2}


@pytest.mark.parametrize("schedule", ["normalized", "paper"])
@pytest.mark.parametrize("guide", [None, np.array([0.0, 0.0, 2.0]), np.zeros(3), np.array([np.inf, 0, 0])])
def test_the_mean_estimate_is_d_times_the_covariance_times_the_gradient(schedule, guide):
    slope, space, estimates = np.array([1.0, 2, 3]), Space(dict.fromkeys("abc", (0, 1))), []
    for seed in range(2000):
        descent = Descent(space, space.start, StepSettings(schedule=schedule), seed)
        descent.move = estimates.append
        descent.learn([slope @ point for point in descent.perturb(guide)])
    is_guided = guide is not None and guide[2] > 0
    expected = slope * ([0.5, 0.5, 2] if is_guided else 1)  # 3 · (I / 6 + φφᵀ / 2), by eq. 11
    assert np.mean(estimates, axis=0) == pytest.approx(expected, abs=0.35)


def test_the_papers_schedule_by_hand():
    optimizer, x = Optimizer({"x": (0, 1)}, schedule="paper", step_size=0.05, radius=0.01), 0.5
    for k in range(5):
        plus, minus = (design["x"] for design in optimizer.ask())
        u = (plus - x) / (0.01 / (1 + k) ** 0.75)
        optimizer.tell([plus, minus])
        x -= 0.05 / (1 + k) * u**2
        assert optimizer.design["x"] == pytest.approx(x)


def test_a_refused_value_changes_nothing():
    optimizer = Optimizer({"x": (0, 1)})
    with pytest.raises(UserError, match="ask"):
        optimizer.tell([1, 2])
    asked = optimizer.ask()
    for values in ([np.nan, None], [1, "2"], [1, NameError("loss")]):
        with pytest.raises(UserError, match=r"at x=0\.\d\. It must be a number|raised NameError"):
            optimizer.tell(values)
    with pytest.raises(UserError, match="2, not 1"):
        optimizer.tell(3.0)
    assert optimizer.ask() == asked


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "no parameters"),
        ({"x": (1, 0)}, "'x'.*reversed"),
        ({"x": (1, 1)}, "'x'.*empty"),
        ({"x": ()}, r"'x'.*\[low, high\]"),
        ({"x": (0, np.inf)}, "'x'.*'high' cannot be inf"),
        ({"x": {"low": 0, "high": 1, "start": 2}}, "'x'.*outside"),
        ({"x": {"low": 0.5, "high": 3, "integer": True}}, "'x'.*whole"),
        ({"x": 3}, "nothing to search"),
    ],
)
def test_bad_bounds(parameters, message):
    with pytest.raises(UserError, match=message):
        Optimizer(parameters)


def test_no_torch_without_a_model():
    code = (
        "import sys; from dice.design import *; from dice.simulation import *; from dice.recipes import optimize;"
        "Optimizer({'x': (0, 1)}).ask(); evaluate(SupplyChain(), eval_rounds=1); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
