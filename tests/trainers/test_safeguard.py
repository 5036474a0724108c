import random
from itertools import pairwise

import numpy as np
import pytest
import torch
from transformers import TrainerCallback

from dice import Team
from dice.trainers import GRPOTrainer
from dice.trainers.components.kl_budget import AutoBudget, KLBudget
from dice.trainers.components.learning_signal import Evidence, has_risen, is_clear_gain
from dice.trainers.components.snapshot import capture
from tests import tiny
from tests.training import adapter_weights, letters, metrics, trainer

pytestmark = pytest.mark.layers(1)


def noise(completions):
    return [random.random() for _ in completions]


@pytest.mark.parametrize("settings", [{}, {"paid_by": "team_answer", "learning_rate": 0.03}])
def test_on_pure_noise_the_team_stays_near_its_reference_and_says_so(settings, caplog):
    made = trainer(noise, max_steps=40, **settings)
    result = made.train().metrics
    assert result["steps"] == 40 and "no signal" in result["no_signal"] and "no signal" in caplog.text
    assert not made.team.engine.network.references and np.mean([row["kl"] for row in metrics()[-10:]]) < 0.3


def test_a_run_whose_reward_rose_is_not_said_to_have_no_signal(monkeypatch):
    monkeypatch.setattr(Evidence, "z", 0.0)  # as when a task is solved before the evidence is in
    assert "no_signal" not in trainer(letters, kind=GRPOTrainer, max_steps=20).train().metrics


@pytest.mark.parametrize(("gain", "is_reported"), [(0, True), (-50, True), (50, False)])
def test_nor_is_one_that_clearly_gained_on_held_out_rows(gain, is_reported, monkeypatch):
    def reward(completions, held_out, trainer_state, **_):
        is_trained = bool(trainer_state and trainer_state.global_step)
        return [value + gain * is_trained * each for value, each in zip(noise(completions), held_out, strict=True)]

    monkeypatch.setattr(Evidence, "z", 0.0)
    monkeypatch.setattr("dice.trainers.components.learning_signal._BATCHES_FOR_A_SIGNAL", 3)
    seen, unseen = ([{"prompt": word, "held_out": each} for word in "abcd"] for each in (False, True))
    made = trainer(reward, kind=GRPOTrainer, max_steps=4, rows=seen, eval_dataset=unseen)
    assert ("no_signal" in made.train().metrics) == is_reported


@pytest.mark.parametrize("unit", [0.01, 100])
def test_noise_is_rarely_taken_for_a_gain(unit):
    draw = np.random.default_rng(0)
    runs = unit * draw.normal(size=(2000, 20, 16)).mean(2)
    gains = unit * np.subtract(*draw.normal(size=(2, 2000, 60)).mean(2))
    assert sum(is_clear_gain(gain, 60, run.tolist(), 16) for gain, run in zip(gains, runs, strict=True)) <= 50


@pytest.mark.parametrize("chance", [0.5, 0.01])
def test_noise_is_rarely_taken_for_a_rise(chance):
    runs = np.random.default_rng(0).binomial(32, chance, (2000, 30)) / 32
    assert sum(has_risen(run.tolist()) for run in runs) <= 30
    assert not has_risen([1.0] * 30) and not has_risen([])


def test_a_ruinous_update_is_undone_and_the_run_goes_on():
    class Ruin(TrainerCallback):
        def on_step_end(self, args, state, control, optimizer, **kwargs):
            for weight in optimizer.param_groups[0]["params"] * (state.global_step == 12):
                weight.data.add_(torch.randn_like(weight))

    trainer(letters, max_steps=15, prompts_per_step=8, num_generations=8, callbacks=[Ruin()]).train()
    rows = metrics()
    assert [row["step"] for row in rows[6:] if row["rolled_back"]] == [13]
    assert rows[12]["reward"] < rows[-1]["reward"] - 0.2


