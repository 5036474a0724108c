"""GSM8K, MATH-500, AIME and any other problems with an `answer`. All are read and graded alike."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial
from importlib.util import find_spec
from random import Random
from typing import Any, NamedTuple

from dice.data.layouts import Needs, load
from dice.data.reading import Rows
from dice.data.values import as_chat, references_in
from dice.errors import UserError
from dice.extras import require
from dice.options import Positive
from dice.tasks.answers import (
    MAX_ANSWER_CHARACTERS,
    Grouping,
    answer_key,
    concluding_part,
    final_answer,
    final_numbers,
    kind_of,
    stated_answer,
    unwrapped,
)
from dice.tasks.benchmarks.base import Split
from dice.tasks.benchmarks.graded import Grade, GradedBenchmark, Row, text_in
from dice.tasks.benchmarks.maths.problems import contest_problem, school_problem, word_problem
from dice.tasks.benchmarks.worker import WorkerError, shared_worker
from dice.tasks.numerals import number_of

_INSTRUCTION = "Reason step by step, and put the final answer in \\boxed{}."
_PROBLEM_COLUMNS = ("problem", "question", "prompt")
_SOLUTION_COLUMNS = ("solution", "ground_truth")
_ROUNDING = Fraction(1, 10**6)  # math-verify compares decimals to six places


class _Answer(NamedTuple):
    text: str
    is_prose: bool = False  # nothing marks an answer in it, so its last expression counts
    is_hedge: bool = False  # it gives several numbers, or denies one, where one is asked for


@dataclass(kw_only=True)
class Maths(GradedBenchmark):
    time_limit: Positive = 5.0
    """The seconds that one comparison of answers may take."""

    record_columns = tuple((asked, known) for known in ("answer", *_SOLUTION_COLUMNS) for asked in _PROBLEM_COLUMNS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not find_spec("math_verify"):  # only the worker needs it imported
            require("math_verify", "math")

    def invent(self, random: Random) -> dict[str, Any]:
        return school_problem(random)

    def records(self, source: str, split: Split) -> Rows:
        """In the published columns, or else in any layout of prompts and answers, such as verl's."""
        try:
            return super().records(source, split)
        except UserError as refusal:
            if "has no column" not in str(refusal):
                raise
            try:
                return load(source, Needs(), split=split)
            except UserError:
                raise refusal from None

    def to_row(self, record: Row) -> dict[str, Any] | None:
        if chat := as_chat(record.get("prompt")):
            record = {**record, "prompt": "\n\n".join(message["content"] for message in chat)}
        if not (problem := text_in(record, *_PROBLEM_COLUMNS)):
            raise UserError("the problem is empty. Fill it, or remove the record.")
        references_in(record.get("answer"))  # it refuses a mapping
        answer, solution = text_in(record, "answer"), text_in(record, *_SOLUTION_COLUMNS)
        if stated_answer(answer, emphasis=False):  # as in GSM8K, it is a worked solution
            answer, solution = "", answer
        if not (
            answer := answer or stated_answer(solution) or (solution if plain_number(solution) is not None else "")
        ):
            return None
        return {
            "prompt": f"{problem}\n\n{_INSTRUCTION}",
            "problem": problem,
            "answer": answer,
            "solution": solution,
        }

    def judge(self, reply: str, row: Row) -> Grade:
        reference = str(row["answer"])
        answer = _read(reply, _kind_asked(reference))
        if not answer.text:
            return Grade(reason="The final answer is empty, cut off or too long.")
        try:
            if _is_equal(reference, answer, self.time_limit):
                return Grade({"correct": 1})
        except WorkerError as error:
            return Grade(reason=f"The comparison {error}.", unchecked=(f"an answer whose comparison {error}",))
        given = "what the reply ends with" if answer.is_prose else answer.text.removesuffix(".")
        return Grade(reason=f"The answer is {reference}, not {given}.")

    def grouping(self, row: Row) -> Grouping:
        return partial(self._group, kind=_kind_asked(str(row["answer"])))

    def _group(self, replies: Sequence[str], kind: str) -> list[str]:
        """Each answer joins the first one that it would pass for, were that the reference."""
        answers = [_read(reply, kind) for reply in replies]
        names, leaders = {_Answer(""): ""}, list[str]()
        for answer in sorted(dict.fromkeys(each for each in answers if each.text), key=lambda each: each.is_prose):
            equals = (leader for leader in leaders if _passes_for(leader, answer, self.time_limit))
            names[answer] = next(equals, answer.text)
            if names[answer] == answer.text and not answer.is_prose and not answer.is_hedge:
                leaders.append(answer.text)
        return [names[answer] for answer in answers]


class Gsm8k(Maths):
    def invent(self, random: Random) -> dict[str, Any]:
        return word_problem(random)


class Aime(Maths):
    def invent(self, random: Random) -> dict[str, Any]:
        return contest_problem(random)


def plain_number(text: str) -> Fraction | None:
    """The value of the likes of `025`, `-3.50` and `$1,000`. A percentage is left to math-verify."""
    return None if "%" in text else number_of(unwrapped(text), padded=True)


def plain_words(text: str) -> str | None:
    """The likes of `\\text{East}`, in lower case. As maths it would be a product, and equal to `seat`."""
    words = unwrapped(text).strip("()")
    return words.casefold() if re.fullmatch(r"[A-Za-z]{4,}(?: [A-Za-z]+)*", words) else None


def _kind_asked(reference: str) -> str:
    if plain_number(reference) is not None:
        return "number"
    return "maths" if (kind := kind_of([reference])) == "number" else kind  # a percentage is no plain number


def _read(reply: str, kind: str) -> _Answer:
    reply = concluding_part(reply, kind)
    stated = stated_answer(reply)
    text = final_answer(reply)[-MAX_ANSWER_CHARACTERS:] if stated is None else stated
    if len(text) > MAX_ANSWER_CHARACTERS or not answer_key(text):
        return _Answer("")
    numbers = final_numbers(reply) if kind == "number" else None
    if numbers and len(numbers) == 1:
        return _Answer(numbers[0])
    return _Answer(text, is_prose=stated is None and len(text.split()) > 1, is_hedge=numbers is not None)


def _is_equal(reference: str, answer: _Answer, seconds: float) -> bool:
    if answer.is_hedge or answer.text == reference:
        return not answer.is_hedge
    expected, given = plain_number(reference), plain_number(answer.text)
    if expected is not None and given is not None:
        if given == expected or expected.denominator == 1 or abs(given - expected) > _ROUNDING:
            return given == expected
    elif (words := plain_words(reference)) and not answer.is_prose:
        return words == plain_words(answer.text)
    elif expected is not None and expected.denominator == 1 and "e" not in reference:
        reference = str(expected)  # AIME pads with zeros
    is_equal = shared_worker("dice.tasks.benchmarks.maths.equality:is_equal", seconds)
    return is_equal(reference, answer.text, answer.is_prose)


@lru_cache(maxsize=2**14)
def _passes_for(leader: str, answer: _Answer, seconds: float) -> bool:
    """Votes ask about the same pairs again and again, and must not wait twice for one that runs out of time."""
    try:
        return _is_equal(leader, answer, seconds)
    except WorkerError:
        return False


BENCHMARKS: dict[str, Callable[..., Maths]] = {
    "gsm8k": Gsm8k,
    "math500": Maths,
    "aime24": Aime,
    "aime25": Aime,
    "aime2024": Aime,
    "aime2025": Aime,
    "math": Maths,
}
