"""Errors in the many forms that services give them, the waits that they ask for, and proxies."""

import json
import time
import traceback
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from types import SimpleNamespace

import pytest

from dice import Server, UserError
from dice.engine.records import Request, Sampling
from dice.engine.remote import connection
from dice.engine.remote.server import ServerEngine
from dice.errors import PromptTooLongError, ServerError
from tests import stand_in as stand_ins

KEY = "sk-0123456789abcdef"


@pytest.fixture(autouse=True)
def slept(monkeypatch):
    pauses = []
    monkeypatch.setattr(connection, "time", SimpleNamespace(sleep=pauses.append, monotonic=time.monotonic))
    return pauses


def error(message, **fields):
    return {"error": {"message": message, **fields}}


def reply(text, ending="stop", **fields):
    return {"choices": [{"message": {"content": text}, "finish_reason": ending, **fields}]}


def engine_of(stand_in, rule, **settings):
    stand_in.rule = rule
    return ServerEngine(Server(stand_in.url, "m", **settings))


def ask(engine, prompt="hi", **fields):
    return engine.generate([Request(prompt, **fields)])[0][0]


def test_an_error_under_200_is_never_an_answer(stand_in):
    engine = engine_of(stand_in, None, max_retries=1)
    for body in [
        reply("1", "error"),
        reply("1", "abort"),
        reply("1", "insufficient_system_resource"),
        reply("1", "network_error"),
        reply("", native_finish_reason="MALFORMED_FUNCTION_CALL"),
        reply("1", None, error={"code": 502, "message": "Lost."}),
        reply("1") | error("Lost."),
        reply("1") | {"base_resp": {"status_code": 1013, "status_msg": "Lost."}},
        [error("Lost.", code=503)],
        {"error": "Lost."},
        {"object": "error", "message": "Lost."},
        "<html>",
    ]:
        replies = [None, (200, body), (200, body), (200, body)]
        stand_in.rule = lambda _, replies=replies: replies.pop()
        with pytest.raises(ServerError, match="Lost" if "Lost" in str(body) else stand_in.url):
            ask(engine)
        assert ask(engine).text == "HI." and not replies, body


def test_a_blank_error_is_none(stand_in):
    assert ask(engine_of(stand_in, lambda _: (200, reply("1") | error("", code=None)))).text == "1"


def test_endings_in_other_words(stand_in, caplog):
    engine = engine_of(stand_in, lambda body: (200, reply("1", body["messages"][0]["content"])))
    endings = {"eos": "stop", "end_turn": "stop", "model_length": "length", "MAX_TOKENS": "length"}
    assert {ending: ask(engine, ending).finish_reason for ending in endings} == endings and not caplog.messages
    assert ask(engine, "paused").text == "1" and "'paused'" in caplog.text


def test_errors_are_told_apart_in_any_wrapping(stand_in):
    engine = engine_of(stand_in, None, max_retries=0)
    too_long, settings = (PromptTooLongError, "shorter"), (connection.RefusalError, "Check the settings")
    for status, body, (kind, words) in [
        (400, error("The input token count (9) exceeds the maximum number of tokens allowed (8)."), too_long),
        (400, error("prompt is too long: 9 tokens > 8 maximum"), too_long),
        (400, error("This model's maximum prompt length is 8."), too_long),
        (400, error("Invalid 'messages[0].content': string too long.", param="messages[0].content"), too_long),
        (400, error("Failed. " * 60, metadata={"raw": "context_length_exceeded"}), too_long),
        (400, error("Invalid 'tools': array too long.", param="tools"), settings),
        (400, error("Invalid 'messages[1].tool_calls[0].id': string too long."), settings),
        (400, error("`max_tokens` must be at most 8, which is less than the `context_window`."), settings),
        (400, error("Unknown parameter: content_filter."), settings),
        (400, error("API key not valid."), (UserError, "refused the key")),
        (403, error("Your region is not served."), (UserError, "may use it.*region")),
        (403, error("Your resource was blocked under our content policy."), (UserError, "may use it")),
        (403, error("Your input was flagged for violence."), (UserError, "flagged.*stops even")),
    ]:
        stated = error(**body["error"], code=status)
        for wrapped in [(status, body), (status, [body]), (status, body["error"]), (200, stated), (200, [stated])]:
            stand_in.rule = lambda _, wrapped=wrapped: wrapped
            with pytest.raises(kind, match=words) as raised:
                ask(engine)
            assert type(raised.value) is kind, wrapped


def test_no_part_of_the_key_is_shown(stand_in, monkeypatch, caplog):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    engine = engine_of(stand_in, None, max_retries=1)
    for status in (400, 403, 429):
        said = f"Wait 30s, {KEY[:12]}... or sk-***cdef. {'x' * 260} {KEY}"
        stand_in.rule = lambda _, status=status, said=said: (status, error(said), {})
        with pytest.raises((UserError, ServerError)) as raised:
            ask(engine)
        shown = "".join(traceback.format_exception(raised.value)) + caplog.text
        assert "Wait 30s" in shown and "0123" not in shown and "cdef" not in shown


@pytest.mark.parametrize(
    "stopped",
    [
        (400, error("The response was filtered.", param="prompt", code="content_filter")),
        (400, error("Content Exists Risk")),
        (400, [error("Input data may contain inappropriate content.")]),
        (403, error("Your input was flagged for violence.", metadata={"flagged_input": "invalid api key"})),
        (403, {"code": "No permission", "error": "Content violates usage guidelines. API key ID: 1"}),
        (200, {"choices": [], "prompt_feedback": {"block_reason": "OTHER"}}),
        (200, reply("The answer is 1", "content_filter")),
        (200, reply("The answer is 1", "error", native_finish_reason="SAFETY")),
    ],
)
def test_a_filter_costs_one_answer_and_is_counted(stopped, stand_in, caplog):
    engine = engine_of(stand_in, lambda body: "bad" in str(body["messages"]) and stopped)
    bad, [good] = engine.generate([Request("bad", n=10), Request("good")])
    assert [made.text for made in bad] == [""] * 10 and good.text == "GOOD."
    assert ["filtered" in line for line in caplog.messages] == [True, True] and "10 times" in caplog.text