def test_a_slow_walk_is_left_alone_and_a_jump_is_not():
    budget = AutoBudget()
    budget.release(10)
    verdicts = []
    for kl in [*np.arange(0, 3, 0.1), 8, float("nan"), 3.1]:
        budget.observe([0, 0, 0])  # as in a zero-sum game
        verdicts.append(budget.admits(kl, 10))
    assert verdicts == [True] * 30 + [False, False, True]


@pytest.mark.parametrize("chance", [0.5, 0.05])
def test_noise_is_rarely_taken_for_a_signal_however_long_the_run(chance):
    draw = np.random.default_rng(0)

    def is_found(effect):
        moves = draw.random((200, 8, 8)) < 0.2  # [batches, prompts, rollouts]
        rewards = draw.random(moves.shape) < chance * (1 + effect * moves)
        terms, evidence = (moves - 0.2) * (rewards - rewards.mean(2, keepdims=True)), Evidence()
        for total, variance in zip(terms.sum((1, 2)).tolist(), (terms**2).sum((1, 2)).tolist(), strict=True):
            evidence.add(total, variance)
        return evidence.is_found

    assert sum(is_found(0) for _ in range(400)) <= 8 and all(is_found(1) for _ in range(20))


def test_with_a_set_budget_pure_noise_ends_in_rollback():
    made = trainer(noise, max_steps=80, learning_rate=0.03, alpha_low=0, alpha_high=0, max_rollbacks=4)
    result, rows = made.train().metrics, metrics()
    assert "rolled back" in result["stopped_early"] and result["steps"] < 80
    assert rows[-1]["rolled_back"] and made._safeguard.budget.lr_scale <= 0.25
    verdicts = [row for before, row in pairwise(rows) if not before["rolled_back"]]
    assert all(row["rolled_back"] == (row["kl"] > row["kl_budget"]) for row in verdicts)


def test_a_rollback_restores_adapters_critics_and_optimiser_then_samples_more():
    made = trainer(noise, kl_budget=10, max_kl_budget=0, mixer=True)

    def step():
        outcome = made.training_step()
        made.state.global_step += 1
        return outcome, capture(made._safeguard.weights, made.optimizer)

    _, good = step()
    _, bad = step()
    assert any(key.startswith("critics") and key.endswith("exp_avg") for key in good)
    assert sum(not torch.equal(good[key], bad[key]) for key in good) > 0.9 * len(good)
    made._safeguard.budget.limit = 1e-9
    outcome, restored = step()
    assert outcome["rolled_back"] and restored.keys() == good.keys()
    assert all(torch.equal(restored[key], good[key]) for key in good)
    assert (outcome["rollouts"], step()[0]["rollouts"]) == (4 * 4, 4 * 4 + 2 * 8)


def test_unchecked_weights_are_never_saved():
    made = trainer(max_steps=1, kl_budget=1e-9, max_kl_budget=0)
    untrained = adapter_weights(made)
    assert made.train().metrics["rollbacks"] == 1 and metrics()[0]["updates"]
    for folder in ("out", "out/checkpoints/step-000001"):
        made.team = Team.from_pretrained(folder, tiny.model(), device="cpu")
        assert torch.equal(adapter_weights(made), untrained)


@pytest.mark.parametrize(
    ("gain", "kl", "admitted", "budget"),
    [
        (0.0, 0.2, True, 0.3),
        (0.3, 0.4, False, 0.3),
        (0.5, 0.4, True, 0.8),
        (0.5, 0.7, True, 1),
        (0.5, 1.1, False, 0.3),
    ],
)
def test_the_budget_moves_for_two_standard_errors_up_to_its_cap(gain, kl, admitted, budget):
    guard, rewards = KLBudget(0.3), [0, 0, 0.5, 0.5]  # a difference of two such means has an error of 0.204
    guard.observe(rewards)
    guard.observe([reward + gain for reward in rewards])
    assert (guard.admits(kl, cap=1), guard.limit) == (admitted, budget)
