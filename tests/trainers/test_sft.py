import json
import logging
from pathlib import Path

import pytest
import torch
from datasets import Dataset
from peft import PeftModel
from transformers import TrainerCallback

from dice import Team, UserError
from dice.recipes.cli import main
from dice.team.examples import LeftOut, agents_in, read_entries, records_of
from tests import examples, programs, scripted, tiny, training
from tests.examples import WEATHER, calling, chat, logged, said

CHATS = [
    chat("Hi", "Hello."),
    chat("Hi", "Hello."),
    {"messages": [said("system", "Be brief."), said("user", "Two and two?"), said("assistant", "Four")]},
    {"messages": [*chat("Hi", "Hey")["messages"], *chat("Who are you?", "A small model.")["messages"]]},
]


class Gradients(TrainerCallback):
    def __init__(self, weights):
        self.weights, self.seen = weights, []

    def on_pre_optimizer_step(self, *_, **__):
        self.seen.append(
            {key.replace(".agent_0.", ".default."): w.grad.clone() for key, w in self.weights().items()}
        )


def spans_of(made):
    """The text of each prompt and reply that it trains on."""
    decode, held = made.processing_class.decode, made._examples
    spans = [held.span(each) for record in held.train for each in record.examples]
    return [(decode(list(span.prompt)), decode(list(span.tokens))) for span in spans]


@pytest.mark.parametrize("form", ["chats", "prompts and completions"])
def test_the_loss_and_gradients_are_trls(form):
    from trl import SFTConfig, SFTTrainer

    rows = CHATS
    if form != "chats":
        rows = [{"prompt": row["messages"][:-1], "completion": row["messages"][-1:]} for row in CHATS]
    text = examples.tokenizer()
    same = {"max_steps": 2, "learning_rate": 1e-2, "max_grad_norm": 1e9}
    ours = examples.trainer(rows, peft_config=tiny.lora(lora_dropout=0), prompts_per_step=4, **same)
    ours.team.engine.network.adapters.save("agent_0", Path("start"))
    ours.add_callback(mine := Gradients(ours._adapters.weights))
    ours.train()

    base = scripted.random_model(text)
    base.config.attention_dropout = base.model.layers[0].self_attn.attention_dropout = 0.0
    plain = PeftModel.from_pretrained(base, "start", is_trainable=True)
    quiet = {"report_to": "none", "use_cpu": True, "bf16": False, "disable_tqdm": True, "save_strategy": "no"}
    quiet |= {"activation_checkpointing": False, "logging_steps": 1, "loss_type": "nll"}
    args = SFTConfig("theirs", per_device_train_batch_size=4, assistant_only_loss=form == "chats", **same, **quiet)
    theirs = Gradients(lambda: {key: w for key, w in plain.named_parameters() if w.requires_grad})
    peer = SFTTrainer(plain, args, train_dataset=Dataset.from_list(rows), processing_class=text, callbacks=[theirs])
    peer.train()

    losses = [row["loss"] for row in peer.state.log_history if "loss" in row]
    assert [row["loss"] for row in training.metrics()] == pytest.approx(losses, abs=1e-3)
    assert losses[1] < losses[0] - 0.01
    for own, other in zip(mine.seen, theirs.seen, strict=True):
        assert len(own) == len(other) == 14
        for key, gradient in own.items():
            [twin] = [value for name, value in other.items() if name.endswith(key)]
            torch.testing.assert_close(gradient, twin, atol=2e-5, rtol=1e-3)


