"""Chapter 4: time-parallel estimates, against a queue whose answer is exact."""

import numpy as np
import pytest
from scipy.optimize import minimize

from dice import UserError
from dice.simulation import estimate_chain
from dice.simulation.segments import top_up
from scripts.benchmarks import simulation as thesis

QUEUE = {"horizon": 20, "window": 4, "runs": 2100}


def test_the_exact_answer():
    assert thesis.exact_queue() == pytest.approx(15.59724, abs=1e-5)


def test_estimates_and_their_errors_match_the_exact_limits():
    limits = {"uniform": 359.72, "two-stage": 98.28, "recency": 1103}  # N × variance, by Theorems 19 and 22
    found = {name: thesis.queue_errors(name, runs=21_000, seeds=60) for name in limits}
    for name, limit in limits.items():
        assert found[name]["n_times_reported_variance"] == pytest.approx(limit, rel=0.08)
        assert found[name]["n_times_mse"] == pytest.approx(limit, rel=0.5)
        assert found[name]["coverage"] >= 0.85
    assert found["two-stage"]["n_times_reported_variance"] < found["uniform"]["n_times_reported_variance"] / 3


def test_a_first_stage_that_sees_no_change_does_not_bias_the_second():
    found = thesis.queue_errors("two-stage", 21_000, 8, thesis.stable_queue)  # most runs stay at an empty queue
    assert abs(found["bias"]) < 0.02 and found["coverage"] >= 0.75


def test_recency_wins_on_a_queue_that_forgets():
    uniform, recency = (
        thesis.queue_errors(name, 21_000, 2, thesis.stable_queue) for name in ("uniform", "recency")
    )
    assert recency["n_times_reported_variance"] < uniform["n_times_reported_variance"] / 4
    assert abs(recency["first_mean"] - thesis.stable_queue.exact()) < 3 * recency["first_standard_error"]


@pytest.mark.parametrize(("allocation", "batches"), [("uniform", [4]), ("recency", [4]), ("two-stage", [2, 2])])
def test_each_stage_is_one_batch_of_all_runs(allocation, batches):
    calls = []

    def counted(lengths, times, steps, seed):
        calls.append((len(lengths), steps))
        return thesis.queue(lengths, times, steps, seed)

    estimate_chain(counted, range(21), 0, **QUEUE | {"runs": 1001}, allocation=allocation)
    assert calls == [(1001, steps) for steps in batches]


def test_named_states_a_random_start_and_a_certain_chain():
    def alternate(states, times, steps, seed):
        return [{"on": "off", "off": "on"}[state] if steps % 2 else state for state in states]

    start, settings = {"on": 0.25, "off": 0.75}, {"horizon": 3, "window": 2, "runs": 12, "allocation": "two-stage"}
    assert estimate_chain(alternate, ["on", "off"], start, lambda state: state == "on", **settings) == (0.75, 0)


def test_the_second_stage_solves_its_problem():
    rng = np.random.default_rng(0)
    for _ in range(5):
        weights, first = rng.exponential(size=6) ** 2, np.full(6, 100)
        more = top_up(first, weights, 600)
        spends = {"type": "eq", "fun": lambda x: x.sum() - 6}
        best = minimize(
            lambda x, w: (w**2 / (1 + x)).sum(),
            np.ones(6),
            (weights,),
            bounds=[(0, 6)] * 6,
            constraints=spends,
            tol=1e-12,
        )
        assert more.sum() == 600
        assert more == pytest.approx(100 * best.x, abs=1.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": 200}, "at least 210 runs"),
        ({"window": 3}, "no multiple"),
        ({"window": 5, "allocation": "two-stage"}, "must be even"),
        ({"start": 99}, "one of the states"),
        ({"states": range(5)}, "not one of the states"),
        ({"simulate": lambda *_: [0]}, "1 end states for 2100"),
        ({"value": lambda state: np.inf if state == 3 else 0}, "state 3 is not finite"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(UserError, match=message):
        estimate_chain(**{"simulate": thesis.queue, "states": range(21), "start": 0, **QUEUE, **changes})
