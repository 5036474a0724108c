import random
from pathlib import Path

import pytest
import torch

from dice import Server, Team, UserError
from dice.control.candidates import ControlSpace, Situation
from dice.control.settings import Controls
from dice.trainers import DicePCConfig, DicePCTrainer
from tests import tiny, training
from tests.environments import Patience
from tests.team.test_turns import add, calculates, scripted
from tests.training import metrics

pytestmark = pytest.mark.layers(1)

TWO_WAYS = [{"instruction": "c", "moves": "left"}, {"instruction": "d", "moves": "right"}]
NO_DECODING = {"temperature": (0, 0), "top_p": (1, 1), "repetition_penalty": (1, 1)}


def trainer(*args, **settings):
    return training.trainer(*args, kind=DicePCTrainer, **{"replay_batch_size": 64, "target_gap": None, **settings})


def chances(made, agent, text):
    layer = made.team.decision_layer
    situations = [Situation(agent, text, (0, 1))]
    _, q = layer.appraise(situations)
    return layer.chances(situations, q)[0], q[0]


def test_it_finds_which_wording_suits_which_prompt_with_only_a_servers_text(stand_in):
    """The stand-in repeats a prompt's first line. Animals must be asked loudly, and plants softly."""
    chance = random.Random(0)
    rows = [
        {"prompt": f"{kind} {chance.random()}", "wanted": w}
        for kind, w in [("cat", "LOUD."), ("oak", "SOFT.")] * 60
    ]
    args = DicePCConfig(
        **{**training.SMALL, "num_agents": 1, "num_generations": 1, "prompts_per_step": 8, "max_steps": 12},
        controls={"prompt_variants": ["loud\n{prompt}", "soft\n{prompt}"], **training.SMALL_LAYER},
        policy_rate=0.5,
    )

    def suits(completions, wanted):
        return [float(text == want) for text, want in zip(completions, wanted, strict=True)]

    result = DicePCTrainer(Server(stand_in.url, "m"), suits, args, rows[20:], rows[:20]).train().metrics
    assert (result["before"]["accuracy"], result["after"]["accuracy"]) == (0.5, 1)
    assert not any("repetition_penalty" in request for request in stand_in.requests)
    replies = Team.from_pretrained("out", trust_servers=True).generate(["oak 0.5", "cat 0.25"])
    assert [reply.answer for reply in replies] == ["SOFT.", "LOUD."]


def test_it_settles_at_the_equilibrium_of_the_two_by_two_game_and_stops():
    from tests.games import CHOICES, fixed_point, payoff

    made = trainer(
        payoff,
        [{"prompt": "a"}],
        **{
            "choices": list(CHOICES),
            "controls": {"actions": TWO_WAYS, **NO_DECODING},
            "alpha": 0.5,
            "mixer": False,
        },
        **{"prompts_per_step": 1, "num_generations": 256, "replay_size": 2048, "replay_batch_size": 512},
        **{"critic_steps": 2, "max_steps": 60, "target_gap": 0.001, "stability_steps": None, "policy_rate": 0.5},
    )
    result = made.train().metrics
    assert 20 <= result["steps"] < 60 and "critic is fitted" in result["stopped_early"]
    for agent in (0, 1):
        assert chances(made, agent, "a")[0][0] == pytest.approx(fixed_point(0.5, 0.5), abs=0.05)
    assert metrics()[-1]["abr"] > 0.05  # the paper's gap does not vanish at a logit equilibrium


def test_an_untrained_critic_does_not_stop_the_run():
    small = {"critic_steps": 1, "prompts_per_step": 1, "max_completion_length": 2, "stability_steps": None}
    assert trainer(learning_rate=0, max_steps=22, target_gap=0.1, **small).train().global_step == 22
    assert metrics()[-1]["regularised_gap"] < 1e-6 and not metrics()[-1]["critic/fitted"]


