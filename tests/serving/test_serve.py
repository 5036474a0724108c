import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from itertools import product

import openai
import pytest

from dice import Server, Team
from dice.engine.decoding.loop import RunningBatch
from dice.recipes.cli import main
from dice.serving.app import _Service
from dice.trainers import DicePCTrainer, GRPOTrainer
from tests import programs, tiny, training
from tests.environments import Signal
from tests.serve_command import until, while_serving
from tests.servers import make_team, serving

QUESTIONS = [" ".join(words) for words in product("abcd", "efgh", "ij")]


def ask(client, text, model="team", **fields):
    return client.chat.completions.create(model=model, messages=[{"role": "user", "content": text}], **fields)


def said(reply):
    return list(reply.choices[0].team["candidates"].values())


def post(client, body, **headers):
    connection = HTTPConnection(client.base_url.host, client.base_url.port, timeout=120)
    connection.request("POST", "/v1/chat/completions", body, headers)
    return connection


@pytest.fixture(scope="module")
def team():
    return make_team()


@pytest.fixture(scope="module")
def client():
    with serving(make_team()) as made:
        yield made


@pytest.fixture
def gate(monkeypatch):
    """Holds the engine back until it is set. It notes the server, and how many requests each decode step had."""
    gate, build, advance = threading.Event(), _Service.__init__, RunningBatch.advance
    gate.sizes = []

    def gated(self):
        if self.network is gate.service.team.engine.network:
            gate.sizes.append(len(self.unanswered))
            gate.wait(120)
        advance(self)

    monkeypatch.setattr(
        _Service, "__init__", lambda self, *given: build(self, *given) or setattr(gate, "service", self)
    )
    monkeypatch.setattr(RunningBatch, "advance", gated)
    yield gate
    gate.set()


def test_models_and_a_completion(client, team):
    assert [model.id for model in client.models.list()] == ["team", "agent_0", "agent_1"]
    assert client.models.retrieve("team").id == "team"
    [expected], reply = team.generate(["a b"]), ask(client, "a b")
    openai.types.chat.ChatCompletion.model_validate(reply.to_dict())
    assert reply.choices[0].message.content == expected.answer
    assert said(reply) == expected.candidates
    assert reply.usage.prompt_tokens == expected.usage.prompt_tokens
    assert reply.usage.total_tokens == expected.usage.total_tokens


def test_a_stream_adds_up_to_the_completion(client):
    fields = {"n": 2, "temperature": 1, "seed": 3}
    whole, messages = ask(client, "c d", **fields), [{"role": "user", "content": "c d"}]
    usage = {"include_usage": True}
    with client.chat.completions.stream(model="team", messages=messages, stream_options=usage, **fields) as stream:
        chunks = [event.chunk for event in stream if event.type == "chunk"]
        streamed = stream.current_completion_snapshot
    for chunk in chunks:
        openai.types.chat.ChatCompletionChunk.model_validate(chunk.to_dict())
    texts = [[(c.message.content, c.finish_reason) for c in reply.choices] for reply in (whole, streamed)]
    assert texts[0] == texts[1] and texts[0][0] != texts[0][1]
    usages = [reply.usage.model_dump(exclude={"prompt_tokens_details"}) for reply in (chunks[-1], whole)]
    assert usages[0] == usages[1] and not chunks[-1].choices


def test_sampling_fields(client):
    first, again, other = (said(ask(client, "a b", temperature=1.5, seed=seed)) for seed in (7, 7, 8))
    assert first == again != other
    assert len({ask(client, "a b", temperature=2).choices[0].message.content for _ in range(4)}) > 1
    greedy = ask(client, "a b").choices[0].message.content
    assert ask(client, "a b", temperature=1e-40).choices[0].message.content == greedy
    assert ask(client, "a b", temperature=1, top_p=0).choices[0].message.content == greedy
    [cut] = ask(client, "a b", max_tokens=2, extra_body={"min_tokens": 2}).choices
    assert cut.finish_reason == "length" and len(cut.message.content.split()) <= 2
    word = greedy.split()[0]
    assert word not in ask(client, "a b", stop=word).choices[0].message.content


def test_a_conversation_in_any_of_its_forms(client, team):
    parts = [{"role": "developer", "content": "a"}, {"role": "user", "content": [{"type": "text", "text": "b"}]}]
    [expected] = team.generate([[{"role": "system", "content": "a"}, {"role": "user", "content": "b"}]])
    reply = client.chat.completions.create(model="team", messages=parts, presence_penalty=0, user="me")
    assert reply.choices[0].message.content == expected.answer


