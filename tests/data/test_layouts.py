"""Each layout gives the prompt and the answer that were put into it, in any file format."""

import csv
import json
import random
from pathlib import Path

import pytest
from datasets import Dataset

from dice import UserError
from dice.data import load_rows
from dice.data.layouts import Needs, load
from dice.data.template import fill, prompt_from
from dice.tasks.answers import exact_match
from tests.pages import blocks

PIECES = ["é", "日本", "'", '"', ",", "{q}", "\\", "} {", "' '", "array([", "1 2", "\n", "a", " "]


def user(text):
    return {"role": "user", "content": text}


def assistant(text):
    return {"role": "assistant", "content": text}


LAYOUTS = {
    "OpenAI messages": lambda q, a: {"messages": [user("Hi"), assistant("Hello"), user(q), assistant(a)]},
    "ShareGPT": lambda q, a: {"conversations": [{"from": "human", "value": q}, {"from": "gpt", "value": a}]},
    "Alpaca": lambda q, a: {"instruction": q, "input": "", "output": a},
    "TRL's prompt and completion": lambda q, a: {"prompt": [user(q)], "completion": [assistant(a)]},
    "verl": lambda q, a: {"prompt": [user(q)], "reward_model": {"style": "rule", "ground_truth": a}},
    "questions": lambda q, a: {"Question": q, "Answer": a},
    "named columns": lambda q, a: {"prompt": q, "answer": a},
}


def saved(records, form):
    """A table holds a nested value as JSON, as Python prints it, or as pandas prints what it read from Parquet."""
    if form == "jsonl":
        Path("d.jsonl").write_text("\n".join(map(json.dumps, records)))
    elif form == "parquet":
        Dataset.from_list(records).to_parquet("d.parquet")
    elif form == "pandas.csv":
        Dataset.from_list(records).to_pandas().to_csv("d.pandas.csv")
    else:
        spell = json.dumps if form == "json.csv" else repr
        with Path(f"d.{form}").open("w", newline="", encoding="utf-8") as file:
            cells = ([each if isinstance(each, str) else spell(each) for each in r.values()] for r in records)
            csv.writer(file).writerows([records[0], *cells])
    return f"d.{form}"


def scores(rows, replies):
    return exact_match(replies, **{name: [row.get(name) for row in rows] for name in ("answer", "choices")})


