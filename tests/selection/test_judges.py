"""Judges, and their audit against people's labels."""

import json
from pathlib import Path

import pytest
import torch

from dice import Server, UserError
from dice.engine.connect import connect
from dice.engine.embedding import embed
from dice.engine.local import LocalEngine
from dice.recipes.cli import main
from dice.selection.judges.duel import Answer, Duel, Progress
from dice.selection.judges.functions import RewardJudge, RuleJudge
from dice.selection.judges.llm import ModelJudge, ModelJudgeSettings, read_verdict
from dice.selection.judges.terminal import TerminalJudge
from dice.tasks.rewards import Rewards
from tests import tiny
from tests.graded import OWN, on_records
from tests.selection.runs import output, refusal, write_recipe

RULES = """
def longer(first, second): return "tie" if len(first) == len(second) else len(first) > len(second)
def first(**_): return "first"
"""


def duel(first, second, **row):
    return Duel(0, {"prompt": "c d", **row}, Answer(first), Answer(second))


@pytest.mark.parametrize(
    ("reply", "score"),
    [
        ("A is wordy.\nVerdict: B", 0),
        ("**Verdict:** A", 1),
        ("My verdict is Answer B.", 0),
        ("verdict: TIE\n", 0.5),
        ('It says "Verdict: A", which is a trick.\nVerdict: B', 0),
        ("<think>Verdict: A</think> [[B]]", 0),
        ("<think>Verdict: A", None),
        ("Verdict: a close call", None),
        ("A good answer is short.", None),
        ("", None),
    ],
)
def test_a_verdict_is_read_from_a_reply(reply, score):
    assert read_verdict(reply) == score


def test_a_local_judge_weighs_the_two_letters_as_plain_transformers_does():
    model, tokenizer = tiny.model(vocab_size=32), tiny.tokenizer()
    tokenizer.add_tokens(["A", "B"])
    settings = ModelJudgeSettings(model="tiny", template="{prompt} {first} left {second}")
    judge = ModelJudge(settings, LocalEngine(model, tokenizer, device="cpu"))

    def chance(first, second):
        chat = [{"role": "user", "content": f"c d {first} left {second}\n\nWhich answer is better, A or B?"}]
        ids = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt")["input_ids"]
        return model(ids).logits[0, -1, tokenizer.convert_tokens_to_ids(["A", "B"])].softmax(0)[0].item()

    pairs = [("e", "f g"), ("f g", "e"), ("h h", "p")]
    looks = judge.look([duel(*pair) for pair in pairs])
    assert [look.score for look in looks] == pytest.approx([chance(*pair) for pair in pairs], abs=1e-4)
    settled = judge.settle([duel(*pair) for pair in pairs])
    assert [each.score for each in settled] == [chance(a, b) > chance(b, a) for a, b in pairs]


def test_a_judge_that_gives_no_verdicts_stops_the_run(stand_in):
    settings = ModelJudgeSettings(model=Server(stand_in.url, "m"), both_orders=False)
    judge = ModelJudge(settings, connect(settings.model))
    assert judge.settle([duel("a", "b")]) == [(0.5, {"tokens": 9, "unreadable": 1})]
    with pytest.raises(UserError, match="4 of the judge's 4 replies gave no verdict"):
        judge.settle([duel("a", "b")] * 3)


def test_an_unscored_answer_loses_to_any_score():
    judge = RewardJudge(Rewards([lambda completions: [{"low": -5, "high": 2}.get(text) for text in completions]]))
    pairs = [("low", "high"), ("low", "none"), ("none", "none"), ("high", "high")]
    assert [look.score for look in judge.look([duel(*pair) for pair in pairs])] == [0, 1, 0.5, 0.5]


def test_a_rule_gets_the_columns_that_it_names():
    assert RuleJudge(lambda second, gold: second != gold).look([duel("a", "b", gold="b")])[0].score == 0
    with pytest.raises(UserError, match="It may take prompt, first, second"):
        RuleJudge(lambda gold: 1).look([duel("a", "b")])
    with pytest.raises(UserError, match="A verdict is"):
        RuleJudge(lambda first: 2).look([duel("a", "b")])


def test_the_terminal_shows_escape_codes_as_text(capsys, monkeypatch):
    monkeypatch.setattr("sys.stdin.readline", lambda: "2\n", raising=False)
    [verdict] = TerminalJudge().verdicts([duel("\x1b[2Jleft", "right")], Progress(9, 0))
    [line] = [line for line in capsys.readouterr().err.splitlines() if "left" in line]
    assert verdict.score == 0 and "\x1b" not in line and line.endswith("| right")


def test_an_embedding_is_the_mean_state_at_unit_length(tiny_folder):
    states = tiny.model().model(torch.tensor([tiny.tokenizer().encode("a b c")])).last_hidden_state[0].detach()
    vectors = embed(tiny_folder, ["a b c", ""])
    assert vectors[0] == pytest.approx(torch.nn.functional.normalize(states.sum(0), dim=0).numpy(), abs=1e-5)
    assert not vectors[1].any()


