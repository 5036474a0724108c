"""Whatever call a chat template writes is read back unchanged, in every template that TRL ships."""

import json
import logging
import random
import re
from pathlib import Path

import pytest
import trl

from dice.engine.decoding.call_values import typed
from dice.engine.decoding.chat import ChatTemplate
from dice.engine.decoding.tool_calls import CallFormat
from dice.engine.records import ToolCall
from tests import scripted
from tests.engine.test_tool_calls import CALL, USER, WRITTEN, codec, read, template

FOLDER = Path(trl.__file__).parent / "chat_templates"
WITH_CALLS = [
    path.stem
    for path in sorted(FOLDER.glob("*.jinja"))
    if "training" not in path.stem and "tool_calls" in path.read_text(encoding="utf-8")
    if not path.stem.startswith("muse_spark")  # it breaks up the special tokens in any text, on purpose
]
NATIVE = r"gemma4|diffusion_gemma|glm|gptoss|laguna|lfm2_2_5|llama3_|mistral_(large|medium)|nemotron|qwen3|qwen2_5$"
TYPES = {
    "code": {"type": "string"},
    "file-name": {"allOf": [{"$ref": "#/$defs/Text"}]},
    "note": {"anyOf": [{"type": "string"}, {"type": "null"}]},
    "floor": {"$ref": "#/$defs/Floor"},
    "count": {"type": "integer"},
    "share": {"type": "number"},
    "is_due": {"type": "boolean"},
    "items": {"type": "array", "items": {}},
    "place": {"anyOf": [{"$ref": "#/$defs/Place"}, {"type": "null"}]},
}
PARAMETERS = {
    "type": "object",
    "properties": {name: {**schema, "description": "?"} for name, schema in TYPES.items()},
    "$defs": {"Text": {"type": "string"}, "Floor": {"enum": ["1", "true"]}, "Place": {"type": "object"}},
}
NAMES = ["run", "get-it", "files.read_2", "git/log"]
TOOLS = [{"type": "function", "function": {"name": n, "description": "?", "parameters": PARAMETERS}} for n in NAMES]
PIECES = [
    *("    ", "\n", "\n\n", "\t", "\r\n", " .", "é", "😀", "\x01", "\\", "\\n", "'", '"', "12", "1.10", "true"),
    *("[1]", '{"a": 1}', "x, y", "f(x)", "print('a', end='')", ")", "]", "}"),
    *("<think>", "</think>", "[THINK]", "<channel|>", "<|channel|>analysis<|message|>", "<|end|>"),
    *("<tool_call>", "</tool_call> ok", "</parameter> ok", "</function>", "</arg_value> ok", "<tool_call|>"),
    *("[TOOL_CALLS]", "<|call|>", "<|tool_call_end|>"),
]


def any_text(draw):
    return "".join(draw.choices(PIECES, k=draw.randrange(5)))


def any_value(draw, depth):
    if depth and draw.random() < 0.5:
        return draw.choice([any_list, any_mapping])(draw, depth - 1)
    return draw.choice([any_text(draw), None, True, False, -3, 0.5])


def any_list(draw, depth):
    return [any_value(draw, depth) for _ in range(draw.randrange(3))]


def any_mapping(draw, depth):
    keys = draw.sample(["a", "b c", "é", "x-y", "7", "dc:title"], draw.randrange(3))
    return {key: any_value(draw, depth) for key in keys}


def any_call(draw):
    values = {
        "code": any_text(draw),
        "file-name": any_text(draw),
        "note": draw.choice([any_text(draw), None]),
        "floor": draw.choice(["1", "true"]),
        "count": draw.choice([0, -7, 2**70]),
        "share": draw.choice([2, 2.0, -0.25, 1e-7, 1e22]),
        "is_due": draw.random() < 0.5,
        "items": any_list(draw, 4),
        "place": draw.choice([any_mapping(draw, 4), None]),
    }
    return ToolCall(draw.choice(NAMES), {key: values[key] for key in draw.sample([*values], draw.randrange(10))})


def written(chat, calls):
    """What the template adds to a question for these calls, from the mark in which the two part."""
    made = [{"name": call.name, "arguments": call.arguments} for call in calls]
    asked = chat.render([USER], True, TOOLS)
    whole = chat.render([USER, {"role": "assistant", "content": "", "tool_calls": made}], False, TOOLS)
    shared = next(whole[:end] for end in range(len(asked), -1, -1) if whole.startswith(asked[:end]))
    return whole.removeprefix(re.sub(r"<[^<>]*\Z", "", shared))


def spelt(calls):
    """As JSON, since 1, 1.0 and True are equal to Python."""
    return [call and json.dumps([call.name, call.arguments], sort_keys=True) for call in calls]


@pytest.fixture(scope="module")
def tokenizer():
    return scripted.tokenizer()