@pytest.mark.parametrize("form", ["jsonl", "parquet", "json.csv", "python.csv", "pandas.csv"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_text_comes_back_from_each_layout_and_the_answer_never_reaches_the_prompt(layout, form):
    draw = random.Random(layout + form)
    pairs = [[f"{kind}{n}<{''.join(draw.choices(PIECES, k=6))}>" for kind in "QA"] for n in range(20)]
    rows = load_rows(saved([LAYOUTS[layout](*pair) for pair in pairs], form))
    assert rows.layout == layout
    for row, (question, answer) in zip(rows, pairs, strict=True):
        assert row["prompt"] == question or row["prompt"][-1] == user(question)
        assert row["answer"] == answer and answer[:3] not in repr(row["prompt"])
    assert load_rows(rows) == rows


def test_chats_as_exports_write_them():
    parts = [{"type": "text", "text": "Add"}, {"type": "text", "text": "2 and 2"}]
    system = {"role": "system", "content": "Be brief."}
    records = [
        {"messages": [system, {"role": "user", "content": parts}, assistant("4"), user("Thanks")], "prompt": "Add"},
        {"messages": [{"from": "human", "value": "Hm?"}, {"from": "gpt", "value": 5}], "system": "Be brief."},
    ]
    assert [(row["prompt"], row["answer"]) for row in load(records, Needs())] == [
        ([system, user("Add\n2 and 2")], "4"),
        ([system, user("Hm?")], "5"),
    ]
    asks = [user("Hi"), assistant("Hello"), user("2 + 2?")]
    assert load([{"messages": asks, "answer": 4}], Needs())[0]["prompt"] == asks
    assert load_rows([{"messages": asks}])[0]["prompt"] == asks


@pytest.mark.parametrize("answer", [None, "messages", "messages.-1.content"])
def test_a_chat_in_a_template_stays_a_chat_without_its_answer(answer):
    [row] = load([LAYOUTS["OpenAI messages"]("2 + 2?", "four")], Needs(template="Q: {messages}", answer=answer))
    assert prompt_from("Q: {messages}", row) == [user("Hi"), assistant("Hello"), user("Q: 2 + 2?")]
    assert row["answer"] == "four" and "four" not in fill("{messages}", row)


def test_alpaca_may_leave_out_an_input_and_have_a_history():
    records = [
        {"instruction": "Name a bird.", "output": "owl"},
        {"instruction": "Translate", "input": "cat", "output": "chat"},
        {"instruction": "And then?", "history": [["Count", "1"]], "output": "2"},
    ]
    assert [row["prompt"] for row in load_rows(records)] == [
        "Name a bird.",
        "Translate\n\ncat",
        [user("Count"), assistant("1"), user("And then?")],
    ]
    template = "{instruction}|{input}"
    assert [fill(template, row) for row in load_rows(records, template=template)][:2] == [
        "Name a bird.|",
        "Translate|cat",
    ]


def test_dotted_paths_and_nested_values_in_templates():
    record = {
        "Info": {"q": "Sum", "terms": [1, 2], "unit": {"en": "é"}},
        "gold": {"text": ["3", "three"]},
        "a.b": 7,
    }
    [row] = load_rows([record], prompt="info.q", answer="gold.text")
    assert (row["prompt"], scores([row] * 2, ["three", "4"])) == ("Sum", [1, 0])
    template = "{Info.terms} {Info.terms.-1} {Info.unit} {a.b} {{Info.q}}"
    assert fill(template, record) == '[1, 2] 2 {"en": "é"} 7 {Info.q}'


def test_rows_that_need_no_change_get_none_and_a_users_reward_gets_its_column_as_written():
    records = [{"id": 1, "prompt": "Pick", "choices": ["x", "y"], "answer": "y", "completion": "z"}]
    assert repr(load(records, Needs(choices="choices"))) == repr(load(records, Needs())) == repr(records)
    own = {"wants_answer": False, "is_graded": False}
    for answer in (0, {"style": "rule"}, [assistant("x")]):
        records[0]["answer"] = answer
        assert load(records, Needs(choices="choices", answer="answer", **own)) == records


QUESTIONS = [
    ("Sky?", ["blue", "2", "red"], 0),
    ("Blood?", ["O", "A", "B"], 1),
    ("Grass?", ["a", "b c", "green"], 2),
]
LISTINGS = {
    "list": lambda texts: {"choices": texts},
    "ARC": lambda texts: {"choices": {"text": texts, "label": list("ABC")}},
    "labelled": lambda texts: {"Options": [{"label": a, "text": b} for a, b in zip("ABC", texts, strict=True)]},
    "columns": lambda texts: dict(zip("ABC", texts, strict=True)),
}
ANSWERS = {
    "an index from 0": lambda texts, place: place,
    "an index from 1": lambda texts, place: place + 1.0,
    "a choice's letter": lambda texts, place: "ABC"[place],
    "a choice's text": lambda texts, place: texts[place],
}


@pytest.mark.parametrize("kind", ANSWERS)
@pytest.mark.parametrize("listing", LISTINGS)
def test_only_the_right_choice_scores_however_it_is_listed_and_named(listing, kind):
    records = [{"question": q, **LISTINGS[listing](t), "gold": ANSWERS[kind](t, p)} for q, t, p in QUESTIONS]
    column = "options" if listing == "labelled" else "choices"
    for source in (records, saved(records, "pandas.csv")):
        written, picked, lettered = (load_rows(source, choices=each) for each in (None, column, list("ABC")))
        assert written.layout == f"multiple choice, whose answer is {kind}"
        assert written[0]["prompt"] == lettered[0]["prompt"] == "Sky?\nA. blue\nB. 2\nC. red"
        assert picked[0]["prompt"] == "Sky?"
        for place, letter in enumerate("ABC"):
            right, texts = [place == each for *_, each in QUESTIONS], [texts[place] for _, texts, _ in QUESTIONS]
            assert scores(written, [f"The answer is {letter}."] * 3) == right
            assert scores(lettered, [letter] * 3) == scores(picked, texts) == right
            assert scores(written, [f"{letter}. {text}" for text in texts]) == right


def test_an_index_that_could_count_from_0_or_1_is_asked_about():
    records = [{"question": "?", "choices": ["x", "y", "z"], "answer": place} for place in (1, 2)]
    with pytest.raises(UserError, match=r"answer_kind=index0.*answer_kind=index1"):
        load_rows(records, choices="choices")
    for kind, expected in {"index0": ["y", "z"], "index1": ["x", "y"]}.items():
        assert [row["answer"] for row in load_rows(records, choices="choices", answer_kind=kind)] == expected
    with pytest.raises(UserError, match="'3' names none of its 3 choices"):
        load_rows([{**records[0], "answer": place} for place in (0, 1, 2, 3)])
    with pytest.raises(UserError, match=r"answer_kind=text.*answer_kind=index0"):
        load_rows([{"question": "?", "choices": ["1", "0"], "answer": 0}])
    labels = load_rows([{"prompt": "?", "label": label} for label in (0, 1)], choices=["bad", "good"])
    assert [row["answer"] for row in labels] == ["bad", "good"]


def test_empty_prompts_and_answers_are_counted_and_the_first_is_named(caplog):
    Path("d.csv").write_text("Word,Opposite\nhot,cold\n,small\nup,\nin,\n")
    assert len(load_rows("d.csv", prompt="word", answer="opposite")) == 3
    assert caplog.messages == [
        "d.csv: 1 of 4 rows have an empty prompt, and are left out. The first is record 2.",
        "d.csv: 2 of 4 rows have an empty answer. The first is record 3.",
    ]
    assert len(load_rows("d.csv", template="Not {word}?")) == 4 and "only the template's" in caplog.messages[-1]
    load_rows([{"prompt": "?", "answer": each} for each in "xxq"], choices=["x", "y"])
    assert "1 of 3 rows have an answer that is not among their choices. The first is record 3" in caplog.text
    load_rows([{"question": "?", "choices": ["x", "y"], "answer": each} for each in "ABAQ"])
    assert "not among their choices. The first is record 4" in caplog.text


@pytest.mark.parametrize(
    ("record", "needs", "cause"),
    [
        (
            LAYOUTS["verl"]("?", "1"),
            {"answer": "reward_model"},
            r"style, ground_truth.*=reward_model\.ground_truth",
        ),
        (LAYOUTS["verl"]("?", "1"), {"answer": "reward_model.truth"}, r"Did you mean 'reward_model\.ground_truth'"),
        (LAYOUTS["verl"]("?", "1"), {"template": "{reward_model}"}, "and so its answer"),
        (LAYOUTS["verl"]("?", "1"), {"prompt": "reward_model"}, r"mapping.*reward_model\.style"),
        (LAYOUTS["verl"]("?", "1"), {"answer": "prompt.content"}, r"'prompt' is a list.*prompt\.0"),
        ({"messages": [user("?")]}, {}, "no assistant turn"),
        ({"messages": [user("?"), {"role": "llama", "content": "4"}]}, {}, "by 'llama'"),
        ({"conversations": [{"value": "?"}, {"from": "gpt", "value": "4"}]}, {}, "Record 1 .* must hold messages"),
        ({"messages": [{"role": "user", "content": [{"type": "image"}]}]}, {}, "Record 1 .* not text"),
        ({"prompt": "[{'role': 'user', 'content': 'Wh", "answer": 1}, {}, "Record 1 .* cut off"),
        ({"prompt": ["a", "b"], "answer": 1}, {}, "must be text, or messages"),
        ({"prompt": "?", "completion": "bad", "label": False}, {}, "no column 'answer'.*data.answer"),
        ({"text": "?", "answer": 1}, {}, "no column 'prompt'.*data.prompt"),
        ({"text": "?", "answer": 1}, {"prompt": "text", "template": "{text}"}, "Keep one"),
        ({"prompt": " ", "answer": 1}, {}, "'prompt' .* is empty"),
    ],
)
def test_what_has_no_prompt_or_answer_says_why(record, needs, cause):
    with pytest.raises(UserError, match=cause):
        load([record], Needs(**needs))


def test_each_record_of_the_manual_has_a_prompt_and_an_answer():
    records = [json.loads(line) for block in blocks("reference/data.md", "json") for line in block.splitlines()]
    loaded = [load([record], Needs()) for record in records]
    assert {*LAYOUTS} < {rows.layout for rows in loaded}
    replies = ["red", "6", "4", "4", "chat", "4", "4", "A", "green"]
    assert scores([row for [row] in loaded], replies) == [1] * len(records)
