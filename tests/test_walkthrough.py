"""The pages on data, runs and serving are true, and the worked example runs as written, on a tiny model."""

import json
import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest

from dice import Team
from dice.chat.protocol import ChatRequest
from dice.recipes.cli import main
from dice.runs.keys import RunKeys
from tests import browser, scripted
from tests.pages import blocks, quoted
from tests.serve_command import while_serving

REWARD = "reward=tests.training:letters"
SHORTER = {
    "train": [REWARD, "max_steps=2", "prompts_per_step=2", "num_generations=2", "learning_rate=0.05"],
    "optimize": [REWARD, "budget=150", "prompts_per_round=2", "eval_runs=2", "eval_rounds=1"],
    "select": [REWARD, "budget=24"],
}


def ask_as_the_page_does(page, url):
    example = blocks(page, "python")[0]
    exec(example.replace("http://127.0.0.1:8000/v1", url), names := {})
    return names["reply"].choices[0].message.content


def test_the_worked_example(tiny_folder, caplog, blank_plots):
    for text in blocks("start/walkthrough.md", "yaml"):
        Path(text.split()[1]).write_text(text)  # its first line names it
    *steps, serve = (
        shlex.split(line)[1:] for block in blocks("start/walkthrough.md", "sh") for line in block.splitlines()
    )
    for step in steps:
        model = [f"model={tiny_folder}"] * (step[0] == "train")
        assert main([*step, *model, *SHORTER.get(step[0], [])]) == 0
    answer = while_serving(serve[1:], lambda url: ask_as_the_page_does("start/walkthrough.md", url), caplog)

    keys = json.loads(Path("runs/winner/result.json").read_text())["winner_keys"]
    assert answer == Team.from_pretrained(keys.pop("team"), **keys).generate([{"input": "city"}])[0].answer
    written = {path.name + "/" * path.is_dir() for path in Path("runs").glob("*/[!.]*")}
    assert written - {"checkpoints/"} <= quoted("guides/runs.md")

    assert main(["optimize", "tune.yaml", "output_dir=runs/dice", "overwrite=true"]) == 2  # its own team

    Path("scores.yaml").write_text(Path("pick.yaml").read_text().partition("budget")[0])
    assert main(["eval", "scores.yaml", REWARD, "max_rows=4"]) == 0
    for folder in Path("runs").iterdir():
        first = (folder / "report.html").read_text()
        assert main(["report", str(folder)]) == 0 and (folder / "report.html").read_text() == first
    blank_plots.undo()
    assert main(["report", *map(str, Path("runs").iterdir())]) == 0
    with browser.opened("comparison.html") as page:
        assert page.locator(".answer").count() == 4  # the two training runs share one


def odd_length(completions, **_):
    """A random model never gives a right answer, and would have nothing to learn from."""
    return [len(text.encode()) % 2 for text in completions]


def test_the_guide_from_blame_to_serving(caplog, capsys, monkeypatch):
    text = scripted.tokenizer()
    for part in (text, scripted.random_model(text)):
        part.save_pretrained("tiny")
    copy, *steps, serve = (shlex.split(block)[1:] for block in blocks("guides/improving.md", "sh"))
    assert main(copy) == 0 and blocks("guides/improving.md", "yaml")[0] in Path("helpdesk.yaml").read_text()
    for part in ("train", "eval"):
        path = Path(f"helpdesk_{part}.csv")
        path.write_text("".join(path.read_text().splitlines(keepends=True)[:3]))
    shorter = {"blame": ["budget=160"], "train": ["max_steps=1", "prompts_per_step=2", "num_generations=4"]}
    results = []
    for step in steps:
        task = ["model=tiny", "reward=tests.test_walkthrough:odd_length"] * ("helpdesk.yaml" in step)
        capsys.readouterr()
        assert main([*step, *task, *shorter.get(step[0], []), "--json"]) == 0
        results.append(json.loads(capsys.readouterr().out))
    untrained, trained, scored, blamed = results
    assert list(untrained["agents"]) == ["searcher", "writer", "checker"]
    assert all(agent["calls"] >= 8 for agent in trained["agents"].values()) and len(scored["policies"]) == 3
    assert all(agent["training_gain"] and not untrained["agents"][name]["training_gain"]
               for name, agent in blamed["agents"].items())  # fmt: skip

    def run_the_program(url):
        exec(blocks("guides/improving.md", "python")[0].replace("http://127.0.0.1:8000/v1", url), names := {})
        return names["answer"], names["reply"]

    monkeypatch.syspath_prepend(".")
    program, reply = while_serving(serve[1:], run_the_program, caplog)
    [episode] = Team.from_pretrained("runs/helpdesk").run(program, "What is the price of the Jade desk?")
    assert reply == episode.answer


def test_the_serving_example(tiny_folder, caplog, capsys):
    team = Team(tiny_folder, coordinator=False, max_completion_length=2)
    team.save_pretrained("team")
    answer = while_serving(["team"], lambda url: ask_as_the_page_does("guides/serving.md", url), caplog)
    assert answer == team.generate(["child"])[0].answer and "'agent_2': " in capsys.readouterr().err


def test_the_data_example_prints_what_its_comment_says(capsys):
    [example] = blocks("guides/data.md", "python")
    exec(example, {})
    assert capsys.readouterr().out == example.rpartition("# ")[2]


@pytest.mark.parametrize("command", ["serve", "export"])
def test_every_flag_is_described(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--[\w-]+", capsys.readouterr().out)) - {"--help", "--json"}
    assert flags <= set(
        re.findall(r"--[\w-]+", " ".join([*quoted("guides/serving.md"), *blocks("guides/serving.md", "sh")]))
    )


def test_every_key_is_described():
    assert set(ChatRequest.model_fields) <= quoted("guides/serving.md")
    assert {field.name for field in fields(RunKeys)} <= quoted("guides/runs.md")
