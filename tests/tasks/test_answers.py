"""The one answer reader, as the built-in reward, the maths benchmarks and the vote use it."""

import random
from fractions import Fraction

import pytest

from dice import UserError
from dice.data import load_rows
from dice.tasks.answers import exact_match, final_answer, group_unseen, grouping_for
from dice.tasks.benchmarks import find_benchmark
from dice.tasks.numerals import number_of
from tests.graded import score
from tests.junk import MARKS, WORDS, texts
from tests.pages import blocks

WORK = "Each of 3 vans takes 12, and 3*12 = 36. Then 36 + 2*10 = 56.\n\n"
STATED = [
    *("The answer is %s.", "The answer is %s!", "The answer is: %s", "Answer: %s", "ANSWER = %s", "A: %s"),
    *("#### %s", "I think #### %s", "\\boxed{%s}", "$\\boxed{\\text{%s}}$.", "<answer>%s</answer>"),
    *("**Answer:** %s", "**Answer**: %s", "**Answer: %s**", "**Final answer: %s.**", "Final Answer: **%s**."),
    *("## Final Answer\n\n**%s**", "**Answer**\n%s", "The answer is **%s**, as I said.", "The answer is *%s*."),
    *("Answer:\n- %s", "Answer - %s", "**Final answer** — %s", "{'why': '2 + 2', 'answer': '%s'}"),
    *("So it must be **%s**.", "That leaves **%s**!", "It is _%s_.", "It is **%s**. That was fun."),
    *('{"why": "2 + 2", "answer": "%s"}', 'The answer is "%s".', "The answer is `%s`.", "答案是%s。"),
    *("The answer to your question is %s.", "The answer is %s because 2 is even.", "The answer is %s, not 9."),
    "The answer is 9. Wait, no. The answer is %s.",
    "The answer is %s. This answer is correct, as 7 checks show.",
]
CHATTER = ["", "\n\nHope this helps!", "\nLet me know if you want 2 more.", "\n\nI hope this answer is helpful."]
HEDGES = [
    *("17 or 18", "18 or 17", "16, 17, 18", "18, 17, 16", "16 17 18", "16\n17\n18", "- 16\n- 17\n- 18"),
    *("1. 16\n2. 17\n3. 18", "A) 16\nB) 17\nC) 18", "A: 18\nB: 17\nC: 16", "It is 17 eggs or 18 eggs."),
    *("It could be 16, 17 or 18.", "Maybe 16. Maybe 17. Maybe 18.", "Is it 17? Is it 18?", "It is 17, maybe 18."),
    *("The answer is 17 or 18.", "The answer is 18, or maybe 17.", "The answer is 18 (or 17).", "#### 17, 18"),
    *("The answer is **18** or **17**.", "The answer is **18** or 17.", "It is 17 or **18**.", "**17**, **18**"),
    *("\\boxed{17} or \\boxed{18}", "\\boxed{17}\n\\boxed{18}", "\\[\\boxed{17}\\]\n\\[\\boxed{18}\\]"),
    *("<answer>17</answer><answer>18</answer>", "Answer: 16\nAnswer: 17\nAnswer: 18", "#### 16\n#### 17\n#### 18"),
    *("The answer is 16. The answer is 17. The answer is 18.", "The answer is 18. Or 17.", "It is not 18."),
    *("Answer:\n- 16\n- 17\n- 18", "Answer:\n16\n17\n18", "17 to 18", "The answer is 17 to 18."),
    *('{"answer": 17} {"answer": 18}', '[{"answer": "17"}, {"answer": "18"}]', '{"answer": 17, "answer": 18}'),
]


@pytest.fixture(scope="module")
def maths():
    return find_benchmark("math", time_limit=60)


def default(reply, reference, **columns):
    return exact_match([reply], [reference], **{name: [value] for name, value in columns.items()})[0]


@pytest.mark.parametrize("form", STATED)
def test_both_graders_find_a_stated_answer_after_working_and_before_chatter(form, maths):
    for chatter in CHATTER:
        for answer, other in [("46", "56"), ("-2.5", "2"), ("North", "East")]:
            reply = WORK + form % answer + chatter
            assert [default(reply, each) for each in (answer, other)] == [1, 0], reply
            assert [score(maths, reply, {"answer": each}) for each in (answer, other)] == [1, 0], reply


