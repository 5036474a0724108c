import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from peft import get_peft_model

from dice import Team
from dice.baselines import BASELINES
from dice.errors import UserError
from dice.recipes.cli import main
from dice.recipes.loading.jobs import EvalJob
from dice.reports import write_report
from dice.trainers import DiceFTTrainer, DicePCTrainer
from tests import tiny, training
from tests.browser import opened
from tests.evaluating import attempts, evaluate, prompts, replying, run, write_recipe
from tests.pages import blocks, quoted

ROWS = [{"prompt": f"say {n}", "answer": str(n)} for n in range(20)]
SMALL = {"max_completion_length": 3, "max_message_length": 3, "precision": "fp32"}
REWARD = """
import os, random, signal
calls = 0

def noisy(completions, **_):
    global calls
    calls += 1
    if calls == int(os.environ.get("DIE_AT", 0)):
        os.kill(os.getpid(), signal.SIGKILL)
    return [sum(word in "abcdefgh" for word in text.split()) + random.random() for text in completions]
"""
GAMES = '''
from dice import Observation, Transition

class Meet:
    """Both win when they name the same side, within three turns."""

    def reset(self, row, agents, seed):
        self.agents, self.turns = agents, 0
        return self.look()

    def look(self):
        return {name: Observation(f"turn {self.turns}", ["left", "right"]) for name in self.agents}

    def step(self, moves):
        self.turns += 1
        met = len(set(moves.values())) == 1
        return Transition({} if met or self.turns == 3 else self.look(), 5.0 * met, metrics={"success": met})

    def scripted_move(self, agent):
        return "right" if self.turns else "left"
'''


def number_in(prompt):
    return int(re.search(r"say (\d+)", prompt)[1])


def knows_evens(prompt):
    """Asked to think, it knows them all."""
    number = number_in(prompt)
    return f"so #### {number}" if "step by step" in prompt else str(number - number % 2)


