"""`dice select` from end to end."""

import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from dice import Team
from dice.recipes.cli import main
from dice.recipes.loading.jobs import SelectionJob
from tests.browser import opened
from tests.selection.runs import duels, output, refusal, write_recipe


@pytest.mark.plots
def test_the_winner_is_certified_drawn_and_loaded(tiny_folder, capsys):
    markup = "<img src=x onerror=alert(1)>"
    lengths = {markup: 1, "_long $x$": 6}
    grid = {"max_completion_length": lengths}
    recipe = write_recipe(tiny_folder, policies=None, grid=grid, min_completion_length=6, system_prompt="p o")
    assert main(["select", recipe, "epsilon=0"]) == 0
    assert capsys.readouterr().out.startswith("Use '_long $x$'. It is certified as the best policy, at 95%")
    result, made = json.loads(Path("run/result.json").read_text()), duels()
    assert result["comparisons"] == len(made) == result["cost"]["answers"] / 2
    assert result["cost"]["completion_tokens"] == 7 * len(made)
    assert {duel["first"]["policy"] for duel in made} == set(lengths)
    with opened("run/report.html") as page:
        assert markup in page.inner_text("table") and "shown to lose" in page.inner_text("table")
    alike = Team(tiny_folder, agents=[{"name": "a", "role": "p o"}], coordinator=False, min_completion_length=6)
    alike.settings.max_completion_length = 6
    assert output(capsys, "ask", "run", "a d", "--temperature", "0")["answer"] == alike.generate("e a d")[0].answer


def test_a_killed_run_goes_on_to_the_same_result(tiny_folder, capsys):
    recipe = write_recipe(tiny_folder)
    whole = output(capsys, "select", recipe, "output_dir=whole")
    command = [sys.executable, "-m", "dice.recipes.cli", "select", recipe]
    killed = subprocess.run(command, env={**os.environ, "KILL_AT": "12"}, capture_output=True)
    assert killed.returncode == -signal.SIGKILL
    told = sum(duel["score"] is not None for duel in duels())
    assert 11 <= told < len(duels()) < whole["comparisons"]
    assert "resume=true" in refusal(capsys, "select", recipe)
    assert "resume=true" in refusal(capsys, "report", "run")

    assert output(capsys, "select", recipe, "resume=true") == {**whole, "output_dir": "run"}
    assert sys.modules["dice_user_mine"].calls == whole["cost"]["judged"] - 11
    for name in ("journal.jsonl", "metrics.jsonl", "result.json", "team.json"):
        assert Path("run", name).read_bytes() == Path("whole", name).read_bytes()


def test_a_spent_budget_is_raised_but_nothing_else_may_change(tiny_folder, capsys):
    recipe = write_recipe(tiny_folder)
    assert main(["select", recipe, "budget=8"]) == 0
    assert "not certified" in (text := capsys.readouterr().out) and "3 policies are not yet set aside" in text
    before = Path("run/journal.jsonl").read_bytes()
    for change, named in [("top_p=0.5", "settings of"), ("judge=reward", "judge"), ("delta=0.2", "delta")]:
        assert f"written with {named}" in refusal(capsys, "select", recipe, "resume=true", change)
    assert Path("run/journal.jsonl").read_bytes() == before and Path("run/result.json").exists()
    result = output(capsys, "select", "run/config.yaml", "resume=true", "budget=500")
    assert (result["outcome"], result["winner"]) == ("within_epsilon", "long")


def test_rewards_decide_and_a_greedy_answer_is_made_once(tiny_folder, capsys):
    recipe = write_recipe(tiny_folder, judge=None, reward="mine.py:early", temperature=0, budget=64)
    result, texts, paid = output(capsys, "select", recipe), {}, {}
    for duel in duels():
        rewards = []
        for side in (duel["first"], duel["second"]):
            assert ("text" in side) == ((side["policy"], duel["row"]) not in texts)
            text = texts.setdefault((side["policy"], duel["row"]), side.get("text"))
            rewards.append(sum(word in "abcdefgh" for word in text.split()))
            paid.setdefault(side["policy"], {})[duel["row"]] = rewards[-1]
        assert duel["score"] == (0.5 if rewards[0] == rewards[1] else rewards[0] > rewards[1])
    assert result["cost"]["answers"] == len(texts) <= 27
    assert result["mean_rewards"] == pytest.approx(
        [sum(paid[n].values()) / len(paid[n]) for n in result["policies"]]
    )


@pytest.mark.parametrize("method", ["race", "round-robin"])
def test_greedy_policies_never_cost_more_than_judging_everything(method, tiny_folder, capsys):
    Path("ties.py").write_text(
        "def tie(first, second, word):\n"
        "    print(word, *sorted([first, second]), file=open('asked', 'a'), sep='|')\n    return 'tie'\n"
    )
    keys = {"judge": "ties.py:tie", "temperature": 0, "method": method, "epsilon": 0}
    varying = output(capsys, "select", write_recipe(tiny_folder, **keys), "budget=40", "output_dir=varying")
    asked = Path("asked").read_text().splitlines()
    assert len(set(asked)) < len(asked) == varying["cost"]["judged"] and varying["cost"]["answers"] <= 27
    Path("asked").unlink()

    recipe = write_recipe(tiny_folder, fixed_verdicts=True, **keys)
    output(capsys, "select", recipe, "budget=8")
    result, asked = (
        output(capsys, "select", recipe, "budget=80", "resume=true"),
        Path("asked").read_text().splitlines(),
    )
    assert len(set(asked)) == len(asked) == result["cost"]["judged"] <= 27 and result["cost"]["answers"] <= 27
    assert (result["outcome"], result["scope"]) == (
        ("certified", "file") if method == "race" else ("budget_spent", None)
    )


