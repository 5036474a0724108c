"""Blame, on agents whose error rates are known, so that each figure has a closed form."""

import json
import math
import random
import shutil
import zlib
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from dice import Server, Team
from dice.errors import UserError
from dice.evaluation import blame
from dice.evaluation.blaming.estimates import effects
from dice.evaluation.blaming.runner import BlameRunner
from dice.recipes.cli import main
from dice.trainers import DicePCTrainer, GRPOTrainer
from scripts.benchmarks import blame as benchmark
from tests import browser, programs, training
from tests.programs import say

pytestmark = pytest.mark.layers(1)

ROWS = [{"prompt": f"task {number}"} for number in range(40)]
MARKUP = "<script>alert(1)</script>\x1b[31m"


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    rates = {"perfect": 1e-12, "sound": 0.1, "weak": 0.5, "broken": 1 - 1e-12}
    return {name: benchmark.save_agent(tmp_path_factory.mktemp(name), rate, 1) for name, rate in rates.items()}


def look_into(program, models, budget=600, **cast):
    keys = {key: cast.pop(key) for key in ("teacher", "resume", "output_dir", "reward") if key in cast}
    agents = [{"name": name, "model": models[kind]} for name, kind in cast.items()]
    keys |= {"max_completion_length": 1, "budget": budget, "data": [r | {"is_independent": True} for r in ROWS]}
    return blame(program=program, model=models["sound"], agents=agents, **keys)


async def relay(row, client):
    first = await say(client, "first", row["prompt"])
    return float("slip" not in first + await say(client, "second", f"{row['prompt']} {first}"))


def holds(interval, value):
    """Within one and a half times the 95% interval, so that a test does not hang on one draw in twenty."""
    return abs(interval["mean"] - value) <= 0.75 * (interval["high"] - interval["low"]) < value


def test_the_figures_of_a_chain_are_those_of_its_closed_form(models):
    result = look_into(benchmark.chain, models, 2000, first="sound", second="weak", third="sound")
    weak, last = result["agents"]["second"], result["agents"]["third"]
    assert result["worst"] == "second" and 1800 < result["calls"] <= 2000
    # The others are both right in 0.9² of rollouts, and all six replies slip in 0.5⁶ of forks.
    assert holds(weak["loss"], 0.81 * (0.5 - 0.5**6)) and holds(last["loss"], 0.45 * (0.1 - 0.1**6))
    assert holds(weak["dependence"], math.sqrt(0.9 * 0.9**2 * 0.25)) and holds(weak["poor_replies"], 0.5)
    for example in weak["examples"]:
        assert example["messages"][0]["content"] == f"{ROWS[example['row']]['prompt']} right0"
        assert [example[side]["reply"]["content"] for side in ("worse", "better")] == ["slip0", "right0"]


def test_parallel_workers_that_are_alike_name_nobody(models):
    result = look_into(benchmark.workers, models, **dict.fromkeys(["north", "east", "south", "west"], "weak"))
    assert result["worst"] is None
    assert all(holds(figures["loss"], (0.5 - 0.5**6) / 4) for figures in result["agents"].values())


def test_a_weak_checker_is_named_and_not_the_writer_that_it_lets_down(models):
    assert look_into(benchmark.loop, models, 4000, writer="sound", checker="weak")["worst"] == "checker"


def test_an_agent_is_not_blamed_for_the_luck_that_follows_it(models):
    async def only_the_second_counts(row, client):
        first = await say(client, "first", row["prompt"])
        return float("right" in await say(client, "second", first, seed=len(first)))

    result = look_into(only_the_second_counts, models, 1200, first="weak", second="weak")
    innocent = result["agents"]["first"]
    assert result["worst"] == "second" and innocent["varied"] > 0.7
    assert innocent["loss"]["low"] < 0 < innocent["loss"]["high"] and innocent["dependence"]["low"] == 0


def test_pure_luck_adds_no_bias():
    chance = np.random.default_rng(0)
    found = np.array([effects((chance.random((6, 3)) < 0.8) * 1.0) for _ in range(3000)])
    assert (abs(found.mean(0)) < 3 * found.std(0) / math.sqrt(len(found))).all()
    assert effects([[1] * 4, [1] * 4, [1] * 4, [0] * 4]) == pytest.approx((0.25, 0.25, 0.75))


def test_a_call_that_is_asked_twice_is_forked_at_either_place(models):
    async def twice(row, client):
        return sum(["right" in await say(client, "only", row["prompt"]) for _ in range(2)])

    result = look_into(twice, models, 400, only="weak")
    assert result["forks"]["used"] == result["forks"]["rollouts"]
    assert holds(result["agents"]["only"]["loss"], 2 * (0.5 - 0.5**6))


