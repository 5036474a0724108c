"""Keeping the keys that pass through the recorder out of what it writes."""

import json
import re
from base64 import b64decode
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from starlette.requests import Request

_HOLDS_KEY = re.compile(r"(?<!idempotency-)key$|authorization$|auth$|token$|secret|password", re.IGNORECASE)
_SHORTEST = 8  # "unused" and "EMPTY" are no secrets, and to replace such a word would spoil the messages
_MOST = 256


class Keys:
    """The latest that it has seen, since one call may quote the key of another."""

    def __init__(self) -> None:
        self._known: dict[str, None] = {}

    def add(self, key: str) -> None:
        if len(key) >= _SHORTEST:
            for spelling in (key, json.dumps(key)[1:-1]):  # a tool call's arguments are JSON within a text
                self._known.pop(spelling, None)
                self._known[spelling] = None
            self._known = dict.fromkeys(list(self._known)[-_MOST:])

    def hidden(self, value: Any) -> Any:
        """A copy of plain data, with `[key]` in the place of each key."""
        keys = sorted(self._known, key=len, reverse=True)

        def clean(item: Any) -> Any:
            if isinstance(item, dict):
                return {clean(name): clean(inner) for name, inner in item.items()}
            if isinstance(item, list):
                return list(map(clean, item))
            for key in keys if isinstance(item, str) else ():
                item = item.replace(key, "[key]")
            return item

        return clean(value)


def keys_in(request: Request) -> Iterator[str]:
    for name, value in [*request.headers.items(), *request.query_params.multi_items()]:
        if _HOLDS_KEY.search(name):
            scheme, _, key = value.strip().rpartition(" ")
            yield key
            if scheme.lower() == "basic":  # which is how a client sends the user and password of its URL
                with suppress(ValueError):
                    user, _, password = b64decode(key).decode().partition(":")
                    yield password or user
