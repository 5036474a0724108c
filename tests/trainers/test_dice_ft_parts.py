"""The mask on truncated answers, learned beliefs, the best-response stop and the mirror diagnostics."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

from dice import UserError
from dice.engine.records import Request
from dice.equilibrium import Game
from dice.trainers import DAPOTrainer, DiceFTConfig, DiceFTTrainer, GRPOTrainer, PPOTrainer
from tests import games
from tests.training import adapter_weights, metrics, trainer

pytestmark = pytest.mark.layers(1)

PICK = {"rows": [{"prompt": "a b"}], "choices": list(games.CHOICES), "prompts_per_step": 1, "num_generations": 64}
PICK |= {"num_agents": 1, "overwrite": True}
PAPER = {"preset": "paper", "belief_width": 4, "critic_steps": 1, "stability_steps": None}


def says_left(completions):
    return [float(text == "left") for text in completions]


def objective(left, reference, alpha):
    return left - alpha * (left * math.log(left / reference) + (1 - left) * math.log((1 - left) / (1 - reference)))


@pytest.mark.parametrize("kind", [DiceFTTrainer, GRPOTrainer, DAPOTrainer, PPOTrainer])
def test_truncated_answers_are_out_of_the_loss_and_of_its_denominator(kind):
    class Counting(kind):
        def compute_advantages(self, batch, values):
            is_cut = batch.returns.new_tensor([turn.completion.finish_reason == "length" for turn in batch.turns])
            assert 0 < is_cut.mean() < 1
            return batch.per_decision(1 + 100 * is_cut)

        def compute_loss(self, decisions):
            return decisions.advantages + 0 * decisions.logprobs

    settings = {"max_steps": 1, "num_agents": 1, "num_minibatches": 1, "max_completion_length": 10}
    if kind is DiceFTTrainer:
        settings["alpha_low"] = 0.01  # keeps the loss in the reward's units
    trainer(kind=Counting, mask_truncated_completions=True, **settings).train()
    assert metrics()[0]["loss"] == pytest.approx(1)


def test_a_step_of_only_truncated_answers_trains_nothing_and_says_so(caplog):
    made = trainer(**PAPER, min_completion_length=4, max_steps=1)
    before = adapter_weights(made).clone(), [weight.clone() for weight in made.team.critic.parameters()]
    made.train()
    torch.testing.assert_close((adapter_weights(made), list(made.team.critic.parameters())), before, atol=0, rtol=0)
    assert "nothing to learn from" in caplog.text and not DiceFTConfig().mask_truncated_completions


def test_a_run_of_an_earlier_paper_preset_keeps_its_settings_through_two_resumes():
    former = {"mask_truncated_completions": False, "max_rollbacks": 8, "beliefs": "hidden_states"}
    trainer(**PAPER, **former, max_steps=3, num_agents=1, output_dir="whole").train()
    trainer(**PAPER, **former, max_steps=1, num_agents=1).train()
    [path] = Path("out/checkpoints").glob("*/trainer.json")
    record = json.loads(path.read_text())
    del record["method"]["masks_truncated"], record["method"]["preset"]
    path.write_text(json.dumps(record))
    for steps in (2, 3):
        made = trainer(**PAPER, max_steps=steps, num_agents=1)
        made.train(resume_from_checkpoint=True)
    assert former.items() <= made.folder.read_config().items() and metrics() == metrics("whole")
    assert len(made.optimizer.param_groups) == 2


def test_learned_beliefs_tell_prompts_apart_and_v_is_the_mean_reward_per_token():
    def by_prompt(prompts, completions):
        return [{"a b": 1.0, "c d": -2.0}[prompt] for prompt in prompts]

    class Watched(DiceFTTrainer):
        def compute_advantages(self, batch, values):
            seen.append((batch.per_decision(batch.returns), values))
            return 0 * values.q

    seen, settings = (
        [],
        {"min_completion_length": 2, "max_completion_length": 2, "mask_truncated_completions": False},
    )
    settings |= {"critic_steps": 60, "critic_learning_rate": 1e-2, "learning_rate": 3e-3, "belief_width": 8}
    settings |= {"max_steps": 1, "num_agents": 1, "prompts_per_step": 2, "kl_budget": None}
    made = trainer(by_prompt, [{"prompt": "a b"}, {"prompt": "c d"}], kind=Watched, preset="paper", **settings)
    encoder = made.team.critic.encoder
    before = encoder.norm.weight.clone()
    made.train()
    [(returns, values)] = seen
    torch.testing.assert_close([values.v, values.q], [returns / 2] * 2, atol=0.15, rtol=0)
    [rate] = [g["lr"] for g in made.optimizer.param_groups if any(w is encoder.norm.weight for w in g["params"])]
    assert rate == 3e-3 and not torch.equal(encoder.norm.weight, before)


def test_a_critic_that_scores_answers_reads_hidden_states():
    assert not DiceFTConfig(preset="paper", aggregation="critic").learns_beliefs
    with pytest.raises(UserError, match="reads no whole answer"):
        DiceFTConfig(beliefs="encoder", aggregation="critic")


@pytest.mark.parametrize(("metric", "stops"), [("abr", False), ("regularised_gap", True)])
def test_the_stop_reads_the_metric_that_it_is_given(metric, stops, monkeypatch):
    """At a high α the reference is near its logit response, and half of its answers still earn nothing."""
    monkeypatch.setattr("dice.trainers.components.best_response.WINDOW", 1)
    made = trainer(says_left, alpha_low=9, alpha_high=9, target_gap=0.1, stop_metric=metric, max_steps=1, **PICK)
    made._safeguard.evidence.is_found = True
    left = games.chance_of_left(made.team.engine, None)
    assert ("stopped_early" in made.train().metrics) == stops
    assert metrics()[0]["abr"] == pytest.approx(1 - left, abs=0.2)


def test_it_stops_at_the_logit_response_where_the_papers_gap_stays_positive():
    made = trainer(
        says_left, alpha_low=0.7, alpha_high=0.7, target_gap=0.01, max_steps=60, learning_rate=2e-3, **PICK
    )
    reference = games.chance_of_left(made.team.engine, None)
    result, game = made.train().metrics, Game([[1.0, 0.0]])
    [[best, _]] = game.solve(0.7, [[reference, 1 - reference]])
    assert result["steps"] < 60 and "best response" in result["stopped_early"] and metrics()[-1]["abr"] > 0.05
    assert games.chance_of_left(made.team.engine, "agent_0") == pytest.approx(float(best), abs=0.07)
    true_gap = objective(float(best), reference, 0.7) - objective(reference, reference, 0.7)
    assert metrics()[0]["regularised_gap"] == pytest.approx(true_gap, rel=0.3)


def test_answers_that_all_fail_alike_do_not_stop_the_run():
    made = trainer(lambda completions: [0.0] * len(completions), target_gap=0.1, max_steps=12, **PICK)
    assert "stopped_early" not in made.train().metrics and metrics()[-1]["regularised_gap"] < 1e-6


@pytest.mark.parametrize("sign", [1, -1], ids=["ascent", "descent"])
def test_mirror_diagnostics_find_the_true_gain_and_its_direction(sign):
    class Signed(DiceFTTrainer):
        def compute_advantages(self, batch, values):
            return sign * super().compute_advantages(batch, values)

    made = trainer(says_left, kind=Signed, alpha_low=0.5, alpha_high=0.5, mirror_steps=1, max_steps=1, **PICK)
    start = games.chance_of_left(made.team.engine, None)
    made.train()
    [found], end = metrics(), games.chance_of_left(made.team.engine, "agent_0")
    assert found["mirror/improvement"] == pytest.approx(objective(end, start, 0.5) - start, rel=0.25)
    assert found["mirror/cosine"] == pytest.approx(sign) and (found["mirror/ratio"] > 1) == (sign > 0)
    log_odds = [math.log(left / (1 - left)) for left in (start, end)]
    assert found["mirror/step_size"] == pytest.approx(abs(np.diff(log_odds)[0]) * 0.5, rel=1e-3)


def test_the_diagnostics_leave_training_alone():
    plain, watched = trainer(), trainer(mirror_steps=1, target_gap=0, output_dir="watched")
    plain.train(), watched.train()
    assert torch.equal(adapter_weights(plain), adapter_weights(watched))
    assert {"mirror/cosine", "abr"} <= metrics("watched")[0].keys() - metrics()[0].keys()


def test_the_margin_takes_an_agents_lowest_temperature_and_not_its_mean():
    rows = [{"prompt": "a b"}, {"prompt": "c d"}]
    engine, entropies = trainer().team.engine, []
    for row in rows:
        [picks] = engine.generate([Request(row["prompt"], choices=games.CHOICES)])
        entropies.append(float(engine.score(picks).reference_entropy))
    settings = {"alpha_low": 0.05, "alpha_high": 2, "entropy_threshold": sum(entropies) / 2, "max_steps": 1}
    made = trainer(games.payoff, **{**PICK, "rows": rows, "prompts_per_step": 2, "num_agents": 2, **settings})
    assert made.train().metrics["stability"]["margin"] == pytest.approx(0.05 - 0.425)
    assert metrics()[0]["agents/agent_0/effective_alpha"] > 0.425
