"""`dice select` with a teacher, on a server whose agents slip where a row tells them to."""

import html
import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from dice import Server, Team
from dice.errors import ServerError, UserError
from dice.options import keys_of
from dice.recipes.cli import main
from dice.selection import select
from dice.selection.moving.settings import MoveSettings
from tests import environments, tiny
from tests.pages import explained
from tests.selection.runs import output, refusal

pytestmark = pytest.mark.layers(1)

AGENTS = [{"name": name} for name in "ab"]
MARKUP = "<script>alert(1)</script>"
CODE = """
async def relay(row, client):
    said = []
    for agent in "ab":
        reply = await client.chat.completions.create(model=agent, messages=[{"role": "user", "content": agent}])
        said.append(reply.choices[0].message.content)
    return {"answer": row["prompt"], "reward": float(said.count("small") <= int(row["bears"]))}

def large(request):
    return "large"
"""


@pytest.fixture
def keys(stand_in):
    """Each model answers with its name. The teacher reads 10 tokens a call and writes 3; the team 5 and 1."""

    def answer(path, body):
        read, written = (10, 3) if body["model"] == "large" else (5, 1)
        choice = {"message": {"role": "assistant", "content": body["model"]}, "finish_reason": "stop"}
        return {"choices": [choice], "usage": {"prompt_tokens": read, "completion_tokens": written}}

    stand_in.answer = answer
    Path("mine.py").write_text(CODE)
    small, large = ({"url": stand_in.url, "model": name, "max_retries": 0} for name in ("small", "large"))
    task = {"program": "mine.py:relay", "margin": 0.5, "batch_size": 8, "output_dir": "run"}
    return {"model": small, "teacher": large, "agents": AGENTS, **task}


def rows(bears, count=24):
    """The program bears so many replies of the small model."""
    return [{"prompt": f"{MARKUP} {number}", "bears": bears} for number in range(count)]


async def say(client, agent, text="x", **fields):
    reply = await client.chat.completions.create(
        model=agent, messages=[{"role": "user", "content": text}], **fields
    )
    return reply.choices[0].message.content


def verdicts(result):
    return {"".join(team["moved"]): team["outcome"] for team in result["teams"]}


def test_an_equal_team_is_certified_early_and_a_resumed_run_buys_nothing_twice(keys, stand_in):
    prices = {"teacher": {"input": 2, "output": 10}, "team": {"input": 0.1, "output": 0.5}}
    begun = select(**keys, data=rows(2), budget=4)
    assert begun["outcome"] == "undecided" and f"{begun['teams'][0]['more_rows']} more rows" in begun["summary"]
    result = select(**keys, data=rows(2), resume=True, prices=prices)
    assert (verdicts(result), result["can_move"], result["scope"]) == (
        {"ab": "within_margin"},
        ["a", "b"],
        "traffic",
    )
    # 12 rows each for the team and the teacher, and 4 for either mixed team in the first sitting.
    assert result["teams"][0]["rows"] == 12 and len(stand_in.requests) == 2 * (12 + 12 + 4 + 4)
    assert result["teacher"]["agents"]["a"] == {
        "side": "teacher",
        "calls": 12,
        "prompt_tokens": 120,
        "completion_tokens": 36,
        "cost": pytest.approx(600e-6),
    }
    assert [side["cost"] for side in result["spent"].values()] == pytest.approx([32 * 50e-6, 32 * 1e-6])
    fields = {*result, *result["teacher"], *result["teams"][0], *keys_of(MoveSettings)}
    assert fields <= explained(select)
    with pytest.raises(UserError, match="written with teacher"):
        select(**keys | {"teacher": "mine.py:large"}, data=rows(2), resume=True)


def test_two_agents_that_can_each_move_cannot_both(keys, capsys):
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows(1)))
    Path("r.yaml").write_text(yaml.safe_dump(keys | {"data": {"eval": "rows.jsonl"}}))
    assert main(["select", "r.yaml"]) == 0
    assert "'a' can move, while 'b' stays with the teacher" in " ".join(capsys.readouterr().out.split())
    result = json.loads(Path("run/result.json").read_text())
    assert verdicts(result) == {"ab": "not_within_margin", "a": "within_margin", "b": "within_margin"}
    assert [team["delta"] for team in result["teams"]] == [0.025, 0.0125, 0.0125]
    assert {name: own["side"] for name, own in result["teams"][1]["agents"].items()} == {
        "a": "team",
        "b": "teacher",
    }
    page = Path("run/report.html").read_text()
    assert html.escape(result["summary"]) in page and html.escape(MARKUP) in page and MARKUP not in page