@pytest.mark.parametrize("architecture", ["gpt2", "t5", "gemma2", "mamba"])
def test_each_agents_loss_is_the_mean_over_its_own_tokens(architecture, tmp_path):
    rows = [{"agent": a, "prompt": p, "completion": c} for a, p, c in [("x", "a b", " c"), ("y", "a b", " d e f")]]
    rows.append({"agent": "x", "prompt": "g", "completion": " h i"})
    made = examples.trainer(
        rows, tiny.model(architecture), tiny.tokenizer(), peft_config=tiny.lora(architecture), prompts_per_step=3
    )
    made.add_callback(seen := Gradients(made._adapters.weights))
    plain = {name: tiny.stock(tiny.model(architecture), made.team.engine, name, tmp_path) for name in "xy"}

    metrics = made.training_step()

    for name, model in plain.items():
        pairs = [
            (tiny.tokenizer().encode(r["prompt"]), tiny.tokenizer().encode(r["completion"] + " <eos>"))
            for r in rows
            if r["agent"] == name
        ]
        logits = torch.cat([tiny.stock_logits(model, tuple(prompt), tuple(reply)) for prompt, reply in pairs])
        loss = torch.nn.functional.cross_entropy(logits, torch.tensor([t for _, reply in pairs for t in reply]))
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        assert metrics[f"agents/{name}/loss"] == pytest.approx(loss.item(), abs=1e-4)
        expected = [weight.grad for weight in model.parameters() if weight.requires_grad]
        found = [gradient for key, gradient in seen.seen[0].items() if f".{name}." in key]
        torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-3)


async def forecast(row, client):
    asked = {"model": "gpt-4.1", "messages": [said("user", row["prompt"])], "tools": [WEATHER], "max_tokens": 8}
    calls = (await client.chat.completions.create(**asked)).choices[0].message.tool_calls or []
    return {
        "answer": " ".join(call.function.name + call.function.arguments for call in calls),
        "reward": len(calls),
    }


