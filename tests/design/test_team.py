"""Tuning a team's settings, and handing its finalists to `dice select`."""

import json
from pathlib import Path

import pytest
import yaml

from dice import Server, Team, UserError
from dice.design import TeamWorld, evaluate, optimize
from dice.recipes.cli import main
from dice.tasks.bundled.relay import Relay
from tests.design.worlds import QUICK

ROWS = [{"prompt": letter} for letter in "abcd"]


def near_four(completions):
    return [-abs(len(text.split()) - 4) for text in completions]


@pytest.fixture
def server(stand_in):
    """It writes as many words as it may."""

    def answer(path, body):
        choice = {"message": {"content": "a " * body["max_tokens"]}, "finish_reason": "length"}
        return {"choices": [choice], "usage": {"prompt_tokens": 5, "completion_tokens": body["max_tokens"]}}

    stand_in.answer = answer
    return Server(stand_in.url, "any")


def test_the_best_length_is_found_and_every_query_counted(server, stand_in):
    team, held_out = Team(server, num_agents=1, max_completion_length=8), [{"prompt": "held out"}]
    lengths = {"max_completion_length": [1, 10]}
    result = optimize(
        TeamWorld(team, near_four, ROWS, held_out, parameters=lengths, prompts_per_round=1), budget=60, **QUICK
    )
    assert (result["start"]["design"], result["start"]["value"]["mean"]) == ({"max_completion_length": 8}, -4)
    assert (result["design"], result["value"]["mean"]) == ({"max_completion_length": 4}, 0)
    assert result["queries"]["total"] == len(stand_in.requests) == result["usage"]["prompt_tokens"] / 5
    assert ["held out" in json.dumps(request) for request in stand_in.requests] == [False] * 60 + [True] * 16
    assert team.settings.max_completion_length == 8


def test_a_reward_that_fails_at_some_lengths_steers_the_search(server):
    def brief(completions):
        return [len(text.split()) + 0 / (len(text.split()) < 6) for text in completions]

    team = Team(server, num_agents=1, coordinator=False, max_completion_length=2)
    world = TeamWorld(team, brief, ROWS, parameters={"max_completion_length": [1, 8]}, prompts_per_round=1)
    result = optimize(world, budget=24, **QUICK)
    assert result["design"] == {"max_completion_length": 5} and result["failed_trials"]


def test_a_price_on_tokens_chooses_among_models_and_prompts(server, stand_in):
    """The large model is always right and the small one only when asked nicely, at a tenth of the price."""

    def answer(path, body):
        is_right = body["model"] == "large" or "please" in json.dumps(body["messages"])
        choice = {"message": {"content": "yes" if is_right else "no"}, "finish_reason": "stop"}
        return {"choices": [choice], "usage": {"prompt_tokens": 90, "completion_tokens": 10}}

    def right(completions):
        return [float(text == "yes") for text in completions]

    stand_in.answer = answer
    team = Team(Server(server.url, "large"), num_agents=1, coordinator=False)
    choices = {"model": {"choices": ["small", "large"]}, "prompt_template": {"choices": [None, "please {prompt}"]}}
    world = TeamWorld(
        team, right, ROWS, parameters=choices, prompts_per_round=1, token_price={"small": 0.2, "large": 2}
    )
    result = optimize(world, budget=24, output_dir="run", **QUICK)
    assert result["start"]["design"] == {"model": "large", "prompt_template": None}
    assert result["design"] == {"model": "small", "prompt_template": "please {prompt}"}
    assert (result["start"]["value"]["mean"], result["value"]["mean"]) == pytest.approx((0.8, 0.98))
    assert (result["means"]["reward"], result["means"]["tokens"]) == (1, 100)
    assert main(["report", "run"]) == 0 and "Reward against cost" in Path("run/report.html").read_text()
    free = TeamWorld(team, right, ROWS, parameters=choices, prompts_per_round=1)
    with pytest.raises(UserError, match="price"):
        optimize(free, budget=24, output_dir="run", resume=True, **QUICK)


