"""DICE-FT's defaults where agents affect each other. scripts/benchmarks/games.py measures them over many seeds."""

import logging
import random
import re
import shutil
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from peft import PeftModel
from transformers import TrainerCallback, get_scheduler

from dice import Observation, Transition, UserError
from dice.engine.records import Request
from dice.trainers import DiceFTConfig, DiceFTTrainer, GRPOTrainer
from dice.trainers.components.cycle_detection import describe_path
from dice.trainers.components.reward_stats import RewardStats
from dice.trainers.dice_ft_config import FIXED
from tests import games, programs, tiny
from tests.environments import Pennies, Signal
from tests.programs import say, score
from tests.runs.test_formats import FORMAT_1, RUNS
from tests.training import adapter_weights, letters, metrics, trainer

GAME = {"learning_rate": 3e-3, "prompts_per_step": 2, "num_generations": 16}


class Lopsided(Pennies):
    """Two lefts are worth three times the rest, so both should go left a third of the time."""

    def step(self, moves):
        self.unit *= 3 if set(moves.values()) == {"left"} else 1
        return super().step(moves)


def saved_chance_of_left(agent):
    model = PeftModel.from_pretrained(tiny.model(), f"out/agents/{agent}")
    return model(torch.tensor([[tiny.WORDS.index("a")]])).logits[0, -1, 3:5].softmax(0)[0].item()


def test_a_zero_sum_game_ends_near_its_equilibrium_where_grpo_circles(caplog):
    caplog.set_level(logging.INFO, "dice")
    settings = {"environment": Lopsided, "max_steps": 50, "stability_steps": 5, "overwrite": True, **GAME}
    result = trainer(**settings).train().metrics
    assert [saved_chance_of_left(f"agent_{i}") for i in range(2)] == pytest.approx([1 / 3, 1 / 3], abs=0.1)
    assert result["steps"] == 50 and "no_signal" not in result and result["defaults"]["kind"] == "competitive"
    assert "The task is competitive" in caplog.text and "adam_beta1=0," in Path("out/report.html").read_text()
    assert trainer(kind=GRPOTrainer, **settings).train().metrics["motion"]["verdict"] == "circling"


def test_the_rewards_unit_changes_nothing():
    def trained(unit):
        made = trainer(environment=partial(Lopsided, unit), max_steps=4, overwrite=True, **GAME)
        made.train()
        return adapter_weights(made)

    plain = trained(1)
    assert torch.equal(trained(128), plain) and torch.equal(trained(1 / 128), plain)  # powers of 2 round alike


def secret_rivalry(**kwargs):
    rows = zip(kwargs["agent"], kwargs["team_completions"], strict=True)
    return [float((pair[0] == pair[1]) == (agent == "agent_0")) for agent, pair in rows]


@pytest.mark.parametrize(
    ("task", "kind"),
    [
        ({}, "independent"),
        ({"paid_by": "team_answer"}, "cooperative"),
        ({"environment": Signal}, "cooperative"),
        ({"reward": secret_rivalry, "choices": ["left", "right"]}, "competitive"),
    ],
)
def test_the_kind_of_task_is_read_from_the_rewards(task, kind):
    made = trainer(num_generations=8, **task)
    assert made.train().metrics["defaults"]["kind"] == kind
    assert made.team.critic is None and len(made.optimizer.param_groups) == 1


async def sometimes(row, client):
    draft = await say(client, "solver", row["prompt"])
    return score(await say(client, "checker", f"a {draft}") if len(draft) % 3 == 0 else draft)


async def both(row, client):
    return {agent: score(await say(client, agent, row["prompt"])) for agent in ("solver", "checker")}


async def together(row, client):
    return sum((await both(row, client)).values())


async def rivals(row, client):
    lead = float.__sub__(*(await both(row, client)).values())
    return {"solver": lead, "checker": -lead}


@pytest.mark.parametrize(
    ("program", "recombined", "alignment"),
    [(sometimes, False, 1), (together, True, 1), (both, False, 0), (rivals, False, -1)],
)
def test_a_programs_alignment_is_that_of_its_rewards(program, recombined, alignment):
    made = programs.trainer(program, recombined_credit=recombined, max_steps=3)
    assert made.train().metrics["defaults"]["alignment"] == alignment