def test_a_failure_has_the_lowest_reward_even_where_answers_are_below_zero(keys):
    async def strict(row, client):
        assert await say(client, "a") == "large"
        return -1.0

    result = select(
        **keys | {"program": strict, "agents": AGENTS[:1]}, data=rows(0, 8), reward_range=[-3, 0], scope="file"
    )
    [team] = result["teams"]
    assert (team["outcome"], team["reward"], team["failed"]["rows"]) == ("not_within_margin", -3, 8)


@pytest.mark.parametrize("outage", [(401, "bad key"), (400, "stopped by the content filter"), None])
def test_what_befalls_the_teacher_never_helps_the_team(outage, keys, stand_in):
    """The team is wrong on two rows of eight. On those the teacher gives no answer, which the program hides."""

    async def forgiving(row, client):
        try:
            said = await say(client, "a", row["prompt"])
        except Exception:
            return 0.0
        assert outage or (row["prompt"], said) != ("hard", "large")
        return float(row["prompt"] == "easy")

    def rule(body):
        if outage and (body["model"], body["messages"][0]["content"]) == ("large", "hard"):
            return outage[0], {"error": {"message": outage[1], "code": "content_filter" * (outage[0] == 400)}}
        return None

    stand_in.rule, data = rule, [{"prompt": prompt} for prompt in ["hard"] * 2 + ["easy"] * 6]
    result = select(**keys | {"program": forgiving, "agents": AGENTS[:1], "margin": 0.1}, data=data, scope="file")
    assert (result["outcome"], result["teacher"]["unknown"]["rows"]) == ("undecided", 2)
    assert result["teams"][0]["difference"]["low"] == pytest.approx(-0.25)


@pytest.mark.parametrize(("status", "error"), [(503, ServerError), (401, UserError)])
def test_an_outage_stops_the_run_and_leaves_no_mark(status, error, keys, stand_in):
    stand_in.rule = lambda body: (status, {"error": {"message": "down"}})
    with pytest.raises(error):
        select(**keys, data=rows(2, 4), scope="file")
    stand_in.rule = lambda body: None
    result = select(**keys, data=rows(2, 4), scope="file", resume=True)
    assert (result["outcome"], result["teacher"]["reward"]) == ("within_margin", 1)


def test_what_would_break_the_claim_is_refused_and_the_rollouts_are_kept(keys, stand_in):
    async def warm(row, client):
        await say(client, "a", temperature=1)
        return 2.0

    keys |= {"program": warm, "data": rows(0, 2), "agents": AGENTS[:1], "resume": True}
    with pytest.raises(UserError, match=r"reward 2, outside reward_range=\[0,1\]"):
        select(**keys)
    with pytest.raises(UserError, match="scope=traffic"):
        select(**keys, reward_range=[0, 2], scope="file")
    assert select(**keys, reward_range=[0, 2])["teacher"]["reward"] == 2 and len(stand_in.requests) == 4


def test_a_cache_that_hands_the_team_the_teachers_replies_is_refused(keys):
    seen = {}

    async def caching(row, client):
        seen[row["prompt"]] = seen.get(row["prompt"]) or await say(client, "a")
        return 1.0

    with pytest.raises(UserError, match="answer from a cache"):
        select(**keys | {"program": caching}, data=rows(0, 2))


