"""What a report is drawn from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dice.errors import UserError
from dice.runs.folder import RunFolder
from dice.runs.storage import read_record

KINDS = ("train", "eval", "blame", "select", "optimize", "study")


@dataclass
class Run:
    name: str
    kind: str
    folder: RunFolder
    config: dict[str, Any]
    result: dict[str, Any]  # empty until the run has finished
    metrics: list[dict[str, Any]]


def read_run(path: str | Path | RunFolder) -> Run:
    folder = path if isinstance(path, RunFolder) else RunFolder(path)
    if not folder.result.is_file() and not folder.metrics.is_file():
        raise UserError(f"{folder.path} is no run folder: it has neither result.json nor metrics.jsonl.")
    result = read_record(folder.result) if folder.result.is_file() else {}
    if not result and folder.journal.exists():
        raise UserError(f"The run in {folder.path} has not finished. Repeat its command with resume=true.")
    kind = result.get("kind", "train")
    if kind not in KINDS:
        raise UserError(f"{folder.result} is of an unknown kind, {repr(kind)[:80]}. Upgrade DICE.")
    return Run(folder.path.resolve().name, kind, folder, folder.read_config(), result, folder.read_metrics())