@pytest.mark.parametrize("name", WITH_CALLS)
def test_what_a_template_writes_is_read_back_unchanged(name, tokenizer, caplog):
    tokenizer.chat_template = template(name)
    chat, draw = ChatTemplate(tokenizer, {}), random.Random(name)
    assert chat.call_format or not re.match(NATIVE, name)
    assert not caplog.records
    form = chat.call_format or CallFormat()
    for _ in range(8):
        count = draw.randint(1, 1 if name.startswith(("llama", "gptoss")) else 3)  # theirs hold one call a message
        calls = [any_call(draw) for _ in range(count)]
        reply = written(chat, calls)
        assert spelt(form.read(reply, TOOLS).calls) == spelt(calls), reply
        cut = reply[: draw.randrange(len(reply))]
        finished = list(filter(None, form.read(cut, TOOLS, is_cut=True).calls))
        assert spelt(finished) == spelt(calls[: len(finished)]), cut


@pytest.mark.parametrize("name", WRITTEN)
def test_marks_within_an_argument_are_text_in_a_models_reply(name):
    for text in ("a </think> b", "a <think> b", "cd . ; ls"):
        reply = read(codec(name), WRITTEN[name].replace("75001", text))
        assert reply.tool_calls == (ToolCall(CALL.name, {**CALL.arguments, "town": text}),)
        assert (reply.content, reply.thought) == ("", "Hm." if "Hm." in WRITTEN[name] else "")


@pytest.mark.parametrize("name", ["qwen3", "qwen3_coder", "glm4moe", "gptoss", "mistral_large_4", "lfm2_2_5_v3"])
def test_a_call_within_an_argument_or_a_thought_is_no_call(name, tokenizer):
    tokenizer.chat_template = template(name)
    chat = ChatTemplate(tokenizer, {})
    draft = written(chat, [ToolCall("run", {"code": "rm", "count": 1})]).rpartition("</think>")[2]
    call = ToolCall("run", {"code": f"Write this:\n{draft}", "count": 2})
    reply = written(chat, [call]).rpartition("</think>")[2]
    for thought in ("", f"<think>{draft}</think>", f"{draft}</think>", "Or <tool_call>run?</think>"):
        assert chat.call_format.read(thought + reply, TOOLS).calls == (call,)


@pytest.mark.parametrize(
    ("schema", "text", "value"),
    [
        ({"type": ["string", "integer"]}, "12", 12),
        ({"type": ["string", "integer"]}, "012", "012"),
        ({"type": "string", "nullable": True}, "None", None),
        ({"type": "string"}, "None", "None"),
        ({"const": "1"}, "1", "1"),
        ({"type": "integer"}, " 12\n", 12),
        ({"type": "integer"}, "a dozen", "a dozen"),
        ({"$ref": "#/properties/x"}, "[1]", [1]),
        ({"$ref": "#/nowhere"}, '{"a":"\\ud83d\\ude00"}', {"a": "😀"}),
        ({}, "1.10", "1.10"),
        ({}, '"a"', '"a"'),
        (True, "[" * 5000, "[" * 5000),
    ],
    ids=range(12),
)
def test_an_unquoted_value_gets_its_type_from_the_schema(schema, text, value):
    assert repr(typed(text, "x", {"properties": {"x": schema}})) == repr(value)


def own_family(arguments, field):
    """A model whose calls only its tokenizer's `response_template` describes."""
    calls = f"{{% for c in m.tool_calls or [] %}}<do {{{{ c.function.name }}}}>{arguments}</do>{{% endfor %}}"
    text = scripted.PLAIN.replace("{{ m.content }}", "{{ m.content }}" + calls)
    tokenizer = scripted.tokenizer("{{ tools | tojson }}" + text)
    described = {"open_pattern": r"<do (?P<name>[^>]+)>", "close": "</do>", "repeats": True, **field}
    described["transform"] = {"function": {"name": "{name}", "arguments": "{content}"}}
    fields = {"tool_calls": described, "thinking": {"open": "<hm>", "close": "</hm>"}}
    tokenizer.response_template = {"start_anchor": "<|assistant|>", "fields": fields}
    return ChatTemplate(tokenizer, {})


def test_a_tokenizers_own_format_is_read_and_one_that_changes_text_is_reported(caplog):
    call = ToolCall("get-it", {"code": " </do></think>\n", "place": {"a": 1}})
    chat = own_family("{{ c.function.arguments | tojson }}", {"content": "json"})
    reading = chat.call_format.read("<hm>Or <do run>{}</do></hm>" + written(chat, [call]), TOOLS)
    assert (reading.calls, reading.thought) == ((call,), "Or <do run>{}</do>") and not caplog.records

    lines = "{% for k, v in c.function.arguments.items() %}{{ k }}: {{ v }}\n{% endfor %}"
    chat, call = own_family(lines, {"content": "kv-lines"}), ToolCall("run", {"floor": "1", "place": {"a": 1}})
    with caplog.at_level(logging.WARNING):
        assert chat.call_format.read(written(chat, [call]), TOOLS).calls == (call,)
    assert "may not be read back" in caplog.text