@pytest.mark.parametrize(
    "reply",
    [
        *("18", "18.", "18.00", "$18", "So she makes $18 a day.", "9 * 2 = 18", "x = 18", "It is 18, not 17."),
        *("The answer is 18 eggs.", "The answer is 18 eggs for 3 hens.", "Answer: 18 (9*2)", "So it is 18!"),
        *("She has **18** eggs in 3 boxes.", "We have **17** so far. One more makes 18.", "That is 18 in **all**."),
        *("\\boxed{18 \\text{ eggs}}", "#### Step 2\nThat makes 18.", "After day 2, 18 remain.", "It weighs 18kg."),
        *("**Step 1**\nAdd 9 and 9 to get 18.", "Answer: 18\n#### 18.0", "It is 36/2, or 18.", "一共有18个。"),
        *("答案是１８。", "It is 1.8×10¹.", "I round 17.6 to 18.", "{'answer': 18}"),
    ],
)
def test_both_graders_read_the_number_that_a_reply_comes_to(reply, maths):
    for reference in ("18", "17", "2", "3"):
        assert default(reply, reference) == score(maths, reply, {"answer": reference}) == (reference == "18")


@pytest.mark.parametrize("reply", HEDGES)
def test_a_list_of_candidates_scores_for_none_of_them(reply, maths):
    for reference in ("16", "17", "18"):
        assert default(reply, reference) == score(maths, reply, {"answer": reference}) == 0, reference


@pytest.mark.parametrize(
    "reply",
    ["<think>It is \\boxed{18}, but", "<think>a</think><think>18", "[THINK]The answer is 18.", "\\boxed{18"],
)
def test_an_unfinished_thought_or_box_is_no_answer(reply, maths):
    assert default(reply, "18") == score(maths, reply, {"answer": "18"}) == 0
    assert group_unseen([reply]) == maths.grouping({"answer": "18"})([reply]) == [""]


@pytest.mark.parametrize(
    ("reference", "right", "wrong"),
    [
        (
            "4.0",
            ["4", "4.00", "It is 4."],
            ["40", "4.01", "-4", "2^4", "4x", "B4", "1.4", "3-4", "4 million", "4!"],
        ),
        (4.0, ["4"], ["", "x > 4", "x >= 4", "\\sqrt{4}", "1:04", "more than 4"]),
        ("025", ["025", "The answer is 025."], ["25", "25.0"]),
        ("2.5", ["2½", "2 ½", "2 1/2", "That is 2 1/2 cups."], ["½", "21/2", "2 3/2", "12 1/2", "1/2 1/2"]),
        ("1.6e-19", ["1.6×10⁻¹⁹", "It is 1.6 × 10⁻¹⁹ C."], ["1.6×10¹⁹", "1.6×10⁻¹⁸", "10⁻¹⁹"]),
        (True, ["true", "Yes.", "The answer is yes."], ["No", "false", "1"]),
        ("yes", ["Yes", "YES.", "**Yes**"], ["No", "Yes or no", "yesterday"]),
        ("1,5", ["1,5"], ["15", "1.5", "5"]),
        (1.6e-19, ["1.6e-19", "1.6 \\times 10^{-19}", "16E-20"], ["3.2e-19", "0", "1.6e-18"]),
        ("12345678901234567890", ["12,345,678,901,234,567,890"], ["12345678901234567891"]),
        (True, ["True", "true."], ["false", "1"]),
        ("St. Louis", ["The answer is St. Louis. It is big."], ["St", "st. louis"]),
        ("Escape from L.A.", ["Answer: Escape from L.A."], ["Escape"]),
        ("__init__", ["`__init__`"], ["init"]),
        ("Apollo 11", ["Apollo 11."], ["Gemini 11", "11"]),
        (
            "(B)",
            ["B", "B) Paris", "The answer is B. It fits.", "I pick option B."],
            ["A", "A or B", "Not (A), (B)"],
        ),
        ("2 + 3 = 5\n#### 5", ["5"], ["3"]),
        ([{"role": "assistant", "content": "Paris"}], ["Paris"], ["assistant", "Paris or Lyon"]),
    ],
)
def test_what_the_built_in_reward_takes_for_equal(reference, right, wrong):
    assert [reply for reply in right + wrong if default(reply, reference)] == right


def test_a_choice_is_named_by_its_text_or_its_letter():
    row = {"choices": ["2/4", "1/2", "a third", "A"]}
    replies = [
        "1/2",
        "B",
        "(B)",
        "B. 1/2",
        "The answer is B.",
        "2/4",
        "C",
        "B. a third",
        "A. 2/4\nB. 1/2",
        "B or C",
    ]
    for reference in ("1/2", "B", "B. 1/2"):
        assert [default(reply, reference, **row) for reply in replies] == [1] * 5 + [0] * 5
    assert [default(reply, "D. A", **row) for reply in ("D", "A")] == [1, 0]


