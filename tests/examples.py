"""Logged calls, and supervised trainers on a tokenizer that can spell anything."""

import json

from peft import LoraConfig

from dice.engine.decoding.tool_prompts import in_our_words
from dice.trainers import SFTConfig, SFTTrainer
from tests import scripted

CHAT = (
    "{% for m in messages %}<|{{ m.role }}|>{% if m.role == 'assistant' %}{% generation %}{{ m.content }}<|eos|>"
    "{% endgeneration %}{% else %}{{ m.content }}<|eos|>{% endif %}{% endfor %}"
    "{% if add_generation_prompt %}<|assistant|>{% endif %}"
)
TOWN = {"type": "object", "properties": {"town": {"type": "string"}}, "required": ["town"]}
WEATHER = {"type": "function", "function": {"name": "weather", "parameters": TOWN}}
# Whole tokens for what never varies, so that a tiny model learns a call in a few steps.
PIECES = [
    '<tool_call>{"name": "weather", "arguments": {"town": "',
    '"}}</tool_call>',
    "Leeds",
    "York",
    "rain",
    "sun",
]
PIECES += [in_our_words("", [WEATHER]).strip(), "<|system|>", "<|user|>"]
QUIET = {"output_dir": "out", "precision": "fp32", "use_cpu": True, "disable_tqdm": True}


def said(role, content):
    return {"role": role, "content": content}


def calling(name="weather", **arguments):
    call = {"id": "c1", "type": "function", "function": {"name": name, "arguments": json.dumps(arguments)}}
    return {"role": "assistant", "content": None, "tool_calls": [call]}


def chat(question, answer, **more):
    return {"messages": [said("user", question), said("assistant", answer)], **more}


def logged(question, reply, model="writer", **more):
    """A line of `dice record`."""
    reply = said("assistant", reply) if isinstance(reply, str) else reply
    asked = {"model": model, "messages": [said("user", question)], "tools": []}
    return {"format_version": 1, **asked, "reply": reply, "finish_reason": "stop", **more}


def tokenizer():
    return scripted.tokenizer(CHAT, PIECES)


def trainer(data, model=None, text=None, **settings):
    names = ("eval_dataset", "callbacks", "program", "reward_funcs", "optimizers", "peft_config", "environment")
    keywords = {name: settings.pop(name) for name in names if name in settings}
    keywords.setdefault("peft_config", LoraConfig(r=8, lora_alpha=16, target_modules="all-linear"))
    if not isinstance(model, str):
        keywords["processing_class"] = text = text or tokenizer()
    args = SFTConfig(**{**QUIET, **settings})
    return SFTTrainer(model or scripted.random_model(text), args=args, train_dataset=data, **keywords)
