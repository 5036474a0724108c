import logging
import traceback
from pathlib import Path

import pytest

from dice import Agent, Server, Team, UserError
from dice.engine.records import Request, Sampling
from dice.engine.remote.server import ServerEngine
from dice.errors import ServerError
from tests import tiny, training

KEY = "sk-not-a-real-key"


def ask(stand_in, **settings):
    return ServerEngine(Server(stand_in.url, "m", **settings)).generate([Request("hi")])[0][0]


def test_replies_keep_their_order_under_bounded_concurrency(stand_in):
    stand_in.delay = 0.1
    requests = [Request(f"q{i}", sampling=Sampling(max_tokens=9), n=2, seed=i) for i in range(6)]
    results = ServerEngine(Server(stand_in.url, "m", max_concurrency=3)).generate(requests)
    assert [[c.text for c in group] for group in results] == [[f"Q{i}."] * 2 for i in range(6)]
    assert 1 < stand_in.most_active <= 3 and len({request["seed"] for request in stand_in.requests}) == 12
    assert stand_in.requests[0]["max_tokens"] == 9 and "top_k" not in stand_in.requests[0]


@pytest.mark.parametrize("fault", [500, "cut", "half", "empty", "no choices", "slow"])
def test_a_passing_fault_is_retried_and_a_lasting_one_reported(fault, stand_in):
    stand_in.faults = [fault]
    assert ask(stand_in, timeout=1).text == "HI."
    stand_in.faults = [fault] * 2
    with pytest.raises(ServerError, match=stand_in.url):
        ask(stand_in, timeout=1, max_retries=1)
    assert len(stand_in.requests) == 4


def test_retry_after_is_honoured(stand_in):
    stand_in.faults = [429]
    ask(stand_in)
    assert stand_in.requests[1]["time"] - stand_in.requests[0]["time"] >= 1


@pytest.mark.parametrize("status", [400, 401, 500])
def test_an_error_never_quotes_the_key(status, stand_in, monkeypatch, caplog):
    monkeypatch.setenv("MY_KEY", KEY)
    caplog.set_level(logging.INFO)
    stand_in.faults = [status]
    with pytest.raises(ServerError if status == 500 else UserError) as raised:
        ask(stand_in, api_key_env="MY_KEY", max_retries=0)
    assert stand_in.requests[0]["key"] == f"Bearer {KEY}"
    assert KEY not in "".join(traceback.format_exception(raised.value)) + caplog.text


@pytest.mark.parametrize(
    "misplaced", [{"url": f"http://me:{KEY}@127.0.0.1/v1"}, {"api_key_env": KEY}, {"api_key": KEY}]
)
def test_a_key_in_the_settings_is_refused_unquoted(misplaced):
    with pytest.raises(UserError) as raised:
        Server(**{"url": "http://127.0.0.1/v1", "model": "m", **misplaced})
    assert KEY not in str(raised.value)


def test_a_server_is_shown_the_choices(stand_in):
    [[pick]] = ServerEngine(Server(stand_in.url, "m")).generate([Request("left", choices=("left", "right"))])
    assert pick.text == "left" and "left; right" in stand_in.requests[0]["messages"][0]["content"]


def test_a_team_of_three_models_trains_and_stores_no_key(stand_in, tiny_folder, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    tiny.model("t5").save_pretrained("other")
    tiny.tokenizer().save_pretrained("other")
    server = Server(stand_in.url, "m")
    agents = [Agent("remote", model=server), Agent("learner"), Agent("neighbour", model="other")]
    made = training.trainer(
        model=tiny_folder, num_agents=3, agents=agents, coordinator=True, coordinator_model=server
    )
    before = training.adapter_weights(made)
    made.train()
    assert not training.adapter_weights(made).equal(before)
    assert [path.name for path in Path("out/agents").iterdir()] == ["learner"]
    assert not any(KEY.encode() in path.read_bytes() for path in Path("out").rglob("*") if path.is_file())

    with pytest.raises(UserError, match=f"OPENAI_API_KEY to {stand_in.url}"):
        Team.from_pretrained("out")
    [reply] = Team.from_pretrained("out", trust_servers=True).generate(["a"])
    assert reply.candidates[0].startswith("COORDINATOR: YOU COORDINATE") and reply.usage.prompt_tokens > 14


def test_a_team_needs_no_local_model(stand_in):
    Team(Server(stand_in.url, "m"), coordinator=False).save_pretrained("team")
    [reply] = Team.from_pretrained("team", trust_servers=True).generate(["hi"])
    assert (reply.answer, reply.usage.prompt_tokens, reply.usage.completion_tokens) == ("HI.", 3 * 7, 3 * 2)
    with pytest.raises(UserError, match="trust_servers"):
        Team.from_pretrained("team")
