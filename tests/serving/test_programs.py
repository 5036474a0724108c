"""The programs of the guide, trained and then served."""

import asyncio

import openai
import pytest

from dice import Team
from tests import programs, tiny, training
from tests.pages import blocks
from tests.programs import AGENTS, user
from tests.serve_command import while_serving
from tests.servers import make_team, serving


def guide():
    """Its three programs, in words that a tiny model has."""
    names, code = {}, "\n".join(blocks("guides/programs.md", "python"))
    exec(code.replace('"yes"', '"a"').replace("Is this right?", "left").replace("A checker said:", "right"), names)
    return [names[name] for name in ("solve", "solve_with_langgraph", "solve_with_agents")]


def test_a_program_trains_alike_in_three_frameworks_and_then_runs_against_the_command(
    tiny_folder, caplog, monkeypatch
):
    monkeypatch.setenv("LANGSMITH_TRACING_V2", "false")
    forms, weights = guide(), []
    for program in forms:
        settings = {"max_steps": 1, "prompts_per_step": 2, "min_completion_length": 2, "overwrite": True}
        made = programs.trainer(program, training.letters, model=tiny_folder, **settings)
        before = training.adapter_weights(made)
        made.train()
        weights.append(training.adapter_weights(made))
        assert 2 < training.metrics()[0]["program/calls"] < 3 and training.metrics()[0]["program/failed"] == 0
    assert weights[0].equal(weights[1]) and weights[0].equal(weights[2]) and not weights[0].equal(before)

    async def in_production(url):
        async with openai.AsyncOpenAI(base_url=url, api_key="unused") as client:
            return [[await program(row, client) for row in training.ROWS[:3]] for program in forms]

    expected = [episode.answer for episode in Team.from_pretrained("out").run(forms[0], training.ROWS[:3])]
    assert while_serving(["out"], lambda url: asyncio.run(in_production(url)), caplog) == [expected] * 3


def test_the_server_gives_a_programs_answer():
    team = make_team(num_agents=None, agents=AGENTS, for_program=True, prompt_template="p {word}")
    [episode] = team.run(programs.answer, [{"word": "a b"}])
    with serving(team, program=programs.answer) as client:
        reply = client.chat.completions.create(model="team", messages=[user("a b")])
        assert [model.id for model in client.models.list()] == ["team", "solver", "checker"]
    assert episode.calls[0].prompt == [user("p a b")] and reply.choices[0].message.content == episode.answer
    assert reply.usage.completion_tokens == sum(turn.completion.completion_tokens for turn in episode.calls)


def test_a_program_that_gives_no_answer_is_a_server_error(caplog):
    with serving(make_team(num_agents=None, agents=AGENTS), program=programs.rewarded) as client:
        with pytest.raises(openai.InternalServerError):
            client.chat.completions.create(model="team", messages=[user("a")])
        assert client.chat.completions.create(model="solver", messages=[user("a")]).choices
    assert "must return its answer as text" in caplog.text


def test_a_prompt_past_the_context_is_the_clients_error():
    with (
        serving(make_team(num_agents=None, agents=AGENTS), program=programs.answer) as client,
        pytest.raises(openai.BadRequestError, match="at most 512"),
    ):
        client.chat.completions.create(model="team", messages=[user("a " * 600)])


def test_a_programs_agents_have_no_answer_together_without_it():
    team = Team(tiny.model(), processing_class=tiny.tokenizer(), agents=AGENTS, for_program=True)
    with serving(team) as client, pytest.raises(openai.NotFoundError, match="has 'solver', 'checker'"):
        client.chat.completions.create(model="team", messages=[user("a")])
