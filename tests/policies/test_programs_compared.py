"""Policies with programs of their own, in `dice eval` and `dice select`."""

import json
from pathlib import Path

import pytest
import yaml

from dice import UserError
from dice.evaluation import evaluate
from dice.policies.reader import read_policies
from dice.recipes.cli import main
from dice.selection import select
from tests import evaluating, programs, training
from tests.selection.runs import output, refusal

ROWS = [{"prompt": str(number), "answer": str(number + 2)} for number in range(6)]
AGENTS = [{"name": "adder"}]
CODE = """
async def chain(row, client, hops=1, temperature=None):
    text, more = row["prompt"], {"temperature": temperature} if temperature else {}
    for _ in range(hops):
        reply = await client.chat.completions.create(
            model="adder", messages=[{"role": "user", "content": text}], **more
        )
        text = reply.choices[0].message.content
    return text

async def twice(row, client):
    return await chain(row, client, 2)

async def proud(row, client):
    await chain(row, client)
    return 1.0
"""


@pytest.fixture
def keys(stand_in):
    """The model adds one, so only two calls in a row are right."""
    Path("mine.py").write_text(CODE)
    model = evaluating.replying(stand_in, lambda prompt: str(int(prompt) + 1))
    return {"model": model, "data": ROWS, "agents": AGENTS, "program": "mine.py:chain", "output_dir": "out"}


def hops(*counts, **more):
    return [{"name": f"{count} hops", "program_options": {"hops": count, **more}} for count in counts]


def test_programs_options_and_a_baseline_in_one_table(keys, stand_in, capsys):
    policies = [{"name": "recipe's"}, *hops(2), {"program": "mine.py:twice"}, "direct"]
    idle = {"name": "idle", "agents": [*AGENTS, {"name": "ghost"}]}
    del keys["data"]
    evaluating.write_recipe(ROWS, **keys, program_options={"hops": 3}, policies=[*policies, idle])
    result = evaluating.run()
    found = {p["name"]: (p["accuracy"]["mean"], p["generated_tokens"]) for p in result["policies"]}
    assert found == {"recipe's": (0, 3), "2 hops": (1, 2), "twice": (1, 2), "direct": (0, 1), "idle": (0, 3)}
    assert "The program of idle never called ghost." in Path("out/report.html").read_text()
    assert len(stand_in.requests) == 6 * 11

    assert evaluating.run("resume=true")["policies"] == result["policies"] and len(stand_in.requests) == 6 * 11
    assert "program_options" in refusal(capsys, "eval", "eval.yaml", "resume=true", "program_options.hops=2")
    recipe = yaml.safe_load(Path("eval.yaml").read_text())
    recipe["policies"][1]["program_options"]["hops"] = 4
    Path("eval.yaml").write_text(yaml.safe_dump(recipe))
    assert "2 hops" in refusal(capsys, "eval", "eval.yaml", "resume=true")


def test_a_grid_of_options_and_a_warning_of_unlike_rewards(keys, caplog):
    result = evaluate(grid={"program_options": {"one": {"hops": 1}, "two": {"hops": 2}}}, **keys)
    assert {p["name"]: p["accuracy"]["mean"] for p in result["policies"]} == {"one": 0, "two": 1}
    assert "compare only if" not in caplog.text
    evaluate([{"program": "mine.py:proud"}, "direct"], overwrite=True, **keys)
    assert "'proud' has the reward that its program returns, and 'direct'" in caplog.text


def test_a_grid_of_functions_and_commands(keys):
    async def once(row, client):
        return await programs.say(client, "adder", row["prompt"])

    result = evaluate(grid={"program": [once, "mine.py:twice", None]}, coordinator=False, **keys)
    assert {p["name"]: p["accuracy"]["mean"] for p in result["policies"]} == {
        "once": 0,
        "twice": 1,
        "no program": 0,
    }
    commands = [{"program": {"command": ["node", name]}} for name in ("a.js", "b.js")]
    assert [policy.name for policy in read_policies(commands, {}, {"model": "any"})] == ["node a.js", "node b.js"]


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ({"program_options": {"hopps": 2}}, "hopps"),
        ({"program_options": [2]}, "must be a mapping"),
        ({"baseline": "direct", "program_options": {"hops": 2}}, "has program_options but no program"),
        ({"baseline": "debate", "program": "mine.py:chain"}, "takes no `program`"),
    ],
)
def test_mistakes_are_refused_before_any_call(policy, words, keys, stand_in):
    with pytest.raises(UserError, match=words):
        evaluate([policy], **keys)
    assert not stand_in.requests


