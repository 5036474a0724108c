"""The tokens that a model is taught for a reply are those that its template and its grammar would have."""

import json

import pytest
from transformers import AutoTokenizer

from dice.engine.decoding.given_replies import Reply, span_of
from dice.engine.decoding.text import Codec
from dice.engine.records import Request, ToolCall
from dice.errors import PromptTooLongError, UserError
from tests import scripted, tiny
from tests.engine.test_tool_calls import template
from tests.examples import TOWN, WEATHER, said

ASKED = [said("user", "York?")]
CALL = ToolCall("weather", {"town": "York"})
OURS = '<tool_call>{"name": "weather", "arguments": {"town": "York"}}</tool_call>'
ENDS = ["<|im_end|>", "<end_of_turn>", "<|eot_id|>", "<|return|>", "<|call|>"]
MARKS = ["<|channel|>", "<|message|>", "<|end|>", "<|start|>"]


def codec(name):
    text = scripted.tokenizer(name and template(name), special=[*ENDS, *MARKS])
    model = scripted.random_model(text)
    model.generation_config.eos_token_id = text.convert_tokens_to_ids(ENDS)
    return Codec(text, model)


def taught(made, request, reply):
    return made.tokenizer.decode(list(span_of(made, request, reply).tokens))


@pytest.mark.parametrize(
    ("name", "plain", "call", "held"),
    [
        (None, "Wet.<|eos|>", f"{OURS}<|eos|>", "{}<|eos|>"),
        ("gemma", "Wet.<end_of_turn>", f"{OURS}<end_of_turn>", "{}<end_of_turn>"),
        (
            "llama3_1",
            "Wet.<|eot_id|>",
            '{"name": "weather", "parameters": {"town": "York"}}<|eot_id|>',
            "{}<|eot_id|>",
        ),
        (
            "qwen3",
            "<think>\nHm.\n</think>\n\nWet.<|im_end|>",
            '<think>\n\n</think>\n\n<tool_call>\n{"name": "weather", "arguments": {"town": "York"}}\n'
            "</tool_call><|im_end|>",
            "{}<|im_end|>",
        ),
        (  # its prompt opens the thought
            "qwen3_6",
            "Hm.\n</think>\n\nWet.<|im_end|>",
            "\n</think>\n\n<tool_call>\n<function=weather>\n<parameter=town>\nYork\n</parameter>\n</function>\n"
            "</tool_call><|im_end|>",
            "\n</think>{}<|im_end|>",
        ),
        (  # and this one shows no thought in a finished chat
            "deepseek_r1_distill",
            "Hm.\n</think>\n\nWet.<|eos|>",
            f"\n</think>\n\n{OURS}<|eos|>",
            "\n</think>{}<|eos|>",
        ),
        (
            "gptoss",
            "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant<|channel|>final<|message|>Wet.<|return|>",
            ' to=functions.weather<|channel|>commentary json<|message|>{"town": "York"}<|call|>',
            "{}<|return|>",
        ),
    ],
)
def test_each_family_is_taught_its_own_form(name, plain, call, held):
    made = codec(name)

    assert taught(made, Request(ASKED), Reply("Wet.", thought="Hm.")) == plain
    assert taught(made, Request(ASKED, tools=(WEATHER,)), Reply("", (CALL,))) == call
    assert taught(made, Request(ASKED, schema={"type": "object"}), Reply("{\n}")) == held


def test_a_forced_call_and_a_schemas_reply_have_the_grammars_layout_and_order():
    text = AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    made = Codec(text, tiny.model(vocab_size=len(text), eos_token_id=text.eos_token_id, num_hidden_layers=1))
    stop = {"type": "object", "properties": {"town": {"enum": ["Köln", "York"]}, "late": {"type": "boolean"}}}
    parts = {"price": {"type": "number"}, "stops": {"type": "array", "items": {"$ref": "#/$defs/Stop"}}}
    schema = {"type": "object", "properties": parts, "required": [*parts], "additionalProperties": False}
    schema["$defs"] = {"Stop": {**stop, "required": ["town", "late"], "additionalProperties": False}}
    given = json.dumps({"stops": [{"late": False, "town": "Köln"}], "price": -1.5}, indent=2)

    assert taught(made, Request(ASKED, schema=schema), Reply(given)) == (
        '{"price": -1.5, "stops": [{"town": "Köln", "late": false}]}<|im_end|>'
    )
    assert taught(made, Request(ASKED, tools=(WEATHER,), tool_choice="required"), Reply("", (CALL,))) == (
        '{"name": "weather", "arguments": {"town": "York"}}<|im_end|>'
    )


def test_a_pick_and_the_rest_of_a_begun_reply_are_taught_as_they_are_sampled():
    made = codec("smollm2")

    assert taught(made, Request("Wet?", choices=("yes", "no")), Reply("no")) == " no"
    assert taught(made, Request([*ASKED, said("assistant", "It is")]), Reply(" wet.")) == " wet.<|im_end|>"


@pytest.mark.parametrize(
    ("request_", "reply", "error"),
    [
        (Request(ASKED), Reply("It ends<|im_end|> too soon."), UserError),
        (Request(ASKED), Reply("", (CALL,)), UserError),  # no tool was offered
        (Request(ASKED, schema=TOWN), Reply('{"town": 3}'), UserError),
        (Request(ASKED, choices=("yes", "no")), Reply("perhaps"), UserError),
        (Request(ASKED), Reply("long " * 2000), PromptTooLongError),
    ],
)
def test_a_reply_that_sampling_could_not_make_is_refused(request_, reply, error):
    with pytest.raises(error):
        span_of(codec("smollm2"), request_, reply)