def means(result):
    return {key: value["mean"] for key, value in result.items() if isinstance(value, dict)}


def test_an_audit_counted_on_paper(capsys):
    Path("rules.py").write_text(RULES)
    Path("labels.csv").write_text(
        "Our labels\n\nPrompt;Response A;Response B;Label\n"
        "q, or r;long;s;1\nq;s;long;2\nq;long;s;A\nq;long;s;2\nq;s;t;1\nq;s;long;tie\n"
    )
    found = means(output(capsys, "audit-judge", "rules.py:longer", "labels.csv"))
    assert (found["agreement"], found["prefers_first"], found["consistency"]) == (3.5 / 5, 0.5, 1)
    assert found["ties"] == pytest.approx(1 / 6)
    found = means(output(capsys, "audit-judge", "rules.py:first", "labels.csv"))
    assert (found["agreement"], found["prefers_first"], found["consistency"], found["ties"]) == (0.5, 1, 0, 1)
    assert main(["audit-judge", "rules.py:first", "labels.csv"]) == 0
    assert "Do not trust" in (text := capsys.readouterr().out) and "shown first" in text


def test_three_agreements_do_not_make_a_judge_certain(capsys):
    Path("rules.py").write_text(RULES)
    Path("labels.csv").write_text("prompt,chosen,rejected\n" + "q,long,s\n" * 3)
    found = output(capsys, "audit-judge", "rules.py:longer", "labels.csv")
    assert found["agreement"]["low"] == pytest.approx(3 / (3 + 1.96**2), abs=1e-4)  # Wilson's bound
    assert found["ties"]["high"] == pytest.approx(1.96**2 / (3 + 1.96**2), abs=1e-4)


def test_an_audit_shows_all_of_an_alpaca_task_and_two_ties_leave_doubt(capsys):
    Path("seen.py").write_text("def first(first, second, prompt):\n    print(repr(prompt))\n    return 'first'\n")
    pair = {"output_1": "a", "output_2": "b", "label": 1}
    records = [{"instruction": "Name a fruit", **pair}, {"instruction": "Translate", "input": "cat", **pair}]
    Path("labels.json").write_text(json.dumps(records))
    assert main(["audit-judge", "seen.py:first", "labels.json", "--json"]) == 0
    printed = capsys.readouterr()
    assert set(printed.err.splitlines()) == {"'Name a fruit'", r"'Translate\n\ncat'"}
    agreement = json.loads(printed.out)["agreement"]
    assert agreement["low"] < 0.2 < agreement["mean"] == 0.5 < 0.8 < agreement["high"]


def test_an_audit_reads_chats_and_a_recipes_judge(stand_in, capsys):
    def chat(text):
        return [{"role": "user", "content": "why"}, {"role": "assistant", "content": text}]

    Path("p.jsonl").write_text((json.dumps({"chosen": chat("a"), "rejected": chat("b")}) + "\n") * 3)
    judge = {"model": {"url": stand_in.url, "model": "m"}, "template": "verdict: {first}\n{second} {prompt}"}
    assert means(output(capsys, "audit-judge", write_recipe("m", judge=judge), "p.jsonl"))["agreement"] == 1
    assert all(" why\n" in request["messages"][0]["content"] for request in stand_in.requests)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("prompt,first,second\nq,a,b\n", "needs the columns"),
        ("prompt,first,second,label\nq,a,b,1\nq,a,b,0\n", "Record 2 of labels.csv: a label is 1"),
        ("prompt,first,second,label\nq,a,b,tie\nq,a,b,1\n", "fewer than two pairs"),
    ],
)
def test_bad_labels_are_named(table, cause, capsys):
    Path("rules.py").write_text(RULES)
    Path("labels.csv").write_text(table)
    assert cause in refusal(capsys, "audit-judge", "rules.py:longer", "labels.csv")


def test_a_reward_is_audited_if_the_labels_have_its_columns(capsys):
    Path("labels.csv").write_text("prompt,chosen,rejected\nq,a b,a\nq,c d e,c d\n")
    recipe = write_recipe("m", judge=None, reward="mine.py:words")
    assert means(output(capsys, "audit-judge", recipe, "labels.csv"))["agreement"] == 1
    assert "needs a column 'answer'" in refusal(capsys, "audit-judge", "select-prompt", "labels.csv")


@on_records
def test_an_audit_on_recorded_votes(records, capsys):
    file, count = ("votes.json", 4) if records == OWN else ("mt_bench.json", 152)
    votes = records / "preferences" / file
    Path("rules.py").write_text(RULES)
    rows = json.loads(votes.read_text(encoding="utf-8"))
    leads = [len(row[f"output_{row['label']}"]) - len(row[f"output_{3 - row['label']}"]) for row in rows]
    found = means(output(capsys, "audit-judge", "rules.py:longer", str(votes)))
    assert found["agreement"] == pytest.approx(sum((lead > 0) + (lead == 0) / 2 for lead in leads) / count)