@pytest.mark.plots
def test_the_table_and_its_page(stand_in, capsys):
    name = "<img src=x onerror=alert(1)> $\\frac$"
    oracle = {"name": name, "baseline": "best_of_n", "num_samples": 1, "verifier": "reward"}
    model = replying(stand_in, knows_evens)
    write_recipe(ROWS[:10], model=model, policies=["direct", "zero_shot_cot", oracle], num_generations=2)
    assert main(["eval", "eval.yaml"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "direct 50.0% [23.7, 76.3] 50.0% [23.7, 76.3] 50.0% [23.7, 76.3] 1.0 0.0 1.0" in printed
    assert "zero_shot_cot 100.0% [72.2, 100.0] +50.0% [+5.5, +77.9]" in printed
    assert "direct is behind zero_shot_cot (which writes 3.00 times as many tokens)" in printed
    assert "pass@2 (oracle)" in printed and f"{name} (oracle)" in printed
    assert len(attempts("direct")) == 30 and len(Path("out/scores.jsonl").read_text().splitlines()) == 60
    with opened("out/report.html") as page:
        assert "zero_shot_cot has the highest accuracy, oracles aside" in page.inner_text(".answer")
        assert f"{name} (oracle)" in page.inner_text("table") and page.locator("figure").count() == 2
        assert page.locator("summary").first.inner_text() == "Row 1, direct: 0.000"


def test_pass_at_k_counts_the_sampled_attempts(stand_in):
    replies = iter(["no", "0", "no", "no", "no"])
    model = replying(stand_in, lambda prompt: next(replies))
    direct = evaluate(ROWS[:1], model=model, policies=["direct"], num_generations=4)["direct"]
    assert (direct["accuracy"]["mean"], direct["avg_at_k"]["mean"]) == (0, 0.25)
    assert {k: each["mean"] for k, each in direct["pass_at_k"].items()} == {"1": 0.25, "2": 0.5, "4": 1}
    assert [request["temperature"] for request in stand_in.requests] == [0, 0.7, 0.7, 0.7, 0.7]


@pytest.mark.parametrize(("budget", "samples", "rounds"), [("fixed_team", 4, 1), (9, 9, 3)])
def test_dials_are_turned_to_the_token_budget(stand_in, budget, samples, rounds):
    voting = {"baseline": "self_consistency", "max_thought_length": 0}
    policies = [voting, {**voting, "name": "held", "num_samples": 2}, "debate", "fixed_team"]
    result = evaluate(ROWS[:1], model=replying(stand_in, knows_evens), policies=policies, match_tokens=budget)
    assert result["self_consistency"]["generated_tokens"] == result["token_budget"] == samples
    assert (result["debate"]["keys"]["debate_rounds"], result["held"]["generated_tokens"]) == (rounds, 2)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGKILL")
def test_a_killed_run_resumes_to_the_result_of_a_whole_one(tiny_folder):
    Path("reward.py").write_text(REWARD)
    policies = ["fixed_team", {"baseline": "self_consistency", "max_thought_length": 0}]
    keys = {"reward": "reward.py:noisy", "num_generations": 2, "rows_per_batch": 2, "match_tokens": "fixed_team"}
    write_recipe(training.ROWS[:4], model=tiny_folder, policies=policies, **keys, **SMALL)
    run("output_dir=whole")
    command = [sys.executable, "-m", "dice.recipes.cli", "eval", "eval.yaml"]
    assert subprocess.run(command, env={**os.environ, "DIE_AT": "8"}, capture_output=True).returncode == -9
    assert attempts("fixed_team") and not Path("out/result.json").exists()
    whole = Path("whole/journal.jsonl").read_bytes()
    assert whole.startswith(Path("out/journal.jsonl").read_bytes())

    for cut in (None, len(whole) // 5, len(whole) - 20):  # as it was killed, and then within a line
        if cut:
            Path("out/journal.jsonl").write_bytes(whole[:cut])
        run("resume=true")
        for name in ("journal.jsonl", "result.json", "scores.jsonl"):
            assert Path("out", name).read_bytes() == Path("whole", name).read_bytes()


def test_a_run_goes_on_with_more_policies_but_not_with_other_ones(stand_in):
    evaluate(ROWS[:2], model=replying(stand_in, knows_evens), policies=["direct"])
    assert main(["eval", "out/config.yaml", "resume=true", "policies=[direct, zero_shot_cot]"]) == 0
    assert ["step by step" in prompt for prompt in prompts(stand_in)] == [False, False, True, True]
    for change, message in {"max_completion_length=5": "have changed", "seed=1": "seed=0, not 1"}.items():
        with pytest.raises(UserError, match=message):
            run("resume=true", change)
    with pytest.raises(UserError, match="resume=true"):
        run()


def test_a_run_does_not_go_on_with_an_adapter_that_was_trained_again(tiny_folder):
    model = get_peft_model(tiny.model(), tiny.lora())
    model.save_pretrained("sft")
    evaluate(
        training.ROWS[:2], model=tiny_folder, policies=[{"agents": [{"name": "a", "adapter": "sft"}]}], **SMALL
    )
    run("resume=true")
    next(weight for weight in model.parameters() if weight.requires_grad).data += 1
    model.save_pretrained("sft")
    with pytest.raises(UserError, match="weights have changed"):
        run("resume=true")


@pytest.mark.parametrize("kind", [DiceFTTrainer, DicePCTrainer])
def test_a_saved_team_answers_as_it_does_when_deployed(tiny_folder, kind, monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": True})  # the team trains in fp32
    cold = {"controls": {"temperature": [0, 0], "prompt_variants": ["p {prompt}"]}} if kind is DicePCTrainer else {}
    training.trainer(model=tiny_folder, kind=kind, output_dir="team", learning_rate=0.05, **cold).train()
    evaluate(training.ROWS, policies=[{"team": "team"}])
    said = [[turn["text"] for turn in each["transcript"]["steps"][0]["turns"]] for each in attempts("team")]
    assert said == [reply.candidates for reply in Team.from_pretrained("team").generate(training.ROWS)]
    with pytest.raises(UserError, match="Choose another output_dir"):
        run("output_dir=team", "overwrite=true")


def test_a_benchmarks_defaults_do_not_change_a_saved_team():
    Path("team").mkdir()
    settings = {"num_agents": 2, "coordinator": True, "max_episode_steps": 3}
    record = {"format_version": 1, "base_model": "m", "adapters": [], "settings": settings}
    Path("team/team.json").write_text(json.dumps(record))
    write_recipe(model="m", benchmark="collab-capture", policies=[{"team": "team"}, "fixed_team"])
    saved, fixed = (policy.settings for policy in EvalJob("eval.yaml", []).policies)
    assert saved.coordinator and not fixed.coordinator and saved.max_episode_steps == fixed.max_episode_steps


def test_every_baseline_runs_on_a_local_model_and_a_long_prompt_costs_one_row(monkeypatch):
    monkeypatch.setattr(tiny, "WORDS", [*tiny.WORDS, "yes", "no", "1", "2", "3"])
    tiny.model().save_pretrained("tiny")
    tiny.tokenizer().save_pretrained("tiny")
    rows = [{"prompt": "a", "answer": "left"}, {"prompt": "a " * 600, "answer": "left"}]
    policies = [{"baseline": name, **({"examples": "b left"} if "few" in name else {})} for name in BASELINES]
    result = evaluate(rows, model="tiny", policies=policies, choices=["left", "right"], **SMALL)
    for policy in result["policies"]:
        short, long = (each["transcript"]["steps"][0]["outcome"] for each in attempts(policy["name"]))
        assert short in ("left", "right") and (long, policy["overflowed"]) == ("", 0.5)


def test_rows_without_a_reference_are_left_out(stand_in, capsys):
    write_recipe([ROWS[0], {**ROWS[1], "answer": None}], model=replying(stand_in, knows_evens), policies=["direct"])
    assert main(["eval", "eval.yaml"]) == 0
    printed = capsys.readouterr().out
    assert "100.0%" in printed and "no score on up to 1 rows" in printed
    write_report("out")


@pytest.mark.plots
def test_self_play_against_cross_play(stand_in):
    Path("games.py").write_text(GAMES)
    model = replying(stand_in, lambda prompt: re.search(r"Say (\w+)", prompt)[1])
    policies = [
        {"name": side, "baseline": "direct", "agents": [{"name": name, "role": f"Say {side}"} for name in "ab"]}
        for side in ("left", "right", "up")
    ]
    policies += ["scripted", "random", {"seats": ["left", "right"]}, {"seats": ["scripted", "right"]}]
    result = evaluate(model=model, environment="games.py:Meet", num_agents=2, policies=policies, max_rows=4)

    def figures(name):
        return result[name]["accuracy"]["mean"], *(result[name]["metrics"][key] for key in keys)

    keys = ("return", "turns", "turns_to_success", "unlisted_moves")
    assert figures("left") == figures("scripted") == (1, 5, 1, 1, 0)
    assert figures("left + right") == (0, 0, 3, None, 0) and figures("scripted + right") == (1, 5, 2, 2, 0)
    assert figures("up")[-1] == 1 and figures("random")[2] > 1
    assert result["scripted + right"]["generated_tokens"] == 2
    gaps = {each["name"]: (each["self_play"], each["cross_play"], each["gap"]) for each in result["cross_play"]}
    assert gaps == {"left": (1, 0, 1), "right": (1, 0.5, 0.5), "scripted": (1, 1, 0)}
    assert "Self-play against cross-play" in write_report("out").read_text()


def test_a_team_seated_with_itself_plays_as_it_does_alone(tiny_folder):
    policies = ["direct", {"seats": ["direct", "direct"]}]
    evaluate(
        model=tiny_folder, environment="tests.environments:Signal", num_agents=2, policies=policies, max_rows=6
    )
    alone, seated = ([each["transcript"] for each in attempts(name)] for name in ("direct", "direct + direct"))
    assert alone == seated and len({each["prompt"] for each in alone}) == 2


def test_the_host_is_not_on_the_teams_bill(stand_in):
    model = replying(stand_in, lambda prompt: "left" if prompt.startswith("m ") else "two words")
    result = evaluate(model=model, environment="tests.environments:Interview", policies=["direct"], max_rows=1)
    assert (result["direct"]["generated_tokens"], result["direct"]["accuracy"]["mean"]) == (4, 2)
    assert len(stand_in.requests) == 4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"policies": ["debat"]}, "Did you mean 'debate'"),
        ({"policies": ["direct", "direct"]}, "Two policies are called"),
        ({"policies": [{"baseline": "direct", "num_samples": 2}]}, "whose baseline is self_consistency"),
        ({"policies": [{"baseline": "direct", "team": "t"}]}, "one of `baseline`, `team` and `seats`"),
        ({"policies": [{"team": "./missing"}]}, "missing"),
        ({"policies": ["few_shot_cot"]}, "needs 4 examples"),
        ({"policies": ["scripted"]}, "are for environments"),
        ({"policies": ["self_consistency"], "temperature": 0}, "all its samples are the same"),
        ({"policies": []}, "policies"),
        ({"match_tokens": "drect"}, "Did you mean 'direct'"),
        ({"model": None}, "It has no model"),
        ({"max_steps": 3}, "Unknown recipe key 'max_steps'"),
        ({"data": {"template": "{question}"}}, "question"),
    ],
)
def test_a_mistake_is_named_before_anything_is_loaded_or_written(keys, message, capsys):
    write_recipe(ROWS, **{"model": "no-such-model", "policies": ["direct"], **keys})
    assert main(["eval", "eval.yaml"]) == 2
    assert message in capsys.readouterr().err and not Path("out").exists()


def test_the_manual_names_every_field_and_its_recipe_is_valid(stand_in):
    result = evaluate(ROWS[:1], model=replying(stand_in, knows_evens), policies=["direct"], num_generations=2)
    assert {*result["direct"], *result} - {"direct"} <= quoted("reference/formats.md")
    Path("runs/mine").mkdir(parents=True)
    record = {"format_version": 1, "base_model": "m", "adapters": [], "settings": {}}
    Path("runs/mine/team.json").write_text(json.dumps(record))
    Path("r.yaml").write_text(blocks("guides/evaluation.md", "yaml")[0])
    assert len(EvalJob("r.yaml", []).policies) == 4
    assert len(EvalJob("team-or-solo", []).rows) == 60
