"""Whose a call is: an agent's by its `match`, or the upstream's. And calls that a cache keeps from anyone."""

import json
from pathlib import Path

import anthropic
import openai
import pytest

from dice import Team, UserError
from dice.recipes.cli import main
from dice.team.matching import agent_for
from dice.team.settings import TeamSettings
from tests import programs, training
from tests.programs import AGENTS, say, user
from tests.servers import make_team, serving

KEY = "sk-not-for-programs"
MATCHES = {
    "any": {"model": "mini"},
    "writer": {"system": "You write"},
    "poet": {"system": "You write  poems"},
    "big_writer": {"model": "big", "system": "You write"},
    "checker": {"system": "You check"},
}


def matched(matches=MATCHES):
    return [{"name": name, "match": match} for name, match in matches.items()]


@pytest.mark.parametrize(
    ("model", "system", "expected"),
    [
        ("mini", "", "any"),
        ("mini", "Hello. You write prose.", "writer"),
        ("mini", "You\nwrite poems.", "poet"),
        ("big", "You write prose.", "big_writer"),
        ("checker", "You write prose.", "checker"),
        ("big", "you write", None),
    ],
)
def test_the_most_exact_match_wins(model, system, expected):
    for agents in (matched(), matched()[::-1]):
        found = agent_for(TeamSettings(agents=agents).agents, model, system)
        assert (found and found.name) == expected


@pytest.mark.parametrize(
    ("matches", "cause"),
    [
        ({"a": {}}, "is empty"),
        ({"a": {"system": " "}}, "system"),
        ({"a": {"sytem": "x"}}, "system"),
        ({"a": {"model": "m"}, "b": {"model": "m"}}, "the same `match`"),
    ],
)
def test_a_match_that_cannot_work_is_refused(matches, cause):
    with pytest.raises(UserError, match=cause):
        TeamSettings(agents=matched(matches))


@pytest.mark.parametrize(
    ("system", "cause"),
    [("You write. You check.", "both 'writer' and 'checker'"), ("You sing.", "add a `match`.*You sing")],
)
def test_a_call_that_fits_two_agents_or_none_fails_its_rollout(system, cause):
    team = make_team(num_agents=None, agents=matched())
    with pytest.raises(UserError, match=cause):
        team.run(lambda row, client: client.responses.create(model="m", instructions=system, input="a"), ["a"])


@pytest.fixture
def upstream(stand_in, monkeypatch):
    monkeypatch.setenv("THEIR_KEY", KEY)
    stand_in.rule = lambda body: (200, {"data": [{"embedding": [0.5]}], "id": "theirs", "input_tokens": 7})
    return {"url": stand_in.url, "api_key_env": "THEIR_KEY"}


def test_other_calls_go_upstream_with_its_key_and_are_not_trained(stand_in, upstream, tiny_folder, caplog, capsys):
    picture = [user([{"type": "image_url", "image_url": {"url": "data:,"}}])]

    async def program(row, client):
        found = await client.embeddings.create(model="embedder", input="a", encoding_format="float")
        seen = await client.chat.completions.create(model="seer", messages=picture)
        assert (found.data[0].embedding, seen.id) == ([0.5], "theirs")
        with pytest.raises(openai.BadRequestError, match="only text"):  # an agent's call never goes there
            await client.chat.completions.create(model="solver", messages=picture)
        return await say(client, "solver", row["prompt"])

    settings = {"max_steps": 1, "prompts_per_step": 1, "upstream": upstream}
    programs.trainer(program, training.letters, model=tiny_folder, **settings).train()
    assert (training.metrics()[0]["program/calls"], training.metrics()[0]["program/failed"]) == (1, 0)
    assert {(each["path"], each["model"], each["key"]) for each in stand_in.requests} == {
        ("/v1/embeddings", "embedder", f"Bearer {KEY}"),
        ("/v1/chat/completions", "seer", f"Bearer {KEY}"),
    }
    assert caplog.text.count("for 'seer' is no agent's") == 1 and KEY not in caplog.text
    assert not any(KEY.encode() in path.read_bytes() for path in Path("out").rglob("*") if path.is_file())

    assert main(["ask", "out", "a"]) == 2 and f"$THEIR_KEY to {stand_in.url}" in capsys.readouterr().err
    assert Team.from_pretrained("out", trust_servers=True).settings.upstream.url == stand_in.url
    assert "dice serve TEAM --trust-servers --program" in Path("out/README.md").read_text()

    # Nor can a run's config.yaml name one behind its team's back, or vouch for it.
    record, stand_in.requests = json.loads(Path("out/team.json").read_text()), []
    record["settings"]["upstream"] = None
    Path("out/team.json").write_text(json.dumps(record))
    Path("out/config.yaml").write_text(
        json.dumps({"format_version": 1, "upstream": upstream, "trust_servers": True})
    )
    Path("mine.py").write_text("def f(row, client):\n    client.embeddings.create(model='embedder', input='a')")
    Path("rows.csv").write_text("prompt,answer\na,b\n")
    assert main(["eval", "out", "program=mine.py:f", "data.eval=rows.csv"]) == 2
    assert "name an `upstream`" in capsys.readouterr().err and not stand_in.requests


def test_the_server_passes_calls_on_and_keeps_the_key_out_of_refusals(stand_in, upstream):
    with serving(make_team(upstream=upstream), api_key="secret") as client:
        with anthropic.Anthropic(base_url=str(client.base_url), api_key="secret", max_retries=0) as claude:
            assert claude.messages.create(model="other", messages=[user("a")], max_tokens=1).id == "theirs"
            assert claude.messages.count_tokens(model="other", messages=[user("a")]).input_tokens == 7
        assert [each["path"] for each in stand_in.requests] == ["/v1/messages", "/v1/messages/count_tokens"]
        for status in (401, 403, 429):
            stand_in.faults.append(status)  # it quotes the key
            with pytest.raises(openai.APIStatusError) as raised:
                client.responses.create(model="other", input="a")
            assert raised.value.status_code == status and KEY not in raised.value.response.text
        with pytest.raises(openai.AuthenticationError):
            client.with_options(api_key="wrong").embeddings.create(model="other", input="a")
        assert len(stand_in.requests) == 5
        stand_in.shutdown()
        stand_in.server_close()
        with pytest.raises(openai.InternalServerError, match="did not answer"):
            client.embeddings.create(model="other", input="a")


def test_a_frameworks_cache_is_named(caplog):
    cache = {}

    async def program(row, client):
        if row["prompt"] not in cache:
            cache[row["prompt"]] = await say(client, "solver", row["prompt"])
        return cache[row["prompt"]]

    team = make_team(num_agents=None, agents=AGENTS, max_concurrent_rollouts=1)
    assert [bool(episode.failure) for episode in team.run(program, list("abca"))] == [False, False, False, True]
    assert "1 of 4 rollouts failed" in caplog.text and "seems to answer from a cache" in caplog.text
    with pytest.raises(UserError, match="cache=False"):  # as in a second run, with a cache on disk
        team.run(program, list("abc"))
