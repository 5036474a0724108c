"""One list of policies, or a grid, works in `evaluate` and in `select`, from Python as from a recipe."""

import inspect
import json
import re
from functools import partial
from pathlib import Path

import pytest
import yaml
from datasets import Dataset

from dice import Agent, Server, Team, UserError
from dice.baselines import BASELINES
from dice.evaluation import evaluate
from dice.evaluation.api import EvalRun
from dice.recipes.cli import main
from dice.selection import select
from dice.selection.api import SelectRun
from tests import tiny
from tests.environments import Signal
from tests.evaluating import attempts, prompts, replying, write_recipe
from tests.evaluation.test_evaluate import GAMES
from tests.pages import blocks, quoted
from tests.selection.runs import duels, output

ROWS = [{"prompt": f"say {n}", "answer": str(n)} for n in range(4)]


def reply(prompt):
    """Right when asked to think. Told to be careful, it knows the even numbers."""
    number = int(re.search(r"say (\d+)", prompt)[1])
    return f"#### {number}" if "step by step" in prompt else str(number - number % 2 if "careful" in prompt else -1)


@pytest.fixture
def model(stand_in):
    return replying(stand_in, reply)


def accuracies(result):
    return {policy["name"]: policy["accuracy"]["mean"] for policy in result["policies"]}


def test_one_recipe_works_in_both_commands_and_in_python(model, capsys):
    Team(Server(**model), agents=[Agent("a", "Be careful.")], coordinator=False).save_pretrained("mine")
    policies = [
        {"model": model},
        {"name": "told", "system_prompt": "Be careful.", "guardrail": "No."},
        {"team": str(Path("mine").resolve())},
        {"baseline": "debate", "debate_rounds": 2, "num_agents": 2, "system_prompt": "Be careful."},
        "zero_shot_cot",
    ]
    keys = {"model": model, "trust_servers": True}
    write_recipe(ROWS, policies=policies, **keys)
    scored = output(capsys, "eval", "eval.yaml")
    assert accuracies(scored) == {"policy 1": 0, "told": 0.5, "mine": 0.5, "debate": 0.5, "zero_shot_cot": 1}
    from_python = evaluate(policies, data=ROWS, **keys)
    assert from_python == {**scored, "output_dir": str(Path("runs/eval")), "task": "the given rows"}

    chosen = output(capsys, "select", "eval.yaml", "output_dir=chosen", "budget=24")
    assert chosen["policies"] == list(accuracies(scored)) and chosen["winner"] == "zero_shot_cot"
    assert (chosen["mean_rewards"][0], chosen["mean_rewards"][-1]) == (0, 1)
    assert select(policies, data=ROWS, budget=24, **keys) == {**chosen, "output_dir": str(Path("runs/select"))}


def test_one_grid_works_in_both(model):
    grid = {"baseline": ["direct", "zero_shot_cot"], "system_prompt": {"plain": None, "told": "Be careful."}}
    scored = accuracies(evaluate(grid=grid, model=model, data=ROWS))
    assert list(scored.values()) == [0, 0.5, 1, 1] and "baseline=direct / told" in scored
    assert select(grid=grid, model=model, data=ROWS, budget=8)["policies"] == list(scored)
    voting = {"baseline": "self_consistency", "max_thought_length": 0}
    result = evaluate([voting], grid={"num_samples": [2, 3]}, model=model, data=ROWS[:1])
    assert [policy["generated_tokens"] for policy in result["policies"]] == [2, 3]


def test_every_baseline_answers_in_select_as_it_does_in_eval(monkeypatch):
    """With `top_k=1` the seeds do not matter, so the two must agree word for word."""
    monkeypatch.setattr(tiny, "WORDS", [*tiny.WORDS, "yes", "no", "1", "2", "3"])
    tiny.model().save_pretrained("tiny")
    tiny.tokenizer().save_pretrained("tiny")
    policies = [{"baseline": name, **({"num_shots": 1} if "few" in name else {})} for name in BASELINES]
    policies.append({"name": "oracle", "baseline": "best_of_n", "verifier": "reward", "num_samples": 2})
    data = {"eval": [{"prompt": "a b", "answer": "c"}], "train": [{"prompt": "d", "answer": "e"}]}
    keys = {"model": "tiny", "data": data, "top_k": 1, "max_completion_length": 2, "max_message_length": 2}
    scored = evaluate(policies, output_dir="out", **keys)
    select(policies, output_dir="run", method="round-robin", budget=12, batch_size=12, **keys)
    said = {side["policy"]: side for duel in duels() for side in (duel["first"], duel["second"]) if "text" in side}
    assert len(said) == len(policies)
    for policy in scored["policies"]:
        [attempt], answer = attempts(policy["name"]), said[policy["name"]]
        assert answer["text"] == attempt["transcript"]["steps"][0]["outcome"]
        assert answer["completion_tokens"] == policy["generated_tokens"]


def test_seats_and_scripts_work_in_both_and_at_each_point_of_a_grid(stand_in):
    names = {}
    exec(GAMES, names)
    model = replying(stand_in, lambda prompt: re.search(r"Say (\w+)", prompt)[1])
    policies = ["direct", "scripted", {"name": "mixed", "seats": ["scripted", "direct"]}]
    grid = {"system_prompt": {"l": "Say left", "r": "Say right"}}
    keys = {"model": model, "environment": names["Meet"], "num_agents": 2, "grid": grid}
    result = evaluate(policies, max_rows=1, **keys)
    turns = {policy["name"]: policy["metrics"]["turns"] for policy in result["policies"]}
    assert (turns["mixed / l"], turns["mixed / r"], result["task"]) == (1, 2, "Meet")
    assert {"direct / l", "direct / r"} <= {each["name"] for each in result["cross_play"]}
    chosen = select(policies, budget=16, **keys)
    assert set(chosen["mean_rewards"]) == {5} and len(chosen["policies"]) == 5  # the scripted players are merged
    with pytest.raises(UserError, match="a seat must name a listed policy"):
        evaluate([{"seats": ["debate", "debate"]}], **keys)


