"""Records in JSON and JSONL."""

import json
import logging
import re
from collections import Counter
from pathlib import Path
from typing import Any

from dice.data.files import format_of
from dice.data.limits import MAX_DEPTH, check_rows
from dice.errors import UserError

logger = logging.getLogger(__name__)

_CONTENT = re.compile(r"[^\s\ufeff\x1a,]")  # lines cut out of a list keep their commas
_TOO_DEEP = f"is nested too deeply: the limit is {MAX_DEPTH} levels"


def read_json(path: Path, text: str) -> list[dict[str, Any]]:
    """One document, or several one after another as in JSONL."""
    decoder, position = json.JSONDecoder(object_pairs_hook=_object), 0
    documents: list[Any] = []
    while start := _CONTENT.search(text, position):
        try:
            document, position = decoder.raw_decode(text, start.start())
            _check_depth(document)
        except json.JSONDecodeError as error:
            if documents and _is_torn(text, start.start(), documents[0]):
                logger.warning("The last line of %s was never finished, and is left out.", path)
                break
            raise UserError(f"{path}, line {error.lineno}: this is not JSON ({error.msg}).") from None
        except (RecursionError, ValueError) as error:
            line = text.count("\n", 0, start.start()) + 1
            cause = {RecursionError: _TOO_DEEP, ValueError: "holds a huge number"}.get(type(error), error)
            raise UserError(f"{path}: what begins on line {line} {cause}.") from None
        documents.append(document)
        check_rows(path, len(documents))
    if len(documents) == 1 and (format_of(path) == ".json" or isinstance(documents[0], list)):
        documents = _find_records(path, documents[0])
        check_rows(path, len(documents))
    for number, record in enumerate(documents, 1):
        if not isinstance(record, dict):
            raise UserError(f'Record {number} of {path} is not an object. Write it like {{"prompt": "..."}}.')
    return documents


def _is_torn(text: str, start: int, first: Any) -> bool:
    """Whether the rest is the half of a line that a kill left in one of our logs."""
    return isinstance(first, dict) and "format_version" in first and "\n" not in text[start:]


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    made = dict(pairs)
    if len(made) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise UserError(f"has the key '{key[:80]}' twice in one object")
    return made


def _check_depth(document: Any) -> None:
    level = [document]
    for _ in range(MAX_DEPTH + 1):
        nests = [item for item in level if isinstance(item, dict | list)]
        if not nests:
            return
        level = [inner for item in nests for inner in (item.values() if isinstance(item, dict) else item)]
    raise RecursionError


def _find_records(path: Path, document: Any) -> list[Any]:
    """Records as a list or a mapping, at the top or under one key."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    nested = {key: records for key, value in document.items() if (records := _as_records(value))}
    nested = {key: records for key, records in nested.items() if not {"role", "content"} <= records[0].keys()}
    top = _as_records(document)
    if top and (not nested or (len(top) > 1 and all(record.keys() == top[0].keys() for record in top))):
        return top
    if len(nested) > 1:
        raise UserError(f"{path} has records under several keys ({', '.join(nested)}). Give each its own file.")
    return next(iter(nested.values()), [document])


def _as_records(value: Any) -> list[dict[str, Any]]:
    items = list(value.values()) if isinstance(value, dict) else value
    return items if isinstance(items, list) and all(isinstance(item, dict) for item in items) else []
