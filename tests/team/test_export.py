"""`dice export`: what it writes must answer as the team does, with nothing of DICE in the way."""

import json
import os
import shlex
import subprocess
from pathlib import Path

import pytest
import torch
import trl
from peft import PeftModel, get_peft_model
from tokenizers import processors
from transformers import AutoModelForCausalLM, AutoTokenizer

from dice import Team
from dice.chat.protocol import parse
from dice.engine.decoding.chat import ChatTemplate
from dice.engine.decoding.text import Codec
from dice.recipes.cli import main
from dice.team.storage.export.template import exported_template
from dice.team.storage.export.vllm import tool_parser
from tests import scripted, tiny
from tests.pages import blocks

pytestmark = pytest.mark.layers(1)

PARAMETERS = {"type": "object", "properties": {"a": {"type": "integer", "description": "<é>"}}}
TOOLS = [{"type": "function", "function": {"parameters": PARAMETERS, "name": "add", "description": "Add."}}]
USER = {"role": "user", "content": "Well?"}


def called(*ids):
    calls = [{"id": i, "type": "function", "function": {"name": "add", "arguments": {"a": i}}} for i in ids]
    outputs = [{"role": "tool", "tool_call_id": i, "content": f"of {i}"} for i in sorted(ids)]
    return [{"role": "assistant", "content": "So." if len(ids) == 1 else None, "tool_calls": calls}, *outputs]


