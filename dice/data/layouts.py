"""The layouts in which prompts and answers are published, and how each becomes a `prompt` and an `answer`."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from dice.data.choices import KINDS, AnswerKind, MultipleChoice, Row
from dice.data.reading import Rows, no_column, provide, read_source
from dice.data.tables import plain
from dice.data.template import fields_of, fill
from dice.data.values import (
    CHOICE_COLUMNS,
    Chat,
    as_chat,
    is_blank,
    references_in,
    text_of,
    unpacked,
)
from dice.errors import UserError

logger = logging.getLogger(__name__)

_CHATS = {"messages": "OpenAI messages", "conversations": "ShareGPT", "conversation": "chats"}
_SPEAKERS = ("system", "developer", "user", "assistant", "tool", "function", "ipython")
_QUESTIONS = ("question", "problem", "query", "question_stem", "ctx")
_CONTEXTS = ("context", "passage", "article")
_CHOICE_ANSWERS = ("answerKey", "gold", "label", "answer_index", "correct", "correct_answer", "target")
_VERL_ANSWER = "reward_model.ground_truth"
_KNOWN = (*_CHATS, *_QUESTIONS, *CHOICE_COLUMNS, "instruction", "input", "output", "completion", "reward_model")
_MENDS = {
    "prompt": " Or name the prompt's column as data.prompt, or build prompts from columns with a template.",
    "answer": " Or name the answer's column as data.answer, or give a `reward` that needs none.",
}
NO_PROMPT = "an empty prompt, and are left out"
_ONLY_TEMPLATE = "an empty prompt, which leaves only the template's words"
_NO_ANSWER = "an empty answer"


@dataclass(frozen=True)
class Needs:
    """What a run wants of its rows. `load_rows` describes the fields that it shares."""

    prompt: str | None = None
    answer: str | None = None
    template: str | None = None
    choices: str | Sequence[str] | None = None
    answer_kind: AnswerKind | None = None
    other_columns: Sequence[str] = ()
    wants_answer: bool = True
    is_graded: bool = True  # by the built-in reward. A user's own gets a column that it names as it is written
    may_lack_prompt: bool = False  # a program makes prompts of any columns
    has_prompt: bool = True

    @property
    def shown(self) -> list[str]:
        """The columns that make the prompt."""
        return fields_of(self.template) if self.template else ["prompt"] * self.has_prompt

    @property
    def columns(self) -> list[str]:
        listing = [self.choices] if isinstance(self.choices, str) else []
        return list(dict.fromkeys([*self.shown, *self.other_columns, *listing]))


class LoadedRows(Rows):
    """Rows that have their prompts and answers. `layout` names what they were made from."""

    layout = ""


def load_rows(
    source: str | Path | Iterable[Any],
    *,
    prompt: str | None = None,
    answer: str | None = None,
    template: str | None = None,
    choices: str | Sequence[str] | None = None,
    answer_kind: AnswerKind | None = None,
    encoding: str | None = None,
    split: str = "train",
) -> LoadedRows:
    """Read data in any layout of docs/reference/data.md, as rows with a `prompt` and, if it has one, an `answer`.

    Args:
        source: A file, a folder or pattern of shards, a hub id, or rows such as a `Dataset`.
        prompt: The column or dotted path that holds the prompt. By default the layout tells.
        answer: The same for the answer.
        template: A text with `{column}` fields. The rows then have those columns, for a team's `prompt_template`.
        choices: A team's `choices`, if its agents pick their answers from a list.
        answer_kind: How an answer names a choice, where the data does not settle it: `text`, `letter`, or an
            index that counts from 0 (`index0`) or from 1 (`index1`).
        encoding: That of a text file. By default it is detected.
        split: Which to read, if the source has several.
    """
    if answer_kind not in (None, *KINDS):
        raise UserError(f"answer_kind must be one of {', '.join(KINDS)}, not {answer_kind!r}.")
    needs = Needs(
        prompt=prompt,
        answer=answer,
        template=template,
        choices=choices,
        answer_kind=answer_kind,
        wants_answer=False,
    )
    return load(source, needs, encoding, split)


def load(
    source: str | Path | Iterable[Any], needs: Needs, encoding: str | None = None, split: str = "train"
) -> LoadedRows:
    """The rows of a file, or of records that are given in Python, as a run needs them."""
    name = "The data"
    if isinstance(source, str | Path):
        named = [needs.prompt if column == "prompt" and needs.prompt else column for column in needs.columns]
        named += [needs.answer or "answer"] if needs.answer or needs.wants_answer else []
        name, source = str(source), read_source(str(source), named, encoding, split, _KNOWN * ("prompt" in named))
    records = [record if isinstance(record, Mapping) else {"prompt": record} for record in source]
    return RowLayout(records, needs, name).load(records)


class RowLayout:
    """Where some records keep their prompts and answers, and the way from such a record to a row.

    A record that is already as the run needs it stays exactly as it is, since a journal knows its rows by a hash.
    """

    def __init__(self, records: Sequence[Row], needs: Needs, source: str):
        if not records:
            raise UserError(f"{source} has no rows.")
        self.needs, self.source, self.name = needs, source, "named columns"
        self._example: dict[str, Any] = {}  # each column's first value, as a record may leave out an empty one
        for record in records:
            for key, value in record.items():
                if is_blank(self._example.get(key)):
                    self._example[key] = value
        self._choices = MultipleChoice(self._example, needs.choices)
        self._prompt: str | None = None  # the column that holds the prompt
        self._parts: list[str] = []  # or else those that are joined into it
        self._chat: str | None = None  # the column of a chat that goes on to its answer
        self._find_prompt()
        self._answer = self._find_answer()
        self._check_columns(records)
        if self._answer and needs.is_graded and (self._choices.columns or self._choices.fixed):
            self._choices.kind = needs.answer_kind
            if not needs.answer_kind:
                self._choices.settle([self.row_of(record, n) for n, record in enumerate(records, 1)], source)
            if self._choices.kind:
                self.name = f"multiple choice, whose answer is {KINDS[self._choices.kind]}"

    def load(self, records: Iterable[Row]) -> LoadedRows:
        """The rows of all records. Those with an empty prompt or answer are counted, and the first is named."""
        rows, flaws, number = LoadedRows(), dict[str, list[int]](), 0
        for number, record in enumerate(records, 1):
            row = self.row_of(record, number)
            if flaw := self.flaw_of(row):
                flaws.setdefault(flaw, []).append(number)
            if flaw != NO_PROMPT:
                rows.append(row)
        if len(flaws.get(NO_PROMPT, [])) + len(flaws.get(_ONLY_TEMPLATE, [])) == number:
            column = self._prompt or (self._parts or self.needs.shown)[0]
            raise UserError(f"The column '{column}' of {self.source} is empty. Fill it, or name another.")
        if self._answer and all(is_blank(row["answer"]) for row in rows):
            if self.needs.wants_answer or self.needs.answer:
                lack = "has no assistant turn to take the answer from" if self._answer == self._chat else "is empty"
                raise UserError(f"The column '{self._answer}' of {self.source} {lack}. Fill it, or name another.")
            flaws.pop(_NO_ANSWER, None)
        for flaw, found in flaws.items():
            count = f"{len(found):,} of {number:,}"
            logger.warning("%s: %s rows have %s. The first is record %d.", self.source, count, flaw, found[0])
        rows.layout = self.name
        return rows

    def row_of(self, record: Row, number: int) -> dict[str, Any]:
        try:
            return self._row_of(record)
        except UserError as error:
            where = "the data" if self.source == "The data" else self.source
            raise UserError(f"Record {number} of {where}: {error}") from None

    def flaw_of(self, row: Row) -> str | None:
        needs = self.needs
        if needs.shown and all(_is_empty(row[name]) for name in needs.shown):
            return _ONLY_TEMPLATE if needs.template and fill(needs.template, row).strip() else NO_PROMPT
        if self._answer and is_blank(row["answer"]):
            return _NO_ANSWER
        if self._answer and needs.is_graded and self._choices.lacks_answer(row, is_listed=bool(self._parts)):
            return "an answer that is not among their choices"
        return None

    def _column(self, *names: str) -> str | None:
        """The first of these columns that the records have, as they spell it."""
        spelt = {plain(str(key)): key for key in self._example} | {key: key for key in self._example}
        return next((spelt[key] for name in names for key in (name, plain(name)) if key in spelt), None)

    def _value(self, record: Row, column: str) -> Any:
        if column in record:
            return record[column]
        copy = dict(record)
        return copy[column] if provide(copy, column, (), self.source) else None

    def _holds_chat(self, column: str | None) -> bool:
        """Whether it is meant to. A record that is at fault is named later."""
        value = unpacked(self._value(self._example, column)) if column else None
        if isinstance(value, list):
            return any(isinstance(turn, Mapping) and {"role", "from"} & turn.keys() for turn in value)
        try:
            return bool(as_chat(value))
        except UserError:
            return True

    def _find_prompt(self) -> None:
        needs, chat = self.needs, self._column(*_CHATS)
        answer = self._column((needs.answer or "answer").partition(".")[0])
        roots = [self._column(field.partition(".")[0]) for field in needs.columns if field != "prompt"]
        self._chat = next((root for root in roots if root in (chat, answer) and self._holds_chat(root)), None)
        if "prompt" not in needs.columns:
            if needs.prompt:
                raise UserError("data.prompt names the prompt, but the template has no {prompt} field. Keep one.")
        elif prompt := needs.prompt or self._column("prompt"):
            self._prompt = prompt = self._column(prompt) or prompt
            wants_last_turn = answer == chat or (needs.wants_answer and not needs.answer and not answer)
            if not needs.prompt and wants_last_turn and self._holds_chat(chat):
                self._prompt = self._chat = chat  # a `prompt` beside a chat is only its first turn
            elif (plain(prompt) != "prompt" or prompt == answer) and self._holds_chat(prompt):
                self._chat = prompt  # in `prompt` itself, as in TRL, an assistant's last turn is to be continued
        elif self._holds_chat(chat):
            self._prompt = self._chat = chat
        elif instruction := self._column("instruction"):
            self._parts, self.name = [instruction, *filter(None, [self._column("input", "context")])], "Alpaca"
        elif question := self._column(*_QUESTIONS):
            self._parts, self.name = [*filter(None, [self._column(*_CONTEXTS)]), question], "questions"
        elif needs.may_lack_prompt and not needs.template:
            self.needs = replace(needs, has_prompt=False)
        if self._chat:
            self.name = _CHATS.get(plain(self._chat), "chats")

    def _find_answer(self) -> str | None:
        needs = self.needs
        if needs.answer:
            return self._chat if self._chat and self._column(needs.answer) == self._chat else needs.answer
        if not (needs.wants_answer or needs.is_graded or self._parts or self._chat or needs.prompt):
            return None
        if self._column("answer"):
            return "answer"
        if self._value(self._example, _VERL_ANSWER) is not None:
            self.name = "verl"
            return _VERL_ANSWER
        has_bad_examples = text_of(self._example.get("label")).lower() in ("true", "false")  # as for KTO
        if (completion := self._column("completion")) and not has_bad_examples:
            self.name = "TRL's prompt and completion"
            return completion
        if self._column("instruction") and (output := self._column("output", "response")):
            self.name = "Alpaca"
            return output
        named = self._column(*_CHOICE_ANSWERS) if self._choices.columns or self._choices.fixed else None
        return named or self._chat or ("answer" if needs.wants_answer else None)

    def _check_columns(self, records: Sequence[Row]) -> None:
        for field in self.needs.columns:
            if (self._answer or "").startswith(f"{field}.") and field != self._chat:
                raise UserError(f"The prompt shows '{field}', and so its answer '{self._answer}'. Show less of it.")
        made = ["prompt"] * bool(self._parts or self._prompt) + ["choices"] * (len(self._choices.columns) > 1)
        for column in [self._prompt, *(name for name in self.needs.columns if name not in made), self._answer]:
            if column and not any(provide(dict(record), column, (), self.source) for record in records):
                raise no_column(self._example, column, self.source, _MENDS.get(column, ""))

    def _row_of(self, record: Row) -> dict[str, Any]:
        needs, choices, row = self.needs, self._choices, dict(record)
        answer = self._value(record, self._answer) if self._answer else None
        if self._chat:
            row[self._chat], last_turn = self._split_chat(record)
            answer = last_turn if self._answer == self._chat else answer
        if self._parts:
            row["prompt"] = self._joined(record)
        elif self._prompt and plain(self._prompt) != "prompt":
            row["prompt"] = self._value(row, self._prompt)
        adds_choices = bool(choices.columns and not choices.picks_column and (self._parts or needs.prompt))
        if choices.columns and (adds_choices or (len(choices.columns) > 1 and "choices" in needs.columns)):
            row.setdefault("choices", list(choices.of(row).values()))

        is_named = self._answer == (needs.answer or "answer")
        names = [*needs.columns, *([self._answer] if self._answer and is_named else [])]
        for column in names:
            if not provide(row, column, names, "it"):
                row[column] = None
        for column in needs.shown:
            row[column] = as_chat(row[column]) or row[column]
        if needs.has_prompt and not needs.template:
            row["prompt"] = _as_prompt(row["prompt"], self._prompt or "prompt")
        shows_choices = any(plain(name) in CHOICE_COLUMNS for name in needs.shown)
        if adds_choices and not shows_choices:
            row["prompt"] = choices.asked(_as_prompt(row["prompt"], self._prompt or "prompt"), row)

        if self._answer:
            is_read = needs.is_graded or (not is_named and as_chat(answer))
            references = references_in(answer, self._answer) if is_read else []
            is_chat = is_read and (isinstance(answer, Mapping) or as_chat(answer))
            row["answer"] = next(iter(references), None) if is_chat else answer
            if choices.kind:
                choices.name_answer(row, shows_letters=adds_choices or shows_choices)
        return row

    def _split_chat(self, record: Row) -> tuple[Chat | None, str | None]:
        """A chat before its last assistant turn, and that turn's text."""
        needs, written = self.needs, self._value(record, self._chat or "")
        if not (chat := as_chat(written)):
            if is_blank(unpacked(written)):
                return None, None
            raise UserError(f"'{self._chat}' must hold messages with a role and content, not {repr(written)[:80]}.")
        if odd := [message["role"] for message in chat if message["role"] not in _SPEAKERS]:
            raise UserError(f"A turn is by {odd[0][:40]!r}, who may or may not be the assistant. Rename that role.")
        if chat[0]["role"] != "system":
            chat = [*self._system(record), *chat]
        turns = [place for place, message in enumerate(chat) if message["role"] == "assistant"]
        needs_last_turn = self._answer == self._chat and (needs.wants_answer or needs.answer)
        if not turns or (chat[-1]["role"] != "assistant" and not needs_last_turn):
            return chat, None
        return chat[: turns[-1]], chat[turns[-1]]["content"]

    def _system(self, record: Row) -> Chat:
        text = text_of(record.get(self._system_column))
        return [{"role": "system", "content": text}] if text.strip() else []

    @cached_property
    def _system_column(self) -> str:
        return self._column("system") or ""

    def _joined(self, record: Row) -> Any:
        """A `system` column, or Alpaca's `history`, makes the prompt a chat."""
        values = {part: self._value(record, part) for part in self._parts}
        parts = (_as_prompt(value, part) if isinstance(value, Mapping) else value for part, value in values.items())
        text, earlier = "\n\n".join(filter(str.strip, map(text_of, parts))), self._system(record)
        history = unpacked(record.get("history"))
        for pair in map(unpacked, history) if isinstance(history, list) else ():
            if not isinstance(pair, list) or len(pair) != 2:
                raise UserError(f"'history' must hold pairs of a question and a reply, not {repr(pair)[:80]}.")
            asked, said = map(text_of, pair)
            earlier += [{"role": "user", "content": asked}, {"role": "assistant", "content": said}]
        return [*earlier, {"role": "user", "content": text}] if earlier and text else text


def _is_empty(value: Any) -> bool:
    chat = as_chat(value) if isinstance(value, list) else None
    return is_blank([message["content"] for message in chat if message["role"] != "system"] if chat else value)


def _as_prompt(value: Any, name: str) -> str | Chat:
    if isinstance(value, Mapping):
        keys = ", ".join(f"{name}.{key}" for key in value)
        raise UserError(f"The prompt in '{name}' is a mapping. Name one of its keys, as data.prompt: {keys}.")
    if isinstance(value, list) and value and not as_chat(value):
        raise UserError(f"A prompt must be text, or messages with a role and text content, not {repr(value)[:80]}.")
    return value if isinstance(value, list) else text_of(value)
