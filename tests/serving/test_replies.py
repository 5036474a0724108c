"""Thoughts, endings and template keywords, from an agent, a team and a program."""

import json
import os
from urllib.request import proxy_bypass_environment

import openai
import pytest

from dice import Team
from dice.chat.protocol import parse
from dice.chat.replies import certain_parts, choice_of
from dice.engine.records import Completion, Span
from tests import scripted
from tests.programs import user
from tests.servers import serving

# The question says who opens the thought, or asks for something else.
TEMPLATE = (
    "{% for m in messages %}{{ m.content }}{% endfor %}{% set asked = messages[-1].content %}"
    "{% if enable_thinking is false %}<|quiet|>{% elif 'self' in asked %}<|assistant|>"
    "{% elif 'call' in asked %}<|again|>{% elif 'euro' in asked %}<|euro|>{% else %}<think>{% endif %}"
)
JSON, CALL = '{"x": "</think>"}', '<tool_call>{"name": "add", "arguments": {}}</tool_call>'
ADD, SUB = ({"type": "function", "function": {"name": name}} for name in ("add", "sub"))
QUIET = {"chat_template_kwargs": {"enable_thinking": False}}


def make_team():
    pieces = ["<think>", "Hmm.", "</think>", JSON, CALL]
    text = scripted.tokenizer(TEMPLATE, pieces, ["<|quiet|>", "<|euro|>"])
    euro = text.convert_ids_to_tokens(text.encode("€"))
    scripts = [["<|assistant|>", *pieces[:4]], ["<|quiet|>", JSON], ["<|again|>", CALL, "!"], ["<|euro|>", *euro]]
    model = scripted.model(text, *scripts)
    return Team(model, processing_class=text, num_agents=2, coordinator=False, chat=True, max_completion_length=20)


def relay(row, client):
    return (
        client.chat.completions.create(model="agent_0", messages=[user(row["prompt"])]).choices[0].message.content
    )


@pytest.fixture(scope="module")
def clients():
    with serving(make_team()) as plain, serving(make_team(), program=relay) as programmed:
        yield {"agent": (plain, "agent_0"), "team": (plain, "team"), "program": (programmed, "team")}


def ask(clients, text, who="agent", **fields):
    client, model = clients[who]
    return client.chat.completions.create(model=model, messages=[user(text)], **fields)


@pytest.mark.parametrize("who", ["agent", "team", "program"])
@pytest.mark.parametrize(
    ("text", "fields", "expected"),
    [
        ("template", {}, ("Hmm.", JSON, "stop")),
        ("self", {}, ("Hmm.", JSON, "stop")),
        ("template", {"max_tokens": 1}, ("Hmm.", "", "length")),
        ("self", {"max_tokens": 2}, ("Hmm.", "", "length")),
        ("template", {"extra_body": QUIET}, ("", JSON, "stop")),
    ],
)
def test_a_thought_is_kept_apart_whole_and_streamed(clients, who, text, fields, expected):
    [whole] = ask(clients, text, who, **fields).choices
    assert (getattr(whole.message, "reasoning_content", ""), whole.message.content, whole.finish_reason) == expected
    chunks = [chunk.choices[0] for chunk in ask(clients, text, who, stream=True, **fields)]
    deltas = [chunk.delta.to_dict() for chunk in chunks]
    streamed = ["".join(delta.get(name, "") for delta in deltas) for name in ("reasoning_content", "content")]
    assert (*streamed, chunks[-1].finish_reason) == expected


def test_marks_of_many_tokens_are_never_streamed():
    reply = "\n<think>\na < b\n</think>\n\nSo <think> is a tag."
    for end in range(len(reply) + 1):
        thought, said = certain_parts(reply[:end], (), starts_in_thought=False)
        assert "a < b".startswith(thought) and "So <think> is a tag.".startswith(said)
    assert (thought, said) == ("a < b", "So <think> is a tag.")


def test_the_empty_schema_gives_json(clients):
    form = {"type": "json_schema", "json_schema": {"name": "any", "schema": {}}}
    assert json.loads(ask(clients, "template", response_format=form).choices[0].message.content) == {
        "x": "</think>"
    }


def test_a_programs_keywords_are_in_the_prompt_that_is_trained(monkeypatch):
    def quiet(row, client):
        client.chat.completions.create(model="agent_0", messages=[user("a")], extra_body=QUIET)
        return 1.0

    monkeypatch.setenv("http_proxy", "http://127.0.0.1:9")
    monkeypatch.setenv("no_proxy", "kept.test")
    monkeypatch.delenv("NO_PROXY", raising=False)
    team = make_team()
    [episode] = team.run(quiet, ["a"])
    assert team.engine.codec.tokenizer.decode(episode.calls[0].completion.span.prompt) == "a<|quiet|>"
    assert proxy_bypass_environment("127.0.0.1") and "kept.test" in os.environ["no_proxy"]


@pytest.mark.parametrize("name", ["chat_template", "messages", "tools", "eos_token", "return_dict"])
def test_keywords_cannot_replace_the_template_or_its_input(clients, name):
    with pytest.raises(openai.BadRequestError, match=name):
        ask(clients, "a", extra_body={"chat_template_kwargs": {name: "x"}})


def test_calls_keep_to_the_allowed_tools_and_do_not_hide_the_limit(clients):
    def ending(allowed, **fields):
        subset = {"type": "allowed_tools", "allowed_tools": {"mode": "auto", "tools": [allowed]}}
        [choice] = ask(clients, "call", tools=[ADD, SUB], tool_choice=subset, **fields).choices
        return choice.finish_reason, len(choice.message.tool_calls or ())

    assert [ending(ADD), ending(ADD, max_tokens=2), ending(SUB)] == [("tool_calls", 1), ("length", 1), ("stop", 0)]


def test_the_bytes_of_tokens_add_up_to_a_character(clients):
    entries = ask(clients, "euro", logprobs=True).choices[0].logprobs.content
    assert [entry.bytes for entry in entries] == [[0xE2], [0x82], [0xAC]]


@pytest.mark.parametrize("who", ["agent", "team", "program"])
def test_an_overflow_has_the_code_that_frameworks_look_for(clients, who):
    with pytest.raises(openai.BadRequestError, match="context_length_exceeded") as refusal:
        ask(clients, "x" * 9000, who)
    assert refusal.value.code == "context_length_exceeded"


def test_a_servers_reply_may_close_a_thought_that_it_never_opened():
    asked = parse(json.dumps({"model": "a", "messages": [user("a")]}).encode())
    choice = choice_of(Completion("Hmm.</think>\nYes", Span(None, (), ()), (), "stop", 1, 1), asked, 0, 0, None)
    assert (choice.thought, choice.content) == ("Hmm.", "Yes")
