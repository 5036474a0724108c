"""Programs that say gpt-4o-mini everywhere, trained and then served with only the address changed."""

import asyncio
import json
import os
import subprocess
import sys
from pathlib import Path

import agents
import anthropic
import openai
import pydantic_ai
import pytest
from pydantic_ai.models import infer_model
from pydantic_ai.models.openai import OpenAIResponsesModel
from pydantic_ai.providers.openai import OpenAIProvider

from dice import Team
from dice.evaluation import blame
from dice.evaluation.blaming.forks import fork_rollouts
from dice.evaluation.blaming.trials import Player
from dice.tasks.event_loop import start
from dice.tasks.rewards import Rewards
from dice.team.tasks.program import ProgramTask
from tests import programs, scripted, training
from tests.programs import user
from tests.serve_command import while_serving

MODEL, SOLVE, CHECK = "gpt-4o-mini", "left a", "right b"
AGENTS = [
    {"name": "solver", "match": {"model": MODEL, "system": SOLVE}},
    {"name": "checker", "match": {"model": MODEL, "system": CHECK}},
]
SCRIPT = f"""
import http.client, json, os, sys

def ask(system, text):
    _, _, host, root = os.environ["OPENAI_BASE_URL"].rstrip("/").split("/")
    messages = [dict(role="system", content=system), dict(role="user", content=text)]
    connection, body = http.client.HTTPConnection(host), json.dumps(dict(model={MODEL!r}, messages=messages))
    key = dict(Authorization="Bearer " + os.environ["OPENAI_API_KEY"])
    connection.request("POST", f"/{{root}}/chat/completions", body, key)
    return json.load(connection.getresponse())["choices"][0]["message"]["content"]

print("Starting.")
print(json.dumps(dict(answer=ask({CHECK!r}, ask({SOLVE!r}, json.load(sys.stdin)["prompt"])))))
"""
COMMAND = [sys.executable, "-S", "-c", SCRIPT]


def chain(ask):
    async def program(row, client):
        return await ask(client, CHECK, await ask(client, SOLVE, row["prompt"]))

    return program


@chain
async def in_chat(client, system, text):
    messages = [{"role": "system", "content": system}, user(text)]
    return (await client.chat.completions.create(model=MODEL, messages=messages)).choices[0].message.content


def agents_config(client):
    return agents.RunConfig(model_provider=agents.OpenAIProvider(openai_client=client), tracing_disabled=True)


@chain
async def in_agents_sdk(client, system, text):
    agent = agents.Agent(name="any", instructions=system, model=MODEL)
    return (await agents.Runner.run(agent, text, run_config=agents_config(client))).final_output


def pydantic_model(client):
    return infer_model(f"openai:{MODEL}", lambda _: OpenAIProvider(openai_client=client))


@chain
async def in_pydantic_ai(client, system, text):
    return (await pydantic_ai.Agent(pydantic_model(client), instructions=system).run(text)).output


def in_anthropic_sdk(http):
    @chain
    async def program(client, system, text):
        claude = anthropic.AsyncAnthropic(base_url=str(client.base_url), api_key=client.api_key, http_client=http)
        reply = await claude.messages.create(model=MODEL, system=system, messages=[user(text)], max_tokens=4)
        return reply.content[0].text

    return program


@pytest.fixture(autouse=True)
def nothing_leaves_this_machine(monkeypatch):
    for name in ("OPENAI_BASE_URL", "ANTHROPIC_BASE_URL"):
        monkeypatch.setenv(name, "http://127.0.0.1:9/v1")
    agents.set_tracing_disabled(True)


