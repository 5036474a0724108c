"""AutoLogi. A record's own Python decides whether an arrangement is right; the arrangement itself is only data."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from pathlib import Path
from random import Random
from typing import Any, Literal

from dice.data.reading import Rows
from dice.data.values import as_chat, text_of
from dice.errors import UserError
from dice.options import Positive
from dice.tasks.benchmarks.base import Split
from dice.tasks.benchmarks.graded import IN_TAGS, Grade, GradedBenchmark, Row
from dice.tasks.benchmarks.literals import literals_in, read_literal
from dice.tasks.benchmarks.worker import WorkerError, shared_worker

logger = logging.getLogger(__name__)

_CODE_KEYS = ("Inputs_Check_code", "Constraint_List_code")
_OPT_IN = (
    "AutoLogi's records hold Python checkers, which would run with your rights. If you trust the data, set "
    "benchmark_options.run_checkers=true."
)
_SPEAKERS = ["Ada", "Bo", "Chen", "Dara", "Emil"]
_RULES = {  # in words, and the places by which the second may follow the first
    "{} speaks before {}.": (1, 2, 3, 4),
    "{} speaks right before {}.": (1,),
    "{} and {} do not speak one after the other.": (-4, -3, -2, 2, 3, 4),
}


@dataclass(kw_only=True)
class AutoLogi(GradedBenchmark):
    run_checkers: bool = False
    """Whether to let the Python in the records run. Its process has your rights, and is no sandbox. Generated
    puzzles do not need this."""
    language: Literal["en", "cn"] = "en"
    """Whose puzzles to read, of a source that has both the English and the Chinese ones."""
    time_limit: Positive = 5.0
    """The seconds that one check may take."""

    record_columns = (("prompt", "code"),)
    graded_columns = ("checker",)

    def invent(self, random: Random) -> dict[str, Any]:
        record = _ordering_puzzle(random)
        self._own_checkers.add(_checker(record["code"]))
        return record

    def records(self, source: str, split: Split) -> Rows:
        if not self.run_checkers:
            raise UserError(_OPT_IN)
        folder = Path(source).expanduser()
        own = sorted(folder.rglob(f"AutoLogi_{self.language}.*")) if folder.is_dir() else []
        records = super().records(str(own[0]) if own else source, split)
        languages = list(map(_language, records))
        if len(set(languages)) == 1:
            return records
        logger.info("%s has English and Chinese puzzles. Those with language=%s are read.", source, self.language)
        return [record for record, each in zip(records, languages, strict=True) if each == self.language]

    def to_row(self, record: Row) -> dict[str, Any]:
        return {"prompt": record["prompt"], "checker": _checker(record["code"]), "answer": record.get("answer", "")}

    def listed_answer(self, items: list[Any]) -> str | None:
        are_samples = any(_arrangement_in(item) if isinstance(item, str) else as_chat(item) for item in items)
        return None if are_samples else text_of(items)

    def answer_in(self, reply: str) -> Any:
        value = read_literal(_arrangement_in(reply))
        return sorted(map(repr, value.items())) if isinstance(value, dict) else value

    def judge(self, reply: str, row: Row) -> Grade:
        if not self.run_checkers and row["checker"] not in self._own_checkers:
            raise UserError(_OPT_IN)
        if not (arrangement := _arrangement_in(reply)):
            return Grade(reason="The reply has no arrangement.")
        try:
            fault = shared_worker(f"{__name__}:run_checker", self.time_limit)(row["checker"], arrangement)
        except WorkerError as error:
            return Grade(reason=f"The checker {error}.", unchecked=(f"an answer whose checker {error}",))
        return Grade({"correct": not fault}, fault)

    @cached_property
    def _own_checkers(self) -> set[str]:
        return set()


def run_checker(code: str, arrangement: str) -> str:
    """What is wrong with the arrangement, if anything. Only the worker calls it."""
    names: dict[str, Any] = {"__name__": "checker"}
    exec(code, names)
    is_well_formed, constraints, inputs = names["inputs_check"], names["constraint_list"], read_literal(arrangement)
    try:
        if not is_well_formed(inputs):
            return "The arrangement does not have the form that was asked for."
        broken = next((number for number, holds in enumerate(constraints, 1) if not holds(inputs)), None)
    except (TypeError, LookupError, ValueError, AttributeError, StopIteration):  # checkers assume much of the form
        return "The checker could not read the arrangement."
    return f"The arrangement breaks constraint {broken}." if broken else ""


def _language(record: Row) -> str:
    stated = str(record.get("lang") or "").lower()
    is_chinese = stated.startswith(("cn", "zh", "ch")) if stated else re.search("[一-鿿]", str(record["prompt"]))
    return "cn" if is_chinese else "en"


def _checker(code: Any) -> str:
    code = read_literal(code) if isinstance(code, str) else code
    if not isinstance(code, dict) or not all(isinstance(code.get(key), str) for key in _CODE_KEYS):
        raise UserError(f"its `code` must hold {' and '.join(_CODE_KEYS)}.")
    return "\n".join(code[key] for key in _CODE_KEYS)


def _arrangement_in(reply: str) -> str:
    """The last fenced block, or else the last list or mapping, written as a Python literal."""
    blocks = reply.split("```")[1:-1:2]
    block = re.sub(r"\A\w*\r?\n", "", blocks[-1]).strip() if blocks else ""
    value = read_literal(re.sub(r"\A\w+ ?= ?", "", block))
    if value is None:
        value = next(literals_in(reply), None)
    try:
        return "" if value is None else repr(value)
    except (ValueError, RecursionError):  # a huge number, or deep nesting
        return ""


def _ordering_puzzle(random: Random) -> dict[str, Any]:
    order = random.sample(_SPEAKERS, len(_SPEAKERS))
    true = [
        (text, first, second)
        for first, second in permutations(_SPEAKERS, 2)
        for text, gaps in _RULES.items()
        if order.index(second) - order.index(first) in gaps
    ]
    rules: Sequence[tuple[str, str, str]] = random.sample(true, 4)
    tests = [
        f"lambda x: x.index({second!r}) - x.index({first!r}) in {_RULES[text]}" for text, first, second in rules
    ]
    lines = [
        f"{', '.join(_SPEAKERS)} each give one talk. Find an order in which:",
        *(f"({n}) {text.format(first, second)}" for n, (text, first, second) in enumerate(rules, 1)),
        f"Reason step by step, then give the order as a JSON list of names, {IN_TAGS}.",
    ]
    form = f"def inputs_check(x):\n    return isinstance(x, list) and sorted(x) == {_SPEAKERS}"
    code = dict(zip(_CODE_KEYS, [form, f"constraint_list = [{', '.join(tests)}]"], strict=True))
    return {"prompt": "\n".join(lines), "code": code, "answer": repr(order).replace("'", '"')}