def test_the_template_and_private_columns():
    agents = [{"name": "one", "private_columns": ["hint"]}, {"name": "two"}]
    team = make_team(prompt_template="left {word} right", agents=agents, coordinator=False)
    [expected] = team.generate([{"word": "a", "hint": "b"}])
    with serving(team) as client:
        for text in ("a", "left a right"):
            reply = ask(client, text, extra_body={"columns": {"hint": "b"}})
            assert reply.choices[0].message.content == expected.answer
            assert reply.usage.prompt_tokens == expected.usage.prompt_tokens
        raw = ask(client, "a", extra_body={"columns": {"hint": "b"}, "raw": True})
        assert raw.usage.prompt_tokens == expected.usage.prompt_tokens - 4
        with pytest.raises(openai.BadRequestError, match="needs 'hint'"):
            ask(client, "a")


@pytest.mark.parametrize(
    ("fields", "status", "cause"),
    [
        ({"model": "gpt"}, 404, "has 'team'"),
        ({"text": "a " * 600}, 400, "at most 512"),
        ({"text": "a" * 2**21}, 413, "1,048,576 bytes"),
        ({"text": ""}, 400, "prompt"),
        ({"text": [{"type": "image_url", "image_url": {"url": "x"}}]}, 400, "only text"),
        ({"temperature": -1}, 400, "temperature"),
        ({"n": 1000}, 400, "16"),
        ({"max_tokens": 0, "stream": True}, 400, "max_tokens"),
        ({"tools": [{"type": "function"}]}, 400, "tools"),
        ({"extra_headers": {"Origin": "null"}}, 403, "web page"),
    ],
)
def test_errors_have_the_apis_shape(client, fields, status, cause):
    with pytest.raises(openai.APIStatusError, match=cause) as caught:
        ask(client, **{"text": "a", **fields})
    assert caught.value.status_code == status and set(caught.value.body) == {"message", "type", "param", "code"}


@pytest.mark.parametrize(
    "body", [b"{", b"[]", b"\xff", b"[" * 10**5, b'{"model": "team", "messages": []}'], ids=len
)
def test_a_body_that_is_no_request(client, body):
    response = post(client, body).getresponse()
    assert (response.status, json.load(response)["error"]["type"]) == (400, "invalid_request_error")


def test_an_unknown_route(client):
    with pytest.raises(openai.NotFoundError, match="/v1/embeddings is not served"):
        client.embeddings.create(model="team", input="a")


def test_the_key():
    with serving(make_team(), api_key="secret") as client:
        assert ask(client, "a", extra_headers={"Origin": "null"}).choices
        stranger = client.with_options(api_key="secreT")
        for call in (stranger.models.list, lambda: ask(stranger, "a")):
            with pytest.raises(openai.AuthenticationError):
                call()


def test_32_clients_share_batches_and_each_gets_what_it_would_alone(client, team, request):
    """Half of them sample, all with one seed, and the last two send the same request."""
    asked = [{"text": text, "temperature": i % 2, "seed": 0} for i, text in enumerate(QUESTIONS)]
    asked[-2] = asked[-1]
    expected = [said(ask(client, **each)) for each in asked]
    assert len(set(map(tuple, expected))) > 24
    assert expected[:30:2] == [reply.candidates for reply in team.generate(QUESTIONS[:30:2])]
    gate = request.getfixturevalue("gate")
    with serving(make_team()) as crowded, ThreadPoolExecutor(33) as pool:
        calls = [pool.submit(ask, crowded, **each) for each in asked[:16]]
        too_long = pool.submit(ask, crowded, "a " * 600)
        calls += [pool.submit(ask, crowded, **each) for each in asked[16:]]
        until(lambda: gate.sizes and gate.sizes[0] + len(gate.service.scheduler._waiting) >= 31)
        gate.set()
        assert [said(call.result()) for call in calls] == expected
        assert isinstance(too_long.exception(), openai.BadRequestError)
    assert max(gate.sizes) > 16


@pytest.mark.parametrize(
    "settings",
    [
        {"kind": DicePCTrainer, "controls": {"prompt_variants": ["c {prompt}"], "temperature": (0, 0)}},
        {"kind": GRPOTrainer, "protocol": "debate", "debate_rounds": 2},
        {"environment": Signal},
    ],
    ids=["prompt-control", "debating-baseline", "environment"],
)
def test_any_trained_team_is_served_as_it_answers(settings, tiny_folder):
    training.trainer(model=tiny_folder, max_steps=1, **settings).train()
    [expected] = Team.from_pretrained("out").generate(["a b"])
    with serving(Team.from_pretrained("out")) as client:
        reply = ask(client, "a b")
    assert (reply.choices[0].message.content, said(reply)) == (expected.answer, expected.candidates)
    assert reply.usage.total_tokens == expected.usage.total_tokens


