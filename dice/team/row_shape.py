"""The rows that a program was trained on, and the way from a question to such a row."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from dice.data.template import fields_of, prompt_from, wrap
from dice.errors import UserError
from dice.team.settings import TeamSettings

Messages = Sequence[Mapping[str, Any]]

_NO_QUESTIONS = ("answer", "id")


@dataclass(frozen=True)
class RowShape:
    columns: list[str]
    question: list[str]  # the columns that held it. There are none if that is not known
    chats: list[str]  # the columns that held messages

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "RowShape":
        columns = [name for name in row if isinstance(name, str)]
        chats = [name for name in columns if _is_chat(row[name])]
        others = [name for name in columns if name not in _NO_QUESTIONS]
        worded = [name for name in others if name in chats or isinstance(row[name], str)]
        if "prompt" not in worded:
            return cls(columns, worded if len(others) == 1 else [], chats)
        # The prompt was copied from the data's own column, which the program may read instead.
        forms = [row["prompt"], _last_question(row["prompt"]) if "prompt" in chats else None]
        return cls(columns, [name for name in worded if row[name] in forms], chats)


class MissingColumnError(UserError):
    def __init__(self, column: str):
        super().__init__(
            f"The program needs the column {column[:80]!r}. Send it in the request's `columns` object, or to "
            "`dice ask` with --column."
        )


def row_for(
    messages: Messages, columns: Mapping[str, Any], shape: RowShape | None, settings: TeamSettings, raw: bool
) -> dict[str, Any]:
    """A program's row. The `columns` that were given stay as they are, and the question fills the others."""
    template = None if raw else settings.prompt_template
    fields = fields_of(template or "")
    unfilled = [name for name in fields if name not in columns and name.partition(".")[0] not in columns]
    if len(unfilled) > 1:
        raise MissingColumnError(unfilled[-1])
    asking = [*(shape.question if shape else []), "prompt"]
    if template and unfilled != ["prompt"]:
        asking = unfilled
    elif not template:
        # A question that comes as a column is the prompt too. With none, the program may need only columns.
        if given := [columns[name] for name in asking if name in columns and isinstance(columns[name], str)]:
            messages = [{"role": "user", "content": given[-1]}]
        asking = asking if messages else []
    row = {name: _question(messages, name, shape, settings) for name in asking if name not in columns} | dict(
        columns
    )
    if not template or ("prompt" in columns and "prompt" not in fields):
        return row
    if unfilled:
        return row | {"prompt": _wrapped(template, row[unfilled[0]], columns)}
    try:
        return row | {"prompt": prompt_from(template, deepcopy(row))}
    except KeyError as error:
        raise MissingColumnError(str(error.args[0])) from None


def _question(messages: Messages, column: str, shape: RowShape | None, settings: TeamSettings) -> Any:
    """As the column held it in training: the whole chat, or the text of its last question."""
    # A team from before shapes were stored has only `chat` to go by, which training on chats turns on.
    is_chat = column in shape.chats if shape else settings.chat and len(messages) > 1
    if is_chat and messages:
        return [dict(message) for message in messages]
    if (text := _last_question(messages)) is None:
        raise MissingColumnError(column)
    return text


def _wrapped(template: str, question: Any, columns: Mapping[str, Any]) -> Any:
    if isinstance(question, str):
        return wrap(template, question, columns)
    chat = deepcopy(question)
    for message in [message for message in chat if message["role"] == "user"][-1:]:
        message["content"] = wrap(template, message["content"], columns)
    return chat


def _last_question(messages: Messages) -> str | None:
    return next((message.get("content") for message in reversed(messages) if message["role"] == "user"), None)


def _is_chat(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(m, Mapping) and "role" in m for m in value)
