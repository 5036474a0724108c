"""Recombined credit for programs, against what the rewards give in closed form."""

import asyncio
import itertools
import math
from pathlib import Path
from statistics import fmean

import openai
import pytest
import torch
from transformers import TrainerCallback

from dice.engine.scheduler import Caller
from dice.team.tasks.program_replay import recombinable_share
from dice.trainers import DicePCTrainer
from tests import programs, training
from tests.programs import say, user

pytestmark = pytest.mark.layers(1)

WORKERS = ["one", "two", "three"]


def worth(text):
    return sum(map(ord, text)) % 5


async def drafts(row, client):
    return await asyncio.gather(*(say(client, name, row["prompt"]) for name in WORKERS))


async def product(row, client):
    first, second, third = map(worth, await drafts(row, client))
    return first * second + third


async def as_text(row, client):
    return str(await product(row, client))


def through_a_socket(row, client):
    own = openai.OpenAI(base_url=client.base_url, api_key=client.api_key)
    streams = [own.chat.completions.create(model=n, messages=[user(row["prompt"])], stream=True) for n in WORKERS]
    first, second, third = (worth("".join(c.choices[0].delta.content or "" for c in each)) for each in streams)
    return first * second + third


async def merged(row, client):
    said = await drafts(row, client)
    await say(client, "merger", " ".join(said))
    return sum(map(worth, said))


async def chain(row, client):
    return worth(await say(client, "two", "a " + await say(client, "one", row["prompt"])))


def trainer(program, reward=None, **settings):
    agents = [{"name": name} for name in [*WORKERS, "merger"]]
    settings = {"agents": agents, "num_agents": None, "recombined_credit": True, "prompts_per_step": 1, **settings}
    return programs.trainer(program, reward, **settings)


def rollouts(made):
    return made.collect_rollouts(made.plan_rollouts())


def by_agent(episodes, agent):
    return [call for episode in episodes for call in episode.calls if call.agent == agent]


def count_calls(monkeypatch):
    """The replies that the engine is asked for."""
    asked, submit = [], Caller.submit
    monkeypatch.setattr(Caller, "submit", lambda self, *given: asked.append(1) or submit(self, *given))
    return asked


@pytest.mark.parametrize(
    "task", [(product,), (as_text, lambda completions: list(map(float, completions))), (through_a_socket,)]
)
def test_a_reply_gets_its_mean_reward_beside_the_same_teammates_and_no_model_is_called(task, monkeypatch):
    made = trainer(*task)
    asked = count_calls(monkeypatch)
    episodes, metrics = rollouts(made)
    first, second, third = ([worth(call.completion.text) for call in by_agent(episodes, name)] for name in WORKERS)
    assert len(asked) == 4 * 3 and metrics["replay/unrepeatable"] == 0 and len(set(first)) > 1
    credits = {name: [call.credit for call in by_agent(episodes, name)] for name in WORKERS}
    assert credits["one"] == pytest.approx([own * fmean(second) + fmean(third) for own in first])
    assert credits["three"] == pytest.approx([own + fmean(map(int.__mul__, first, second)) for own in third])
    assert [episode.reward for episode in episodes] == [
        a * b + c for a, b, c in zip(first, second, third, strict=True)
    ]


def test_a_chain_follows_the_swapped_reply_to_its_own_sequel():
    episodes, metrics = rollouts(trainer(chain))
    assert len({call.completion.text for call in by_agent(episodes, "one")}) == 4
    assert all(call.credit == episode.reward for episode in episodes for call in episode.calls)
    assert metrics["replay/missed"] == 0 < metrics["replay/swaps"]


