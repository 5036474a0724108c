"""Tools in each model family's own chat template, and calls in its own format."""

import json
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import trl

from dice import UserError
from dice.engine.decoding.text import Codec
from dice.engine.decoding.tool_prompts import schema_of
from dice.engine.local import LocalEngine
from dice.engine.records import Completion, Request, Sampling, Span, ToolCall
from dice.engine.remote.server import ServerEngine
from dice.engine.settings import Server
from tests import scripted, stand_in
from tests.scripted import PLAIN

TYPES = {
    "town": {"type": "string", "description": "Where."},
    "days": {"type": "integer", "description": "How long."},
}
FUNCTION = {
    "name": "forecast",
    "description": "The weather.",
    "parameters": {"type": "object", "properties": TYPES},
}
TOOLS = ({"type": "function", "function": FUNCTION},)
CALL = ToolCall("forecast", {"town": "75001", "days": 2})
JSON = json.dumps({"name": CALL.name, "arguments": CALL.arguments})
ARGUMENTS = json.dumps(CALL.arguments)
WHOLE_DAY = slice(24)
USER = {"role": "user", "content": "Rain?"}
XML = "<tool_call>\n<function=forecast>\n<parameter=town>\n75001\n</parameter>\n<parameter=days>\n2\n</parameter>\n</function>\n</tool_call>"  # noqa: E501
WRITTEN = {
    "qwen2_5": f"<tool_call>\n{JSON}\n</tool_call>",
    "qwen3": f"<think>\nHm.\n</think>\n\n<tool_call>\n{JSON}\n</tool_call>",
    "qwen3_5_think": f"Hm.\n</think>\n\n{XML}",
    "llama3_1": f'<|python_tag|>{{"type": "function", "name": "forecast", "parameters": {ARGUMENTS}}}',
    "llama3_2": f'{{"name": "forecast", "parameters": {ARGUMENTS}}}',
    "mistral_medium_3_5": f"[TOOL_CALLS]forecast[ARGS]{ARGUMENTS}",
    "gemma4": '<|tool_call>call:forecast{days:2,town:<|"|>75001<|"|>}<tool_call|>',
    "glm4moe": "<tool_call>forecast\n<arg_key>town</arg_key>\n<arg_value>75001</arg_value>\n"
    "<arg_key>days</arg_key>\n<arg_value>2</arg_value>\n</tool_call>",
    "gptoss": "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant"
    f"<|channel|>commentary to=functions.forecast <|constrain|>json<|message|>{ARGUMENTS}",
}


def template(name):
    return (Path(trl.__file__).parent / "chat_templates" / f"{name}.jinja").read_text()


@cache
def codec(name, ending=""):
    text = {"plain": PLAIN, "none": None}[name] if name in ("plain", "none") else template(name) + ending
    marks = re.findall(r"<\|[^<>]+>|<[^<>]+\|>|</?tool_call>|\[[A-Z_]+\]", WRITTEN.get(name, ""))
    tokenizer = scripted.tokenizer(text, special=marks)
    return Codec(tokenizer, scripted.model(tokenizer))


def shown(name, messages, tools=TOOLS):
    return codec(name).tokenizer.decode(codec(name).encode(messages, tools))


def read(made, text, finish_reason="stop", tools=TOOLS):
    prompt = made.encode([USER], tools)
    tokens = (*made.tokenizer.encode(text), *(made.stop_ids[:1] if finish_reason == "stop" else ()))
    span = Span(None, prompt, tokens)
    completion = Completion(made.decode(tokens, (), prompt), span, (), finish_reason, 0, 0)
    return made.with_calls(Request([USER], tools=tools), completion)


def exchange(arguments, *ids):
    calls = [{"id": i, "type": "function", "function": {"name": "forecast", "arguments": arguments}} for i in ids]
    outputs = [{"role": "tool", "tool_call_id": i, "content": f"output {i}"} for i in reversed(ids)]
    return [USER, {"role": "assistant", "content": None, "tool_calls": calls}, *outputs]


@pytest.mark.parametrize("name", WRITTEN)
def test_a_family_is_shown_tools_and_read_in_its_own_way(name):
    history = exchange(CALL.arguments, "call00001")
    history[1]["content"], history[2]["name"] = "", "forecast"
    own = codec(name).tokenizer.apply_chat_template(
        history, list(TOOLS), tokenize=False, add_generation_prompt=True
    )
    assert shown(name, exchange(ARGUMENTS, "call00001")) == own
    assert re.findall(r"output ([ab])", shown(name, exchange(ARGUMENTS, "a", "b"))) == ["a", "b"]
    for made in (codec(name), codec(name, "{# fine-tuned #}")):
        reply = read(made, WRITTEN[name])
        assert (reply.tool_calls, reply.content) == ((CALL,), "")
        assert reply.thought == ("Hm." if "Hm." in WRITTEN[name] else "")
    assert not read(codec(name), "It will rain.").tool_calls
    assert not read(codec(name), WRITTEN[name], tools=()).tool_calls
    assert not read(codec(name), WRITTEN[name][: WRITTEN[name].index("75001") + 3], "length").tool_calls


