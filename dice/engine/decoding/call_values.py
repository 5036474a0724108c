"""The value of a tool call's argument, from the many ways in which chat templates spell it."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import unquote

T = TypeVar("T")

_CONSTANTS = {"true": True, "false": False, "null": None, "none": None}
_SCALAR = r"(?i:true|false|null|none)\b|[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_QUOTED = re.compile(r"""(["'])((?:(?!\1)[^\\]|\\.)*+)\1""", re.DOTALL)
_ESCAPE = re.compile(r"\\(?:(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})|(.))", re.DOTALL)
_ESCAPED = dict(zip("bfnrt/\\'\"", "\b\f\n\r\t/\\'\"", strict=True))
# Gemma 4 puts texts between marks, and leaves keys bare. A key may hold a colon or a comma, but not both.
_MARKED = re.compile(r'<\|"\|>(.*?)<\|"\|>(?=\s*[],:}])', re.DOTALL)
_BARE_KEY = re.compile(rf"""([^:]*?|[^,{{}}]*?)(?=:\s*(?:<\|"\|>|[\[{{"']|(?:{_SCALAR})\s*[,}}]))""")

_TYPE_NAMES = {str: "string", bool: "boolean", int: "number", float: "number", list: "array", dict: "object"}
_ANY_TYPE = frozenset([*_TYPE_NAMES.values(), "null"])
_SYNONYMS = {"integer": "number", "int": "number", "float": "number", "str": "string", "text": "string"}


class Cursor:
    """A place in a text, which moves on as the text is read. What cannot be read raises `ValueError`."""

    def __init__(self, text: str, place: int = 0, has_bare_keys: bool = False):
        self.text, self.place, self.has_bare_keys = text, place, has_bare_keys

    def take(self, pattern: str | re.Pattern[str]) -> re.Match[str] | None:
        """Move past white space and the pattern, if they come next."""
        start = self.place
        while self.text[start : start + 1].isspace():
            start += 1
        if found := re.compile(pattern).match(self.text, start):
            self.place = found.end()
        return found

    def expect(self, pattern: str | re.Pattern[str]) -> re.Match[str]:
        if found := self.take(pattern):
            return found
        raise ValueError(f"expected {pattern}")

    def items(self, read_one: Callable[[], T], closing: str) -> list[T]:
        """What stands between commas, up to a closing bracket."""
        found = []
        while not self.take(closing):
            found.append(read_one())
            self.expect(f",|(?={closing})")
        return found

    def value(self) -> Any:
        """A literal of JSON or of Python. Templates mix the two, even within one call."""
        if self.take(r"\["):
            return self.items(self.value, r"\]")
        if self.take(r"\{"):
            return dict(self.items(self._entry, r"\}"))
        if (text := self._text()) is not None:
            return text
        word = self.expect(_SCALAR)[0].lower()
        if word in _CONSTANTS:
            return _CONSTANTS[word]
        return int(word) if word.lstrip("+-").isdigit() else float(word)

    def _entry(self) -> tuple[Any, Any]:
        key = self._text()
        if key is None:
            key = self.expect(_BARE_KEY)[0].strip() if self.has_bare_keys else self.value()
        self.expect(":")
        return key, self.value()

    def _text(self) -> str | None:
        if marked := self.take(_MARKED):
            return marked[1]
        if quoted := self.take(_QUOTED):
            text = _ESCAPE.sub(_unescaped, quoted[2])
            return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # JSON escapes in halves
        return None


def _unescaped(escape: re.Match[str]) -> str:
    return chr(int(escape[1][1:], 16)) if escape[1] else _ESCAPED.get(escape[2], escape[0])


def typed(text: str, name: str, parameters: Any) -> Any:
    """The value of an argument that is written without quotes, where only its schema can tell 12 from "12"."""
    cursor = Cursor(text)
    try:
        value = cursor.value()
        cursor.expect(r"\Z")
    except (ValueError, TypeError, OverflowError, RecursionError):
        return text
    if isinstance(value, str):  # the quotes are a part of it
        return text
    types = _types_of_argument(name, parameters)
    if "string" not in types:
        return value
    # Both could be meant. No template would write the number 1.1 as "1.10", or put white space around it.
    is_as_written = (
        text == text.strip() if isinstance(value, list | dict) else text in (str(value), json.dumps(value))
    )
    return value if is_as_written and _type_of(value) in types else text


def _type_of(value: Any) -> str:
    return _TYPE_NAMES.get(type(value), "null")


def _types_of_argument(name: str, parameters: Any) -> frozenset[str]:
    parts = list(_parts(parameters, parameters))
    schemas = [part["properties"][name] for part in parts if name in _mapping(part.get("properties"))]
    schemas = schemas or [part["additionalProperties"] for part in parts if "additionalProperties" in part]
    return frozenset().union(*(_types(schema, parameters) for schema in schemas)) or _ANY_TYPE


def _parts(schema: Any, root: Any, followed: tuple[str, ...] = ()) -> Iterator[Mapping[str, Any]]:
    """A schema, and those that it refers to or combines."""
    yield (schema := _mapping(schema))
    if isinstance(reference := schema.get("$ref"), str) and reference not in followed:
        yield from _parts(referred(reference, root), root, (*followed, reference))
    for keyword in ("allOf", "anyOf", "oneOf"):
        for part in _list(schema.get(keyword)):
            yield from _parts(part, root, followed)


def _types(schema: Any, root: Any, followed: tuple[str, ...] = ()) -> frozenset[str]:
    """The JSON types that a schema allows. Each of its keywords can only narrow them."""
    schema, types = _mapping(schema), _ANY_TYPE
    declared = [str(name).lower() for name in _list(schema.get("type")) or [schema.get("type")]]
    types = types & {_SYNONYMS.get(name, name) for name in declared} or types
    if values := [schema["const"]] if "const" in schema else _list(schema.get("enum")):
        types &= set(map(_type_of, values))
    if isinstance(reference := schema.get("$ref"), str):
        if reference in followed:
            return frozenset()
        types &= _types(referred(reference, root), root, (*followed, reference))
    for part in _list(schema.get("allOf")):
        types &= _types(part, root, followed)
    for keyword in ("anyOf", "oneOf"):
        if options := _list(schema.get(keyword)):
            types &= frozenset().union(*(_types(option, root, followed) for option in options))
    return types | {"null"} if schema.get("nullable") else types


def referred(reference: str, root: Any) -> Any:
    """The part of `root` that a reference such as `#/$defs/Place` names, or None."""
    document, *steps = unquote(reference).split("/")
    part = root if document == "#" else None
    for step in steps:
        children = {str(i): child for i, child in enumerate(part)} if isinstance(part, list) else _mapping(part)
        part = children.get(step.replace("~1", "/").replace("~0", "~"))
    return part


# A schema comes from a client, and may hold anything in any place.
def _mapping(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def _list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else []
