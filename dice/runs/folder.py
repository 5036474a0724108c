"""One run's files."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import yaml
from filelock import FileLock, Timeout

from dice.data.textfiles import read_text
from dice.errors import UserError, first_line
from dice.runs.signatures import SIGNATURES, signed
from dice.runs.storage import FORMAT_VERSION, check_version, read_log, remove, sweep, to_json, write_text, writing

_TEAM = ("team.json", "agents", "critic.safetensors", "controls.safetensors", "tokenizer", "stored_model")
_WORK = ("result.json", *_TEAM, "checkpoints", "completions", "journal.jsonl")  # what it would hurt to lose
_RECORDS = ("config.yaml", "metrics.jsonl", "report.html")


def numbered_folder(stem: Path, latest: bool) -> Path:
    """The first of `stem`, `stem-2`, ... that is free; with `latest`, the one before it."""
    previous, path, number = stem, stem, 1
    while path.exists():
        number += 1
        previous, path = path, stem.with_name(f"{stem.name}-{number}")
    return previous if latest else path


class RunFolder:
    def __init__(self, path: str | Path):
        self.path = Path(path).expanduser()
        self.config = self.path / "config.yaml"
        self.metrics = self.path / "metrics.jsonl"
        self.result = self.path / "result.json"
        self.journal = self.path / "journal.jsonl"
        self.report = self.path / "report.html"
        # A new run in this folder keeps the teacher's calls, which were paid for.
        self.teacher_calls = self.path / "teacher" / "calls.jsonl"
        self.teacher_rollouts = self.path / "teacher" / "rollouts.jsonl"
        self.teacher_figures = self.path / "teacher" / "figures.json"

    def checkpoint(self, step: int) -> Path:
        return self.path / "checkpoints" / f"step-{step:06d}"

    def completions(self, step: int) -> Path:
        return self.path / "completions" / f"step-{step:06d}.jsonl"

    def rollouts(self, step: int) -> Path:
        return self.path / "rollouts" / f"step-{step:06d}.jsonl"

    def rollout_logs(self) -> list[Path]:
        """Oldest first. Any other file in that folder is the user's."""
        found = (self.path / "rollouts").glob("step-*.jsonl")
        return sorted((path for path in found if re.fullmatch(r"step-\d{6,}", path.stem)), key=_step_of)

    def checkpoints(self) -> list[Path]:
        """Oldest first."""
        found = (self.path / "checkpoints").glob("step-*")
        return sorted((path for path in found if re.fullmatch(r"step-\d+", path.name)), key=_step_of)

    def check_free(
        self, resume: bool, overwrite: bool, goes_on_from: Literal["checkpoint", "journal"] = "checkpoint"
    ) -> None:
        """Refuse a folder whose contents this run would destroy."""
        if self.path.is_file():
            raise UserError(f"output_dir {self.path} is a file. Name a folder.")
        is_run = self.config.is_file() and self.config.read_bytes().startswith(b"format_version:")
        present = [name for name in (*_WORK, *_RECORDS) if (self.path / name).exists()]
        if present and not is_run:
            raise UserError(f"{self.path} holds '{present[0]}' but is no run folder. Choose another output_dir.")
        kept = {"checkpoint": bool(self.checkpoints()), "journal": self.journal.exists()}
        has_work = self.result.exists() or (self.path / "team.json").exists() or any(kept.values())
        if has_work and not overwrite and not (resume and kept[goes_on_from]):
            raise UserError(
                f"{self.path} already holds a run. Choose another output_dir, go on with resume=true "
                "(resume_from_checkpoint=True in Python), or replace it with overwrite=true."
            )

    def would_remove(self, path: Path) -> bool:
        """Whether a new run here would remove or replace what is at `path`."""
        home, path = self.path.resolve(), path.resolve()
        return path == home or any(path.is_relative_to(home / name) for name in _WORK)

    def check_apart_from(self, team: Path) -> None:
        """Refuse to hold a team that the run reads, as starting the run would remove it."""
        if team.expanduser().resolve().is_relative_to(self.path.resolve()):
            raise UserError(f"The team {team} is in {self.path}. Choose another output_dir.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise UserError(
                f"Another run is using {self.path}. Wait for it, or choose another output_dir."
            ) from None
        except OSError as error:
            raise UserError(f"Cannot write to {self.path}: {error.strerror}. Choose another output_dir.") from None
        try:
            sweep(self.path)
            sweep(self.path / "checkpoints")
            sweep(self.path / "rollouts")
            yield
        finally:
            lock.release()

    def write_config(self, config: dict[str, Any]) -> None:
        stored = {"format_version": FORMAT_VERSION, **signed(config)}
        write_text(self.config, yaml.safe_dump(stored, sort_keys=False))

    def read_config(self) -> dict[str, Any]:
        if not self.config.is_file():
            return {}
        text = read_text(self.config, max_bytes=2**22)
        try:
            config = dict(yaml.safe_load(text))
        except (yaml.YAMLError, TypeError, ValueError, RecursionError) as error:
            raise UserError(f"{self.config} is damaged. ({first_line(error)})") from None
        check_version(config.pop("format_version", None), self.config)
        config.pop(SIGNATURES, None)
        return config

    def begin(self, config: dict[str, Any], step: int) -> None:
        """Start at `step`, dropping whatever an earlier run did after it."""
        kept = [row for row in self.read_metrics() if row["step"] <= step] if step else []
        later = [path for path in self.checkpoints() if _step_of(path) > step]
        for path in [self.report, *([self.result, *later] if step else [self.path / name for name in _WORK])]:
            remove(path)
        for path in self.rollout_logs():
            if _step_of(path) > step:
                remove(path)
        self.write_config(config)  # only now, or a kill could leave the old work under the new settings
        write_text(self.metrics, "".join(to_json(row) + "\n" for row in kept))

    def log(self, row: dict[str, Any]) -> None:
        with writing(self.metrics), self.metrics.open("a", encoding="utf-8") as file:
            file.write(to_json(row) + "\n")

    def read_metrics(self) -> list[dict[str, Any]]:
        return read_log(self.metrics) if self.metrics.exists() else []

    def prune(self, keep: int | None, spared_step: int | None = None) -> None:
        for path in self.checkpoints()[:-keep] if keep else []:
            if _step_of(path) != spared_step:
                remove(path)


def _step_of(path: Path) -> int:
    return int(path.stem.removeprefix("step-"))
