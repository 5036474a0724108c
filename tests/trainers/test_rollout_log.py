"""`rollouts/`, each agent's totals, and what a reward function sees of the calls."""

import json
from collections import Counter
from datetime import date
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest
from transformers import TrainerCallback

from dice.trainers import DAPOTrainer, DiceFTConfig, DiceFTTrainer, DicePCTrainer
from tests import programs, scripted, training

pytestmark = pytest.mark.layers(1)

SMALL = {"prompts_per_step": 2, "num_generations": 3}
WITH_IDLE = {"agents": [*programs.AGENTS, {"name": "ghost"}], "num_agents": 3}


class StopAt(TrainerCallback):
    def __init__(self, step):
        self.step = step

    def on_step_begin(self, args, state, control, **kwargs):
        if state.global_step == self.step:
            raise RuntimeError("cut short")


def logged(folder="out", kind="rollouts"):
    paths = sorted(Path(folder, kind).glob("*.jsonl"))
    return {int(path.stem[5:]): [json.loads(line) for line in path.read_text().splitlines()] for path in paths}


def result(folder="out"):
    return json.loads(Path(folder, "result.json").read_text())


def test_the_log_and_the_totals_are_what_the_program_saw(caplog):
    seen, paid = [], {}

    async def program(row, client):
        text = row["prompt"]
        for agent in ("solver", "checker", "solver"):
            reply = await client.chat.completions.create(model=agent, messages=[programs.user(f"left {text}")])
            seen.append((agent, f"left {text}", text := reply.choices[0].message.content, reply))
        return text

    def reward(completions, calls):  # it takes no **kwargs
        for text, own in zip(completions, calls, strict=True):
            assert [call["agent"] for call in own] == ["solver", "checker", "solver"]
            assert own[-1]["reply"]["content"] == text
            paid[own[-1]["id"]] = programs.score(own[1]["reply"]["content"])
        return [paid[own[-1]["id"]] for own in calls]

    rows = [row | {"day": date(2020, 1, 2), "vector": np.arange(2)} for row in training.ROWS]
    settings = {**WITH_IDLE, "max_steps": 1, "kl_budget": None, "log_rollouts": True, **SMALL}
    programs.trainer(program, reward, rows=rows, **settings).train()

    [rollouts] = logged().values()
    calls = [call for rollout in rollouts for call in rollout["calls"]]
    said = [(call["agent"], call["messages"][0]["content"], call["reply"]["content"]) for call in calls]
    assert Counter(said) == Counter(each[:3] for each in seen) and len(said) == 18
    assert paid.keys() == {reply.id for *_, reply in seen if reply.id in paid} and len(paid) == 6
    assert [rollout["group"] for rollout in rollouts] == [0, 0, 0, 1, 1, 1]
    for rollout in rollouts:
        earned = programs.score(rollout["calls"][1]["reply"]["content"])
        assert {rollout["reward"], *(c[key] for c in rollout["calls"] for key in ("reward", "credit"))} == {earned}
        assert (rollout["format_version"], rollout["row"]["day"], rollout["row"]["vector"]) == (
            1,
            "2020-01-02",
            [0, 1],
        )

    totals, [metrics] = result()["agents"], training.metrics()
    for name in ("solver", "checker", "ghost"):
        replies = [reply for agent, *_, reply in seen if agent == name]
        counts = {
            "calls": len(replies),
            "prompt_tokens": sum(reply.usage.prompt_tokens for reply in replies),
            "completion_tokens": sum(reply.usage.completion_tokens for reply in replies),
        }
        cut = [reply.choices[0].finish_reason == "length" for reply in replies]
        assert totals[name] == {**counts, "truncated": sum(cut), "unread_tool_calls": 0}
        assert {key: metrics[f"agents/{name}/{key}"] * 6 for key in counts} == pytest.approx(counts)
        assert metrics.get(f"agents/{name}/truncated") == (pytest.approx(fmean(cut)) if cut else None)
    assert metrics.get("agents/ghost/reward") is None and metrics["program/shared_reward"] == 1
    assert caplog.text.count("has called 'ghost'.") == 1


def test_the_sample_is_the_widest_row_and_a_resumed_run_logs_the_same(caplog):
    settings = {**WITH_IDLE, "max_steps": 4, **SMALL}
    programs.trainer(output_dir="all", log_rollouts=True, **settings).train()
    caplog.clear()
    with pytest.raises(RuntimeError, match="cut short"):
        programs.trainer(callbacks=[StopAt(3)], **settings).train()
    programs.trainer(**settings).train(resume_from_checkpoint=True)

    assert list(logged()) == [1, 2, 3, 4]  # the rollouts that judge the last update are no step
    for step, (best, worst) in logged().items():
        everyone = logged("all")[step]
        groups = [[each["reward"] for each in everyone if each["group"] == group] for group in (0, 1)]
        assert best["reward"] - worst["reward"] == max(max(own) - min(own) for own in groups)
        assert best["row"] == worst["row"] and best["calls"] in [each["calls"] for each in everyone]
    assert result()["agents"] == result("all")["agents"] and caplog.text.count("has called 'ghost'.") == 1


