"""Teams whose tools are shown natively, what rewards learn of the calls, and TRL's `environment_factory`."""

import asyncio
import json
from pathlib import Path

import pytest
from transformers.utils import get_json_schema

from dice import Team, UserError
from dice.engine.records import ToolCall
from dice.engine.settings import Server
from dice.recipes.cli import main
from dice.team.tools import Tools, run_calls
from dice.trainers import DiceFTConfig, DiceFTTrainer, DicePCConfig, DicePCTrainer
from tests import scripted, stand_in, training
from tests.pages import blocks

CALL = '<tool_call>{"name": "add", "arguments": {"amount": 3}}</tool_call>'
NATIVE = (
    "{% if tools %}Tools: {{ tools | tojson }}{% endif %}{% for m in messages %}<|{{ m.role }}|>{{ m.content }}"
    "{% for call in m.tool_calls or [] %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}<|eos|>"
    "{% endfor %}{% if add_generation_prompt %}{{ '<|assistant|>' if messages | length == 1 else '<|again|>' }}"
    "{% endif %}"
)
USER = [{"role": "user", "content": "Count."}]
CALLED = {"type": "function", "function": {"name": "add", "arguments": {"amount": 3}}}
EXCHANGE = [
    {"role": "assistant", "content": "", "tool_calls": [CALLED]},
    {"role": "tool", "name": "add", "content": "4"},
    {"role": "assistant", "content": "Done."},
]
ALONE = {"num_agents": 1, "coordinator": False}


def add(amount: int) -> int:
    """Add to one.

    Args:
        amount: How much.
    """
    return 1 + amount


class Counter:
    made = 0

    def __init__(self):
        Counter.made += 1

    def reset(self, start=1, **_):
        self.count = start
        return f" From {start}."

    def add(self, amount: int) -> int:
        """Add to the count."""
        self.count += amount
        return self.count

    def get_reward(self):
        return self.count

    @property
    def broken(self):
        raise AssertionError("a property is no tool")


class Slow(Counter):
    async def get_reward(self):
        return -self.count


def caller(template=NATIVE, call=CALL):
    tokenizer = scripted.tokenizer(template, [call, "Done."])
    return scripted.model(tokenizer, ["<|assistant|>", call], ["<|again|>", "Done."]), tokenizer


def trainer(reward, rows, kind=DiceFTTrainer, settings=None, parts=None, **keywords):
    model, tokenizer = parts or caller()
    small = {**training.SMALL, "max_steps": 1, "prompts_per_step": 2, "num_generations": 2, **(settings or {})}
    return kind(model, reward, kind.config_class(**small), rows, processing_class=tokenizer, **keywords)


def prompts_of(team):
    """The text of each prompt that the team's model is given for one answer."""
    shown, generate = [], team.base.generate

    def watched(requests):
        made = generate(requests)
        shown.extend(team.engine.codec.tokenizer.decode(each.span.prompt) for [each] in made)
        return made

    team.base.generate = watched
    assert team.generate([USER])[0].answer == "Done."
    return shown


def test_prompts_are_those_of_the_chat_template():
    model, tokenizer = caller()
    expected = [
        tokenizer.apply_chat_template(chat, [get_json_schema(add)], tokenize=False, add_generation_prompt=True)
        for chat in (USER, USER + EXCHANGE[:2])
    ]
    assert prompts_of(Team(model, processing_class=tokenizer, tools=[add], **ALONE)) == expected


def test_our_instructions_add_no_system_message():
    model, tokenizer = caller(scripted.PLAIN)
    first, second = prompts_of(Team(model, processing_class=tokenizer, tools=[add], **ALONE))
    assert first.startswith("<|user|>You may use these tools:") and first.endswith("\n\nCount.<|eos|><|assistant|>")
    assert second.startswith(first)


def test_a_team_from_before_native_tools_keeps_its_wording():
    model, tokenizer = caller()
    Team(model, processing_class=tokenizer, tools=[add], **ALONE).save_pretrained("team")
    assert prompts_of(Team.from_pretrained("team", model, tools=[add]))[0].startswith("Tools: ")
    record = json.loads(Path("team/team.json").read_text())
    del record["native_tools"]
    Path("team/team.json").write_text(json.dumps(record))
    Team.from_pretrained("team", model, tools=[add]).save_pretrained("again")
    assert prompts_of(Team.from_pretrained("again", model, tools=[add]))[1] == (
        "<|user|>You may use these tools:\n- add(amount: int) -> int: Add to one.\n\nArgs:\n    amount: How much.\n"
        'To call one, write <tool_call>{"name": "...", "arguments": {...}}</tool_call> and stop.\n\nCount.<|eos|>'
        f"<|assistant|>{CALL}<|eos|><|user|><tool_response>4</tool_response><|eos|><|again|>"
    )


def test_a_call_that_cannot_be_read_gets_an_error():
    model, tokenizer = caller(call="<tool_call>add(3)")
    _, second = prompts_of(Team(model, processing_class=tokenizer, tools=[add], **ALONE))
    assert "<tool_call>add(3)<|eos|><|user|>Error: that tool call could not be read" in second