def test_a_request_with_no_temperature_gets_the_teams():
    with serving(make_team(answer_temperature=2)) as client:
        assert said(ask(client, "a", seed=1)) == said(ask(client, "a", seed=1, temperature=2))
        assert said(ask(client, "a", seed=1)) != said(ask(client, "a", seed=1, temperature=0))


def test_a_full_queue_refuses_and_a_client_that_leaves_frees_its_place(gate):
    body = json.dumps({"model": "team", "messages": [{"role": "user", "content": "a"}]})
    with serving(make_team(), max_queue=1, max_batch=1) as client:
        running = post(client, body)
        until(lambda: gate.sizes)
        waiting = post(client, body)
        until(lambda: gate.service._waiting)
        with pytest.raises(openai.RateLimitError):
            ask(client, "a")
        waiting.close()
        until(lambda: not gate.service._waiting)
        gate.set()
        assert running.getresponse().status == 200 and ask(client, "a").choices


@pytest.mark.parametrize("model", ["team", "agent_0", "program"])
def test_a_client_that_hangs_up_stops_its_work(model, gate):
    async def program(row, client):
        return await programs.say(client, "agent_0", row["prompt"])

    asked = {"messages": [{"role": "user", "content": "a"}], "max_tokens": 400, "min_tokens": 400}
    options = {"program": program, "name": "program"} if model == "program" else {}
    with serving(make_team(coordinator=False), **options) as client:
        left = post(client, json.dumps({"model": model, **asked}))
        until(lambda: gate.sizes)
        [lane] = gate.service.scheduler._lanes.values()
        left.close()
        until(lambda: all(ticket.is_cancelled for ticket in lane._batch.unanswered))
        gate.set()
        assert ask(client, "b", "agent_0").choices
    assert len(gate.sizes) < 10


def test_a_later_request_finds_its_history_in_the_cache():
    messages = [{"role": "user", "content": "a b c " * 20}]
    with serving(make_team(for_program=True)) as client:
        first = client.chat.completions.create(model="agent_0", messages=messages, extra_body={"min_tokens": 6})
        messages += [{"role": "assistant", "content": first.choices[0].message.content}, messages[0]]
        second, other = (client.chat.completions.create(model=a, messages=messages) for a in ("agent_0", "agent_1"))
    cached = [reply.usage.prompt_tokens_details.cached_tokens for reply in (first, second, other)]
    assert cached == [0, first.usage.total_tokens - 1, 0]  # the last token was drawn, and never read


def test_a_failure_of_the_team_is_a_server_error_and_not_the_end():
    team = make_team(aggregation=lambda candidates: candidates[next(picks)].text)
    picks = iter([9, 0])
    with serving(team) as client:
        with pytest.raises(openai.InternalServerError, match="log has the cause") as failure:
            ask(client, "a")
        assert failure.value.response.headers["connection"] == "close" and ask(client, "a").choices


def test_a_model_that_states_no_context_gets_one():
    team = Team(tiny.model("t5"), processing_class=tiny.tokenizer(), coordinator=False)
    with serving(team) as client, pytest.raises(openai.BadRequestError, match="at most 2048"):
        ask(client, "a " * 3000)


def test_a_served_team_can_be_another_teams_model(client, team):
    outer = Team(Server(str(client.base_url), "team"), num_agents=1, coordinator=False, max_completion_length=6)
    assert outer.generate(["a b"])[0].answer == team.generate(["a b"])[0].answer


def test_the_command_listens_on_loopback_and_stops_on_sigterm(tiny_folder, caplog, capsys):
    Team(tiny_folder, max_completion_length=2, coordinator=False).save_pretrained("my team")
    reply = while_serving(
        ["my team"], lambda url: ask(openai.OpenAI(base_url=url, api_key="none"), "a", model="my team"), caplog
    )
    assert reply.model == "my team" and "Stopped" in capsys.readouterr().out


def test_mistakes_in_the_command(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", "out", "--port", str(taken.getsockname()[1])]) == 2
    assert main(["serve", "out", "--api-key", ""]) == main(["serve", "out", "--port", "0"]) == 2
    errors = capsys.readouterr().err
    assert "another --port" in errors and "not empty" in errors and "no team.json" in errors
