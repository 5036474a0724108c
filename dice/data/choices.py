"""Multiple choice: finding a row's choices, and which of them its answer names."""

import re
from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import Any, Literal

from dice.data.tables import plain
from dice.data.values import CHOICE_COLUMNS, as_chat, as_choices, lettered, references_in, text_of, unlettered
from dice.errors import UserError

AnswerKind = Literal["text", "letter", "index0", "index1"]
Choices = Mapping[str, str]  # each one's text by its label
Row = Mapping[str, Any]

KINDS: dict[AnswerKind, str] = {
    "text": "a choice's text",
    "letter": "a choice's letter",
    "index0": "an index from 0",
    "index1": "an index from 1",
}


class MultipleChoice:
    """The choices of some rows. Agents either pick from a list, which is the team's `choices`, or write a reply."""

    def __init__(self, example: Row, picks: str | Sequence[str] | None):
        self.picks_column = picks if isinstance(picks, str) else None
        self.fixed = [] if isinstance(picks, str) else list(picks or ())
        self.columns = _choice_columns(example)
        if self.picks_column and not (self.picks_column == "choices" and len(self.columns) > 1):
            self.columns = [self.picks_column]
        self.kind: AnswerKind | None = None

    def of(self, row: Row) -> Choices:
        return _choices_in(row, self.columns) if self.columns else as_choices(self.fixed) or {}

    def settle(self, rows: Sequence[Row], source: str) -> None:
        """Find how the rows' answers name their choices. If two readings fit and differ, ask.

        An index counts from 0 if some answer is 0, and from 1 if some answer equals its number of choices.
        """
        cases = [
            (each, choices) for row in rows if (choices := self.of(row)) for each in references_in(row["answer"])
        ]
        if all(answer in self.fixed for answer, _ in cases):
            return
        places = {kind: [_place_of(*case, kind) for case in cases] for kind in KINDS}
        counts = {kind: len(cases) - found.count(None) for kind, found in places.items()}
        fitting = [kind for kind in KINDS if counts[kind] == len(cases)]
        # A number among choices that are written as text may well be an index, even where it is a choice too.
        may_be_index = bool(self.columns) and not any(isinstance(row["answer"], str) for row in rows)
        if fitting[:1] == ["letter"] or (fitting[:1] == ["text"] and not may_be_index):
            fitting = fitting[:1]
        if len({tuple(places[kind]) for kind in fitting}) > 1:
            readings = ", or ".join(f"{KINDS[kind]} (data.answer_kind={kind})" for kind in fitting)
            raise UserError(f"Each answer of {source} could be {readings}. Say which.")
        likeliest = fitting[0] if fitting else max(KINDS, key=counts.__getitem__)
        if 2 * counts[likeliest] <= len(cases):
            return
        if likeliest.startswith("index") and not fitting:  # a stray may be the only sign of where the count starts
            answer, choices = cases[places[likeliest].index(None)]
            raise UserError(
                f"Most answers of {source} look like {KINDS[likeliest]}, but {answer[:40]!r} names none of its "
                f"{len(choices)} choices. Mend it, or set data.answer_kind to index0, index1 or text."
            )
        self.kind = likeliest

    def asked(self, prompt: Any, row: Row) -> Any:
        """The prompt with the choices under it, unless it lists them itself."""
        chat, listed = as_chat(prompt), lettered(list(self.of(row).values()))
        text = chat[-1]["content"] if chat else prompt
        if text.strip() and not all(line in text for line in listed):
            text = "\n".join([text, *listed])
        return [*chat[:-1], {**chat[-1], "content": text}] if chat else text

    def name_answer(self, row: dict[str, Any], shows_letters: bool) -> None:
        """Put the answer as a right reply would give it. `shows_letters` if the prompt has our list of choices."""
        choices, references = self.of(row), references_in(row["answer"])
        found = [_place_of(each, choices, self.kind) for each in references] if self.kind else []
        texts, places = list(choices.values()), [place for place in found if place is not None]
        if not places or len(places) < len(found):
            return
        if self.fixed and not set(texts) <= set(self.fixed) and len(texts) <= len(self.fixed):
            named = [self.fixed[place] for place in places]  # such as the choices' letters
        elif self.fixed or self.picks_column or (self.kind == "text" and not shows_letters):
            named = [texts[place] for place in places]
        elif self.kind == "letter" and "A" in choices and not shows_letters:
            return
        else:
            row.setdefault("choices", texts)  # by which the reward knows a choice's letter
            named = [lettered(texts)[place] for place in places]
            if not shows_letters:  # a prompt of the user's may number the choices as the answers do
                named += [each for each in references if each not in texts]
        if named != references:
            row["answer"] = named[0] if len(named) == 1 else named

    def lacks_answer(self, row: Row, is_listed: bool) -> bool:
        """Whether no choice would be right. `is_listed` if the prompt is known to offer them."""
        if not (self.fixed or self.picks_column or (self.columns and (self.kind or is_listed))):
            return False
        choices, references = self.of(row), references_in(row["answer"])
        offered = self.fixed or list(choices.values())
        if not (self.fixed or self.picks_column):
            offered += lettered(offered)
            if any(_place_of(each, choices, "letter") is not None for each in references):
                return False
        return set(offered).isdisjoint(references)


def _choice_columns(example: Row) -> list[str]:
    """The column that lists the choices, or else those that hold one each, such as A to D or option1 to option4."""
    spelt = {plain(str(column)): column for column in example}
    if listed := [spelt[name] for name in CHOICE_COLUMNS if name in spelt and as_choices(example[spelt[name]])]:
        return listed[:1]
    for stem in ("", "option", "choice"):
        for marks in ("abcdefghij", "0123456789", "123456789")[: 3 if stem else 1]:
            count = next((place for place, mark in enumerate(marks) if stem + mark not in spelt), len(marks))
            if count >= (2 if stem else 3):  # `a` and `b` are as often the terms of a sum
                return [spelt[stem + mark] for mark in marks[:count]]
    return []


def _choices_in(row: Row, columns: Sequence[str]) -> Choices:
    if len(columns) == 1:
        return as_choices(row.get(columns[0])) or {}
    texts = [text_of(row.get(column)) for column in columns]
    while texts and not texts[-1].strip():
        texts.pop()
    return dict(zip(ascii_uppercase, texts, strict=False))


def _place_of(answer: str, choices: Choices, kind: AnswerKind) -> int | None:
    """Which choice the answer names, counted from 0, if it is of this kind."""
    text, texts = answer.strip(), [choice.strip() for choice in choices.values()]
    is_float = re.fullmatch(
        r"[0-9]{1,9}(?=[.E])(?:\.0+)?(?:E\+0+)?", text
    )  # as pandas writes 2 in a column with a gap
    whole = str(int(float(text))) if is_float else text
    if kind == "text":
        bare = unlettered(texts)
        tries = [(text, texts), (text, bare), (whole, bare), (text.casefold(), list(map(str.casefold, bare)))]
        return next((among.index(sought) for sought, among in tries if sought in among), None)
    if kind == "letter":
        labels, label = [label.upper() for label in choices], whole.strip("().").upper()
        return labels.index(label) if label in labels else None
    place = int(whole) - (kind == "index1") if re.fullmatch("[0-9]{1,9}", whole) else -1
    return place if 0 <= place < len(choices) else None
