"""An append-only log of the work that a run has done, from which a killed run goes on."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dice.runs.folder import RunFolder
from dice.runs.identity import check_identity
from dice.runs.signals import Interrupts, sigterm_as_ctrl_c
from dice.runs.storage import FORMAT_VERSION, check_version, read_log, to_json, write_text, writing

logger = logging.getLogger(__name__)

Record = dict[str, Any]


class Journal:
    """JSON lines. The first holds the format's version and the `identity`: all that the records depend on.

    `records` has what the file held when it was opened. A file with another identity is refused. Once one of the
    `interrupts` has come, nothing more is appended, since the signal may have spoilt it.
    """

    def __init__(self, path: str | Path, identity: Mapping[str, Any], interrupts: Interrupts | None = None):
        self.path, self._interrupts = Path(path), interrupts or Interrupts()
        if not self.path.exists():
            write_text(self.path, to_json({"format_version": FORMAT_VERSION, "identity": identity}) + "\n")
        stored, self.records = read_journal(self.path)
        check_identity(stored, identity, self.path)
        self._size = self.path.read_bytes().rfind(b"\n") + 1

    def append(self, records: Iterable[Record]) -> None:
        """Returns once the records are on the disk."""
        data = "".join(to_json(record) + "\n" for record in records).encode()
        self._interrupts.check()
        with writing(self.path), self.path.open("r+b") as file:
            file.truncate(self._size)  # a kill or a full disk may have left half a line
            file.seek(self._size)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        self._size += len(data)


def read_journal(path: Path) -> tuple[Record, list[Record]]:
    """The identity and the records."""
    records = read_log(path)
    check_version(records[0].get("format_version") if records else None, path)
    return records[0].get("identity", {}), records[1:]


@contextmanager
def journaled_run(
    folder: RunFolder, config: Record, identity: Mapping[str, Any], resume: bool, overwrite: bool
) -> Iterator[Journal]:
    """Hold a run folder, write its config.yaml, and open its journal."""
    folder.check_free(resume, overwrite, goes_on_from="journal")
    with folder.locked(), sigterm_as_ctrl_c() as interrupts:
        folder.check_free(resume, overwrite, goes_on_from="journal")  # another run may just have ended
        if resume and folder.journal.exists():
            journal = Journal(folder.journal, identity, interrupts)
            folder.write_config(config)
        else:
            folder.begin(config, step=0)
            journal = Journal(folder.journal, identity, interrupts)
        try:
            yield journal
        except KeyboardInterrupt:
            logger.warning("Interrupted. The work so far is in %s; go on with resume=true.", folder.journal)
            raise