@pytest.mark.parametrize(
    ("text", "calls", "unread", "content"),
    [
        (f"Wait. <tool_call>{JSON}</tool_call><tool_call>{JSON} then", 2, 0, "Wait.  then"),
        (f"<tool_call>{json.dumps({'name': 'forecast', 'arguments': ARGUMENTS})}", 1, 0, ""),
        (f'<tool_call>{{"name": "forecast", "parameters": {ARGUMENTS}}}', 1, 0, ""),
        (f"[TOOL_CALLS] [{JSON}, {JSON}]", 2, 0, ""),
        (f'<tool_call>{{"name": "forecast", "args": {ARGUMENTS}}}', 0, 1, None),
        ('<tool_call>{"name": "forecast", "arguments": [1]}', 0, 1, None),
        ("<tool_call>" + "[" * 1500, 0, 1, None),
        (f"<think><tool_call>{JSON}</tool_call></think>No.", 0, 0, None),
        (f"<think><tool_call>{JSON}</tool_call>", 0, 0, None),
        (JSON, 0, 0, None),
    ],
    ids=range(10),
)
def test_calls_in_json(text, calls, unread, content):
    reply = read(codec("plain"), text)
    assert (reply.tool_calls, reply.unread_calls) == ((CALL,) * calls, unread)
    assert reply.content == (text if content is None else content)


def test_text_and_several_calls_in_xml():
    reply = read(codec("qwen3_5_think"), f"</think>Wait.\n\n{XML}\n{XML}\n{XML[:70]}", "length")
    assert (reply.tool_calls, reply.content) == ((CALL, CALL), "Wait.")
    assert not read(codec("qwen3_5_think"), XML).tool_calls  # the template opened a thought


@pytest.mark.parametrize("name", ["plain", "none", "smollm2", "gemma3"])
@pytest.mark.parametrize("tools", [TOOLS, ()])
def test_other_models_get_our_words(name, tools):
    text = shown(name, [*exchange(ARGUMENTS, "a"), {"role": "user", "content": "So?"}], tools)
    assert f"<tool_call>{JSON}</tool_call>" in text and "<tool_response>output a</tool_response>\nSo?" in text
    assert (json.dumps(FUNCTION) in text) == bool(tools)


@pytest.mark.parametrize("name", WRITTEN)
def test_a_function_needs_no_full_docstring(name):
    def forecast(towns: list[str], days: int | None = None, unit="C", clock: slice = WHOLE_DAY):
        """The weather."""

    schema = schema_of(forecast)
    assert schema["function"]["parameters"]["required"] == ["towns"]
    assert all(word in shown(name, [USER], [schema]) for word in ("The weather.", "towns", "days", "unit"))


def test_bad_tools_and_histories_are_refused():
    with pytest.raises(UserError, match="JSON object as its arguments"):
        shown("qwen3", exchange("{", "a"))
    with pytest.raises(UserError, match="A tool must be"):
        shown("qwen3", [USER], ({"type": "web_search"},))


def test_the_engine_reads_the_calls_that_it_writes():
    tokenizer = scripted.tokenizer(pieces=[JSON], special=["<tool_call>"])
    engine = LocalEngine(scripted.model(tokenizer, ["<|assistant|>", "<tool_call>", JSON]), tokenizer, device="cpu")
    request = Request([USER], sampling=Sampling(4), tools=TOOLS)
    [offered], [forbidden] = engine.generate([request, replace(request, tool_choice="none")])
    assert offered.tool_calls == (CALL,) and "The weather." in tokenizer.decode(offered.span.prompt)
    assert not forbidden.tool_calls and "forecast" not in tokenizer.decode(forbidden.span.prompt)


def test_a_server_is_sent_tools_and_falls_back_if_it_refuses_them(caplog):
    def reply(**message):
        return 200, {"choices": [{"message": {"role": "assistant", **message}, "finish_reason": "stop"}]}

    request = Request(exchange(CALL.arguments, "a"), tools=TOOLS)
    with stand_in.running() as server:
        engine = ServerEngine(Server(url=server.url, model="m"))
        server.rule = lambda body: reply(content="Wait.", tool_calls=body["messages"][1]["tool_calls"])
        [[made]] = engine.generate([replace(request, tool_choice="forecast")])
        sent = server.requests[-1]
        assert (made.tool_calls, made.content) == ((CALL,), "Wait.")
        assert sent["tools"] == list(TOOLS) and sent["tool_choice"]["function"] == {"name": "forecast"}
        assert sent["messages"][1]["tool_calls"][0]["function"]["arguments"] == ARGUMENTS
        assert sent["messages"][1]["tool_calls"][0]["id"] == sent["messages"][2]["tool_call_id"]

        refusal = 400, {"error": {"message": '"auto" tool choice requires --enable-auto-tool-choice'}}
        server.rule = lambda body: refusal if "tools" in body else reply(content=f"<tool_call>{JSON}")
        assert engine.generate([request])[0][0].tool_calls == (CALL,)
        assert "The weather." in server.requests[-1]["messages"][0]["content"] and "refuses tools" in caplog.text
