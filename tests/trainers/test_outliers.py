"""A wild reward, and gradients that are not finite."""

import math

import pytest
import torch

from dice import UserError
from dice.team.episode import Call, Episode, Step, Turn
from dice.trainers import DiceFTTrainer, DicePCTrainer, PPOTrainer
from dice.trainers.components.outliers import OutlierLimit
from dice.trainers.runtime.distributed import Distributed
from tests.training import metrics, trainer

pytestmark = pytest.mark.layers(1)

USUAL = [0, 1, 0, 1, 0, 1, 0]


def trained_on(*batches):
    """What each batch of rewards becomes, in one run."""
    limit, distributed, found = OutlierLimit(), Distributed(use_cpu=True), []
    for rewards in batches:
        steps = [Step("", [Turn([Call("a", None, None)], "")], reward=r, agent_rewards={"a": r}) for r in rewards]
        episodes = [Episode({}, 0, [step]) for step in steps]
        for episode in episodes:
            episode.assign_credit(1.0)
        limit.apply(episodes, distributed)
        found.append([step.turns[0].credit for step in steps])
    return found


@pytest.mark.parametrize("wild", [1e3, 1e20, 1e39, 1e300, math.inf])
def test_an_outlier_stays_the_best_or_the_worst_by_the_width_of_the_rest(wild):
    assert trained_on([*USUAL, wild], [*USUAL, -wild]) == [[*USUAL, 2], [*USUAL, -1]]


def test_an_absurd_reward_is_limited_however_often_it_comes():
    assert trained_on([1e39] * 4, USUAL, *[[1e9] * 4] * 5) == [[1] * 4, USUAL, *[[2] * 4] * 5]


def test_a_rare_jackpot_counts_in_full_once_it_keeps_coming(caplog):
    assert [batch[-1] for batch in trained_on(*[[*USUAL, 5000]] * 5)] == [2, 2, 2, 5000, 5000]
    assert caplog.text.count("count in full") == 1


@pytest.mark.parametrize(
    "rewards",
    [[0] * 7 + [1000], [-1e-4, -2e-4] * 4 + [1], [0, 1e9, 3e9, 0], [1e12, 2e12], [0.1, 0.2, 500, 700], [5000]],
    ids=["sparse", "small-penalty", "large-unit", "no-zero", "common", "alone"],
)
def test_ordinary_rewards_are_left_alone(rewards):
    assert trained_on(rewards, rewards) == [rewards, rewards]


@pytest.mark.parametrize(
    ("kind", "wild", "tame"), [(DiceFTTrainer, 1e39, 2), (PPOTrainer, -1e30, -1), (DicePCTrainer, 1e20, 2)]
)
def test_a_run_with_one_wild_reward_ends_as_one_with_a_tame_one(kind, wild, tame, caplog):
    def weights(first, folder):
        def reward(completions, trainer_state):
            rewards = [float(place % 3 == 0) for place in range(len(completions))]
            return rewards if trainer_state.global_step else [first, *rewards[1:]]

        made = trainer(reward, kind=kind, num_agents=1, output_dir=folder)
        made.train()
        return torch.cat([weight.detach().flatten() for weight in made.optimizer.param_groups[0]["params"]])

    assert torch.equal(weights(wild, "wild"), weights(tame, "tame"))
    assert [row.get("outliers") for row in metrics("wild")] == [1, None] and f"{wild:.3g}" in caplog.text


def test_a_run_whose_updates_are_skipped_says_so_and_then_stops():
    class Broken(DiceFTTrainer):
        def compute_loss(self, decisions):
            return decisions.logprobs * math.nan

    settings = {"kind": Broken, "num_minibatches": 1, "num_iterations": 15, "prompts_per_step": 1}
    assert "skipped 30 of 30 updates" in trainer(**settings).train().metrics["no_signal"]
    with pytest.raises(UserError, match="The last 40 gradients were not finite"):
        trainer(max_steps=9, **settings).train(resume_from_checkpoint=True)
