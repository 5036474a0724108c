"""`dice optimize`: its folder, its page, and going on after a kill or a fault."""

import json
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

from dice import UserError
from dice.design import optimize
from dice.recipes.cli import main
from tests import browser
from tests.design.worlds import QUICK, Market, Scripted

STORED = Path(__file__).parent / "stored"
RULES = ["model=null", "budget=90", "eval_runs=2", "eval_rounds=2"]
WORLD = """
import os, signal
from dice.design import Action, World, WorldAgent

class Shop(World):
    parameters = {"tax": [0, 10]}
    agents = [
        WorldAgent(name, "<script>alert(1)</script>", {"price": Action("Price?", 0, 10)}, "Tax {tax}.", stage=stage)
        for stage, name in enumerate(["<b>ann", "bob"])
    ]

    def react(self, agent, state, design, rng):
        if state.round == 4 and os.environ.get("DIE"):
            os.kill(os.getpid(), signal.SIGKILL)

    def objective(self, state, design):
        return (state.actions["bob"]["price"] - design["tax"]) ** 2
"""


def run(capsys, *argv):
    assert main(["optimize", *argv, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def refusal(capsys, *argv):
    assert main(["optimize", *argv]) == 2
    return capsys.readouterr().err


def files(folder):
    return [Path(folder, name).read_text() for name in ("result.json", "metrics.jsonl")]


def sent(requests):
    return sorted(json.dumps([request["messages"], request["seed"]]) for request in requests)


@pytest.fixture
def shop(stand_in):
    def answer(path, body):
        price = zlib.crc32(json.dumps(body).encode()) % 11
        return {"choices": [{"message": {"content": json.dumps({"price": price})}, "finish_reason": "stop"}]}

    stand_in.answer = answer
    Path("shop.py").write_text(WORLD)
    Path("shop.yaml").write_text(
        f"world: shop.py:Shop\nmodel: {{url: {stand_in.url}, model: any}}\n"
        "budget: 36\nhold: 3\neval_runs: 2\neval_rounds: 1\n"
    )
    return "shop.yaml"


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGKILL")
@pytest.mark.plots
def test_a_killed_run_resumes_to_the_same_result_and_repeats_no_query(shop, stand_in, capsys, monkeypatch):
    run(capsys, shop, "output_dir=whole")
    whole = sent(stand_in.requests)
    stand_in.requests.clear()
    with monkeypatch.context() as patch:
        patch.setenv("DIE", "1")  # in the middle of the second step, between a round's two stages
        killed = subprocess.run([sys.executable, "-m", "dice.recipes.cli", "optimize", shop, "output_dir=cut"])
    assert killed.returncode == -9 and len(stand_in.requests) == 18
    with Path("cut/journal.jsonl").open("a") as journal:
        journal.write('{"kind": "repl')
    assert "resume=true" in refusal(capsys, shop, "output_dir=cut")
    assert "temperature=1.0, not 0.5" in refusal(capsys, shop, "output_dir=cut", "resume=true", "temperature=0.5")

    run(capsys, "cut/config.yaml", "resume=true")
    assert files("cut") == files("whole")
    assert sent(stand_in.requests) == whole
    with browser.opened("cut/report.html") as page:
        assert "<b>ann.price" in page.inner_text("body") and page.locator("img").count() == 2


@pytest.mark.parametrize(
    "settings",
    [
        {"budget": 200},
        {"method": "held", "budget": 810, "starts": 1},
        {"method": "otl", "guided": True, "residual": True},
        {"method": "multilevel", "horizon": 1, "budget": 200},
        {"method": "bayes", "horizon": 2, "budget": 36},
        {"method": "llm-solver-cot", "horizon": 2},
        {"method": "llm-designer", "starts": 2},
    ],
    ids=str,
)
def test_every_method_resumes(settings):
    settings = {"budget": 60, **QUICK, **settings}
    whole = optimize(Market(), engine := Scripted(), **settings)
    first, second = Scripted(stop_at=len(engine.batches) * 3 // 4), Scripted()
    with pytest.raises(KeyboardInterrupt):
        optimize(Market(), first, output_dir="cut", **settings)
    assert optimize(Market(), second, output_dir="cut", resume=True, **settings) == whole
    asked = [[request.seed for request in batch] + [batch[0].prompt] for batch in first.batches + second.batches]
    assert second.batches and len(set(map(repr, asked))) == len(asked) <= len(engine.batches)


def test_a_world_that_raises_is_mended_and_goes_on(shop, stand_in, capsys):
    Path("shop.py").write_text(WORLD.replace("** 2", "** 2 + 0 / (state.round - 5)"))
    message = refusal(capsys, shop, "output_dir=cut")
    assert "ZeroDivisionError" in message and "shop.py, line 17" in message and "kept in cut" in message
    assert "The last 4 trials failed" in message
    Path("shop.py").write_text(WORLD)
    before = sent(stand_in.requests)
    stand_in.requests.clear()
    result = run(capsys, shop, "output_dir=cut", "resume=true")
    assert (result["queries"]["total"], result["failed_trials"]) == (44, 0)
    assert len(stand_in.requests) <= 44 - 20 and not {*before} & {*sent(stand_in.requests)}


def test_a_failing_server_leaves_a_run_that_goes_on(shop, stand_in, capsys):
    answer = stand_in.answer
    stand_in.answer = lambda *request: answer(*request) if len(stand_in.requests) <= 12 else {}
    assert main(["optimize", shop, "model.max_retries=0"]) == 1
    assert "resume=true" in capsys.readouterr().err
    stand_in.answer = answer
    assert run(capsys, "runs/shop/config.yaml", "resume=true")["queries"]["total"] == 44
    assert not {*sent(stand_in.requests[:12])} & {*sent(stand_in.requests[12:])}


def test_a_run_of_format_1_goes_on_without_a_query():
    shutil.copytree(STORED / "run", "run")
    stored = json.loads(Path("run/result.json").read_text())
    result = optimize(
        Market(), Scripted(stop_at=0), output_dir="run", resume=True, budget=6, **QUICK | {"eval_rounds": 1}
    )
    assert result["design"] == stored["design"] and result["value"] == stored["value"]
    journal = Path("run/journal.jsonl")
    journal.write_text(journal.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(UserError, match="Upgrade DICE"):
        optimize(Market(), Scripted(), output_dir="run", resume=True)


def test_the_supply_chain_recipe_scores_the_long_run(capsys):
    best = run(capsys, "supply-chain", "model=null", "designs=[{tax: 1, subsidy: 4.25}]", "eval_runs=30")
    assert best["designs"][0]["value"]["mean"] == pytest.approx(
        -162.5, abs=6
    )  # from emissions of 8, it is near -90


@pytest.mark.plots
def test_the_bundled_recipes_a_sweep_and_their_comparison(capsys):
    assert main(["optimize", "supply-chain", *RULES]) == 0
    out = capsys.readouterr().out
    assert "start  tax=0.5, subsidy=2.5" in out and "90 for the search, 24 for the evaluation" in out
    change = json.loads(Path("runs/supply-chain/result.json").read_text())["difference"]
    assert ("better than the start" in out, "worse than" in out) == (change["high"] < 0, change["low"] > 0)
    assert ("cannot tell it from the starting design" in out) == (change["low"] <= 0 <= change["high"])
    assert run(capsys, "supply-chain", *RULES, "method=otl")["output_dir"] == str(Path("runs/supply-chain-2"))
    sweep = run(capsys, "contest", *RULES, "sweep.reserve=[100, 400]", "designs=[{entry_fee: 40}]")
    assert [entry["design"]["reserve"] for entry in sweep["designs"]] == [100, 400]
    assert sweep["designs"][1]["value"]["mean"] == 0 == sweep["queries"]["search"]
    assert main(["report", "runs/supply-chain", "runs/supply-chain-2", "runs/contest"]) == 0
    page = Path("comparison.html").read_text()
    assert "Mean entry against ability" in page and "effort_by_ability" not in page
    assert "Design 1 has the best mean" in page and ">otl<" in page and ">surrogate<" in page


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("budgt=3", "Did you mean 'budget'"),
        ("world=contests", "Did you mean 'contest'"),
        ("world=argparse:Namespace", "instance of dice.design.World"),
        ("world_options.cost=1", "world_options.cost"),
        ("parameters.tax=[1, 0]", "reversed"),
        ("parameters.tax=[1, 1]", "empty"),
        ("sweep.tax=[2]", "outside its bounds"),
        ("reward=exact_match", "world: team"),
    ],
)
def test_mistakes_leave_no_folder(override, cause, capsys):
    assert cause in refusal(capsys, "supply-chain", override)
    assert not Path("runs").exists()
