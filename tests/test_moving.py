"""The whole way from a hosted model to exported agents: record, train, select and export."""

import json
import shlex
from pathlib import Path
from runpy import run_path

import openai
from transformers import AutoModelForCausalLM, AutoTokenizer

from dice import Team
from dice.recipes.cli import main
from tests import examples, scripted
from tests.pages import blocks
from tests.recording import recording

PROGRAM = f"""
import json

TOOLS = [{examples.WEATHER!r}]
SKY = {{"Leeds": "rain", "York": "sun"}}


def answer(row, client):
    def ask(role, text, **options):
        messages = [{{"role": "system", "content": role}}, {{"role": "user", "content": text}}]
        reply = client.chat.completions.create(model="large", messages=messages, max_tokens=6, **options)
        return reply.choices[0].message

    calls = ask("Look up.", row["prompt"], tools=TOOLS).tool_calls
    found = SKY.get(json.loads(calls[0].function.arguments).get("town"), "?") if calls else "?"
    return ask("Tell.", found).content
"""
RECIPE = {
    "model": "base",
    "method": "sft",
    "program": "desk.py:answer",
    "agents": [{"name": "clerk", "match": {"system": "Look up"}}, {"name": "writer", "match": {"system": "Tell"}}],
    "data": {"train": "calls.jsonl", "eval": "rows.jsonl"},
    **{"max_steps": 100, "prompts_per_step": 4, "learning_rate": 2e-2, "precision": "fp32"},
}
ROWS = [{"prompt": "Leeds", "answer": "rain"}, {"prompt": "York", "answer": "sun"}]


def hosted(body):
    text = body["messages"][-1]["content"]
    message = examples.calling(town=text) if body.get("tools") else examples.said("assistant", text)
    usage = {"prompt_tokens": 10, "completion_tokens": 2}
    return 200, {"choices": [{"index": 0, "message": message, "finish_reason": "stop"}], "usage": usage}


def dice(capsys, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_recorded_program_moves_to_exported_agents(stand_in, capsys):
    stand_in.rule, text = hosted, examples.tokenizer()
    for part in (text, scripted.random_model(text)):
        part.save_pretrained("base")
    Path("desk.py").write_text(PROGRAM)
    Path("desk.yaml").write_text(json.dumps(RECIPE))
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in ROWS))
    answer = run_path("desk.py")["answer"]

    with recording(stand_in.url) as (url, _), openai.OpenAI(base_url=url, api_key="sk-secret-of-mine") as client:
        assert [answer(row, client) for row in ROWS] == ["rain", "sun"]
    trained = dice(capsys, "train", "desk.yaml")
    teacher = [f"teacher.url={stand_in.url}", "teacher.model=large", "prices.teacher={input: 1, output: 5}"]
    certified = dice(capsys, "select", "runs/desk", *teacher, "scope=file")
    exported = dice(capsys, "export", "runs/desk", "--output", "shipped")

    assert "secret" not in Path("calls.jsonl").read_text()
    assert (trained["before"]["accuracy"], trained["after"]["accuracy"]) == (0, 1)
    assert (certified["outcome"], certified["can_move"]) == ("within_margin", ["clerk", "writer"])
    assert round(certified["spent"]["teacher"]["cost"] * 1e6) == 4 * (10 + 2 * 5)
    calls = [call for played in Team.from_pretrained("runs/desk").run(answer, ROWS) for call in played.calls]
    assert sum(bool(call.completion.tool_calls) for call in calls) == 2
    for call in calls:
        folder = Path("shipped", exported["agents"][call.agent]["model"])
        asked = AutoTokenizer.from_pretrained(folder).apply_chat_template(
            call.prompt, tools=list(call.request.tools) or None, add_generation_prompt=True, return_tensors="pt"
        )
        [written] = AutoModelForCausalLM.from_pretrained(folder).generate(
            **asked, max_new_tokens=9, do_sample=False
        )
        assert tuple(written.tolist()) == call.completion.span.prompt + call.completion.span.tokens


def test_the_guides_commands_run(capsys):
    text = examples.tokenizer()
    for part in (text, scripted.random_model(text)):
        part.save_pretrained("base")
    copy, train, *others, onward = (
        shlex.split(line)[1:] for block in blocks("guides/distilling.md", "sh") for line in block.splitlines()
    )
    assert main(copy) == 0
    for part in ("train", "eval"):
        rows = Path(f"flights_{part}.csv")
        rows.write_text("".join(rows.read_text().splitlines(keepends=True)[:3]))
    Path("flights.py").write_text(Path("flights.py").read_text().replace("max_tokens=48", "max_tokens=2"))
    capsys.readouterr()

    assert dice(capsys, *train, "model=base", "max_steps=1")["teacher"]["reward"] == 1
    assert [main(words) for words in others] == [0, 0]
    capsys.readouterr()
    result = dice(capsys, *onward, "max_steps=1", "prompts_per_step=1", "num_generations=2")
    assert "No agent wrote a valid tool call" in result["no_signal"]
