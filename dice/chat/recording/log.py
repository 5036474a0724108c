"""The file of recorded calls, to which several processes may append."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock

from dice.errors import UserError
from dice.runs.storage import check_version, to_json, writing

_OPENING = b'{"format_version": '
_BLOCK = 2**16


class CallLog:
    """JSON lines. Unlike a `Journal` it has no header, so that logs can be joined and split as plain files."""

    def __init__(self, path: Path):
        self.path = path
        with writing(path):
            if path.exists() and not path.is_file():
                raise UserError(f"{path} is not a file. Name a file as --output.")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(0o600)  # it will hold all that the program's users wrote
        with self._opened() as file:
            self._check(file.readline())
            _mend_end(file)

    def append(self, records: Sequence[dict[str, Any]]) -> None:
        """Returns once the records are on the disk."""
        with self._opened() as file:
            _mend_end(file)  # another recorder may have been killed since
            file.write("".join(to_json(record) + "\n" for record in records).encode())
            file.flush()
            os.fsync(file.fileno())

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        real = self.path.resolve()
        with writing(self.path), FileLock(real.with_name(f".{real.name}.lock")), real.open("a+b") as file:
            file.seek(0)
            yield file

    def _check(self, first_line: bytes) -> None:
        record = _parsed(first_line)
        if isinstance(record, dict) and {"format_version", "messages", "reply"} <= record.keys():
            check_version(record["format_version"], self.path)
        elif (
            record is not None or first_line.endswith(b"\n") or not _OPENING.startswith(first_line[: len(_OPENING)])
        ):
            raise UserError(f"{self.path} is not a log of calls. Name another file as --output.")


def _mend_end(file: BinaryIO) -> None:
    """Remove the half of a line that a kill or a full disk has left. A whole line only gets its line break."""
    start, tail = file.seek(0, os.SEEK_END), b""
    while start and b"\n" not in tail:
        size = min(start, _BLOCK)
        start = file.seek(start - size)
        tail = file.read(size) + tail
    end, last = file.seek(0, os.SEEK_END), tail.rpartition(b"\n")[2]
    if _parsed(last) is not None:
        file.write(b"\n")
    elif last:
        file.truncate(end - len(last))


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