@pytest.mark.layers(1)
def test_five_forms_of_a_program_train_alike_and_then_run_against_the_server(tiny_folder, caplog):
    functions, weights = [in_chat, in_agents_sdk, in_pydantic_ai], []
    settings = {"max_steps": 1, "prompts_per_step": 1, "min_completion_length": 4, "overwrite": True}
    connections = anthropic.DefaultAsyncHttpxClient()
    for program in [*functions, in_anthropic_sdk(connections), {"command": COMMAND}]:
        made = programs.trainer(program, training.letters, model=tiny_folder, agents=AGENTS, **settings)
        before = {name: training.adapter_weights(made, name) for name in ("solver", "checker")}
        made.train()
        weights.append(training.adapter_weights(made))
        assert (training.metrics()[0]["program/calls"], training.metrics()[0]["program/failed"]) == (2, 0)
    start(connections.aclose()).result()
    assert all(each.equal(weights[0]) for each in weights)
    assert not any(old.equal(training.adapter_weights(made, name)) for name, old in before.items())

    async def in_production(url):
        http, env = anthropic.DefaultAsyncHttpxClient(), {"OPENAI_BASE_URL": url, "OPENAI_API_KEY": "unused"}
        async with http, openai.AsyncOpenAI(base_url=url, api_key="unused") as client:
            answers = [await program(row, client) for program in [*functions, in_anthropic_sdk(http)]]
            printed = subprocess.check_output(COMMAND, input=json.dumps(row), env=os.environ | env, text=True)
            whole = await client.responses.create(model="out", input=row["prompt"])
        return [*answers, json.loads(printed.splitlines()[-1])["answer"], whole.output_text]

    row = training.ROWS[0]
    [episode] = Team.from_pretrained("out").run(in_chat, [row])
    assert [call.agent for call in episode.calls] == ["solver", "checker"]
    arguments = ["out", "--program", json.dumps({"command": COMMAND})]
    assert while_serving(arguments, lambda url: asyncio.run(in_production(url)), caplog) == [episode.answer] * 6

    card = Path("out/README.md").read_text()
    assert "dice serve TEAM --program" in card and f"`{MODEL}`, with `{CHECK}`" in card
    assert "oordinator" not in card and "Aggregation" not in card


def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


async def adding_in_agents_sdk(row, client):
    agent, config = agents.Agent(name="any", model=MODEL, tools=[agents.function_tool(add)]), agents_config(client)
    assert isinstance(config.model_provider.get_model(MODEL), agents.OpenAIResponsesModel)
    if not row["streams"]:
        return (await agents.Runner.run(agent, "a", run_config=config)).final_output
    result = agents.Runner.run_streamed(agent, "a", run_config=config)
    async for _ in result.stream_events():
        pass
    return result.final_output


async def adding_in_pydantic_ai(row, client):
    agent = pydantic_ai.Agent(pydantic_model(client), tools=[add])
    assert isinstance(agent.model, OpenAIResponsesModel)
    if not row["streams"]:
        return (await agent.run("a")).output
    async with agent.run_stream("a") as result:
        return await result.get_output()


@pytest.mark.parametrize("program", [adding_in_agents_sdk, adding_in_pydantic_ai])
def test_a_framework_runs_the_tool_that_a_thinking_agent_calls(program):
    call = '<tool_call>{"name": "add", "arguments": {"a": 20, "b": 22}}</tool_call>'
    pieces = ["<think>", "Hmm.", "</think>", call]
    text = scripted.tokenizer(pieces=[*pieces, "done"])
    model = scripted.model(text, ["<|assistant|>", *pieces], ["<|again|>", "done"])
    team = Team(model, processing_class=text, agents=[{"name": "adder", "match": {"model": MODEL}}], chat=True)
    for episode in team.run(program, [{"streams": False}, {"streams": True}]):
        assert (episode.failure, episode.answer, len(episode.calls)) == (None, "done", 2)
        *_, said, result = episode.calls[1].prompt
        assert (said["tool_calls"][0]["id"], result["content"]) == (result["tool_call_id"], "42")

    # The ids that a framework makes up must not keep blame from replaying it.
    player = Player(team, ProgramTask(program, Rewards([training.letters])), 100, on_calls=print)
    rollouts = fork_rollouts(player, [{"streams": False}, {"streams": True}], [0, 1])
    assert [each["forks"] for each in rollouts] == [{"adder": {"calls": 2, "distinct": 1}}] * 2


@pytest.mark.layers(1)
@pytest.mark.parametrize("program", [in_agents_sdk, in_pydantic_ai, {"command": COMMAND}])
def test_blame_finds_the_same_in_every_form_of_a_program(program, tiny_folder):
    keys = {"model": tiny_folder, "agents": AGENTS, "data": training.ROWS, "max_completion_length": 2, "budget": 70}
    found, expected = (blame(program=each, reward=training.letters, **keys) for each in (program, in_chat))
    assert found["forks"]["used"] >= 2 and found["agents"] == expected["agents"]
