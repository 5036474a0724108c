"""The five guides from a program to a served team run as they are written, on a tiny model."""

import json
import shlex
import shutil
from pathlib import Path

from dice import Team
from dice.chat.protocol import ChatRequest
from dice.recipes.cli import main
from tests import browser, scripted
from tests.pages import blocks, quoted
from tests.serve_command import while_serving

REWARD = "reward=tests.test_walkthrough:odd_length"
TUNE = """
world: team
team: runs/helpdesk
program: helpdesk.py:answer
data: {train: helpdesk_train.csv}
parameters: {articles: [1, 3]}
"""
SHORTER = {
    "blame": ["model=tiny", REWARD, "budget=160"],
    "check": ["model=tiny", REWARD, "num_generations=4", "--prompts=2"],
    "train": ["model=tiny", REWARD, "max_steps=1", "prompts_per_step=2", "num_generations=4"],
    "select": [REWARD, "budget=4"],
}


def odd_length(completions, **_):
    """A random model never gives a right answer, and would have nothing to learn from."""
    return [len(text.encode()) % 2 for text in completions]


def commands(*pages):
    lines = [line for page in pages for block in blocks(f"guides/{page}.md", "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines]


def test_the_guides_from_blame_to_shipping(caplog, capsys, monkeypatch, blank_plots):
    text = scripted.tokenizer()
    for part in (text, scripted.random_model(text)):
        part.save_pretrained("tiny")
    copy, *steps, serve, export = commands("blame", "training", "evaluation", "serving")
    assert main(copy) == 0
    for part in ("train", "eval"):
        path = Path(f"helpdesk_{part}.csv")
        path.write_text("".join(path.read_text().splitlines(keepends=True)[:3]))
    Path("pick.yaml").write_text(blocks("guides/evaluation.md", "yaml")[1])

    def run(*words):
        capsys.readouterr()
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    untrained, _, trained, scored, _ = (run(*step, *SHORTER.get(step[0], [])) for step in steps)
    blamed = run("blame", "runs/helpdesk", "budget=160")
    assert list(untrained["agents"]) == ["searcher", "writer", "checker"]
    assert all(agent["calls"] >= 8 for agent in trained["agents"].values()) and len(scored["policies"]) == 3
    for name, agent in blamed["agents"].items():
        assert agent["training_gain"] and not untrained["agents"][name]["training_gain"]
    written = {path.name + "/" * path.is_dir() for path in Path("runs").glob("*/[!.]*")}
    assert written <= quoted("reference/formats.md")

    Path("tune.yaml").write_text(TUNE)
    assert main(["optimize", "tune.yaml", "output_dir=runs/helpdesk", "overwrite=true"]) == 2
    assert "is in runs/helpdesk" in capsys.readouterr().err  # it would replace the team that it tunes

    def run_the_program(url):
        exec(blocks("guides/serving.md", "python")[0].replace("http://127.0.0.1:8000/v1", url), names := {})
        return names["answer"], names["reply"]

    monkeypatch.syspath_prepend(".")
    program, reply = while_serving(serve[1:], run_the_program, caplog)
    [episode] = Team.from_pretrained("runs/helpdesk").run(program, "What is the price of the Jade desk?")
    assert reply == episode.answer
    assert list(run(*export)["agents"]) == ["searcher", "writer", "checker"]

    for folder in Path("runs").iterdir():
        first = (folder / "report.html").read_text()
        assert main(["report", str(folder)]) == 0 and (folder / "report.html").read_text() == first
    blank_plots.undo()
    assert [main(words) for words in commands("runs")] == [0, 0]
    with browser.opened("comparison.html") as page:
        assert page.locator(".answer").count() == 2
    shutil.copytree("runs/helpdesk", "runs/again")
    assert main(["report", "runs/helpdesk", "runs/again", "runs/helpdesk-eval", "runs/winner"]) == 0
    with browser.opened("comparison.html") as page:
        assert page.locator(".answer").count() == 3  # the two training runs share one


def test_the_data_example_prints_what_its_comment_says(capsys):
    example = blocks("reference/data.md", "python")[0]
    exec(example, {})
    assert capsys.readouterr().out == example.rpartition("# ")[2]


def test_every_field_of_a_request_is_described():
    assert set(ChatRequest.model_fields) <= quoted("reference/formats.md")