def test_a_recipe_chooses_among_models_and_hands_them_to_select(server, stand_in, capsys):
    Path("words.csv").write_text("word,answer\na,b\n")
    Path("tune.yaml").write_text(
        f"world: team\nmodel: {{url: {server.url}, model: large}}\nnum_agents: 1\ncoordinator: false\n"
        "data: {train: words.csv}\ntoken_price: {small: 1, large: 10}\nprompts_per_round: 1\n"
        "parameters: {model: {choices: [small, large]}, prompt_template: {choices: ['say {word}']}}\n"
        "budget: 8\neval_runs: 2\neval_rounds: 1\n"
    )
    assert main(["optimize", "tune.yaml"]) == 0 and "found  model='small'" in capsys.readouterr().out
    assert main(["optimize", "runs/tune/config.yaml", "resume=true", "token_price=2"]) == 2
    stand_in.requests.clear()
    assert main(["select", "runs/tune/finalists.yaml"]) == 0
    assert sorted(request["model"] for request in stand_in.requests) == ["large", "small"]


def test_a_protocol_is_a_choice(server):
    choices = {"protocol": {"choices": ["one_shot", "debate"]}}
    team = Team(server, num_agents=2, coordinator=False, debate_rounds=2)
    world = TeamWorld(team, near_four, ROWS, parameters=choices)
    scores = evaluate(world, sweep={"protocol": ["one_shot", "debate"]}, eval_runs=2, eval_rounds=1)["designs"]
    assert [score["means"]["queries"] for score in scores] == [16, 32] and world.queries_per_round == 32


def test_an_environment_is_charged_for_every_step(server, stand_in):
    team = Team(server, agents=[{"name": "scout"}, {"name": "finder"}])
    world = TeamWorld(team, environment=Relay, parameters={"temperature": [0, 2]}, prompts_per_round=2)
    result = evaluate(world, sweep={"temperature": [0.7]}, eval_runs=2, eval_rounds=1)
    assert result["queries"]["total"] == len(stand_in.requests) >= 8
    assert {request["temperature"] for request in stand_in.requests} - {0} == {0.7}


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"temprature": [0, 1]}, "Did you mean 'temperature'"),
        ({"temperature": [-1, 1]}, "cannot be -1"),
        ({"top_p": [0.5, 1]}, "no effect at temperature 0"),
        ({"debate_rounds": [1, 3]}, "protocol"),
        ({"protocol": [0, 1]}, "is a category"),
        ({"protocol": {"choices": ["one_shot", "quarrel"]}}, "cannot be 'quarrel'"),
        ({"prompt_template": {"choices": ["{prompt}", "{question}"]}}, "no column 'question'"),
        ({"aggregation": {"choices": ["last", "critic"]}}, "trained with one"),
        ({"temperature": [0, 1], "answer_temperature": 1}, "Keep one"),
    ],
)
def test_mistakes(server, parameters, message):
    with pytest.raises(UserError, match=message):
        TeamWorld(Team(server), near_four, ROWS, parameters=parameters)


@pytest.mark.parametrize("is_saved", [False, True])
def test_the_finalists_go_to_select(tiny_folder, is_saved, capsys, monkeypatch):
    Path("words.csv").write_text("word\na\nb\nc\n")
    Path("pay.py").write_text("def long(completions):\n    return [len(text.split()) for text in completions]\n")
    Team(tiny_folder, num_agents=2).save_pretrained("team")
    Path("tune.yaml").write_text(
        f"world: team\n{'team: team' if is_saved else f'model: {tiny_folder}'}\ncoordinator: false\n"
        "data: {train: words.csv, template: 'e {word}'}\nmin_completion_length: 9\nmax_completion_length: 2\n"
        "parameters: {max_completion_length: [1, 9]}\nprompts_per_round: 1\n"
        "budget: 24\neval_runs: 2\neval_rounds: 1\n"
    )
    assert main(["optimize", "tune.yaml", "reward=pay.py:long"]) == 0
    assert f"dice select {Path('runs/tune/finalists.yaml')}" in capsys.readouterr().out
    first = Path("runs/tune/result.json").read_text()
    assert main(["optimize", "runs/tune/config.yaml", "resume=true"]) == 0
    assert Path("runs/tune/result.json").read_text() == first
    monkeypatch.chdir("runs")
    found, start, *_ = yaml.safe_load(Path("tune/finalists.yaml").read_text())["policies"]
    assert found["max_completion_length"] > start["max_completion_length"] == 2
    capsys.readouterr()
    assert main(["select", "tune/finalists.yaml", "--json"]) == 0
    chosen = json.loads(capsys.readouterr().out)
    assert chosen["policies"][:2] == ["found", "start"] and chosen["winner"] != "start"
    assert chosen["mean_rewards"][:2] == [found["max_completion_length"], 2]