def test_a_merger_is_bought_with_the_calls_of_half_the_rollouts(monkeypatch):
    made = trainer(merged, num_generations=8)
    asked = count_calls(monkeypatch)
    episodes, _ = rollouts(made)  # until it is known that calls are missing, none can be paid for
    assert len(asked) == 8 * 4 and all(call.credit == e.reward for e in episodes for call in e.calls)

    asked.clear()
    episodes, metrics = rollouts(made)
    assert len(episodes) == 4 and 4 * 4 + metrics["replay/bought"] == len(asked) <= 8 * 4
    for name in WORKERS:
        assert len({round(call.credit - worth(call.completion.text), 6) for call in by_agent(episodes, name)}) == 1
    assert len(by_agent(episodes, "merger")) == 4 + metrics["replay/bought"] > 12


def test_no_rollouts_are_given_up_where_a_long_chain_follows_the_merge():
    async def program(row, client):
        said = " ".join(await drafts(row, client))
        for turn in range(8):
            await say(client, "merger", said + " a" * turn, max_tokens=1)
        return worth(said)

    made = trainer(program, num_generations=8)
    metrics = rollouts(made)[1]
    assert metrics["replay/missed"] > metrics["replay/affordable"] == 0 and made.plan_rollouts() == [(0, 8)]


def test_a_call_that_no_reward_judges_gets_no_credit():
    async def program(row, client):
        await say(client, "one", row["prompt"])
        reply = await client.chat.completions.create(model="one", messages=[user("b")])
        return {"calls": {reply.id: len(reply.choices[0].message.content)}}

    assert all(math.isnan(episode.calls[0].credit) for episode in rollouts(trainer(program))[0])


@pytest.mark.parametrize("where", ["prompt", "reward"])
def test_a_program_that_does_not_repeat_itself_is_noticed_and_gets_plain_credit(where, caplog):
    clock = itertools.count()

    async def program(row, client):
        row["prompt"] += " a" * (next(clock) % 7) * (where == "prompt")
        return await product(row, client) + next(clock) * (where == "reward")

    episodes, metrics = rollouts(trainer(program))
    assert metrics["replay/unrepeatable"] == 1 and caplog.text.count("does not repeat itself") == 1
    assert all(call.credit == episode.reward for episode in episodes for call in episode.calls)


def test_a_combination_that_fails_is_dropped_for_all_siblings():
    seen = set()

    async def program(row, client):
        said = tuple(await drafts(row, client))
        seen.update([said] * (len(seen) < 4))
        assert said in seen or worth(said[0]) % 2
        return sum(map(worth, said))

    episodes, _ = rollouts(trainer(program))
    for name in WORKERS[1:]:
        assert len({round(call.credit - worth(call.completion.text), 6) for call in by_agent(episodes, name)}) == 1


def test_the_replays_of_a_prompt_are_limited_and_a_calls_own_reward_stays():
    async def program(row, client):
        reply = await client.chat.completions.create(model="merger", messages=[user("b")])
        return {"reward": await product(row, client), "calls": {reply.id: len(reply.choices[0].message.content)}}

    episodes, metrics = rollouts(trainer(program, max_game_outcomes=10))
    assert 4 < metrics["replay/replays"] <= 4 + 10
    assert all(call.credit == len(call.completion.text) for call in by_agent(episodes, "merger"))


def test_a_run_that_buys_calls_resumes_exactly():
    class Stop(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == 1

    whole, resumed = trainer(merged, output_dir="whole"), trainer(merged)
    whole.train()
    trainer(merged, callbacks=[Stop()]).train()
    resumed.train(resume_from_checkpoint=True)
    assert training.metrics()[-1]["replay/bought"] and training.metrics() == training.metrics("whole")
    assert torch.equal(training.adapter_weights(resumed), training.adapter_weights(whole))


def test_dice_pc_takes_it_too():
    trainer(product, kind=DicePCTrainer).train()
    assert training.metrics()[-1]["replay/swaps"] and Path("out/result.json").exists()


def test_it_is_said_to_help_where_one_reward_judges_several_calls_with_siblings():
    async def separate(row, client):
        return dict(zip(WORKERS, map(len, await drafts(row, client)), strict=True))

    made = (trainer(program, recombined_credit=False) for program in (product, merged, separate, chain))
    assert [recombinable_share(rollouts(each)[0], WORKERS) for each in made] == [1, 1, 0, 0]