def test_a_winner_is_saved_only_if_a_team_can_answer_as_it_did(model, capsys):
    write_recipe(ROWS, model=model, policies=["direct", "zero_shot_cot"], budget=8)
    assert main(["select", "eval.yaml"]) == 0
    assert "No team was saved" in capsys.readouterr().out and not Path("out/team.json").exists()
    told = {"baseline": "debate", "system_prompt": "Be careful.", "debate_rounds": 2}
    result = select(["direct", told], model=model, data=ROWS[:1], budget=8)
    team = Team.from_pretrained(result["output_dir"], trust_servers=True)
    assert result["is_saved"] and (team.settings.protocol, team.generate("say 2")[0].answer) == ("debate", "2")


def test_rows_and_functions_stand_in_for_files(model, stand_in, tiny_folder):
    def short(completions, limit=1):
        return [len(text) <= limit for text in completions]

    def shorter(first, second):
        return len(first) < len(second)

    rows = Dataset.from_list([{"number": row["answer"]} for row in ROWS])
    keys = {"model": Server(**model), "data": {"eval": rows, "template": "say {number}"}, "output_dir": Path("out")}
    policies = ({"name": "plain"}, {"name": "told", "agents": [Agent("a", "careful")], "coordinator": False})
    result = evaluate(policies, reward=partial(short, limit=1), **keys)
    assert accuracies(result) == {"plain": 0, "told": 1} and "say 3" in prompts(stand_in)
    assert json.loads(json.dumps(result, allow_nan=False)) == result and main(["report", "out"]) == 0

    stand_in.requests.clear()
    assert evaluate(policies, reward=short, resume=True, **keys) == result and not stand_in.requests
    with pytest.raises(UserError, match="was written with reward"):
        evaluate(policies, reward=lambda completions: [0] * len(completions), resume=True, **keys)
    assert select(policies, judge=shorter, overwrite=True, budget=8, **keys)["winner"] == "told"
    played = evaluate(["direct"], model=Path(tiny_folder), environment=Signal, num_agents=2, max_rows=2)
    assert played["rows"] == 2


def test_a_name_alone_is_a_baseline_only_in_eval(model, caplog):
    """Stored selections have policies with such names, which were the model alone."""
    policies = [{"name": "zero_shot_cot"}, {"name": "self_consistency", "num_samples": 1}]
    assert list(accuracies(evaluate(policies, model=model, data=ROWS[:1])).values()) == [1, 1]
    assert select(policies, model=model, data=ROWS[:1], budget=2)["mean_rewards"] == [0, 1]
    assert "add `baseline: zero_shot_cot`" in caplog.text


@pytest.mark.parametrize("run", [evaluate, select])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"policies": []}, "no candidates"),
        ({"temprature": 1}, "Did you mean 'temperature'"),
        ({"num_samples": 2}, "whose baseline is self_consistency"),
        ({"policies": [{"sytem_prompt": "x"}]}, "Policy 'policy 1': Unknown key 'sytem_prompt'"),
        ({"policies": [{"seats": ["direct"], "guardrail": "x"}]}, "Give them there"),
        ({"data": [{"prompt": "a"}]}, "The data has no column 'answer'"),
        ({"data": [ROWS[0], {"prompt": [{"role": "user"}, 7], "answer": "1"}]}, "Record 2 of the data"),
        ({"data": []}, "'data.eval' is required"),
        ({"benchmark": "planbench-logistics"}, "reads its own files"),
        ({"chat_template_kwargs": {"a": object()}}, "neither plain data nor a function"),
    ],
)
def test_a_mistake_is_named_alike_by_both(run, keys, message):
    with pytest.raises(UserError, match=message):
        run(**{"policies": ["direct", "debate"], "model": "no-such-model", "data": ROWS, **keys})
    assert not Path("runs").exists()


def test_the_signatures_list_the_recipes_keys():
    for run, own in [(evaluate, "match_tokens"), (select, "delta")]:
        keys = {"policies", "grid", "model", "data", "reward", "system_prompt", "temperature", "resume", own}
        assert keys <= inspect.signature(run).parameters.keys()
        assert all(f"    {key}: " in run.__doc__ for key in keys)


def test_the_manual(tiny_folder, capsys):
    Path("questions.csv").write_text("question,answer\na,b\n")
    Team(tiny_folder).save_pretrained("runs/dice")
    Team(tiny_folder, num_agents=2).save_pretrained("runs/mine")
    Path("my_game.py").write_text(GAMES.replace("Meet", "Game"))
    for text, count in zip(blocks("reference/policies.md", "yaml"), (5, 8, 6), strict=True):
        for_eval, for_select = (kind(yaml.safe_load(text)).policies for kind in (EvalRun, SelectRun))
        assert for_eval == for_select and len(for_eval) == count
    assert set(BASELINES) <= quoted("reference/policies.md")
    exec(blocks("reference/policies.md", "python")[0].replace('"google/flan-t5-small"', repr(tiny_folder)), {})
    assert "terse {'mean': " in capsys.readouterr().out and Path("runs/select/team.json").exists()
