import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dice.data.reading import read_rows
from dice.errors import UserError
from dice.tasks.benchmarks import find_benchmark
from tests.graded import OWN, grade, on_records, score, write

RIGHT = {
    "18": [
        *(
            "18",
            "#### 18.00",
            "#### 1. Add them\nThat makes 18.",
            "A: 18",
            "**Answer:** 18",
            "So she makes $18 a day.",
            "### Final Answer\n18",
        ),
        *(r"\boxed{\$18}", r"\boxed{18 \text{ dollars}}", r"\boxed{x=18}", r"\boxed{17}, no: \boxed{18}"),
        *("Answer: 18 (since 9*2)", "The answer is 18 eggs, from 3 hens.", '{"reasoning": "2", "answer": "18"}'),
        r"<think>\boxed{3}</think><answer>18</answer>",
    ],
    "1000": ["1,000", r"\boxed{1{,}000}", r"\boxed{1,\!000}", r"\boxed{1\,000}", "The total is 1,000 dollars"],
    "025": [r"\boxed{25}", r"\boxed{\textbf{(025)}}", r"\boxed{5^2}"],
    r"\frac{1}{2}": ["0.5", "1/2", r"\boxed{\dfrac12}", r'{"answer": "\frac{2}{4}"}'],
    r"3\sqrt{2}": [
        r"\boxed{\sqrt{18}}",
        "3*sqrt(2)",
        r"#### \sqrt{18}",
        "The answer is 3√2.",
        r"So it is 3\sqrt{2} units",
    ],
    "1,-2": [r"\boxed{-2, 1}", r"$\boxed{1}$ and $\boxed{-2}$"],
    r"\text{East}": [r"\boxed{east}", "The answer is East.", r"The answer is $\text{East}$."],
    "x^2+2x+1": [r"\boxed{(x+1)^2}"],
}
WRONG = {
    "18": [
        *("-18", "180", "18 at first, then 17", "The answer is 17 or 18", r"\boxed{17} or \boxed{18}"),
        *(r"\boxed{17, 18}", r"\boxed{18", r"<think>\boxed{18}", r"\boxed{18}, no: \boxed{17}", r"\boxed{9 9}"),
    ],
    "0": [r"\boxed{}", "no idea", r"\boxed{0.0000001}"],
    "3": [r"So it is 3\sqrt{2}", r"\boxed{3i}", r"\boxed{\pm 3}", r"\boxed{x>3}"],
    r"\frac{1}{3}": ["0.33"],
    "(1,2)": [r"\boxed{(2,1)}", r"\boxed{[1,2)}"],
    "east": [r"\boxed{seat}"],
    "52_8": [r"\boxed{52_9}"],
}


@pytest.mark.parametrize(
    ("reference", "reply", "expected"),
    [(key, reply, value) for value, table in enumerate([WRONG, RIGHT]) for key in table for reply in table[key]],
)
def test_only_the_final_answer_counts_in_any_notation(reference, reply, expected):
    assert score(find_benchmark("math", time_limit=60), reply, {"answer": reference}) == expected


def test_a_tower_of_powers_runs_out_of_time_on_any_thread_and_code_is_not_run(tmp_path):
    benchmark, row = find_benchmark("math", time_limit=0.5), {"answer": "5"}
    with ThreadPoolExecutor(1) as pool:
        verdict = pool.submit(benchmark.grade, r"\boxed{(9^{9^{9^9}})!}", row).result()
    assert not verdict.passed and "longer than 0.5 s" in verdict.reason
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    for reply in (code, rf"\boxed{{{code}}}", f"Answer: {code}"):
        assert score(find_benchmark("math", time_limit=60), reply, row) == 0
    assert not Path("ran").exists()


def test_each_published_layout_gives_the_reference():
    write("gsm/test.jsonl", {"question": "Q", "answer": "2 + 3 = <<2+3=5>>5\n#### 1,005"})
    write("gsm/train.jsonl", {"question": "T", "answer": "#### 7"})
    write(
        "math.jsonl",
        {"problem": "P", "solution": r"So $\boxed{\frac{1}{2}}$."},
        {"problem": "O", "solution": "QED"},
    )
    Path("mine.csv").write_text("Question;Answer\nHow many?;025\n")
    found = [
        [row["answer"] for row in find_benchmark("math").rows(source, split)]
        for source, split in [("gsm", "test"), ("gsm", "train"), ("math.jsonl", "test"), ("mine.csv", "test")]
    ]
    assert found == [["1,005"], ["7"], [r"\frac{1}{2}"], ["025"]]


@pytest.mark.parametrize(
    ("source", "split", "expected"),
    [
        ("openai/gsm8k", "train", "openai/gsm8k:main:train"),
        ("HuggingFaceH4/aime_2024", "test", "HuggingFaceH4/aime_2024:train"),
        ("someone/sums:dev", "test", "someone/sums:dev"),
    ],
)
def test_a_known_hub_id_needs_no_config_or_split(source, split, expected, monkeypatch):
    monkeypatch.setattr("dice.data.reading.read_dataset", lambda name, *_, **__: [{"problem": name, "answer": 0}])
    [row] = find_benchmark("math").rows(source, split)
    assert (row["problem"], row["answer"]) == (expected, "0")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("gsm8k", "math_verify", "math"), ("planbench-logistics", "unified_planning", "planning")],
)
def test_a_missing_package_gives_the_install_command(name, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(UserError, match=rf"pip install .*\[{extra}\]"):
        find_benchmark(name)


@on_records
def test_the_recorded_gsm8k_verdicts(records, capsys):
    rows = read_rows(str(records / "gsm8k" / "example_model_solutions.jsonl"))
    graded = [(n, each) for n, row in enumerate(rows) for each in row.values() if isinstance(each, dict)]
    result = grade(capsys, "gsm8k", records / "gsm8k", [(n, x["solution"]) for n, x in graded], "time_limit=60")
    assert result["count"] == (12 if records == OWN else 4000)
    assert result["scores"] == [each["is_correct"] for _, each in graded]


@on_records
def test_the_recorded_math_responses_and_solutions(records, capsys):
    file = records / "math_l5_responses" / ("responses.json" if records == OWN else "gpt-4o-mini-2024-07-18.json")
    rows = read_rows(str(file))
    scores = grade(capsys, "math", file, [(row["id"], row["output"][0]) for row in rows], "time_limit=60")["scores"]
    if records == OWN:
        assert scores == [row["is_correct"] for row in rows]
    else:  # only their share is published
        assert sum(scores) == 374
    solutions = [(row["unique_id"], row["solution"]) for row in read_rows(str(records / "math500" / "test.jsonl"))]
    scores = grade(capsys, "math500", records / "math500", solutions, "time_limit=60")["scores"]
    assert scores == [1] * (6 if records == OWN else 500)