def test_a_reply_that_breaks_the_program_counts_against_its_agent(models):
    async def parse(row, client):
        await say(client, "first", row["prompt"])
        return {"right0": 1.0}[await say(client, "second", row["prompt"])]

    result = look_into(parse, models, 400, first="weak", second="weak")
    assert result["worst"] == "second" and result["forks"]["failed"] > 5


def test_a_constant_error_shows_only_beside_a_teacher(models):
    cast = {"first": "perfect", "second": "broken", "unused": "sound"}
    alone = look_into(relay, models, 100, **cast)
    assert alone["worst"] is None and alone["agents"]["second"]["varied"] == 0
    taught = look_into(relay, models, 600, teacher=models["perfect"], **cast)
    assert (taught["worst"], taught["shown_by"]) == ("second", "teacher_gain")
    assert [figures["teacher_gain"]["mean"] for figures in taught["agents"].values()] == [0, 1, 0]
    page = Path(taught["output_dir"], "report.html").read_text()
    assert "unused&#x27; was never called" in page and "nearly always gave the same reply" in page


def test_two_broken_agents_gain_only_together(models):
    result = look_into(relay, models, 200, teacher=models["perfect"], first="broken", second="broken")
    assert result["worst"] is None and result["together"]["teacher_gain"]["mean"] == 1


