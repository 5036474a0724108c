"""DICE-PC's unit of reward, temperatures, mixer, gate and diagnostics."""

import math
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from dice import Server, Team, UserError
from dice.control.candidates import Situation
from dice.control.convergence import Convergence
from dice.control.layer import DecisionLayer
from dice.control.schedule import Schedule
from dice.control.settings import Controls
from dice.trainers import DicePCConfig, DicePCTrainer
from tests import games, tiny, training
from tests.trainers.test_dice_pc import NO_DECODING, TWO_WAYS, chances, trainer
from tests.training import metrics

pytestmark = pytest.mark.layers(1)

GAME = {
    "rows": [{"prompt": "a"}],
    "choices": list(games.CHOICES),
    "controls": {"actions": TWO_WAYS, **NO_DECODING},
    **{"prompts_per_step": 1, "num_generations": 32, "critic_steps": 2, "stability_steps": None, "overwrite": True},
}


def played(reward=games.payoff, **settings):
    made = trainer(reward, **{**GAME, "max_steps": 5, **settings})
    made.train()
    return made


def in_unit(unit, shift=0):
    return lambda team_completions: [unit * value + shift for value in games.payoff(team_completions)]


def test_the_default_policy_is_the_same_in_any_unit_of_reward():
    plain, *others = (chances(played(in_unit(*unit)), 0, "a")[0] for unit in [(1,), (100, -30), (0.01,)])
    assert abs(plain[0] - 0.5) > 0.05
    torch.testing.assert_close(others, [plain] * 2, atol=5e-3, rtol=0)


def test_a_temperature_that_is_set_is_in_the_unit_of_the_reward():
    policy, (left, right) = chances(played(in_unit(100), alpha=20), 0, "a")
    assert left > 10 and policy[0] == pytest.approx(1 / (1 + math.exp((right - left) / 20)), abs=1e-5)


@pytest.mark.parametrize(("sign", "multiple"), [(1, 0.2), (-1, 0.3)], ids=["partners", "rivals"])
def test_rivals_get_a_higher_temperature(sign, multiple):
    def reward(team_completions, agent):
        signs = [sign if name == "agent_1" else 1 for name in agent]
        return [own * float(first == second) for (first, second), own in zip(team_completions, signs, strict=True)]

    made = played(reward, max_steps=1, critic_steps=1)
    assert made.model.alpha.tolist() == pytest.approx([multiple * 0.5] * 2, rel=0.1)


def test_equal_returns_give_no_unit_and_no_preference():
    made = played(in_unit(0, 0.1))
    assert chances(made, 0, "a")[0].tolist() == [0.5, 0.5] and "defaults" not in made.result


@pytest.mark.layers(2)
def test_a_run_of_format_1_keeps_its_settings_through_two_resumes():
    shutil.copytree(Path(__file__).parents[1] / "runs/format_1/dice_pc", "out")
    for steps in (2, 3):
        settings = {"controls": {"belief_width": 4}, "mixer": False, "critic_steps": 1, "max_steps": steps}
        made = training.trainer(kind=DicePCTrainer, **settings)
        made.train(resume_from_checkpoint=True)
    config = yaml.safe_load(Path("out/config.yaml").read_text())
    assert (config["alpha"], config["target_gap"], made.team.decision_layer.scale) == (0.1, 0.001, 1)
    assert metrics()[-1]["agents/agent_0/effective_alpha"] == pytest.approx(0.1)


@pytest.mark.parametrize(("bias", "is_fitted"), [(0.0, True), (0.1, False)])
def test_a_critic_that_keeps_erring_one_way_is_not_fitted(bias, is_fitted):
    convergence = Convergence()
    for step in range(20):
        convergence.observe(0.1, 0.25, 0.0, {"left": bias + 0.05 * (-1) ** step, "right": 0.0})
    assert convergence.is_fitted == is_fitted


def test_the_mixer_changes_neither_the_critics_nor_the_choices():
    without = played(max_grad_norm=0.01)
    assert "agents/agent_0/mixer_weight" not in metrics()[-1]
    mixed = played(max_grad_norm=0.01, mixer=True)
    assert metrics()[-1]["agents/agent_0/mixer_weight"] != 1
    torch.testing.assert_close(mixed.model.state_dict(), without.model.state_dict(), atol=0, rtol=0)
    assert DicePCConfig(clusters=2).mixer