def test_a_baseline_that_once_ran_the_program_cannot_go_on_without_it():
    shared = {"model": "any", "agents": AGENTS}
    [alone], [beside] = (read_policies(["direct"], {}, each) for each in (shared, shared | {"program": "a.py:b"}))
    assert alone.fingerprint() != beside.fingerprint()  # earlier releases stored the first in either case


def test_a_program_with_no_other_agents_is_still_run_by_direct(keys):
    """As in earlier releases, where it calls the baseline's one agent, `model`."""
    Path("lone.py").write_text(CODE.replace('"adder"', '"model"'))
    del keys["agents"]
    [direct] = evaluate(["direct"], **keys | {"program": "lone.py:twice"})["policies"]
    assert direct["accuracy"]["mean"] == 1
    [alone], [beside] = (read_policies(["direct"], {}, {"model": "any", "program": p}) for p in (None, "a.py:b"))
    assert alone.fingerprint() == beside.fingerprint()


def test_select_answers_each_row_once_unless_a_program_samples(keys, stand_in):
    """Every answer is wrong, so no policy can be ruled out early."""
    policies = [*hops(1, 3), "direct"]
    stopped = select(policies, budget=4, batch_size=2, **keys)
    assert stopped["cost"]["answers"] < 18
    result = select(policies, resume=True, **keys)
    assert result["cost"]["answers"] == result["exhaustive"]["answers"] == 18
    assert len(stand_in.requests) == 6 * (1 + 3 + 1)

    sampled = select(hops(1, 3, temperature=1.0), budget=16, overwrite=True, **keys)
    assert sampled["cost"]["answers"] > 12
    assert select(hops(1, 3, temperature=1.0), budget=20, resume=True, **keys)["comparisons"] == 20


def test_select_survives_an_odd_first_row_and_warns_of_late_sampling(keys, caplog):
    seen = []

    async def odd(row, client):
        seen.append(row)
        if len(seen) == 1:
            raise ValueError("an odd row")
        return await programs.say(client, "adder", row["prompt"], temperature=float(len(seen) == 10))

    rows = [{"prompt": str(number), "answer": "never"} for number in range(10)]
    result = select([{"program": odd}, "direct"], **keys | {"data": rows})
    assert len(seen) == 10 and result["cost"]["answers"] == 20
    assert "an odd row" in caplog.text and "'odd' samples some of its calls" in caplog.text


def test_select_finds_the_program_and_its_run_is_scored_with_it(keys, capsys):
    del keys["data"]
    evaluating.write_recipe(ROWS, **keys, policies=[*hops(1, 2), "direct"])
    result = output(capsys, "select", "eval.yaml")
    assert (result["winner"], result["winner_keys"]) == ("2 hops", {"program_options": {"hops": 2}})
    assert output(capsys, "eval", "out", "trust_servers=true")["policies"][0]["accuracy"]["mean"] == 1


def test_select_among_baselines_alone_ignores_the_program(keys):
    plain = [{"name": "same", "baseline": "direct"}, {"name": "other", "program": None, "coordinator": False}]
    rows = [row | {"answer": str(int(row["prompt"]) + 1)} for row in ROWS]
    assert set(select(plain, **keys | {"data": rows})["mean_rewards"]) == {1}


@pytest.mark.layers(1)
def test_a_trained_program_beside_one_agent_and_checkpoints_of_two_runs(tiny_folder, capsys):
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in training.ROWS[:2]))
    Path("mine.py").write_text("from tests.programs import answer\nfrom tests.training import letters\n")
    task = {"model": tiny_folder, "program": "mine.py:answer", "reward": "mine.py:letters", "use_cpu": True}
    recipe = task | {"data": {"train": "rows.jsonl", "eval": "rows.jsonl"}, "agents": programs.AGENTS}
    recipe |= {"max_steps": 1, "prompts_per_step": 2, "num_generations": 2, "max_completion_length": 4}
    Path("r.yaml").write_text(yaml.safe_dump(recipe))
    assert main(["train", "r.yaml", "output_dir=first"]) == main(["train", "r.yaml", "output_dir=second"]) == 0
    capsys.readouterr()

    team, direct = output(capsys, "eval", "first", "policies=[direct]")["policies"]
    assert team["accuracy"]["mean"] == json.loads(Path("first/result.json").read_text())["after"]["accuracy"]
    assert team["metrics"]["calls"] >= 2 and direct["name"] == "direct" and direct["generated_tokens"] <= 4

    teams = [{"team": f"{run}/checkpoints/step-000001", "top_p": p} for run, p in (("first", 1), ("second", 0.9))]
    names = [policy.name for policy in read_policies([*teams, {"team": "first"}], {}, {})]
    assert names == ["first/step-000001", "second/step-000001", "first"]
