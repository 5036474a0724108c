"""Each benchmark under a baseline and both trainers, and against replies that are no moves."""

import json
import re
from pathlib import Path

import pytest
import yaml

from dice.options import describe
from dice.recipes.cli import main
from dice.recipes.commands.study import StudyRecipe
from dice.recipes.loading.jobs import EvalJob
from dice.recipes.loading.training import Job
from dice.reports.page import Page
from dice.runs.journal import read_journal
from dice.tasks.benchmarks.text_game import listed_move
from tests import training
from tests.pages import blocks, quoted
from tests.tasks.benchmarks.interactive.playing import SHORT, at_random, benchmark, finish, need, start

PAGE = "guides/benchmarks.md"
STEP = {"max_steps": 1, "prompts_per_step": 1, "num_generations": 2, "disable_tqdm": True}
BAD_REPLIES = ["", " \n", "{[(\x00\ud800", "\\boxed{" * 20_000, "play card 1 stay 0123 wait Yes " * 30_000]


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    """They would take most of the time."""
    monkeypatch.setattr("dice.reports.writing._single", lambda run: Page(run.name))


def run(capsys, command, name, **keys):
    need(name)
    recipe = {"benchmark": name, "benchmark_options": SHORT[name], "output_dir": "out", "precision": "fp32"}
    recipe |= {"max_completion_length": 2, "max_message_length": 2}
    if name.startswith("arbench"):
        Path("few.jsonl").write_text("\n".join(map(json.dumps, benchmark(name)._own("test")[:2])))
        recipe["data"] = {"eval": "few.jsonl"}
    Path("recipe.yaml").write_text(yaml.safe_dump(recipe | keys))
    assert main([command, "recipe.yaml", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def attempts():
    return [record for record in read_journal(Path("out/journal.jsonl"))[1] if "score" in record]


@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize("method", ["dice-ft", "dice-pc"])
def test_training(name, method, player_folder, capsys):
    layer = {"controls": training.SMALL_LAYER, "critic_steps": 1} if method == "dice-pc" else {}
    result = run(capsys, "train", name, model=player_folder, method=method, **STEP, **layer)
    [step] = training.metrics()
    assert step["episode_steps"] >= 2 and step["loss"] is not None
    assert 0 <= result["after"]["accuracy"] <= 1 and 0 <= result["after"]["environment/illegal_moves"] <= 1


@pytest.mark.parametrize("name", SHORT)
def test_a_baseline_and_cross_play(name, player_folder, capsys):
    crossed = [] if name.startswith("arbench") else [{"seats": ["direct", "scripted"]}]
    run(capsys, "eval", name, model=player_folder, policies=["direct", "random", *crossed], max_rows=2)
    played = attempts()
    assert len(played) == 2 * (2 + len(crossed))
    assert all((each["generated_tokens"] > 0) == (each["policy"] != "random") for each in played)


@pytest.mark.parametrize("name", ["hanabi", "collab-capture", "arbench-detective"])
def test_a_server_that_names_no_move_is_not_given_a_random_one(name, stand_in, capsys):
    stand_in.answer = lambda *_: {"choices": [{"index": 0, "message": {"content": "Hm?"}, "finish_reason": "stop"}]}
    run(capsys, "eval", name, model={"url": stand_in.url, "model": "m"}, policies=["direct"])
    assert {(each["score"], each["metrics"]["illegal_moves"]) for each in attempts()} == {(0, 1)}


@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize("reply", BAD_REPLIES, ids=range(len(BAD_REPLIES)))
def test_an_empty_huge_or_malformed_reply_scores_zero(name, reply):
    ended = finish(*start(name, **SHORT[name]), lambda *_: reply)
    assert (ended["return"], ended["illegal_moves"]) == (0, 1)


def test_written_moves_are_listed_in_the_prompt_and_counted():
    game, seen = start("collab-capture", moves="write")
    assert seen["a"].choices is None and seen["a"].text.endswith("one of: go to room 6; stay.")
    step = game.step({"a": "The door is shut, so:\n**Go to room 6.**", "b": "go to room 2"})
    assert "Alice: go to room 6. Bob: stay." in step.public and step.metrics["illegal_moves"] == 0.5


@pytest.mark.parametrize(
    ("reply", "move"),
    [
        ("Action: go to room 10", "go to room 10"),
        ("I could stay.\nBut I go to room 1!\n\n", "go to room 1"),
        ("<think>stay</think> \\boxed{go to room 1} or not", "go to room 1"),
        ("Hint color RED", "hint colour red"),
        ("hint colour red to Bob", "hint colour red to Bob"),
        ("I could stay.\nBut I go to room 2", None),
        ("stay; go to room 1", None),
        ("mainstay", None),
    ],
)
def test_reading_a_move(reply, move):
    moves = ["go to room 1", "go to room 10", "stay", "hint colour red", "hint colour red to Bob"]
    assert listed_move(reply, moves) == move


@pytest.mark.parametrize("name", SHORT)
def test_every_option_and_metric_is_described(name):
    metrics = {re.sub("/.*", "/LAYOUT", metric) for metric in finish(*start(name, **SHORT[name]), at_random)}
    kind = type(benchmark(name))
    assert {name, *metrics} <= quoted(PAGE) | set(re.findall(r"`([^`]+)`", kind.__doc__))
    assert all(option.help for option in describe(kind))


def test_the_page_shows_how_to_list_the_options(capsys):
    exec(*blocks(PAGE, "python"), {})
    assert "hint_tokens: The number of hint tokens." in capsys.readouterr().out


def test_the_study_keys_are_described_and_the_pages_recipes_are_valid():
    need("hanabi")
    assert all(key.help for key in describe(StudyRecipe))
    graded, *games = blocks(PAGE, "yaml")
    Path("r.yaml").write_text(graded)
    assert Job("r.yaml", []).recipe.benchmark == "gsm8k"
    for text in games:
        Path("r.yaml").write_text(text)
        assert EvalJob("r.yaml", []).recipe.environment_factory()
    assert len(EvalJob("hanabi", []).rows) == 10