@pytest.mark.parametrize(("correlation", "alignment"), [(0.6, 0.6), (0, 0), (-0.25, -0.5), (-0.7, -1)])
def test_alignment_comes_by_degree(correlation, alignment):
    assert RewardStats(moments=[[correlation, 1, 1, 1e6]] * 2).alignment == pytest.approx(alignment, abs=0.01)
    assert RewardStats(moments=[[correlation, 1, 1, 10]] * 2).alignment == 0  # too few rollouts to tell


@pytest.mark.parametrize("place", [0, 5])
def test_one_wild_batch_hardly_moves_the_spread(place):
    recent = [[0.25]] * 40
    recent.insert(place, [1e4])
    assert RewardStats(recent).spread(0) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"entropy_threshold": 1.6}, "With entropy_threshold set, .* reference_rate=0"),
        ({"critic_steps": 5}, "With critic_steps set, the critic is trained"),
        ({"max_rollbacks": 9}, "With max_rollbacks set, .* kl_budget=0.3"),
        ({"critic_steps": 5, "group_weight": 1}, None),
        ({"preset": "paper"}, None),
        ({}, None),
    ],
)
def test_a_setting_that_changes_more_than_it_names_says_so(settings, said, caplog):
    trainer(**settings)
    assert re.search(said, caplog.text) if said else "With " not in caplog.text


@pytest.mark.parametrize(
    ("task", "multiple"),
    [({}, 0.1), ({"choices": ["a", "p"]}, 1.25), ({"alpha_low": 0.2, "alpha_high": 0.2}, None)],
)
def test_partners_free_text_gets_less_alpha_than_their_picks_unless_it_is_given(task, multiple):
    seen = []

    class Watched(DiceFTTrainer):
        def compute_temperatures(self, batch):
            seen.append((super().compute_temperatures(batch), batch.returns[batch.agents == 0].view(4, 8)))
            return seen[-1][0]

    trainer(kind=Watched, paid_by="team_answer", num_generations=8, max_steps=1, **task).train()
    alpha, returns = seen[0]
    spread = (returns - returns.mean(1, keepdim=True)).square().mean().sqrt().item() * 8 / 7
    assert alpha.unique().tolist() == pytest.approx([multiple * spread / 2 if multiple else 0.2])  # of two moves


