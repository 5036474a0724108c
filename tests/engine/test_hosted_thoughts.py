"""Services that want back what they attached to their replies."""

import itertools
import json

import pytest

from dice import Server, Team
from dice.engine.records import Request
from dice.engine.remote import thoughts
from dice.engine.remote.server import ServerEngine

TOOLS = [{"type": "function", "function": {"name": "look"}}]
CALL = {"type": "function", "function": {"name": "look", "arguments": "{}"}}
USER = {"role": "user", "content": "hi"}
PAST = [USER, {"role": "assistant", "content": "", "tool_calls": [CALL]}, {"role": "tool", "content": "1"}]

STYLES = {
    "gemini": lambda n: {
        "tool_calls": [
            {"id": f"a{n}", **CALL, "extra_content": {"google": {"thought_signature": f"s{n}"}}},
            {"id": f"b{n}", **CALL},
        ]
    },
    "deepseek": lambda n: {"reasoning_content": f"t{n}" if n else "", "tool_calls": [{"id": f"a{n}", **CALL}]},
    "openrouter": lambda n: {
        "reasoning": f"t{n}",
        "reasoning_details": [{"type": "reasoning.encrypted", "id": f"a{n}", "data": f"s{n}"}],
        "tool_calls": [{"id": f"a{n}", **CALL}],
    },
    "litellm": lambda n: {"tool_calls": [{"id": f"a__thought__s{n}", **CALL}]},
    "mistral": lambda n: {
        "content": [{"type": "thinking", "thinking": f"t{n}"}],
        "tool_calls": [{"id": f"a{n}", **CALL}],
    },
}


def answer(**message):
    return 200, {"choices": [{"message": {"role": "assistant", **message}, "finish_reason": "stop"}]}


def look() -> str:
    """Look."""
    return "1"


def plain_program(row, client):
    """Like most frameworks, it keeps only the fields that it knows."""
    messages = [USER]
    while True:
        said = client.chat.completions.create(model="one", messages=messages, tools=TOOLS).choices[0].message
        if not said.tool_calls:
            return said.content
        messages += [{"role": "assistant", "tool_calls": [{"id": call.id, **CALL} for call in said.tool_calls]}]
        messages += [{"role": "tool", "tool_call_id": call.id, "content": "1"} for call in said.tool_calls]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("program", [None, plain_program])
def test_each_rollout_sends_its_own_replies_back_unchanged(style, program, stand_in, caplog):
    numbers, given, returned = itertools.count(), [], []

    def service(body):
        past = [message for message in body["messages"] if message["role"] == "assistant"]
        outputs = [message["tool_call_id"] for message in body["messages"] if message["role"] == "tool"]
        assert outputs == [call["id"] for message in past for call in message["tool_calls"]]
        if len(past) == 2:
            returned.extend(past)
            return answer(content="done")
        given.append(message := {"role": "assistant", "content": "", **STYLES[style](next(numbers))})
        return answer(**message)

    stand_in.rule, server = service, Server(stand_in.url, "m", max_retries=0)
    if program:
        episodes = Team(server, agents=[{"name": "one"}], coordinator=False).run(program, ["hi"] * 3)
    else:
        episodes = Team(server, num_agents=3, coordinator=False, tools=[look]).generate(["hi"])
    assert {episode.answer for episode in episodes} == {"done"} and len(given) == 6 and not caplog.messages
    spelt = [sorted(json.dumps(message, sort_keys=True) for message in each) for each in (given, returned)]
    assert spelt[0] == spelt[1]


def test_a_plain_reply_gets_its_thought_only_in_its_own_chat_and_while_there_is_room(stand_in, monkeypatch):
    def thought_sent(engine, opening):
        chat = [{"role": "user", "content": opening}, {"role": "assistant", "content": "Yes."}, USER]
        engine.generate([Request(chat)])
        return stand_in.requests[-1]["messages"][1].get("reasoning_content")

    stand_in.rule = lambda _: answer(content="Yes.", reasoning_content="Hm.")
    engine, other = (ServerEngine(Server(stand_in.url, name)) for name in "mn")
    engine.generate([Request("a")])
    assert [thought_sent(engine, "a"), thought_sent(engine, "b"), thought_sent(other, "a")] == ["Hm.", None, None]
    monkeypatch.setattr(thoughts, "_MOST_CHARACTERS", 100)
    engine.generate([Request("c")])
    assert [thought_sent(engine, "c"), thought_sent(engine, "a")] == ["Hm.", None]


@pytest.mark.parametrize(
    ("field", "is_wanted", "complaint"),
    [
        ("thought_signature", True, "Function call is missing a thought_signature. Tools are unsupported without."),
        ("reasoning_content", True, "The `reasoning_content` must be passed back to the API."),
        ("reasoning_content", False, "property 'messages.1.assistant.reasoning_content' is unsupported"),
    ],
)
def test_a_history_from_elsewhere_is_made_to_fit(field, is_wanted, complaint, stand_in, caplog):
    stand_in.rule = lambda body: (field in str(body)) != is_wanted and (400, {"error": {"message": complaint}})
    chat = PAST if is_wanted else [USER, PAST[1] | {field: "Hm."}, PAST[2]]
    [[made]] = ServerEngine(Server(stand_in.url, "m")).generate([Request(chat, tools=tuple(TOOLS))])
    assert made.text == "1." and "tools" in stand_in.requests[-1]
    assert ["refuses earlier" in line for line in caplog.messages] == [True]
