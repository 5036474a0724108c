"""A run's identity: all that the records of its journal depend on. A run goes on only while that is the same.

Stored journals hold these values, so neither the names nor the digests may change.
"""

import json
from collections.abc import Callable, Mapping
from hashlib import blake2b
from pathlib import Path
from typing import Any

from dice.errors import UserError
from dice.options import Options
from dice.runs.storage import to_json


def digest(text: str) -> str:
    """What stands for something too long to store, such as the rows."""
    return blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()


def model_name(model: Any) -> str | None:
    """A server is known by its model, since its address may change between two sittings."""
    if isinstance(model, Options):
        model = vars(model)["model"]
    if model is None or isinstance(model, str | Path):
        return None if model is None else str(model)
    return getattr(model, "name_or_path", None) or getattr(model, "name", type(model).__name__)


def code_name(code: str | Callable[..., Any] | Options | Mapping[str, Any]) -> str:
    """A function is known by its name, wherever its file is, and a command by its words. An edit goes unseen."""
    if isinstance(code, Options | Mapping):
        words = (vars(code) if isinstance(code, Options) else code).get("command", "")
        return words if isinstance(words, str) else " ".join(map(str, words))
    if isinstance(code, str):
        return code.rpartition(":")[2]
    return getattr(getattr(code, "func", code), "__name__", type(code).__name__)


def check_identity(stored: Mapping[str, Any], identity: Mapping[str, Any], path: Path) -> None:
    """Only the stored keys count, so a later release may add others."""
    given = json.loads(to_json(identity))
    if changed := [key for key in stored if stored[key] != given.get(key)]:
        key = changed[0]
        raise UserError(
            f"{path} was written with {key}={repr(stored[key])[:200]}, not {repr(given.get(key))[:200]}. "
            "Go on with the same settings, or start another run."
        )