def export(capsys, *flags, output="out"):
    capsys.readouterr()
    assert main(["export", "team", "--output", output, "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)


def plain_answers(result, name, chats):
    """By the export's own template, stops and limits."""
    entry, folder = result["agents"][name], Path(result["output"])
    model = AutoModelForCausalLM.from_pretrained(folder / entry["model"])
    model = PeftModel.from_pretrained(model, folder / entry["adapter"]) if entry["adapter"] else model
    text = AutoTokenizer.from_pretrained(folder / (entry["adapter"] or entry["model"]))
    prompts = [text.apply_chat_template(c, TOOLS, add_generation_prompt=True, return_tensors="pt") for c in chats]
    return [model.generate(**prompt)[0].tolist() for prompt in prompts]


def team_answers(team, name, chats):
    def program(row, client):
        client.chat.completions.create(model=name, messages=row["chat"], tools=TOOLS)
        return ""

    made = [episode.calls[0].completion for episode in team.run(program, [{"chat": chat} for chat in chats])]
    return [[*each.span.prompt, *each.span.tokens] for each in made], made


def flags_of(command):
    flags = {}
    for word in shlex.split(command)[1:]:
        if word.startswith("--") or not flags:
            flags[word] = values = []
        else:
            values.append(word)
    return flags


@pytest.mark.parametrize("flags", [[], ["--adapters"]], ids=["merged", "adapters"])
def test_each_agent_of_a_mixed_team_gives_the_teams_greedy_tokens(flags, capsys):
    text = scripted.tokenizer()
    for folder in ("other", "first"):
        model = scripted.random_model(text)
        model.generation_config.repetition_penalty = 50.0  # the team ignores it
        model.lm_head.weight.data *= -1 if folder == "other" else 1
        model.save_pretrained(folder)
        text.save_pretrained(folder)
    get_peft_model(AutoModelForCausalLM.from_pretrained("first"), tiny.lora(r=3)).save_pretrained("warm")
    agents = [
        {"name": "base", "match": {"model": "gpt,4"}},
        {"name": "twin", "shares": "base"},
        {"name": "idle", "train": False},
        {"name": "junior", "model": "other", "train": True, "match": {"model": "mini", "system": "A"}},
        {"name": "guest", "model": "other", "match": {"model": "mini", "system": "B"}},
        {"name": "hosted", "model": {"url": "http://127.0.0.1:1/v1", "model": "big"}},
    ]
    team = Team("warm", agents=agents, for_program=True, max_completion_length=6, precision="fp32")
    team.engine.add_adapter("base", tiny.lora(r=9, lora_alpha=9))
    team.local_engine("other").add_adapter("junior", tiny.lora())
    team.save_pretrained("team")

    result, chats = export(capsys, *flags), [[USER, *called("b", "a")]]
    answers = {name: plain_answers(result, name, chats) for name in result["agents"]}
    assert answers == {agent["name"]: team_answers(team, agent["name"], chats)[0] for agent in agents[:-1]}
    assert len(set(map(str, answers.values()))) == 4
    notes = "\n".join(result["notes"])
    assert (
        "hosted is on a server" in notes and "calls of junior must give" in notes and "calls of base" not in notes
    )
    servers, out = list(map(flags_of, result["commands"])), Path("out").resolve()
    assert len({server["--port"][0] for server in servers}) == len(servers)
    if flags:
        modules = [f"base={out}/base", json.dumps({"name": "gpt,4", "path": f"{out}/base"}), f"twin={out}/base"]
        assert servers[0]["--lora-modules"] == [*modules, f"idle={out}/idle"]
        assert servers[0]["--max-lora-rank"] == ["16"] and servers[1]["--served-model-name"] == ["guest"]
    else:
        names = [server["--served-model-name"] for server in servers]
        assert names == [["base", "gpt,4", "twin"], ["idle"], ["junior"], ["guest"]]


@pytest.mark.parametrize("flags", [[], ["--adapters"]], ids=["merged", "adapters"])
def test_a_tool_is_called_and_the_reply_ends_where_the_teams_does(flags, capsys):
    call = '<tool_call>{"name": "add", "arguments": {"a": 1}}</tool_call>'
    text = scripted.tokenizer(pieces=[call, "Two.", " On", "</answer>"], special=["<|turn|>"])
    scripts = ["<|assistant|>", call, "<|turn|>", " On", " On"], ["<|again|>", "Two.", "</answer>", " On"]
    scripted.model(text, *scripts).save_pretrained("model")
    text.eos_token = "<|turn|>"
    team = Team("model", processing_class=text, num_agents=1, for_program=True, stop=["</answer>"])
    team.engine.add_adapter("agent_0", tiny.lora(init_lora_weights=True))
    team.save_pretrained("team")
    result, chats = export(capsys, *flags), [[USER], [USER, *called("a")]]
    tokens, (first, second) = team_answers(team, "agent_0", chats)
    assert (first.tool_calls[0].arguments, second.text) == ({"a": 1}, "Two.")
    assert plain_answers(result, "agent_0", chats) == tokens
    assert flags or (
        Path("out/config.json").exists() and (result["agent"], result["stop"]) == ("agent_0", ["</answer>"])
    )


def test_the_script_runs_the_printed_command_wherever_the_export_is_moved(tiny_folder, capsys):
    agents = [{"name": "one", "match": {"model": "it's $(big)"}}, {"name": "two", "answer_temperature": 0.5}]
    team = Team(tiny_folder, agents=agents, top_k=3, chat_template_kwargs={"tone": "'`x`'"})
    team.engine.add_adapter("one", tiny.lora())
    team.save_pretrained("team")
    result = export(capsys, "--adapters", output="my 'export'")
    Path("vllm").write_text('#!/bin/sh\ntest -f "$2/config.json" && printf "%s\\n" "$@"\n')
    Path("vllm").chmod(0o755)
    run = {"env": {"PATH": f"{Path.cwd()}:{os.defpath}"}, "text": True, "shell": True}
    printed = subprocess.check_output(result["commands"][0], **run)
    old = Path("my 'export'").resolve()
    old.rename("new place")
    assert subprocess.check_output("'new place/serve.sh' -x", **run) == printed.replace(str(old), ".") + "-x\n"
    assert {f"it's $(big)={old}/one", json.dumps({"tone": "'`x`'"}), "hermes"} <= set(printed.splitlines())
    usual = {"model": "base", "url": "http://127.0.0.1:8000/v1", "role": None}
    assert json.loads(Path("new place/export.json").read_text()) == {
        "format_version": 1,
        "agents": {
            "one": {**usual, "adapter": "one", "names": ["one", "it's $(big)"], "request": {}},
            "two": {**usual, "adapter": None, "names": ["two"], "request": {"temperature": 0.5, "top_k": 3}},
        },
        "scripts": ["serve.sh"],
        "notes": result["notes"],
    }


def test_what_cannot_be_carried_is_said_or_refused(tiny_folder, capsys):
    text = tiny.tokenizer()
    text.chat_template = "{{ documents[0].a if documents }} " + text.chat_template  # no template can default it
    keywords = {"documents": [{"a": "b"}]}
    team = Team(tiny_folder, processing_class=text, num_agents=2, chat_template_kwargs=keywords, precision="fp32")
    team.engine.add_adapter("agent_0", tiny.lora(use_dora=True))
    team.save_pretrained("team")
    assert main(["export", "team", "--output", "out", "--adapters"]) == 2
    assert "Leave out --adapters" in capsys.readouterr().err and not Path("out").exists()
    result = export(capsys, "--precision", "bf16")
    assert "does NOT give the team's prompt for a chat with: a question" in str(result["notes"])
    assert "ran in fp32" in str(result["notes"]) and result["agent"] == "agent_0"
    assert AutoModelForCausalLM.from_pretrained("out/base").dtype == torch.bfloat16


def test_the_guides_example(tiny_folder, capsys):
    team = Team(tiny_folder, num_agents=1, coordinator=False, chat=True, max_completion_length=4, precision="fp32")
    team.engine.add_adapter("agent_0", tiny.lora())
    team.save_pretrained("team")
    assert main(["export", "team", "--output", "shipped", "--adapters"]) == 0
    assert "\nvllm serve " in capsys.readouterr().out
    exec(blocks("guides/serving.md", "python")[1].replace("writer", "agent_0"), {})
    assert capsys.readouterr().out.partition("assistant")[2].split() == team.generate(["child"])[0].answer.split()


def template(name):
    return (Path(trl.__file__).parent / "chat_templates" / f"{name}.jinja").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("source", "parser"),
    [
        pytest.param(None, "hermes", id="none"),
        pytest.param(
            {"default": "\n" + scripted.PLAIN + "\n", "tool_use": template("qwen2_5")}, "hermes", id="two"
        ),
        *(pytest.param(template(name), "hermes", id=name) for name in ("smollm2", "gemma", "idefics3", "qwen3")),
        pytest.param(template("llama3_1"), "llama3_json", id="llama3_1"),
    ],
)
def test_the_exported_template_gives_the_engines_tokens(source, parser):
    text, keywords = scripted.tokenizer(source), {"enable_thinking": False, "date_string": 'a "b"\n\\é'}
    opening = [("<|again|>", text.convert_tokens_to_ids("<|again|>"))]
    text.backend_tokenizer.post_processor = processors.TemplateProcessing("<|again|> $A", special_tokens=opening)
    codec, own = Codec(text, scripted.random_model(text), keywords), ChatTemplate(text, keywords)
    exported, faults = exported_template(own)
    assert not faults and tool_parser(own) == parser
    system = {"role": "system", "content": "Hush."}
    chats = [
        [system, system, USER],
        [USER, *called("z"), *called("c", "a", "b"), USER],
        [system, USER, *called("a")],
    ]
    for chat in chats:
        for tools in (None, TOOLS):
            asked = parse({"model": "", "messages": chat, "tools": tools})
            theirs = text.apply_chat_template(chat, tools, chat_template=exported, add_generation_prompt=True)
            assert text.decode(theirs["input_ids"]) == text.decode(codec.encode(asked.chat, asked.offered_tools))