def test_a_mixed_team_on_a_dataset_gives_each_agent_its_own_adapter(keys, tiny_folder):
    """`y` shares the adapter of `x`, and must keep it when `x` stays with the teacher."""
    agents, style = [{"name": "x"}, {"name": "y", "shares": "x"}], {"coordinator": False, "precision": "fp32"}
    team = Team(tiny_folder, agents=agents, aggregation="concatenation", max_completion_length=4, **style)
    data = [{"prompt": prompt} for prompt in ("a b", "c", "d e", "f")]
    untrained = [reply.candidates[1] for reply in team.generate(data)]
    team.engine.add_adapter("x", tiny.lora())
    for weight in team.engine.network.adapters.parameters["x"].values():
        weight.data.normal_(0, 1, generator=torch.Generator().manual_seed(0))
    team.save_pretrained("small")
    trained = [reply.candidates[1] for reply in team.generate(data)]
    assert trained != untrained

    def reward(completions, prompts, agent, **_):
        own = {row["prompt"]: text for row, text in zip(data, trained, strict=True)}
        asked = zip(agent, prompts, completions, strict=True)
        return [float(text == "large" or (name, text) == ("y", own[prompt])) for name, prompt, text in asked]

    task = {"data": data, "reward": reward, "scope": "file", "margin": 0.01}
    result = select(team="small", teacher=keys["teacher"], **task)
    assert verdicts(result) == {"xy": "not_within_margin", "x": "not_within_margin", "y": "within_margin"}


def test_an_environment_is_played_in_the_same_worlds_and_one_with_a_host_is_refused(tiny_folder):
    keys = {"model": tiny_folder, "teacher": tiny_folder, "num_agents": 2, "coordinator": False, "margin": 0.5}
    result = select(**keys, environment=environments.Signal)
    assert "in new episodes" in result["summary"] and result["outcome"] == "within_margin"
    assert result["teams"][0]["difference"]["mean"] == 0 < result["teacher"]["reward"] < 1
    with pytest.raises(UserError, match="has a host"):
        select(**keys, environment=environments.Interview, batch_size=1, max_completion_length=1)


def test_a_trained_run_is_compared_with_the_teacher_that_it_learnt_from(keys, capsys, caplog):
    Team(Server(**keys["model"]), agents=AGENTS, for_program=True).save_pretrained("small")
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows(2, 4)))
    config = {"method": "sft", "program": "mine.py:relay", "data": {"train": "calls.jsonl", "eval": "rows.jsonl"}}
    config["format_version"] = 1
    command = ["select", "small", "scope=file", "--trust-code"]

    Path("small/config.yaml").write_text(yaml.safe_dump(config))
    assert "add teacher=" in refusal(capsys, *command)
    Path("small/config.yaml").write_text(yaml.safe_dump(config | {"teacher": keys["teacher"]}))
    assert "The run's teacher is on the server" in refusal(capsys, *command)
    Path("small/config.yaml").write_text(yaml.safe_dump(config | {"teacher": "mine.py:large", "keep_best": True}))
    assert "teacher: " in refusal(capsys, *command[:-1])
    result = output(capsys, *command, "trust_servers=true")
    assert (result["outcome"], result["output_dir"]) == ("within_margin", "runs/small-select")
    assert "chosen for its score on these rows" in caplog.text


def test_a_stored_journal_goes_on(keys, stand_in):
    Path("run").mkdir()
    Path("run/config.yaml").write_text("format_version: 1\n")
    shutil.copy(Path(__file__).with_name("move-format-1.jsonl"), "run/journal.jsonl")
    result = select(**keys, data=rows(2, 2), resume=True, scope="file")
    assert result["outcome"] == "within_margin" and {request["model"] for request in stand_in.requests} == {"small"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"margin": 5}, "0.05 for five points"),
        ({"reward_range": [1, 0]}, "the lowest reward and then the highest"),
        ({"epsilon": 0.05}, "give `margin`"),
        ({"judge": "browser"}, "Give a `reward`"),
        ({"policies": ["direct"]}, "one `team` or `model`"),
        ({"model": None}, "Give a saved `team`"),
        ({"teacher": None}, "`margin` is for comparing one team with a `teacher`"),
        ({"prices": {"teacher": {"input": 1}}}, "output' is required"),
        ({"data": {"train": "rows.jsonl"}}, "'data.eval' is required"),
    ],
)
def test_bad_keys(change, message):
    with pytest.raises(UserError, match=message):
        select(**{"model": "m", "teacher": "t", "margin": 0.1, "data": rows(0), **change})