def test_a_rate_limit_is_waited_out_as_the_service_says(stand_in, slept):
    engine = engine_of(stand_in, None)
    later = format_datetime(datetime.now(UTC) + timedelta(seconds=300), usegmt=True)
    for limit, seconds in [
        ((429, error("No."), {"Retry-After": later}), pytest.approx(270, abs=30)),
        ((429, error("No."), {"Retry-After": "150"}), 150),
        ((429, error("No."), {"retry-after-ms": "250"}), 0.25),
        ((429, error("Please try again in 1m30.5s."), {}), 90.5),
        ((429, error("Please try again in 20ms."), {}), 0.02),
        ((429, error("Please retry after 7 seconds."), {}), 7),
        ((429, [error("Quota.", details=[{"retryDelay": "41s"}])], {}), 41),
        ((200, error("Rate limit reached. Retry in 2 minutes."), {}), 120),
    ]:
        slept.clear()
        stand_in.rule = lambda _, limit=limit: not slept and limit
        assert ask(engine).text == "HI." and slept == [seconds]


@pytest.mark.parametrize(
    ("body", "least", "most", "words"),
    [
        (error("Slow down."), 100, 120, "max_concurrency"),
        (error("Try again in 5ms."), 99, 120, "max_concurrency"),
        (error("Try again in 2h30m."), 0, 0, "150 minutes"),
        (error("No credit.", code="insufficient_quota"), 0, 0, "No credit"),
    ],
)
def test_a_limit_that_lasts_is_reported(body, least, most, words, stand_in, slept, caplog):
    with pytest.raises(ServerError, match=words):
        ask(engine_of(stand_in, lambda _: (429, body, {})))
    assert least <= sum(slept) <= most and len(caplog.messages) == bool(slept)


def test_a_refused_value_leaves_other_values_alone(stand_in):
    def service(body):
        if len(body.get("stop", ())) > 4:
            return 400, error("Invalid 'stop': array too long.", param="stop")
        return body.get("temperature", 0) > 1 and (400, error("temperature: range: 0..1"))

    engine = engine_of(stand_in, service)
    assert ask(engine, sampling=Sampling(temperature=1.5, stop=tuple("wxyzI"))).text == "H"
    ask(engine, sampling=Sampling(temperature=0, stop=("x",)))
    assert (stand_in.requests[-1]["stop"], stand_in.requests[-1]["temperature"]) == (["x"], 0)


@pytest.mark.parametrize("most", ["json_schema", "json_object", None])
@pytest.mark.parametrize("kind", ["object", "array"])
def test_a_refused_schema_is_still_conveyed_and_others_are_still_enforced(most, kind, stand_in, caplog):
    def service(body):
        form = body.get("response_format", {})
        given = form.get("json_schema", {})
        if form and given.get("schema") != good and (given.get("strict") or form["type"] != most):
            return 400, error("Invalid schema for response_format.")
        return 200, reply('<think>Hm.</think>```json\n{"a": 1}\n```')

    bad, good = {"type": kind, "title": "town"}, {"type": "string"}
    engine = engine_of(stand_in, service)
    assert ask(engine, schema=bad).content == '{"a": 1}' and "may not fit" in caplog.text
    sent, count = stand_in.requests[-1], len(stand_in.requests)
    assert json.dumps(bad) in sent["messages"][0]["content"]
    assert sent.get("response_format", {}).get("type") == (
        None if (most, kind) == ("json_object", "array") else most
    )
    ask(engine, schema=bad)
    ask(engine, schema=good)
    sent = stand_in.requests[-1]
    assert len(stand_in.requests) == count + 2
    assert sent["response_format"]["json_schema"]["strict"] and sent["messages"][0]["content"] == "hi"


def test_json_mode_gets_the_word_that_it_needs(stand_in):
    refusal = 400, error("'messages' must contain the word 'json' to use 'response_format'.", param="messages")
    ask(engine_of(stand_in, lambda b: "JSON" not in str(b["messages"]) and refusal), schema={"type": "object"})
    assert stand_in.requests[-1]["response_format"] == {"type": "json_object"}


def test_this_machine_is_never_reached_through_a_proxy(stand_in, monkeypatch):
    with stand_ins.running() as proxy:
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
            monkeypatch.setenv(name, proxy.url.removesuffix("/v1"))
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        for host in ("127.0.0.1", "LocalHost"):
            ask(ServerEngine(Server(stand_in.url.replace("127.0.0.1", host), "m")))
        assert (len(stand_in.requests), len(proxy.requests)) == (2, 0)
        monkeypatch.setattr(connection, "is_loopback", lambda _: False)  # as any other host is
        ask(ServerEngine(Server(stand_in.url, "m")))
        assert (len(stand_in.requests), len(proxy.requests)) == (2, 1)


def test_which_hosts_are_this_machine():
    own = ["127.8.9.1", "127.1", "::1", "::ffff:127.0.0.1", "0.0.0.0", "localhost.", "api.localhost"]
    others = ["128.0.0.1", "::2", "localhost.example", "127.0.0.1.example", ""]
    assert [host for host in own + others if connection.is_loopback(host)] == own
