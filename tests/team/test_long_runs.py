"""What a long run of a program meets: growing conversations, odd rows, and programs that do not give up."""

import asyncio
import math
import threading
from pathlib import Path

import openai
import pytest

from dice import Server, UserError
from dice.chat.loopback import loopback
from dice.errors import ServerError
from dice.trainers import DiceFTConfig, DiceFTTrainer, DicePCTrainer, GRPOTrainer, PPOTrainer
from tests import programs, scripted, tiny, training
from tests.engine.test_prefix_tree import distinct_tokens, passes_of
from tests.programs import AGENTS, say, score, user
from tests.serve_command import until
from tests.servers import make_team

pytestmark = pytest.mark.layers(1)


@pytest.mark.parametrize("turns", [6, 16, 40])
def test_a_step_reads_each_distinct_token_a_few_times_however_long_the_conversation(turns):
    async def converse(row, client):
        messages = [{"role": "system", "content": "a b c d " * 40}, user(row["prompt"])]
        for _ in range(turns):
            reply = (
                (await client.chat.completions.create(model="agent", messages=messages)).choices[0].message.content
            )
            # As a template may, it rewrites the end of the reply.
            messages += [{"role": "assistant", "content": reply[:-1] + "p"}, user("e f g h i j " * 5)]
        return score(reply)

    args = DiceFTConfig(agents=[{"name": "agent"}], prompts_per_step=2, num_generations=2, max_completion_length=4)
    made = DiceFTTrainer(
        tiny.model(max_position_embeddings=2048),
        args=args,
        program=converse,
        train_dataset=training.ROWS,
        processing_class=tiny.tokenizer(),
    )
    passes, played, collect = passes_of(made.team.engine), [], made.collect_rollouts
    made.collect_rollouts = lambda plan: played.append(collect(plan)) or played[0]
    assert made.training_step()["updates"] == 2
    calls = [call.completion for episode in played[0][0] for call in episode.calls]
    assert len(calls) == 4 * turns
    assert sum(tokens for tokens, _ in passes) <= 5.5 * distinct_tokens(calls)


def test_turns_and_steps_are_views_of_an_episodes_calls():
    ids = []

    async def program(row, client):
        for agent in ("solver", "checker", "solver"):
            ids.append((await client.chat.completions.create(model=agent, messages=[user("a")])).id)
        return 1.0

    for made in (programs.trainer(program), training.trainer(protocol="debate", debate_rounds=2)):
        [episode], _ = made.collect_rollouts([(0, 1)])
        in_turns = [call for step in episode.steps for turn in step.turns for call in turn.calls]
        assert sorted(map(id, episode.calls)) == sorted(map(id, in_turns))
        episode.steps[0].turns[0].credit = 7
        assert [call.credit for call in episode.calls].count(7) == 2
        assert {call.version for call in episode.calls} == {0}
        assert [call.id for call in episode.calls] == ids or not episode.is_program


class InOrder:
    def __init__(self, prompts):
        self.prompts = prompts

    def __iter__(self):
        return iter([{"prompt": prompt} for prompt in self.prompts])


@pytest.mark.parametrize("kind", [DiceFTTrainer, GRPOTrainer, PPOTrainer])
def test_a_step_with_nothing_to_train_on_is_skipped_and_counted(kind):
    async def program(row, client):
        agent = {"a": "checker", "b": "solver"}.get(row["prompt"][0])
        return score(await say(client, agent, row["prompt"])) if agent else 0.0

    agents, rows = [AGENTS[0], {"name": "checker", "train": False}], InOrder(["a", "b", "c", "b " * 600, "b", "a"])
    made = programs.trainer(
        program, kind=kind, agents=agents, rows=rows, prompts_per_step=1, num_generations=8, max_steps=6
    )
    assert made.train().metrics["skipped_steps"] == 4
    logged = training.metrics()
    assert [row["skipped"] for row in logged] == [1, 0, 1, 1, 0, 1]
    assert [row["overflowed"] for row in logged] == [0, 0, 0, 1, 0, 0]
    assert [bool(row.get("updates")) for row in logged] == [not row["skipped"] for row in logged]
    assert Path("out/report.html").exists()


def test_a_decision_layer_goes_on_through_steps_with_no_calls():
    async def program(row, client):
        return score(await say(client, "solver", "a")) if row["prompt"] == "a" else 0.0

    programs.trainer(program, kind=DicePCTrainer, rows=InOrder("bab"), prompts_per_step=1, max_steps=3).train()
    assert [row["program/calls"] for row in training.metrics()] == [0, 1, 0]


def test_a_run_that_trains_nothing_says_so_and_one_that_only_overflows_stops(caplog):
    async def program(row, client):
        return score(await say(client, "checker", row["prompt"]))

    programs.trainer(program, agents=[AGENTS[0], {"name": "checker", "train": False}]).train()
    assert "Nothing was trained" in caplog.text
    with pytest.raises(UserError, match=r"rollouts failed(?s:.*)at most 512"):
        programs.trainer(program, rows=[{"prompt": "a " * 600}], max_steps=9, overwrite=True).train()