@pytest.mark.parametrize(("wanted", "counts"), [(1, [1]), (4, [4]), (0, []), (False, [])])
def test_so_many_of_a_step(wanted, counts):
    Path("out/rollouts").mkdir(parents=True)
    Path("out/rollouts/step-000009.jsonl").write_text("of the run that is replaced\n")
    training.trainer(log_rollouts=wanted, max_steps=1, kl_budget=None, **SMALL).train()
    assert [len(rollouts) for rollouts in logged().values()] == counts


@pytest.mark.parametrize(
    ("kind", "settings", "draws"), [(DAPOTrainer, {"max_resamples": 2}, 3), (DicePCTrainer, {"mirror_steps": 1}, 2)]
)
def test_every_draw_of_a_step_is_kept_and_counted(kind, settings, draws, caplog):
    played = []

    async def program(row, client):
        played.append(await programs.say(client, "solver", row["prompt"]))
        return played[-1]

    def flat(completions, log_extra):
        log_extra("length", list(map(len, completions)))
        return [0.0] * len(completions)

    settings = settings | ({} if kind is DicePCTrainer else {"kl_budget": None})
    programs.trainer(program, flat, kind, log_rollouts=True, max_steps=1, **SMALL, **settings).train()
    [rollouts], [table] = logged().values(), logged(kind="completions").values()
    assert (
        Counter(each["answer"] for each in rollouts) == Counter(played) == Counter(r["completion"] for r in table)
    )
    assert Counter((each["draw"], each["group"]) for each in rollouts) == {(g // 2, g): 3 for g in range(2 * draws)}
    assert result()["agents"]["solver"]["calls"] == len(played) and caplog.text.count("has called 'checker'.") == 1


def test_the_sample_is_bounded_in_steps_and_in_bytes():
    made = training.trainer(max_steps=1000, **SMALL)
    episodes, _ = made.collect_rollouts(made.plan_rollouts())
    for step in range(1, 1001):
        with made._rollout_log.of_step(step, made.args.max_steps, made.args.log_rollouts):
            made._rollout_log.add(episodes)
    assert len(logged()) == 17 and {1, 1000} <= logged().keys()

    ordinary = logged()[1]
    rows = [{"text": "start " + "é" * 10**6 + " end"}, {"list": ["word"] * 10**5}, dict.fromkeys(range(40_000), 0)]
    for row in rows:
        for episode in episodes:
            episode.row = row
        with made._rollout_log.of_step(1, made.args.max_steps, made.args.log_rollouts):
            made._rollout_log.add(episodes)
        assert Path("out/rollouts/step-000001.jsonl").stat().st_size < 9e6 / 17
        for short, whole in zip(logged()[1], ordinary, strict=True):
            assert short["is_shortened"] and short["calls"] == whole["calls"] and "is_shortened" not in whole
            assert "text" not in row or short["row"]["text"].split()[::4] == ["start", "end"]


def test_a_run_of_an_earlier_release_gets_no_partial_totals(caplog):
    async def first_only(row, client):
        return await programs.say(client, "solver", row["prompt"])

    programs.trainer(**SMALL).train()
    path = Path("out/checkpoints/step-000002/trainer.json")
    record = json.loads(path.read_text())
    assert record["result"].pop("agents")["checker"]["calls"] == 12
    path.write_text(json.dumps(record))
    programs.trainer(first_only, training.letters, max_steps=3, **SMALL).train(resume_from_checkpoint=True)
    assert "agents" not in result() and result()["steps"] == 3
    assert "never called" not in caplog.text + Path("out/report.html").read_text()


def test_unreadable_tool_calls_are_counted_for_their_agent():
    broken = '<tool_call>{"name": "add", "arguments": {'
    text = scripted.tokenizer(pieces=[broken])
    tools = [{"type": "function", "function": {"name": "add", "parameters": {"type": "object"}}}]

    async def program(row, client):
        await programs.say(client, "solver", "a", tools=tools)
        await programs.say(client, "checker", "a")  # it was offered no tool, so the same reply is plain text
        return 0.0

    args = DiceFTConfig(**training.SMALL | SMALL | {"agents": programs.AGENTS, "max_steps": 1, "kl_budget": None})
    model = scripted.model(text, ["<|assistant|>", broken])
    DiceFTTrainer(model, None, args, training.ROWS, processing_class=text, program=program).train()
    [metrics], names = training.metrics(), ("solver", "checker")
    assert [metrics[f"agents/{name}/unread_tool_calls"] for name in names] == [1, 0]
    assert [result()["agents"][name]["unread_tool_calls"] for name in names] == [6, 0]
    assert ["unread_tool_calls" in call for call in logged()[1][0]["calls"]] == [True, False]


def test_a_datasets_reward_can_ask_for_the_calls_of_its_rollout():
    seen = []

    def reward(completions, calls, team_completions):
        seen.extend(zip(calls, team_completions, strict=True))
        return training.letters(completions)

    training.trainer(reward, max_steps=1).train()
    assert len(seen) >= 32  # a reading of stability scores answers again
    for calls, texts in seen:
        assert [(call["agent"], call["reply"]["content"]) for call in calls] == [
            ("agent_0", texts[0]),
            ("agent_1", texts[1]),
        ]