@pytest.mark.parametrize("form", ["%s)%s", "%s. %s", "(%s) %s"])
@pytest.mark.parametrize("answer", ["B", "22"])
def test_choices_that_come_with_their_letters_are_named_by_their_text_too(form, answer):
    options = [form % pair for pair in zip("ABC", ["21", "22", "23"], strict=True)]
    [row] = load_rows([{"question": "How many?", "options": options, "answer": answer}])
    right, wrong = ["B", "22", "It is 22.", "B. 22", f"{options[1]}."], ["A", "21", "B. 21", options[2]]
    scores = [default(reply, row["answer"], choices=row["choices"]) for reply in right + wrong]
    assert scores == [1] * len(right) + [0] * len(wrong)


FORMULAS = ["F = ma", "A = \\pi r^2", "P(A) = \\frac{n}{N}", "v = \\frac{d}{t}", "E=mc^2", "a^2 + b^2 \\le c^2"]
ON_THE_WAY = [
    "We use $\\boxed{%s}$. ",
    "\\[\n\\boxed{%s}\n\\]\n\n",
    "\\fbox{%s}, where F is force and A is area.\n",
]


@pytest.mark.parametrize("form", STATED)
def test_an_answer_that_is_stated_after_a_boxed_formula_counts(form, maths):
    draw = random.Random(form)
    for answer, other in [("B", "A"), ("46", "2"), ("true", "false")]:
        reply = draw.choice(ON_THE_WAY) % draw.choice(FORMULAS) + form % answer + draw.choice(CHATTER)
        assert [default(reply, each) for each in (answer, other)] == [1, 0], reply
        assert len(set(grouping_for({"answer": other})([reply, answer]))) == 1, reply
        if answer == "B":
            assert [default(reply, each, choices=["4", "6", "8"]) for each in "ABC"] == [0, 1, 0], reply
        if answer == "46":
            assert [score(maths, reply, {"answer": each}) for each in (answer, other)] == [1, 0], reply
        assert answer == "true" or len(set(group_unseen([reply, answer]))) == 1, reply


@pytest.mark.parametrize(
    ("reply", "right"),
    [
        ("\\boxed{F = ma}, so option B.", "B"),
        ("$$\\boxed{F = ma}$$\n\nB", "B"),
        ("\\boxed{F = ma}. That makes 6.", "B"),
        ("\\boxed{F = ma}. The answer is 6.", "B"),
        ("\\boxed{m = 4}. So the answer is (B).", "B"),
        ("The mass is \\boxed{4}.\nAnswer: B", "B"),
        ("The answer is B, because \\boxed{F = ma}.", "B"),
        ("\\boxed{B}, by the law \\boxed{F = ma}.", "B"),
        ("\\boxed{6}. Option A is too small.", "B"),
        ("\\boxed{B}. With half the mass, the answer would be A.", "B"),
        ("\\boxed{\\textbf{(B)}\\ 6}. With half the mass, the answer would be A.", "B"),
        ("\\boxed{6}. The answer is clearly even.", "B"),
        ("\\boxed{F = ma}. The answer is A or B.", None),
        ("\\boxed{P = F/A}, where F is force and A is area.", None),
        ("\\boxed{P(A) = x}", None),
        ("The answer is A. No, it is \\boxed{5}.", None),
        ("The answer is A. No, it is \\boxed{F = ", None),
    ],
)
def test_which_choice_a_reply_with_a_box_makes(reply, right):
    scores = [default(reply, letter, choices=["4", "6", "8"]) for letter in "ABC"]
    assert scores == [letter == right for letter in "ABC"]


@pytest.mark.parametrize(
    ("reply", "right", "wrong"),
    [
        ("\\boxed{x = 3}. Its square is asked for, so the answer is 9.", "9", "3"),
        ("\\boxed{x = 3}. That took 2 steps.", "3", "2"),
        ("\\boxed{18}. With one more, the answer would be 19.", "18", "19"),
        ("\\boxed{18 eggs}. With one more, the answer would be 19.", "18", "19"),
        ("\\boxed{42}, so the answer is (B).", "42", "2"),
        ("\\boxed{y = 2x}. The answer is a line.", "y = 2x", "y = 3x"),
        ("\\boxed{E = mc^2}. The answer is Einstein.", "Einstein", "Newton"),
        ("\\boxed{c^2 = a^2 + b^2}. The answer is $2\\sqrt{2}$.", "2\\sqrt{2}", "\\sqrt{2}"),
    ],
)
def test_a_box_gives_way_only_to_an_answer_of_the_kind_that_is_asked_for(reply, right, wrong, maths):
    assert [default(reply, each) for each in (right, wrong)] == [1, 0]
    assert [score(maths, reply, {"answer": each}) for each in (right, wrong)] == [1, 0]


