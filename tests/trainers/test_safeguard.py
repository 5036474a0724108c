import random
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm, ttest_rel
from transformers import TrainerCallback

from dice import Team
from dice.trainers import GRPOTrainer
from dice.trainers.components.kl_budget import AutoBudget, KLBudget
from dice.trainers.components.learning_signal import Evidence, has_risen, held_out_gain
from dice.trainers.components.snapshot import capture
from tests import tiny
from tests.training import ROWS, adapter_weights, letters, metrics, trainer

pytestmark = pytest.mark.layers(1)


def noise(completions):
    return [random.random() for _ in completions]


@pytest.mark.parametrize("settings", [{}, {"paid_by": "team_answer", "learning_rate": 0.03}])
def test_on_pure_noise_the_run_says_so_and_ends_no_worse_on_held_out_rows(settings, caplog):
    rows = [{"prompt": f"{a} {b}"} for a in "abcd" for b in "efgh"]
    untrained = trainer(**settings).team.generate([row["prompt"] for row in rows])
    held_out = [{**row, "first": reply.answer} for row, reply in zip(rows, untrained, strict=True)]

    def reward(completions, first=None):
        """On the held-out rows, any change is for the worse."""
        return noise(completions) if first is None else list(map(float, map(str.__eq__, completions, first)))

    made = trainer(reward, max_steps=20, eval_dataset=held_out, **settings)
    start, result = adapter_weights(made), made.train().metrics
    assert result["steps"] == 20 and "no signal" in result["no_signal"] and "no signal" in caplog.text
    assert result["undone"]["scores"]["reward"] < 1 == result["after"]["reward"] == made.evaluate()["eval_reward"]
    assert "saved as it began" in caplog.text and "saved as it began" in Path("out/report.html").read_text()
    for folder, is_start in (("out", True), ("out/checkpoints/step-000020", False)):
        made.team = Team.from_pretrained(folder, tiny.model(), device="cpu")
        assert torch.equal(adapter_weights(made), start) == is_start


def test_a_team_is_not_held_back_for_lack_of_a_signal(monkeypatch):
    monkeypatch.setattr(Evidence, "z", 0.0)
    result = trainer(letters, max_steps=20, num_generations=8, eval_dataset=ROWS).train().metrics
    assert metrics()[-1]["kl"] > 0.4 and not result["rollbacks"] and not {"no_signal", "undone"} & result.keys()


def test_the_rate_falls_for_two_long_strides_in_a_row_and_not_for_one():
    budget, scales = AutoBudget(10), []
    for kl in (0.01, 0.9, 0.01, 0.2, 0.2, float("nan"), 50):
        budget.note_stride(kl)
        scales.append(budget.lr_scale)
    assert scales == pytest.approx([1, 1, 1, 1, 0.5**0.5, 0.5**0.5, 0.5**1.5])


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


@pytest.mark.parametrize("rows", [4, 60])
def test_noise_is_rarely_taken_for_a_gain_on_held_out_rows(rows):
    runs = np.random.default_rng(0).normal(size=(1000, 2, rows)).tolist()
    assert sum(held_out_gain({"before": {}}, {"before": then, "after": now}) > 2 for then, now in runs) <= 35


def test_twenty_points_are_a_signal_on_held_out_rows_or_in_training():
    before, after = [1] * 16 + [0] * 34, [0] * 3 + [1] * 26 + [0] * 21
    expected = norm.isf(ttest_rel(after, before, alternative="greater").pvalue)
    assert (
        held_out_gain({"before": {}}, {"before": before, "after": after}) == pytest.approx(expected)
        and expected > 2
    )
    runs = np.random.default_rng(0).normal(np.linspace(0.3, 0.5, 40), 0.08, (100, 40))
    assert sum(has_risen(run.tolist()) for run in runs) >= 90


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


def test_a_task_that_gets_harder_costs_one_rollback():
    budget, verdicts = AutoBudget(10), []
    for level in (1, 1, 0, 0, 0, 0):
        budget.observe([level, level + 0.01, level + 0.02])
        verdicts.append(budget.admits(0.1, 10))
    assert verdicts == [True, True, False, True, True, True]


def test_a_slow_walk_is_left_alone_and_a_jump_is_not():
    budget = AutoBudget(10)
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


def test_under_the_paper_preset_an_update_is_only_rejected():
    settings = {"kl_budget": 1e-9, "num_agents": 1, "prompts_per_step": 1, "max_completion_length": 1}
    settings |= {"beliefs": "hidden_states", "critic_steps": 1, "mask_truncated_completions": False}
    made = trainer(preset="paper", max_steps=18, stability_steps=None, **settings)
    untrained, result = adapter_weights(made), made.train().metrics
    assert (result["steps"], result["rollbacks"], result["kl_budget"]) == (18, 9, 1e-9)
    assert {row["learning_rate"] for row in metrics() if not row["rolled_back"]} == {1e-2}
    assert torch.equal(adapter_weights(made), untrained)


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
