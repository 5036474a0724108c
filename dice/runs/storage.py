"""Writes that are all or nothing, and reads that check a format's version."""

import json
import math
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from dice.data.textfiles import read_text
from dice.errors import UserError, first_line

FORMAT_VERSION = 1


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk, and the like, into one message."""
    try:
        yield
    except (OSError, SafetensorError) as error:
        cause = getattr(error, "strerror", None) or first_line(error)
        mend = "Free some disk space, then resume." if "space" in cause or "quota" in cause else "Mend that first."
        raise UserError(f"Cannot write {path}: {cause}. {mend}") from None


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path at which to write a file or a folder. It becomes `target` only once it is whole."""
    draft, old = _beside(target, "draft"), _beside(target, "old")
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        _delete(draft)
        try:
            yield draft
            for path in [draft, *draft.rglob("*")]:
                _flush(path)
            if target.is_dir() and draft.is_dir():  # a folder cannot be renamed over another
                _delete(old)
                target.rename(old)
            draft.replace(target)
            _flush(target.parent)
            _delete(old)
        finally:
            _delete(draft)


def remove(path: Path) -> None:
    """All at once, so that a kill leaves no half of a checkpoint under its name."""
    if path.is_dir():
        _delete(gone := _beside(path, "old"))
        path = path.rename(gone)
    _delete(path)


def sweep(folder: Path) -> None:
    """Clear up after a writer that was killed. Only the folder's one writer may call this."""
    for path in [*folder.glob(".*.dice-draft"), *folder.glob(".*.dice-old")]:
        _delete(path)


def _beside(path: Path, state: str) -> Path:
    return path.with_name(f".{path.name}.dice-{state}")


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    with suppress(OSError):  # Windows and some network disks cannot flush a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def to_json(value: Any, indent: int | None = None, default: Callable[[Any], Any] | None = None) -> str:
    """Strict JSON: a number that is not finite becomes null."""

    def clean(item: Any) -> Any:
        if isinstance(item, dict):
            return {_as_key(key): clean(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [clean(inner) for inner in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(clean(value), indent=indent, default=default and (lambda item: clean(default(item))))


def _as_key(key: Any) -> Any:
    return key if isinstance(key, str | int | float | None) else str(key)


def as_plain(value: Any) -> Any:
    """The `default` for a user's rows, which may hold arrays, dates and much else."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def write_record(path: Path, record: dict[str, Any]) -> None:
    write_text(path, to_json({"format_version": FORMAT_VERSION, **record}, indent=2) + "\n")


def read_record(path: Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=2**26)
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is damaged. ({first_line(error)})") from None
    check_version(record.pop("format_version", None) if isinstance(record, dict) else None, path)
    return record


def read_log(path: Path) -> list[dict[str, Any]]:
    """JSON lines, without the half of one that a kill may have left at the end."""
    records = []
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1], 1):
        try:
            records.append(dict(json.loads(line)))
        except (ValueError, TypeError, RecursionError):
            raise UserError(f"{path}, line {number} is damaged. Remove it and the lines after it.") from None
    return records


def check_version(version: Any, path: Path | str) -> None:
    if not isinstance(version, int) or version < 1:
        raise UserError(f"{path} has no valid format_version, so DICE did not write it.")
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format_version {version}; this DICE reads up to {FORMAT_VERSION}. Upgrade DICE."
        )