def test_a_missing_reference_gives_no_reward_and_a_mapping_is_refused():
    assert exact_match(["nan", "None", ""], [float("nan"), None, [" "]]) == [None] * 3
    with pytest.raises(UserError, match=r"keys style, ground_truth.*answer\.ground_truth"):
        default("4", {"style": "rule", "ground_truth": "4"})


@pytest.mark.parametrize(
    ("one", "same", "other"),
    [
        ("1.6e-19", "16 \\times 10^{-20}", "3.2e-19"),
        ("3e-8", "0.00000003", "0.000000030001"),
        ("\\frac{1}{2^{70}}", "2^{-70}", "\\frac{1}{2^{70}+1}"),
        ("\\frac{1}{300}", "0.00333333", "0.0033334"),
        ("\\frac{1}{3}", "0.333333", "0.333"),
        ("(1, 10^{-30})", "(1, \\frac{1}{10^{30}})", "(1, 10^{-31})"),
        ("x = 2 \\times 10^{-9}", "0.000000002", "x = 0.000000003"),
        ("10^{-20} x", "\\frac{x}{10^{20}}", "10^{-21} x"),
        ("0", "\\sin(\\pi)", "e^{-50}"),
        ("2e-1", "-1+2e", "2e"),
    ],
)
def test_small_values_are_equal_only_if_they_are(one, same, other, maths):
    assert [score(maths, f"\\boxed{{{each}}}", {"answer": one}) for each in (same, other)] == [1, 0]


def spellings(draw, value):
    forms = [
        f"{value.numerator * 2}/{value.denominator * 2}",
        f"\\frac{{{value.numerator}}}{{{value.denominator}}}",
    ]
    return draw.choice([*forms, f"{float(value):,}", f"{float(value):.4f}", f"{float(value):.10e}"])


@pytest.mark.parametrize("seed", range(3))
def test_replies_are_grouped_exactly_as_they_are_graded(seed, maths):
    draw = random.Random(seed)
    for _ in range(20):
        pool = [Fraction(draw.randrange(-9999, 9999), draw.choice([1, 4, 10])) for _ in range(3)]
        values = draw.choices(pool, k=6)
        written = [spellings(draw, value) for value in values]
        assert list(map(number_of, written)) == values
        replies = [WORK + draw.choice([*STATED[:9], "So we get %s eggs."]) % text for text in written]
        row = {"answer": str(float(values[0]))}
        expected = [value == values[0] for value in values]
        assert [default(reply, row["answer"]) for reply in replies] == expected, replies
        for grouping in (grouping_for(row), maths.grouping(row), group_unseen):
            names = grouping(replies)
            assert [names.index(name) for name in names] == [values.index(value) for value in values], replies


@pytest.mark.parametrize("seed", range(3))
def test_no_text_breaks_the_reader_or_scores_for_two_references(seed):
    pieces = [*MARKS, *WORDS, "1", "2", "3", "**", "_", "Answer:", " or ", ", ", ". ", "(", ")", "A", "B", "/", "e"]
    for reply in texts(seed, pieces, 150):
        assert final_answer(reply) == final_answer(f"<think>Answer: 1</think>{reply}")
        assert sum(exact_match([reply] * 4, ["1", "2", "3", "7"])) <= 1
        assert sum(exact_match([reply] * 2, ["A", "B"], choices=[["x", "7"]] * 2)) <= 1
        assert default(reply, reply) in (1, None)


def test_each_benchmark_groups_answers_by_what_it_reads(maths):
    roots = ["\\boxed{\\frac{\\sqrt{2}}{2}}", "So it is $\\frac{1}{\\sqrt{2}}$", "\\boxed{\\sqrt{2}}"]
    names = maths.grouping({"answer": "\\pi"})(roots)
    assert names[0] == names[1] != names[2]
    for name in ("zebralogic", "autologi", "planbench-blocksworld", "travelplanner"):
        benchmark = find_benchmark(name, sample_size=2)
        row, other = benchmark.rows(None, "test")
        replies = [row["answer"], f"After some thought:\n\n{row['answer']}\n", other["answer"], "I give up."]
        names = benchmark.grouping(row)(replies)
        assert names[0] == names[1] != names[2] and names[3] == ""


def test_the_manuals_example_prints_what_its_comments_say(capsys):
    example = blocks("reference/data.md", "python")[1]
    exec(example, {})
    assert capsys.readouterr().out.splitlines() == [line[2:] for line in example.splitlines() if line[:1] == "#"]