def test_logged_calls_teach_a_valid_call_on_a_template_with_no_tools():
    lines = [logged(town, calling(town=town), "gpt-4.1", tools=[WEATHER]) for town in ("Leeds", "York")]
    Path("calls.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines) + '{"format_version": 1, "mo')
    made = examples.trainer("calls.jsonl", max_steps=60, prompts_per_step=2, learning_rate=1e-2)
    [before] = made.team.run(forecast, ["York"])

    made.train()

    leeds, york = Team.from_pretrained("out").run(forecast, ["Leeds", "York"])
    assert (before.answer, leeds.answer, york.answer) == ("", 'weather{"town": "Leeds"}', 'weather{"town": "York"}')
    assert york.calls[0].completion.span == made._examples.span(made._examples.train[1].examples[0])
    assert "You may use these tools" in spans_of(made)[0][0]


def test_openais_fine_tuning_file_gives_each_reply_with_weight_its_own_prompt():
    messages = [said("user", "York?"), calling(town="York"), {**said("tool", "rain"), "tool_call_id": "c1"}]
    messages += [{**said("assistant", "Dry."), "weight": 0}, said("user", "Sure?"), said("assistant", "Wet.")]
    old = [
        said("user", "Leeds?"),
        {"role": "assistant", "function_call": calling(town="Leeds")["tool_calls"][0]["function"]},
    ]
    rows = [{"messages": messages, "tools": [WEATHER]}, {"messages": old, "functions": [WEATHER["function"]]}]

    (_, first), (prompt, second), (_, third) = spans_of(examples.trainer(rows))

    assert first == '<tool_call>{"name": "weather", "arguments": {"town": "York"}}</tool_call><|eos|>'
    assert (second, third) == ("Wet.<|eos|>", first.replace("York", "Leeds"))
    assert prompt.endswith(
        "<tool_response>rain</tool_response><|eos|><|assistant|>Dry.<|eos|><|user|>Sure?<|eos|><|assistant|>"
    )


@pytest.mark.parametrize(
    "text",
    [
        "Replies of May\n\nAgent;Prompt;Completion\nclerk;Weather?;Rain, cold\n",
        "AGENT\tPROMPT\tCOMPLETION\nclerk\tWeather?\tRain, cold\n",
        'agent|Messages\nclerk|[{"role": "user", "content": "Weather?"}, '
        '{"role": "assistant", "content": "Rain, cold"}]',
    ],
)
def test_a_spreadsheet_of_replies_is_read_as_people_save_it(text):
    Path("replies.csv").write_text(text)
    entries = read_entries("replies.csv")
    [record] = records_of(entries, agents_in(entries), None, LeftOut())
    assert [(each.agent, each.reply.content) for each in record.examples] == [("clerk", "Rain, cold")]


def test_arrow_adds_no_keys_to_a_tool():
    clock = {
        "type": "function",
        "function": {"name": "clock", "parameters": {"type": "object", "properties": {"zone": {"type": "string"}}}},
    }
    rows = [chat("York?", "Wet.", tools=[WEATHER]), chat("Time?", "Noon.", tools=[clock])]

    prompts = [prompt for prompt, _ in spans_of(examples.trainer(Dataset.from_list(rows)))]

    assert "zone" not in prompts[0] and "town" not in prompts[1]


def test_a_role_is_added_as_sampling_adds_it():
    made = examples.trainer([logged("Hi", "Hello.")], agents=[{"name": "writer", "role": "Be kind."}])

    async def greet(row, client):
        return await programs.say(client, "writer", "Hi", max_tokens=1)

    [played] = made.team.run(greet, ["Hi"])
    assert spans_of(made)[0][0] == made.processing_class.decode(list(played.calls[0].completion.span.prompt))


def test_the_calls_of_one_conversation_are_one_record():
    first = logged("Hi", "Hello.")
    second = {**logged("", "Fine."), "messages": [said("user", "Hi"), first["reply"], said("user", "Well?")]}

    made = examples.trainer([first, logged("Bye", "Bye."), first, second])

    assert sorted(len(record.examples) for record in made._examples.train) == [1, 1, 2]


def test_what_is_left_out_is_counted_and_named(caplog):
    image = {"type": "image_url", "image_url": {"url": "x"}}
    rows = [
        logged("Hi", "Hello."),
        logged("Hi", "Hello.", model="judge"),
        logged("word " * 40, "Hello."),
        logged("word " * 2000, "Hello."),
        logged("Hi", "Hel", finish_reason="length"),
        logged("Hi", ""),
        logged("Hi", "Not JSON.", schema=examples.TOWN),
        {"messages": [said("user", [image]), said("assistant", "A cat.")], "model": "writer"},
        logged("Hi", "Hello.", model="frozen"),
    ]
    agents = [{"name": "writer"}, {"name": "idle"}, {"name": "frozen", "train": False}]

    result = examples.trainer(rows, agents=agents, max_length=100, max_steps=1).train().metrics["examples"]

    named = {
        reason: [name.partition(" (")[0] for name in own["first"]] for reason, own in result["left_out"].items()
    }
    numbers = {"no_agent": [2], "too_long": [3, 4], "unfinished": [5, 6], "unreadable": [8, 7], "frozen": [9]}
    assert named == {reason: [f"record {n}" for n in own] for reason, own in numbers.items()}
    assert result["agents"]["writer"]["calls"] == 1
    assert "Left out as no agent's: 1 call, record 2 (model 'judge')" in caplog.text
    assert "'idle' has no call to learn from" in caplog.text
    assert "record 3" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("rows", "settings", "complaint"),
    [
        ([{"prompt": "Hi", "answer": "Hello."}], {}, "Record 1 has no reply to learn from.*need a `teacher`"),
        ([chat("Hi", "Hello.")], {"num_agents": 2}, "no call to train on.*names no agent.*`match`"),
        ([logged("Hi", "Hello.")], {"min_reward": 1}, "record 1 has no `reward`"),
        ([logged("Hi", "Hello.", format_version=2)], {}, "Upgrade DICE"),
        ([logged("Hi", "Hello.")], {"keep_best": True}, "need something held out"),
        ([], {}, "has no rows"),
    ],
)
def test_data_with_nothing_to_learn_is_refused(rows, settings, complaint):
    with pytest.raises(UserError, match=complaint):
        examples.trainer(rows, **settings)


