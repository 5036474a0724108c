"""A program that returns a dict: its answer, its reward, the rewards of single calls, and its metrics."""

import math
from itertools import product
from pathlib import Path

import pytest
import torch

from dice.equilibrium.advantages import leave_one_out, leave_rollout_out
from dice.errors import UserError
from dice.team.tasks.program_result import read_result
from dice.trainers import DAPOTrainer, DiceFTTrainer, DicePCTrainer, GRPOTrainer, PPOTrainer
from tests import programs, training
from tests.programs import AGENTS, score, user
from tests.servers import make_team, serving

pytestmark = pytest.mark.layers(1)


async def ask(client, agent, text):
    reply = await client.chat.completions.create(model=agent, messages=[user(text)])
    return reply.id, reply.choices[0].message.content


def returning(*keys):
    async def program(row, client):
        first, draft = await ask(client, "solver", row["prompt"])
        _, verdict = await ask(client, "checker", f"left {draft}")
        _, answer = await ask(client, "solver", f"{row['prompt']} right {verdict}")
        whole = {"answer": answer, "reward": 7, "calls": {first: score(draft)}, "metrics": {"calls": len(draft)}}
        return {key: whole[key] for key in keys}

    return program


def rollouts(program, reward=None):
    made = programs.trainer(program, reward)
    return made.collect_rollouts(made.plan_rollouts())


def test_a_calls_reward_takes_the_place_of_its_agents():
    episodes, metrics = rollouts(returning("answer", "reward", "calls", "metrics"))
    for episode in episodes:
        first, _, last = episode.calls
        assert [call.credit for call in episode.calls] == [score(first.completion.text), 7, 7]
        assert (episode.reward, episode.answer) == (7, last.completion.text)
    assert metrics["metrics/calls"] == sum(len(e.calls[0].completion.text) for e in episodes) / 16
    assert metrics["agents/solver/call_reward"] == sum(e.calls[0].reward for e in episodes) / 16
    assert metrics["program/calls"] == 3


def test_without_a_reward_the_answer_is_scored_and_without_both_only_the_rewarded_calls_learn():
    for episode in rollouts(returning("answer", "calls"), training.letters)[0]:
        assert episode.reward == episode.calls[1].credit == score(episode.answer)
    for episode in rollouts(returning("calls"))[0]:
        first, *others = episode.calls
        assert episode.reward == first.credit and all(math.isnan(call.credit) for call in others)


@pytest.mark.parametrize(
    ("returned", "complaint"),
    [
        ({"answer": 3}, "must be text"),
        ({"answer": "a", "solver": 1}, "none of answer"),
        ({"reward": {"nobody": 1}}, "no agent 'nobody'"),
        ({"reward": 1, "calls": {"other": 1}}, "has the id 'other'"),
        ({"reward": 1, "calls": {"id": math.inf}}, "finite"),
        ({"reward": 1, "calls": [1]}, "must be a dict"),
        ({"reward": 1, "metrics": {"found": "yes"}}, "names to numbers"),
        ({"metrics": {"found": 1}}, "nothing to learn"),
    ],
)
def test_a_dict_that_cannot_be_meant_is_refused(returned, complaint):
    with pytest.raises(UserError, match=complaint):
        read_result(returned, ["solver"], {"id"})


def test_a_dict_of_agents_names_keeps_its_meaning():
    assert read_result({"answer": 1, "reward": 0}, ["answer", "reward"], ()).rewards == {"answer": 1, "reward": 0}
    assert read_result({"answer": "a"}, ["answer", "reward"], ()).answer == "a"


def test_the_function_that_trains_is_served_and_its_metrics_are_plotted():
    program = returning("answer", "reward", "calls", "metrics")
    team = make_team(num_agents=None, agents=AGENTS)
    with serving(team, program=program) as client:
        reply = client.chat.completions.create(model="team", messages=[user("a b")])
    assert reply.choices[0].message.content == team.run(program, ["a b"])[0].answer != ""
    programs.trainer(program, eval_dataset=training.ROWS[:2]).train()
    assert "Program: calls" in Path("out/report.html").read_text()


def test_the_gradient_is_unbiased_where_a_call_decides_how_many_follow():
    """Going on costs nothing, but brings three more calls that earn much. So its own gradient must be 0."""
    chance, expected, naive = 0.3, 0.0, 0.0
    for goes_on in product([False, True], repeat=3):
        calls = [(rollout, turn) for rollout, more in enumerate(goes_on) for turn in range(4 if more else 1)]
        rollout, turn = torch.tensor(calls).T
        returns, group = 5.0 * (turn > 0), torch.zeros_like(turn)
        scores = (torch.tensor(goes_on).float() - chance)[rollout] * (turn == 0)
        weight = math.prod(chance if more else 1 - chance for more in goes_on)
        distinct = torch.arange(len(calls))  # no two prompts are the same
        expected += weight * (scores * leave_rollout_out(returns, rollout, distinct, group)).sum()
        naive += weight * (scores * leave_one_out(returns, group)).sum()
    assert abs(expected) < 1e-6 and abs(naive) > 0.5


def test_a_call_is_compared_with_those_that_were_asked_the_same():
    returns, rollouts, places = torch.tensor([[1, 10, 3, 20, 7], [0, 0, 1, 1, 1], [0, 1, 0, 1, 2]])
    found = leave_rollout_out(returns.float(), rollouts, places, torch.zeros(5, dtype=torch.long))
    assert found.tolist() == [-2, -10, 2, 10, 7 - 5.5]


@pytest.mark.parametrize("kind", [DiceFTTrainer, GRPOTrainer])
def test_two_calls_of_one_agent_learn_opposite_things_under_a_reward_that_never_varies(kind):
    async def program(row, client):
        (first, early), (second, late) = [await ask(client, "solver", word) for word in ("left", "right")]
        calls = {first: score(early), second: -score(late)}
        return {"reward": 1, "calls": calls, "metrics": {"gap": score(early) - score(late)}}

    settings = {"max_steps": 12, "prompts_per_step": 1, "num_generations": 32, "max_completion_length": 1}
    result = programs.trainer(program, kind=kind, **settings).train().metrics
    gaps = [4 * row["metrics/gap"] for row in training.metrics()]
    assert sum(gaps[-3:]) / 3 > gaps[0] + 0.3 and "no_signal" not in result


@pytest.mark.parametrize(
    "settings",
    [{"kind": DAPOTrainer}, {"kind": PPOTrainer}, {"kind": DicePCTrainer}, {"group_weight": 0.5}],
    ids=str,
)
def test_the_other_methods_take_the_rewards_of_calls(settings):
    result = programs.trainer(returning("reward", "calls"), **settings).train().metrics
    assert "no_signal" not in result and training.metrics()[-1]["program/failed"] == 0