@pytest.mark.parametrize("temperature", [0, 1])
def test_one_answer_and_its_reward_serve_every_pair(temperature, tiny_folder, capsys):
    Path("count.py").write_text(
        "def long(completions):\n    open('scored', 'a').write('x' * len(completions))\n"
        "    return [float(len(text.split()) > 4) for text in completions]\n"
    )
    recipe = write_recipe(tiny_folder, judge=None, reward="count.py:long", temperature=temperature)
    output(capsys, "select", recipe, "budget=8")
    result = output(capsys, "select", recipe, "resume=true")
    assert result["summary"].startswith("Use 'long'.") and result["is_accuracy"]
    assert len(Path("scored").read_text()) == result["cost"]["answers"] < 1.7 * result["comparisons"]
    assert result["scope"] == (None if temperature else "file")


def test_a_person_at_the_terminal_stops_and_goes_on(tiny_folder, capsys, monkeypatch):
    recipe = write_recipe(tiny_folder, judge="terminal", budget=4)
    monkeypatch.setattr("sys.stdin", io.StringIO("1\nwhat\nT\nq\n"))
    assert main(["select", recipe]) == 1
    shown = capsys.readouterr().err
    assert "Comparison 3 of at most 4" in shown and not {"short", "long", "middle"} & set(shown.split())
    first = duels()
    monkeypatch.setattr("sys.stdin", io.StringIO("2\n"))
    assert "input has ended" in refusal(capsys, "select", recipe, "resume=true")
    monkeypatch.setattr("sys.stdin", io.StringIO("1\n"))
    assert output(capsys, "select", recipe, "resume=true")["outcome"] == "budget_spent"
    assert duels() == [{**duel, "score": score} for duel, score in zip(first, [1, 0.5, 0, 1], strict=True)]


def test_policies_and_a_judge_on_a_server(stand_in, capsys):
    """The stand-in repeats a prompt's first line, so this judge always names the first answer."""
    server = {"url": stand_in.url, "model": "m"}
    judge = {"model": server, "template": "verdict: a\n{prompt} {first} {second}"}
    grid = {"prompt_template": {"one": "one {word}", "two": "two {word}"}}
    recipe = write_recipe(server, policies=None, grid=grid, judge=judge, budget=8)
    stand_in.faults = [500]
    result = output(capsys, "select", recipe)
    assert (result["ties"], result["cost"]["judge_tokens"], result["needs_trust"]) == (8, 16 * 9, True)
    judged = [text for r in stand_in.requests if (text := r["messages"][-1]["content"]).startswith("verdict")]
    assert len(judged) == 16 and all("\ne " in text for text in judged)  # the task, in neither policy's wording
    assert output(capsys, "ask", "run", "x", "--trust-servers")["answer"] == f"{result['winner'].upper()} X."


def test_returns_decide_in_an_environment(tiny_folder, capsys):
    keys = {"environment": "tests.environments:Patience", "judge": None, "data": None, "budget": 16}
    result = output(capsys, "select", write_recipe(tiny_folder, **keys))
    assert result["ties"] < 16 and all(0.5 <= mean <= 1 for mean in result["mean_rewards"])


@pytest.mark.parametrize("features", ["grid", "the model"])
def test_the_structured_method_finds_its_features(features, tiny_folder, capsys):
    grid = {"system_prompt": ["a b", "c"], "max_completion_length": [1, 5]}
    keys = {"method": "structured", "features": features.replace("the model", tiny_folder), "budget": 40}
    recipe = write_recipe(tiny_folder, policies=None, grid=grid, min_completion_length=5, **keys)
    assert output(capsys, "select", recipe)["winner_keys"]["max_completion_length"] == 5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("confidence=0.9", "Give `delta`"),
        ("temprature=1", "Did you mean 'temperature'"),
        ("policies=[]", "no candidates"),
        ("policies=[{name: a}, {name: b}]", "from 2 to 256 different policies, not 1"),
        ("policies=[{name: a}, {name: a, top_k: 2}]", "Two policies are called 'a'"),
        ("policies=[{top_k: 2}, {top_p: 2}]", "Policy 'policy 2'"),
        ("policies=[{name: a, team: ./nowhere}]", "team './nowhere': there is no such folder"),
        ("grid.top_p=[0.5, 7]", "Policy 'short / top_p=7'"),
        ("grid.top_p=0.5", "must be a list"),
        ("grid.max_completion_length=[1, 2]", "Both the grid and policy"),
        (f"grid.top_k={list(range(100))}", "the limit is 256"),
        ("grid.prompt_template=['{word}', '{wird}']", "no column 'wird'"),
        ("judge=human", "Unknown judge"),
        ("judge={model: m, template: 'x {first}'}", "must show {first}"),
        ("data.eval=null", "'data.eval' is required"),
        ("model=null", "no model"),
        ("features=grid", "uses no features"),
    ],
)
def test_a_mistake_is_named_before_a_model_is_loaded(change, cause, capsys):
    assert cause in refusal(capsys, "select", write_recipe("no-such-model"), change)
    assert not Path("run").exists()


def test_the_bundled_recipe_is_valid_when_copied_out(capsys):
    assert output(capsys, "recipes", "select-prompt", "copy")["command"].startswith("dice select")
    job = SelectionJob("copy/select-prompt.yaml", [])
    assert (len(job.policies), len({task.prompt for task in job.tasks})) == (12, 96)