def test_a_runs_rollouts_are_read_and_can_be_kept_by_their_reward():
    programs.trainer(max_steps=1, log_rollouts=True, max_completion_length=30, output_dir="played").train()
    rollouts = [json.loads(line) for line in Path("played/rollouts/step-000001.jsonl").read_text().splitlines()]
    least = sorted(each["reward"] for each in rollouts)[8]

    made = examples.trainer("played", tiny.model(), tiny.tokenizer(), min_reward=least, held_out_share=0)

    kept = {int(each.name.split()[1].rstrip(",")) for record in made._examples.train for each in record.examples}
    assert kept and all(rollouts[number - 1]["reward"] >= least for number in kept)
    low = sum(len(each["calls"]) for each in rollouts if each["reward"] < least)
    assert made.result["examples"]["left_out"]["low_reward"]["count"] == low > 0
    assert {agent.name for agent in made.team.agents} == {"solver", "checker"}


MANY = [
    logged(f"{n % 20}?", "rain" if name == "wet" else "sun", name) for n in range(40) for name in ("wet", "dry")
]


def test_each_agent_gets_a_held_out_loss_on_questions_that_it_never_saw():
    made = examples.trainer(MANY, num_train_epochs=1, learning_rate=1e-2)

    result = made.train().metrics

    seen, unseen = (
        {e.request.prompt[0]["content"] for r in part for e in r.examples}
        for part in (made._examples.train, made._examples.held_out)
    )
    assert len(unseen) == 1 and not seen & unseen
    assert result["steps"] == 10  # 76 records, 8 a step
    for name in ("wet", "dry"):
        assert result["after"][f"agents/{name}/loss"] < result["before"][f"agents/{name}/loss"] - 1
    assert made.evaluate()["eval_loss"] == pytest.approx(result["after"]["loss"])


def test_keep_best_goes_by_the_held_out_loss():
    contrary = [logged("1?", "abc", "wet"), logged("1?", "abc", "dry")]
    made = examples.trainer(
        MANY, eval_dataset=contrary, max_steps=20, eval_steps=10, keep_best=True, learning_rate=2e-2
    )

    result = made.train().metrics

    losses = [result["before"]["loss"], *(row["eval_loss"] for row in training.metrics() if "eval_loss" in row)]
    assert result["after"]["loss"] == pytest.approx(min(losses)) and min(losses) < losses[-1]
    assert "had a loss of" in result["best"]["summary"]


class Interrupt(TrainerCallback):
    def on_pre_optimizer_step(self, args, state, *_, **__):
        if state.global_step == 2:
            raise KeyboardInterrupt


def test_a_resumed_run_ends_with_the_same_weights_and_log():
    whole = examples.trainer(MANY, max_steps=4, output_dir="whole")
    whole.train()
    with pytest.raises(KeyboardInterrupt):
        examples.trainer(MANY, max_steps=4, callbacks=[Interrupt()]).train()

    resumed = examples.trainer(MANY, max_steps=4)
    resumed.train(resume_from_checkpoint=True)

    assert torch.equal(training.adapter_weights(resumed), training.adapter_weights(whole))
    assert training.metrics() == training.metrics("whole")


def test_a_recipe_trains_and_its_team_is_the_reference_of_dice_ft(capsys, caplog):
    text = examples.tokenizer()
    scripted.random_model(text).save_pretrained("base")
    text.save_pretrained("base")
    Path("chats.jsonl").write_text("".join(json.dumps(chat(f"{n}?", "rain")) + "\n" for n in range(20)))
    Path("sft.yaml").write_text(
        "model: base\nmethod: sft\ndata: {train: chats.jsonl}\nlearning_rate: 2e-2\nmax_steps: 20"
    )
    caplog.set_level(logging.INFO)

    assert main(["check", "sft.yaml"]) == 0 and "19 records" in capsys.readouterr().out
    assert main(["train", "sft.yaml"]) == 0 and "agent_0 loss" in capsys.readouterr().out
    assert main(["ask", "runs/sft", "7?"]) == 0 and capsys.readouterr().out.strip() == "rain"

    onward = training.trainer(model="runs/sft", rows=[{"prompt": "7?"}], num_agents=1, max_steps=1)
    onward.train()
    assert training.metrics()[0]["kl"] == pytest.approx(0, abs=1e-6)
    assert onward.team.generate(["7?"])[0].answer == "rain"