@pytest.mark.plots
def test_hosted_agents_from_the_command_line(stand_in, capsys):
    def rule(body):
        is_slip = (
            body["model"] == "weak" and random.Random(body.get("seed") or str(body["messages"])).random() < 0.5
        )
        message = {"role": "assistant", "content": f"slip {MARKUP}" if is_slip else "right"}
        return 200, {"choices": [{"index": 0, "message": message, "finish_reason": "stop"}]}

    stand_in.rule = rule
    sound, weak = ({"url": stand_in.url, "model": name} for name in ("sound", "weak"))
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in ROWS))
    recipe = {"model": sound, "agents": [{"name": "first", "model": weak}, {"name": "second"}], "teacher": sound}
    recipe |= {"program": "tests.evaluation.test_blame:relay", "data": {"eval": "rows.jsonl"}, "budget": 300}
    Path("hosted.yaml").write_text(json.dumps(recipe))
    assert main(["blame", "hosted.yaml", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["worst"] == "first" and list(result["agents"]) == ["first", "second"]
    assert len(stand_in.requests) == result["calls"] <= 300

    assert main(["blame", "runs/hosted-blame/config.yaml", "resume=true"]) == 0
    said = capsys.readouterr().out
    assert said.startswith("'first' is the weak agent") and "<script>" in said and "\x1b" not in said
    assert len(stand_in.requests) == result["calls"]  # nothing was bought again
    with browser.opened("runs/hosted-blame/report.html") as page:
        assert "slip <script>alert(1)</script>" in page.locator("details[open]").inner_text()
        assert page.locator("img").count() == 1


def test_an_interrupted_run_ends_as_a_whole_one_does(models, monkeypatch):
    cast, keep = {"first": "weak", "second": "sound"}, BlameRunner._keep
    whole = look_into(relay, models, 300, output_dir="whole", **cast)

    def stop_after_two(runner, batch):
        if len(runner.batches) == 2:
            raise KeyboardInterrupt
        keep(runner, batch)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BlameRunner, "_keep", stop_after_two)
        look_into(relay, models, 300, output_dir="cut", **cast)
    assert look_into(relay, models, 300, output_dir="cut", resume=True, **cast) == whole | {"output_dir": "cut"}
    more = look_into(relay, models, 450, output_dir="cut", resume=True, **cast)
    assert more["forks"]["used"] > whole["forks"]["used"] and more["calls"] <= 450
    with pytest.raises(UserError, match="was written with teams="):
        look_into(relay, models, output_dir="cut", resume=True, first="sound", second="sound")


def test_the_budget_holds_when_a_batch_costs_more_than_planned(stand_in):
    async def grows(row, client):
        for turn in range(1 if len(seen) < 2 or row["prompt"] in seen[:2] else 30):
            seen.extend({row["prompt"]} - set(seen))
            await say(client, "only", f"{row['prompt']} {turn}")
        return 1.0

    seen = []
    model = Server(stand_in.url, "m")
    result = blame(program=grows, model=model, agents=[{"name": "only"}], data=ROWS, budget=60)
    assert len(stand_in.requests) <= result["calls"] == 60 and result["forks"]["rollouts"] == 2


async def with_a_clock(row, client, ticks=count()):  # noqa: B008
    return float("right" in await say(client, "first", f"{row['prompt']} {next(ticks)}"))


async def crashes(row, client):
    raise ValueError("no index")


async def unscored(row, client):
    await say(client, "first", row["prompt"])
    return {"reward": None, "answer": "left to a reward that has no verdict"}


@pytest.mark.parametrize(
    ("program", "budget", "message"),
    [
        (with_a_clock, 600, "the program made other calls"),
        (crashes, 600, "Every rollout failed. The first: The program raised ValueError: no index"),
        (unscored, 600, "have no reward"),
        (relay, 5, "A budget of 5 calls does not pay"),
        (None, 600, "Give a `program`"),
    ],
)
def test_what_cannot_be_measured_is_refused(models, program, budget, message):
    with pytest.raises(UserError, match=message):
        look_into(
            program,
            models,
            budget,
            reward=lambda completions: [None] * len(completions),
            first="weak",
            second="weak",
        )


def test_a_teacher_still_tells_where_a_program_cannot_be_replayed(models):
    result = look_into(with_a_clock, models, 300, teacher=models["perfect"], first="broken")
    assert result["worst"] == "first" and result["agents"]["first"]["loss"] is None and result["forks"]["obstacle"]


async def fingerprint(row, client):
    """A reward that any change in either agent's replies moves."""
    said = await say(client, "solver", row["prompt"]) + await say(client, "checker", row["prompt"])
    return zlib.crc32(said.encode()) / 2**32


def mean_reward(team):
    return np.mean([episode.reward for episode in team.run(fingerprint, training.ROWS[::2])])


def test_training_gains_are_measured_against_the_runs_own_start(tiny_folder):
    settings = {"model": tiny_folder, "program": fingerprint, "kind": GRPOTrainer, "learning_rate": 0.05}
    programs.trainer(**settings, output_dir="first").train()
    frozen = [{"name": "solver"}, {"name": "checker", "train": False}]
    programs.trainer(**settings | {"model": "first", "agents": frozen}, output_dir="second").train()
    base = Team(tiny_folder, agents=programs.AGENTS, max_completion_length=4, precision="fp32")
    first, second = Team.from_pretrained("first"), Team.from_pretrained("second")
    keys = {"program": fingerprint, "data": training.ROWS[::2], "budget": 160}

    result = blame("first", **keys)
    gain = mean_reward(first) - mean_reward(base)
    assert gain and result["together"]["training_gain"]["mean"] == pytest.approx(gain)
    mixed = Team(tiny_folder, max_completion_length=4, precision="fp32", agents=[
        {"name": "solver"}, {"name": "checker", "adapter": "first/agents/checker"}
    ])  # fmt: skip
    assert result["agents"]["solver"]["training_gain"]["mean"] == pytest.approx(
        mean_reward(first) - mean_reward(mixed)
    )

    agents = blame("second", teacher="first", **keys)["agents"]
    gain = mean_reward(second) - mean_reward(first)
    assert gain and agents["solver"]["training_gain"]["mean"] == pytest.approx(gain)
    assert agents["solver"]["teacher_gain"]["mean"] == pytest.approx(-gain)
    assert agents["checker"]["training_gain"] is None

    shutil.rmtree("first")
    assert blame("second", **keys)["agents"]["solver"]["training_gain"] is None


def test_the_start_of_dice_pc_is_the_team_without_its_layer(tiny_folder):
    controls = {"prompt_variants": ["{prompt} left", "{prompt} p o"], "temperature": [0, 0]}
    programs.trainer(model=tiny_folder, kind=DicePCTrainer, controls=controls, max_steps=1).train()
    base = Team(tiny_folder, agents=programs.AGENTS, max_completion_length=4, precision="fp32")
    result = blame("out", program=fingerprint, data=training.ROWS[::2], budget=200)
    gain = mean_reward(Team.from_pretrained("out")) - mean_reward(base)
    assert gain and result["together"]["training_gain"]["mean"] == pytest.approx(gain)


def test_a_training_recipe_keeps_its_folder_for_training(tiny_folder, capsys):
    Path("rows.csv").write_text("prompt\na b\nc d\n")
    recipe = {"model": tiny_folder, "program": "tests.programs:rewarded", "agents": programs.AGENTS}
    recipe |= {"data": {"train": "rows.csv"}, "output_dir": "mine", "max_steps": 1, "max_completion_length": 2}
    Path("r.yaml").write_text(json.dumps(recipe))
    assert main(["blame", "r.yaml", "budget=150"]) == 0
    assert Path("runs/r-blame/result.json").exists() and not Path("mine").exists()
    assert main(["blame", "r.yaml", "learning_rate=1"]) == main(["blame", "r.yaml", "judge=judge.py:f"]) == 2
    assert "A judge only ranks rollouts" in capsys.readouterr().err