@pytest.mark.parametrize("choices", [None, games.CHOICES], ids=["tokens", "picks"])
def test_the_high_temperature_goes_where_the_model_is_unsure_and_a_saved_team_keeps_it(choices):
    model, tokenizer, entropies = tiny.model(), tiny.tokenizer(), {}
    for row in training.ROWS:
        logits = model(torch.tensor([tokenizer.encode(row["prompt"])])).logits[0, -1]
        logits = logits[tokenizer.convert_tokens_to_ids(list(choices))] if choices else logits
        entropies[row["prompt"]] = torch.distributions.Categorical(logits=logits).entropy().item()
    threshold = sum(sorted(entropies.values())[2:4]) / 2
    made = trainer(
        **{"alpha_low": 0.01, "alpha_high": [0.1, 0.3], "entropy_threshold": threshold, "choices": choices},
        **{"max_steps": 1, "critic_steps": 1, "prompts_per_step": 6, "num_generations": 2},
    )
    made.train()
    situations = [move.situation for each in made._replay.rounds for move in each.moves]
    wanted = [(0.1, 0.3)[s.agent] if entropies[s.text] > threshold else 0.01 for s in situations]
    for layer in (made.model, Team.from_pretrained("out", tiny.model(), device="cpu").decision_layer):
        assert layer.temperatures(situations, layer.appraise(situations)[1]).tolist() == pytest.approx(wanted)


def test_the_partitions_of_table_13_give_out_the_same_heat_elsewhere():
    torch.manual_seed(0)
    situations = [Situation(0, f"prompt {i}", (0,), is_unsure=i < 100) for i in range(400)]
    q, low, found = torch.randn(400, 2), torch.full((400,), 1.0), {}
    for name in ("entropy", "uniform", "random", "gradient_norm"):
        schedule = Schedule(alpha_high=[2], entropy_threshold=1, partition=name, seed=0)
        schedule.refit(situations, q, low)
        found[name] = schedule(situations, q, low)
        assert found[name].mean() == pytest.approx(1.25, abs=0.05)
        assert schedule(situations[7:8], q[7:8], low[:1]) == found[name][7]
    assert found["entropy"][:100].min() == 2 and found["uniform"].std() == 0 and found["random"][:100].mean() < 1.5
    lead = (q[:, 0] - q[:, 1]).abs()  # the closer the call, the larger the gradient
    assert lead[found["gradient_norm"] == 2].max() < lead[found["gradient_norm"] == 1].min()


@pytest.mark.layers(2)
def test_a_run_with_a_gate_and_two_temperatures_resumes_exactly():
    settings = {"preset": "paper", "token_partition": "uniform", "entropy_threshold": 2.85, "critic_steps": 1}
    settings["controls"] = {"prompt_variants": ["{prompt}", "g {prompt}"], "gate": True}
    trainer(output_dir="whole", max_steps=2, **settings).train()
    trainer(max_steps=1, **settings).train()
    trainer(max_steps=2, **settings).train(resume_from_checkpoint=True)
    assert metrics() == metrics("whole") and 0.01 < metrics()[1]["agents/agent_0/effective_alpha"] < 0.1


def test_the_paper_preset_has_a_gate_unless_its_run_began_without_one():
    controls = {"prompt_variants": ["{prompt}", "g {prompt}"]}
    assert DicePCConfig(preset="paper", controls=controls).controls.gate
    settings = {"preset": "paper", "critic_steps": 1, "prompts_per_step": 1, "num_agents": 1}
    trainer(max_steps=1, controls={**controls, "gate": False}, **settings).train()
    made = trainer(max_steps=2, controls=controls, **settings)
    made.train(resume_from_checkpoint=True)
    assert len(metrics()) == 2 and not made.folder.read_config()["controls"]["gate"]