@pytest.mark.parametrize("settings", [{}, {"recombined_credit": True}, {"kind": DicePCTrainer}], ids=str)
def test_a_tool_output_past_the_context_costs_its_rollout(settings):
    call, outputs = '<tool_call>{"name": "read", "arguments": {}}</tool_call>', iter(["x" * 9000])

    def read() -> str:
        """Read the page."""
        return next(outputs, "x")

    text = scripted.tokenizer(pieces=[call, "done"])
    model = scripted.model(text, ["<|assistant|>", call], ["<|again|>", "done"])
    model.config.max_position_embeddings = 2048
    kind = settings.get("kind", DiceFTTrainer)
    args = kind.config_class(**training.SMALL | {k: v for k, v in settings.items() if k != "kind"} | {"chat": True})
    made = kind(model, training.letters, args, training.ROWS, processing_class=text, tools=[read])
    episodes, metrics = made.collect_rollouts([(0, 4), (1, 4)])
    assert metrics["overflowed"] == 1 / 8 and "at most 2048" in episodes[0].overflow
    assert [math.isnan(episode.calls[0].credit) for episode in episodes] == [True] + [False] * 7
    outputs = iter(["x" * 9000])
    made.train()
    assert [row["overflowed"] for row in training.metrics()] == [1 / 16, 0]


def test_outside_training_a_prompt_past_the_context_is_still_refused():
    made = training.trainer(max_steps=1)
    made.train()
    with pytest.raises(UserError, match="at most 512"):
        made.team.generate(["a " * 600])


def test_only_so_many_rollouts_run_at_once_and_that_changes_no_answer():
    running, most = set(), []

    async def program(row, client):
        running.add(client.api_key)
        most.append(len(running))
        answer = await programs.answer(row, client)
        running.remove(client.api_key)
        return answer

    def answers(**settings):
        most.clear()
        team = make_team(num_agents=None, agents=AGENTS, **settings)
        return [episode.answer for episode in team.run(program, ["a b"] * 9, temperature=1)]

    expected = answers()
    assert max(most) == 9 and answers(max_concurrent_rollouts=2) == expected and max(most) == 2


def test_the_default_follows_the_limit_of_open_files(monkeypatch):
    resource, running = pytest.importorskip("resource"), []

    async def program(row, client):
        running.append(len(loopback()._backends))
        return await say(client, "solver", "a")

    loopback()
    monkeypatch.setattr(resource, "getrlimit", lambda _: (32, 32))
    make_team(num_agents=None, agents=AGENTS).run(program, ["a"] * 9)
    assert max(running) == 4


@pytest.mark.parametrize("is_async", [True, False])
def test_a_calls_timeout_holds_and_frees_its_place(is_async, monkeypatch):
    team, has_timed_out, steps = make_team(num_agents=None, agents=AGENTS), threading.Event(), []
    has_stopped = team.engine.codec.has_stopped
    monkeypatch.setattr(
        team.engine.codec, "has_stopped", lambda *given: steps.append(has_timed_out.wait(60)) or has_stopped(*given)
    )
    long = {"model": "solver", "messages": [user("a")], "max_tokens": 400, "extra_body": {"min_tokens": 400}}

    async def awaiting(row, client):
        with pytest.raises(openai.APITimeoutError):
            await client.chat.completions.create(**long, timeout=0.05)
        await asyncio.sleep(0.05)
        has_timed_out.set()
        return await say(client, "solver", "b")

    def blocking(row, client):
        with pytest.raises(openai.APITimeoutError):
            client.with_options(timeout=0.05).chat.completions.create(**long)
        has_timed_out.set()
        return client.chat.completions.create(model="solver", messages=[user("b")]).choices[0].message.content

    [episode] = team.run(awaiting if is_async else blocking, ["a"])
    assert len(episode.calls) == 1 and not episode.failure and len(steps) < 400


@pytest.mark.parametrize("form", ["async", "plain", "own client"])
def test_a_loop_that_catches_every_error_falls_silent_after_its_rollout(form):
    tries = []

    async def retrying(row, client):
        if form == "own client":
            client = openai.AsyncOpenAI(base_url=client.base_url, api_key=client.api_key, max_retries=0)
        while True:
            try:
                return await say(client, "solver", row["prompt"])
            except BaseException:
                tries.append(1)

    def blocking(row, client):
        while True:
            try:
                reply = client.chat.completions.create(model="solver", messages=[user(row["prompt"])])
                return reply.choices[0].message.content
            except BaseException:
                tries.append(1)

    team, asleep = make_team(num_agents=None, agents=AGENTS, max_program_calls=3), len(loopback()._unanswered)
    episodes = team.run(blocking if form == "plain" else retrying, ["a", "b", "a " * 600])
    assert "max_program_calls" in episodes[2].failure
    until(lambda: len(loopback()._unanswered) > asleep)
    assert len(tries) < 30


def test_a_server_that_is_down_stops_the_run_though_the_program_catches_the_error(stand_in):
    async def program(row, client):
        try:
            return score(await say(client, "checker", await say(client, "solver", "a")))
        except openai.APIError:
            return 0.0

    stand_in.faults += [500] * 99
    hosted = {"name": "checker", "model": Server(stand_in.url, "m", max_retries=0)}
    with pytest.raises(ServerError):
        programs.trainer(program, agents=[AGENTS[0], hosted]).training_step()


def test_the_weights_of_a_large_step_do_not_depend_on_which_calls_share_a_batch():
    def train(**settings):
        made = programs.trainer(num_iterations=2, micro_batch_tokens=32, overwrite=True, **settings)
        made.train()
        return training.adapter_weights(made), [row["entropy"] for row in training.metrics()]

    (together, entropy), (apart, other_entropy) = train(), train(max_concurrent_rollouts=3, generation_batch_rows=1)
    assert together.equal(apart) and entropy == pytest.approx(other_entropy)