def test_a_hosted_agent_calls_tools_through_its_api():
    def rule(body):
        call = {"id": "x", "type": "function", "function": {"name": "add", "arguments": '{"amount": 3}'}}
        last = body["messages"][-1]
        message = {"content": last["content"]} if last["role"] == "tool" else {"tool_calls": [call]}
        return 200, {"choices": [{"message": message, "finish_reason": "stop"}]}

    with stand_in.running() as server:
        server.rule = rule
        assert Team(Server(server.url, "m"), tools=[add], **ALONE).generate(["Count."])[0].answer == "4"
        assert server.requests[0]["tools"] == [get_json_schema(add)]


@pytest.mark.parametrize("template", [NATIVE, scripted.PLAIN], ids=["native", "fallback"])
def test_rewards_get_the_whole_exchange(template):
    seen, parts = [], caller(template)

    def used_tool(completions, completion_ids, exchange):
        seen.extend(zip(completions, exchange, map(parts[1].decode, completion_ids), strict=True))
        return [float(any(message["role"] == "tool" for message in each)) for each in completions]

    trainer(used_tool, [{"prompt": USER}], parts=parts, tools=[add]).train()
    assert seen[:8] == [(EXCHANGE, EXCHANGE, f"{CALL}<|eos|>Done.<|eos|>")] * 8
    assert training.metrics()[0]["reward"] == 1


def test_recombined_credit_tells_equal_answers_apart_by_their_calls():
    outputs = iter(range(100))

    def add(amount: int) -> int:
        return next(outputs)

    def output(completions):
        return [float(each[1]["content"]) for each in completions]

    made = trainer(output, [{"prompt": USER}], tools=[add], settings={"recombined_credit": True})
    episodes, _ = made.collect_rollouts([(0, 3)])
    assert [turn.credit for episode in episodes for turn in episode.steps[0].turns] == list(range(6))


def test_async_tools_run_at_once():
    meeting = asyncio.Barrier(2)

    async def meet() -> str:
        await asyncio.wait_for(meeting.wait(), 30)
        return "met"

    assert run_calls([(Tools([meet]), [ToolCall("meet", {})])] * 2) == [["met"], ["met"]]


@pytest.mark.parametrize("kind", [DiceFTTrainer, DicePCTrainer])
def test_each_answer_has_an_instance_that_is_made_once_and_reset(kind):
    seen, Counter.made = [], 0

    def doubled(prompts, environments):
        seen.append((prompts, environments))
        return [2 * each.count for each in environments]

    rows = [{"prompt": USER, "start": 10}, {"prompt": USER, "start": 20}]
    settings = {"max_steps": 2, "reward_weights": [0.5]}
    settings |= {"controls": training.SMALL_LAYER} if kind.config_class is DicePCConfig else {}
    trainer(doubled, rows, kind, settings, environment_factory=Counter).train()
    assert [(row["rewards/Counter"], row["reward"]) for row in training.metrics()] == [(18, 36)] * 2
    assert Counter.made == len(set(map(id, seen[-1][1]))) == 8
    assert {prompt[0]["content"] for prompt in seen[0][0]} == {"Count. From 10.", "Count. From 20."}


def test_rows_choose_among_environments():
    rows = [{"environment": "up"}, {"environment": "down", "start": 5}]
    trainer(None, rows, environment_factory={"up": Counter, "down": Slow}).train()
    [row] = training.metrics()
    assert (row["rewards/Counter"], row["rewards/Slow"], row["reward"]) == (4, -8, -2)


@pytest.mark.parametrize(
    ("factory", "settings", "message"),
    [
        (object, {}, "no `reset`"),
        (type("Mute", (), {"reset": lambda self: None}), {}, "Nothing gives a reward"),
        ({"up": Counter}, {}, "must name one"),
        (Counter, {"recombined_credit": True}, "scores answers again"),
    ],
)
def test_mistakes_in_environments_are_named(factory, settings, message):
    with pytest.raises(UserError, match=message):
        trainer(None, None, settings=settings, environment_factory=factory)


def test_the_manuals_environment_trains_from_a_recipe_without_data():
    for part in caller():
        part.save_pretrained("model")
    names = {"DiceFTConfig": DiceFTConfig}
    *_, reward, tally = blocks("guides/tasks.md", "python")
    for block in (reward, tally):
        exec(block, names)
    assert names["used_a_tool"]([EXCHANGE, EXCHANGE[2:]]) == [1, 0]
    Path("tally.py").write_text(tally)
    Path("recipe.yaml").write_text(blocks("guides/tasks.md", "yaml")[-1])
    small = ["model=model", "max_steps=1", "prompts_per_step=2", "num_generations=2", "output_dir=out"]
    assert main(["check", "recipe.yaml", *small]) in (0, 1)
    assert main(["train", "recipe.yaml", *small]) == 0
    assert 0 <= training.metrics()[0]["rewards/Tally"] <= 1
