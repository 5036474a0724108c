import json
from pathlib import Path

import pytest
import torch
from peft import PeftModel

from dice.errors import ServerError, UserError
from dice.runs.signatures import named_code
from dice.runs.storage import read_log
from dice.team.prompts import with_other_role
from dice.team.tasks.program import ProgramTask
from dice.trainers import DiceFTTrainer, DistillTrainer, GRPOTrainer
from dice.trainers.runtime.teacher_rollouts import learn_from_teacher
from tests import examples, programs, scripted, tiny, training

ROWS = [{"prompt": word} for word in ("easy", "also easy", "hard", "hopeless")]


async def shout(row, client):
    """The stand-in answers in capitals."""
    draft = await programs.say(client, "solver", row["prompt"])
    await programs.say(client, "checker", f"check {draft}")
    return float(draft == row["prompt"].upper() + ".")


def with_hard_rows(body):
    text = body["messages"][-1]["content"]
    if text == "hopeless" or (text == "hard" and not body["temperature"]):
        return 200, {"choices": [{"message": {"content": "No idea."}, "finish_reason": "stop"}]}
    return None


def student(teacher, rows=ROWS, **settings):
    if not isinstance(teacher, str):
        teacher = {"url": teacher.url, "model": "large", "max_retries": 0, "max_concurrency": 1}
    usual = {"program": shout, "agents": programs.AGENTS, "max_steps": 1, "num_generations": 3}
    return examples.trainer(rows, teacher=teacher, **{**usual, **settings})


def kept(folder="out"):
    return read_log(Path(folder, "teacher/rollouts.jsonl"))


def test_a_teacher_tries_again_only_where_it_fell_short_and_its_failures_are_dropped(stand_in):
    stand_in.rule = with_hard_rows

    result = student(stand_in).train().metrics

    assert [each["calls"][0]["reply"]["content"] for each in kept()] == ["EASY.", "ALSO EASY.", "HARD."]
    asked = [each["messages"][-1]["content"] for each in stand_in.requests]
    assert [asked.count(row["prompt"]) for row in ROWS] == [1, 1, 2, 3]
    assert {key: result["teacher"][key] for key in ("rows", "rollouts", "kept", "reward")} == {
        "rows": 4,
        "rollouts": 7,
        "kept": 3,
        "reward": 0.5,
    }
    assert result["teacher"]["prompt_tokens"] == 7 * 10  # the stand-in's usual replies
    assert result["examples"]["agents"]["checker"]["calls"] == 3


def test_no_call_is_bought_twice(stand_in):
    stand_in.rule = lambda body: (500, {}) if len(stand_in.requests) > 5 else None
    with pytest.raises(ServerError):
        student(stand_in).train()
    bought, stand_in.rule = stand_in.requests[:5], lambda body: None
    stand_in.requests.clear()

    student(stand_in).train(resume_from_checkpoint=True)
    assert len(stand_in.requests) == 3 and not any(
        a["messages"] == b["messages"] for a in bought for b in stand_in.requests
    )

    more = [{"prompt": "new"}, *reversed(ROWS)]
    student(stand_in, more, overwrite=True, seed=1, learning_rate=0.1, gradient_checkpointing=True).train()
    assert len(stand_in.requests) == 5 and len(kept()) == 5


def test_a_run_that_goes_on_keeps_its_examples_and_a_used_folder_buys_nothing(stand_in):
    student(stand_in).train()
    before, count = kept(), len(stand_in.requests)
    Path("out/teacher/calls.jsonl").unlink()

    with pytest.raises(UserError, match="already holds a run"):
        student(stand_in).train()
    assert student(stand_in, max_steps=2).train(resume_from_checkpoint=True).global_step == 2

    assert (kept(), len(stand_in.requests)) == (before, count)


@pytest.mark.parametrize(
    ("settings", "complaint"), [({}, "earned 0.*min_reward=0"), ({"min_reward": 1}, "best was 0")]
)
def test_a_teacher_that_never_succeeds_is_refused(stand_in, settings, complaint):
    stand_in.rule = with_hard_rows
    with pytest.raises(UserError, match=complaint):
        student(stand_in, ROWS[3:], **settings).train()


def test_with_no_reward_every_reply_is_learnt(stand_in):
    student(stand_in, program=None, chat=True, coordinator=False).train()

    assert len(stand_in.requests) == 8
    assert [call["reply"]["content"] for call in kept()[0]["calls"]] == ["EASY.", "EASY."]


def test_a_function_can_teach_and_an_edit_to_it_is_seen():
    for ending in (".", ".  "):
        Path("mine.py").write_text(
            f"def teach(body):\n    return body['messages'][-1]['content'].upper() + {ending!r}"
        )
        student("mine.py:teach", overwrite=True, min_reward=0, num_generations=1).train()
        assert kept()[0]["calls"][0]["reply"]["content"] == f"EASY{ending}"

    Path("mine.py").write_text("def teach(body):\n    return 3")
    with pytest.raises(UserError, match=r"mine\.py:teach returned 3"):
        student("mine.py:teach", overwrite=True).train()
    teachers = ["mine.py:teach", "C:/models/large", {"url": "http://localhost:1/v1", "model": "a.py:b"}]
    assert [len(named_code({"teacher": each})) for each in teachers] == [1, 0, 0]