@pytest.mark.parametrize("target", ["return", "td"])
def test_values_over_several_steps_are_the_discounted_ones(target):
    controls = {"actions": TWO_WAYS, **NO_DECODING}
    settings = {"num_agents": 1, "discount": 0.8, "max_steps": 14, "alpha": 0.5, "policy_rate": 0.7}
    made = trainer(environment=Patience, controls=controls, target=target, **settings)
    made.train()
    assert chances(made, 0, "a")[1].tolist() == pytest.approx([0.5, 0.8], abs=0.05)


def test_the_controller_moves_toward_the_temperature_that_pays():
    def is_greedy(completions, prompts):
        return [float(text == greedy[prompt]) for text, prompt in zip(completions, prompts, strict=True)]

    plain = Team(tiny.model(), processing_class=tiny.tokenizer(), coordinator=False, max_completion_length=4)
    greedy = {row["prompt"]: plain.generate([row])[0].answer for row in training.ROWS}
    made = trainer(is_greedy, max_steps=15, policy_rate=0.5, stability_steps=None)
    made.train()
    layer = made.team.decision_layer
    assert layer.centres(layer.encoder(["a d"]), torch.tensor([0]))[0, 0] < 0.25
    assert metrics()[-1]["controls/temperature"] < metrics()[0]["controls/temperature"] / 3


@pytest.mark.parametrize("helps", [True, False])
def test_the_tool_flag_follows_the_reward(helps):
    def reward(completions):
        return [float((text == "5") == helps) for text in completions]

    made = trainer(reward, tools=[add], controls=NO_DECODING, max_steps=6, policy_rate=1, num_agents=1)
    scripted(made.team, calculates)
    made.train()
    assert metrics()[-1]["controls/tools"] == helps


@pytest.mark.parametrize("by_folder", [True, False])
def test_it_lies_over_a_fine_tuned_team_and_leaves_its_adapters(by_folder, tiny_folder):
    tuned = training.trainer(model=tiny_folder, output_dir="tuned", prompt_template="{answer} p", kl_budget=None)
    tuned.train()
    args = DicePCConfig(max_steps=1, controls=training.SMALL_LAYER, clusters=2, aggregation="critic", use_cpu=True)
    made = DicePCTrainer("tuned" if by_folder else tuned.team, training.letters, args, training.ROWS)
    made.train()
    team = Team.from_pretrained("out", precision="fp32")
    assert team.settings.prompt_template == "{answer} p" and team.decision_layer and team.generate(["a"])
    adapter = "agents/agent_1/adapter_model.safetensors"
    assert Path("out", adapter).read_bytes() == Path("tuned", adapter).read_bytes()


def test_a_resumed_run_equals_a_whole_one():
    settings = {"environment": Patience, "target": "td", "controls": {"actions": TWO_WAYS}, "critic_steps": 2}
    trainer(output_dir="whole", max_steps=4, **settings).train()
    trainer(max_steps=2, **settings).train()
    trainer(max_steps=4, **settings).train(resume_from_checkpoint=True)
    assert metrics() == metrics("whole")
    assert Path("out/controls.safetensors").read_bytes() == Path("whole/controls.safetensors").read_bytes()
    with pytest.raises(UserError, match="method=dice-pc"):
        training.trainer(environment=Patience).train(resume_from_checkpoint=True)


def test_candidates_are_distinct_within_their_ranges_and_hold_the_anchors():
    space = ControlSpace(Controls(repetition_penalty=(1, 1.4), prompt_variants=["{prompt}", "a {prompt}"]), True)
    for centre in [(0, 0, 0), (2, 2, 2), (4, 4, 4), (1, 0, 3)]:
        controls = space.candidates(centre, (0,))
        settings = [(*space.decoding(control).values(), *control[3:]) for control in controls]
        assert len(set(settings)) == len(settings) and settings[0] == (0, 1, 1, 1, 0, 0)
        assert (1, 1, 1, 0, 1, 0) in settings
        assert all(0 <= t <= 1 and 0.6 <= p <= 1 and 1 <= r <= 1.4 and (t or p == 1) for t, p, r, *_ in settings)