def test_the_kl_is_to_a_moving_average_and_the_saved_team_is_the_tails_mean():
    history = []

    class Record(TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            history.append(adapter_weights(made, "agent_0"))

    made = trainer(environment=Lopsided, max_steps=8, callbacks=[Record()], **GAME)
    reference = adapter_weights(made, "agent_0")
    made.train()
    torch.testing.assert_close(adapter_weights(made, "agent_0"), torch.stack(history[4:]).mean(0))
    assert games.chance_of_left(made.team.engine, "agent_0", "a") == pytest.approx(saved_chance_of_left("agent_0"))

    for weights in history:
        reference = reference.lerp(weights, 0.1)
    engine = made.team.engine
    [picks] = engine.generate([Request("a", "agent_0", choices=games.CHOICES)])
    scored = engine.score(picks).reference_logprobs.exp().item()
    torch.nn.utils.vector_to_parameters(reference, engine.network.adapters.parameters["agent_0"].values())
    left = games.chance_of_left(engine, "agent_0", "a")
    assert scored == pytest.approx(left if picks[0].text == "left" else 1 - left, abs=1e-5)


def test_a_game_resumes_exactly():
    class Stop(TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            control.should_training_stop = state.global_step == 7

    settings = {"environment": Lopsided, "max_steps": 9, "stability_steps": 1, **GAME}
    whole, first = trainer(output_dir="whole", **settings), trainer(callbacks=[Stop()], **settings)
    for made in (whole, first):
        made.train()
    assert Path("out/checkpoints/step-000007/reference.safetensors").stat().st_size > 1000
    resumed = trainer(**settings)
    resumed.train(resume_from_checkpoint=True)
    assert torch.equal(adapter_weights(resumed), adapter_weights(whole)) and metrics() == metrics("whole")


def test_given_values_keep_their_meaning():
    config = DiceFTConfig(alpha_high=0.5)
    assert (config.alpha_low, config.kl_coef, config.reference_rate, config.choice_entropy) == (0.01, 0.01, 0, 0)
    assert DiceFTConfig(max_kl_budget=0).kl_budget == 0.3 and DiceFTConfig(mixer=False).blend == "auto"
    assert FIXED.items() <= asdict(DiceFTConfig(preset="paper")).items()
    assert DiceFTConfig(**asdict(DiceFTConfig())).alpha_low == "auto"  # as when a run's config.yaml is the recipe


def test_a_run_of_format_1_keeps_its_settings_however_often_it_is_resumed():
    shutil.copytree(FORMAT_1 / "dice_ft", "out")
    for steps in (2, 3):
        made = trainer(
            lambda completions: [100 * r for r in letters(completions)], max_steps=steps, **RUNS["dice_ft"]
        )
        assert not made.train(resume_from_checkpoint=True).metrics["defaults"]["chosen"]
        assert 0.01 <= metrics()[-1]["agents/solver/effective_alpha"] <= 0.1001


@pytest.mark.parametrize(("name", "options"), [("cosine", {}), ("cosine_with_min_lr", {"min_lr": 0.004})])
def test_schedules_and_betas_are_transformers(name, options):
    settings = {"lr_scheduler_kwargs": options, "warmup_steps": 0.3, "adam_beta1": 0.4, "adam_beta2": 0.8}
    made = trainer(max_steps=5, lr_scheduler_type=name, kl_budget=None, **settings)
    made.train()
    optimizer, rates = torch.optim.SGD([torch.zeros(1)], 1e-2), []
    scheduler = get_scheduler(name, optimizer, 2, 5, options)
    for _ in range(5):
        rates += scheduler.get_last_lr()
        optimizer.step()
        scheduler.step()
    assert [row["learning_rate"] for row in metrics()] == pytest.approx(rates)
    assert made.optimizer.param_groups[0]["betas"] == (0.4, 0.8)
    with pytest.raises(UserError, match="lr_scheduler_kwargs"):
        trainer(lr_scheduler_type="cosine_with_min_lr")


def test_a_critic_that_cannot_learn_gets_no_weight():
    trainer(max_steps=4, group_weight="auto", critic_learning_rate=0).train()
    assert metrics()[-1]["group_weight"] == 1


class Luck:
    """What the agent is shown pays 0 or 20, and its own pick 1."""

    def reset(self, row, agents, seed):
        self.is_lucky = random.random() < 0.5
        return {"agent_0": Observation("ab"[self.is_lucky], games.CHOICES)}

    def step(self, moves):
        return Transition(reward=20 * self.is_lucky + (moves["agent_0"] == "left"))


def test_the_critic_soon_takes_visible_luck_out_of_the_advantages():
    errors = []

    class Watched(DiceFTTrainer):
        def compute_advantages(self, batch, values):
            own = batch.returns.new_tensor([turn.completion.text == "left" for turn in batch.turns])
            found = super().compute_advantages(batch, values)
            errors.append((found - batch.relative(own)).square().mean().sqrt().item())
            return found

    settings = {"num_agents": 1, "max_steps": 10, "num_generations": 8, "learning_rate": 0}
    trainer(kind=Watched, environment=Luck, group_weight="auto", **settings).train()
    assert errors[0] > 8 and errors[-1] < 0.7 and metrics()[-1]["group_weight"] < 0.9


def test_a_hook_that_reads_the_critic_gets_one():
    class Own(DiceFTTrainer):
        def compute_advantages(self, batch, values):
            assert (values.q != values.v).any()
            return values.q - values.v

    trainer(kind=Own, max_steps=1).train()


def test_cycle_detection_tells_a_circle_from_a_line_and_from_rest():
    time = np.arange(5)[:, None]
    paths = {"circling": 0.5 + 0.3 * np.sin(1.3 * time + [0, 1.57]), "moving": 0.2 * time, "settled": 0.01 * time}
    assert [describe_path(path)["verdict"] for path in paths.values()] == list(paths)