def test_a_saved_team_teaches_with_its_own_role_and_the_student_learns_without_it(tiny_folder):
    roles = [{"name": "solver", "role": "a b c"}, {"name": "checker"}]
    large = programs.trainer(model=str(tiny_folder), agents=roles, peft_config=tiny.lora()).team
    large.save_pretrained("large")
    made = student("large", model=str(tiny_folder), min_reward=0, num_generations=1, max_completion_length=1)

    learn_from_teacher(made.team, ProgramTask(programs.rewarded), training.ROWS, made.args, made.folder)

    own = large.run(programs.rewarded, training.ROWS)
    assert [each["calls"][0]["reply"]["content"] for each in kept()] == [e.calls[0].completion.text for e in own]
    assert kept()[0]["calls"][0]["messages"] == [programs.user("a d")]


@pytest.mark.parametrize(
    "prompt", ["Why?", [programs.user("Why?")], [examples.said("system", "Rules."), programs.user("Why?")]]
)
def test_a_role_can_be_exchanged(prompt):
    with_old = with_other_role(prompt, None, "Old.")

    assert with_other_role(with_old, "Old.", None) == prompt
    assert with_other_role(with_old, "Old.", "New.") == with_other_role(prompt, None, "New.") != prompt


@pytest.fixture
def large(tmp_path):
    """Another model with the same words, which is sure of itself."""
    model = tiny.model(hidden_size=48, initializer_range=0.4)
    model.save_pretrained(tmp_path / "large")
    tiny.tokenizer().save_pretrained(tmp_path / "large")
    return model


def exact_kl(agent, large, prompt, temperature=1.0):
    ours, theirs = ((tiny.stock_logits(m, prompt, (0,))[0] / temperature).log_softmax(-1) for m in (agent, large))
    return (ours.exp() * (ours - theirs)).sum()


def test_the_teachers_grades_give_the_gradient_of_the_exact_kl(large, tmp_path):
    settings = {"num_agents": 1, "max_completion_length": 1, "prompts_per_step": 1, "num_generations": 3000}
    settings |= {"temperature": 1.5, "max_grad_norm": 1e9, "peft_config": tiny.lora(), "stability_steps": None}
    sgd = (lambda weights: torch.optim.SGD(weights, 1.0), None)
    made = training.trainer(
        None, [{"prompt": "a b"}], kind=DistillTrainer, teacher="large", optimizers=sgd, **settings
    )
    plain, start = tiny.stock(tiny.model(), made.team.engine, "agent_0", tmp_path), training.adapter_weights(made)

    metrics = made.training_step()

    kl = exact_kl(plain, large, tuple(tiny.tokenizer().encode("a b")), 1.5)
    kl.backward()
    exact = torch.cat([weight.grad.flatten() for weight in plain.parameters() if weight.requires_grad])
    assert metrics["agents/agent_0/teacher_kl"] == pytest.approx(kl.item(), rel=0.1)
    assert (start - training.adapter_weights(made) - exact).norm() < 0.15 * exact.norm()


async def ask_both(row, client):
    await programs.say(client, "checker", "left")
    return await programs.say(client, "solver", row["prompt"])


@pytest.mark.parametrize("task", [{"program": ask_both}, {"choices": ["a", "b", "c d"]}])
def test_distillation_needs_no_reward(large, task, caplog):
    short = {"max_steps": 4, "max_completion_length": 1, "prompts_per_step": 2, "num_generations": 12}
    made = training.trainer(
        None, [{"prompt": "a d"}], kind=DistillTrainer, teacher="large", agents=programs.AGENTS, **short, **task
    )

    result = made.train().metrics

    first, *_, last = (row["agents/solver/teacher_kl"] for row in training.metrics())
    assert last < 0.6 * first
    assert "no_signal" not in result and "no signal" not in caplog.text


@pytest.mark.parametrize("kind", [DiceFTTrainer, GRPOTrainer])
def test_beside_the_reward_the_teacher_pulls_by_its_weight(large, kind):
    def distance(**settings):
        one = {
            "num_agents": 1,
            "max_completion_length": 1,
            "max_steps": 8,
            "num_generations": 16,
            "overwrite": True,
        }
        training.trainer(rows=training.ROWS[:1], kind=kind, **one, **settings).train()
        agent = PeftModel.from_pretrained(tiny.model(), "out/agents/agent_0")
        return exact_kl(agent, large, tuple(tiny.tokenizer().encode("a d"))).item()

    assert distance(teacher="large", teacher_weight=3) < 0.5 * distance()


def test_a_teacher_that_cannot_grade_is_refused(stand_in):
    text = examples.tokenizer()
    scripted.random_model(text).save_pretrained("other")
    text.save_pretrained("other")

    with pytest.raises(UserError, match=r"teacher of 'agent_0': It has another tokenizer.*method=sft"):
        training.trainer(teacher="other")
    with pytest.raises(UserError, match=r"only a local model gives.*method=sft"):
        training.trainer(teacher={"url": stand_in.url, "model": "large"})
    with pytest.raises(UserError, match="needs a `teacher`"):
        training.trainer(kind=DistillTrainer)


def test_a_journal_of_the_first_format_is_recalled(stand_in):
    reply = {"text": "OLD.", "span": [], "logprobs": [], "finish_reason": "stop", "prompt_tokens": 1}
    reply |= {"completion_tokens": 1, "options": [], "alternatives": [], "tool_calls": []}
    student(stand_in, ROWS[:1], min_reward=0).train()
    header, first, _ = read_log(Path("out/teacher/calls.jsonl"))
    assert header == {"format_version": 1, "identity": {"kind": "replies"}}
    Path("out/teacher/calls.jsonl").write_text(
        f"{json.dumps(header)}\n{json.dumps({**first, 'replies': [reply]})}\n"
    )

    student(stand_in, ROWS[:1], min_reward=0, overwrite=True).train()

    assert kept()[0]["calls"][0]["reply"]["content"] == "OLD."
