"""Every graded benchmark from end to end, by the bundled recipes."""

import json
import re
import shlex
from pathlib import Path

import pytest

from dice.options import describe
from dice.recipes.loading.jobs import EvalJob
from dice.recipes.loading.training import Job
from dice.reports.page import Page
from dice.tasks.benchmarks import find_benchmark
from tests import tiny
from tests.graded import NAMES, run

PAGE = Path(__file__).parents[3] / "docs" / "guides/benchmarks.md"
TASKS = [
    *([f"benchmark={name}"] for name in NAMES),
    ["benchmark=travelplanner", "benchmark_options.mode=two-stage"],
]
SMALL = ["data.train=null", "data.eval=null", "benchmark_options.sample_size=2", "num_generations=2"]
SMALL += ["max_completion_length=3", "max_message_length=2"]
TRAINING = ["max_steps=1", "prompts_per_step=1", "num_agents=2", "stability_steps=null", "critic_steps=1"]
METHODS = {
    "pc": ["controls={belief_width: 8, belief_layers: 1, belief_tokens: 16}"],
    "ft": ["method=dice-ft", "belief_width=4"],
}


@pytest.fixture(autouse=True)
def without_pages(monkeypatch):
    monkeypatch.setattr(
        "dice.reports.writing._single", lambda run: Page(run.name)
    )  # plots would take most of the time


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    tiny.model("qwen3", max_position_embeddings=2048, num_hidden_layers=1).save_pretrained(folder)
    tiny.tokenizer().save_pretrained(folder)
    return f"model={folder}"


@pytest.mark.parametrize(
    "task", [TASKS[i] for i in (1, 5, 6, 7, -1)], ids=lambda task: task[-1]
)  # one of each grader
def test_a_benchmark_is_trained_on_both_ways_and_scored_beside_a_baseline(task, model, capsys):
    metrics = find_benchmark(task[0].partition("=")[2]).metrics()
    for name, method in METHODS.items():
        result = run(
            capsys, "train", "paper-reasoning", model, *SMALL, *TRAINING, *task, *method, f"output_dir={name}"
        )
        assert result["steps"] == 1 and result["after"]["accuracy"] == 0
        assert all(f"rewards/{metric}" in result["after"] for metric in metrics)
    result = run(capsys, "eval", "paper-baselines", model, *SMALL, *task, "policies=[react, {team: pc}]")
    assert [(p["accuracy"]["mean"], p["generated_tokens"] > 0) for p in result["policies"]] == [(0, True)] * 2


@pytest.mark.parametrize("task", TASKS, ids=lambda task: task[-1])
def test_a_served_model_that_knows_one_of_two_answers_scores_a_half(task, stand_in, capsys):
    known = EvalJob("paper-baselines", [*SMALL, *task]).rows[0]
    search = json.dumps(
        {"name": "search_attractions", "arguments": {"city": known.get("trip", {}).get("query", {}).get("dest")}}
    )

    def answer(path, body):
        prompt = "\n".join(message["content"] for message in body["messages"])
        must_search = "search_attractions" in prompt and "Harbour" not in prompt
        text = (
            "?"
            if known["prompt"] not in prompt
            else f"<tool_call>{search}</tool_call>"
            if must_search
            else known["answer"]
        )
        return {
            "choices": [{"index": 0, "message": {"role": "assistant", "content": text}, "finish_reason": "stop"}]
        }

    stand_in.answer = answer
    served = f"model={{url: '{stand_in.url}', model: m}}"
    result = run(capsys, "eval", "paper-baselines", served, *SMALL, *task, "num_generations=1", "policies=[direct]")
    assert result["policies"][0]["accuracy"]["mean"] == 0.5


def test_every_option_and_metric_is_described_and_the_pages_commands_are_valid():
    text = PAGE.read_text(encoding="utf-8")
    for benchmark in map(find_benchmark, NAMES):
        assert all(f"`{name}`" in text for name in benchmark.metrics())
        assert all(option.help for option in describe(type(benchmark)))
    commands = re.findall(r"^dice (train|eval) (.*)", text.replace("\\\n", ""), re.MULTILINE)
    for command, rest in commands:
        recipe, *overrides = shlex.split(rest, comments=True)
        if "team:" not in rest:  # it would have to be trained first
            (Job if command == "train" else EvalJob)(recipe, overrides)
    rows = re.findall(r"`(benchmark=[^`]*)`", text)
    assert len(commands) >= 4 and len(rows) >= 6
    for row in rows:
        assert Job("paper-reasoning", row.split()).task()["reward_funcs"]