def test_the_gate_is_a_softmax_of_what_each_legal_intent_earns():
    torch.manual_seed(0)
    actions = [{"instruction": name} for name in "abc"]
    layer = DecisionLayer(Controls(actions=actions, gate=True, gate_multiplier=2, **training.SMALL_LAYER), 1, False)
    layer.alpha.fill_(0.5)
    torch.nn.init.normal_(layer.local_heads, std=0.3)
    situations = [Situation(0, "a", (0, 2))]
    offer, [q] = layer.appraise(situations)
    [policy], intents = layer.chances(situations, q[None]), torch.tensor([c.action for c in offer.controls[0]])
    local = [(q[intents == i] / 0.5).softmax(0) for i in (0, 2)]
    gate = torch.stack([own @ q[intents == i] / 1.0 for own, i in zip(local, (0, 2), strict=True)]).softmax(0)
    torch.testing.assert_close([policy[intents == i] for i in (0, 2)], [gate[0] * local[0], gate[1] * local[1]])
    assert policy[intents == 1].sum() == 0 and (local[0] - local[1]).abs().max() > 0.05


def test_the_gate_learns_its_intent_and_each_intent_its_own_wording():
    class Scripted(DicePCTrainer):
        def collect_rollouts(self, plan):
            episodes, logged = super().collect_rollouts(plan)
            for episode in episodes:
                [turn] = episode.steps[0].turns
                turn.credit = [[1.0, 0.0], [0.0, 0.6]][turn.pick.control.action][turn.pick.control.variant]
            return episodes, logged

    controls = {**GAME["controls"], **training.SMALL_LAYER, "prompt_variants": ["{prompt}", "g {prompt}"]}
    settings = {**training.SMALL, "num_agents": 1, "prompts_per_step": 1, "num_generations": 32, "max_steps": 7}
    settings["choices"] = list(games.CHOICES)
    args = DicePCConfig(**settings, controls={**controls, "gate": True}, alpha=0.2, policy_rate=1)
    made = Scripted(tiny.model(), training.letters, args, ["a"], processing_class=tiny.tokenizer())
    made.train()
    policy = chances(made, 0, "a")[0].view(2, 2)  # [variant, action]
    assert policy.argmax(0).tolist() == [0, 1]
    assert policy[:, 0].sum() == pytest.approx(1 / (1 + math.exp((0.6 * 0.953 - 0.993) / 0.2)), abs=0.05)


def test_mirror_diagnostics_find_the_true_gain_and_leave_training_alone():
    def says_left(completions):
        return [float(text == "left") for text in completions]

    settings = {"max_steps": 2, "alpha": 0.5, "critic_steps": 8, "num_generations": 64, "policy_rate": 1}
    plain, watched = played(says_left, **settings), played(says_left, mirror_steps=2, **settings)
    torch.testing.assert_close(watched.model.state_dict(), plain.model.state_dict(), atol=0, rtol=0)
    first, second = metrics()
    assert "mirror/cosine" not in second and first["mirror/cosine"] > 0.99 and first["mirror/ratio"] > 1
    assert (first["mirror/step_size"], first["mirror/kl_to_step"]) == pytest.approx((1, 0), abs=1e-3)
    moved = played(says_left, **{**settings, "max_steps": 1})
    policies = torch.stack([chances(moved, agent, "a")[0] for agent in (0, 1)])
    gain = policies[:, 0].mean() - 0.5 - 0.5 * (policies.xlogy(policies).sum() / 2 + math.log(2))
    assert first["mirror/improvement"] == pytest.approx(float(gain), rel=0.15)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"alpha_low": 0.1}, "both alpha_low and alpha_high"),
        ({"preset": "paper", "alpha": 0.1}, "either alpha"),
        ({"alpha_low": 0.2, "alpha_high": 0.1}, "above alpha_high"),
        ({"token_partition": "random"}, "two temperatures"),
        ({"controls": {"gate": True}}, "two or more actions"),
    ],
)
def test_settings_that_cannot_work_together(settings, cause):
    with pytest.raises(UserError, match=cause):
        DicePCConfig(**settings)


def test_a_server_has_no_entropy_to_give(stand_in):
    with pytest.raises(UserError, match="which a server does not give"):
        DicePCTrainer(Server(stand_in.url, "m"), training.letters, DicePCConfig(preset="paper"), training.ROWS)
