"""Refusing the code that someone else's run names (docs/guides/runs.md#someone-elses-run)."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dice.errors import UserError
from dice.runs.folder import RunFolder
from dice.runs.signatures import (
    CHECKERS,
    SIGNATURES,
    VLLM_ARGS,
    VLLM_PYTHON,
    NamedCode,
    is_installed,
    is_signed,
    named_code,
)
from dice.runs.storage import read_record
from dice.terminal import excerpt

_STORED_RECIPES = ("config.yaml", "finalists.yaml")
_BUNDLED_CODE = Path(__file__).resolve().parents[1] / "data"
_TRL_REWARD = re.compile(r"trl\.rewards:\w+_reward")  # the bundled recipes name one
_PYTHON_FOLDER = re.compile(r"/lib(64)?/python\d")
# vLLM's flags for sizes and speed, and their values. Others can name a class or a plugin.
_VLLM_TUNING = re.compile(r"--(max|gpu|kv-cache|enforce|swap|block|dtype|quantization|seed)[\w-]*(=[\w.]+)?|[\w.]+")
_MOST_LISTED = 50
_UNPACKING_SECONDS = 600


def is_stored_recipe(path: Path, keys: Mapping[str, Any]) -> bool:
    """Whether a run left this file, as against a person who wrote it. Any one sign may be missing."""
    names, folders = {path.name, path.resolve().name}, {path.parent, path.resolve().parent}
    signs = [bool(names & set(_STORED_RECIPES)), "format_version" in keys, any(map(_holds_run, folders))]
    return SIGNATURES in keys or sum(signs) >= 2


def _holds_run(folder: Path) -> bool:
    run = RunFolder(folder)
    with suppress(UserError, OSError):
        read_record(run.result)  # other tools write a result.json too
        return True
    return (folder / "team.json").exists() or run.journal.exists() or bool(run.checkpoints())


def check_code(path: Path, written: Mapping[str, Any], keys: Mapping[str, Any], overrides: Sequence[str]) -> None:
    """Refuse what the run's recipe at `path` names, unless it is this user's or the `overrides` replace it.

    `written` is the whole file. `keys` is the part that will be used, with the files that were found beside it.
    """
    replaced = [override.partition("=")[0].strip() for override in overrides]
    used = [code for code in named_code(keys) if not {code.key, code.key.partition(".")[0]} & set(replaced)]
    run = StoredRun(path, written)
    if not (foreign := [code for code in used if not run.is_own(code)]):
        return
    lines = [_listed(code) for code in foreign[:_MOST_LISTED]]
    if len(foreign) > _MOST_LISTED:
        lines.append(f"  and {len(foreign) - _MOST_LISTED:,} more")
    mend = (
        "It would run with your rights. If you trust it, add --trust-code (trust_code=True in Python). "
        f"Or name code of your own in its place, as {foreign[0].key}=..."
    )
    raise UserError("\n".join([f"{path} names code that DICE does not know to be yours:", *lines, mend]))


def _listed(code: NamedCode) -> str:
    is_missing = code.is_imported and not all(map(os.path.exists, code.places))
    folder = f", in {excerpt(str(code.places[0]))}" if code.is_command and code.places else ""
    return f"  {code.key}: {excerpt(code.name, 1000)}{folder}" + " (not found from this folder)" * is_missing


class StoredRun:
    """A run's recipe. Whatever it says of itself may be made up, but for signatures with the user's key."""

    def __init__(self, path: Path, written: Mapping[str, Any]):
        self.path, self.folder, self.written = path, path.resolve().parent, written
        self.names = {code.name for code in named_code(written)}

    def is_own(self, code: NamedCode) -> bool:
        if SIGNATURES not in self.written:  # a run of an earlier release, or one that poses as such
            return self._lies_apart(code)
        signatures = self.written[SIGNATURES]
        if is_signed(code, signatures):
            return True
        return is_signed(code, signatures, wherever=True) and self._lies_apart(code)  # the project has moved

    def _lies_apart(self, code: NamedCode) -> bool:
        """Whether it is a file of the user's that did not come with the run."""
        if code.is_command or self.path.is_symlink() or not _is_users(self.path):
            return False
        if code.key == VLLM_ARGS:
            return all(map(_VLLM_TUNING.fullmatch, code.name.split()))
        if code.name not in self.names or not code.places:  # DICE stores no name that is relative to the run
            return False
        if code.key == "reward" and _TRL_REWARD.fullmatch(code.name):
            return all(map(is_installed, code.places))
        return all(self._is_own_place(code, place) for place in code.places)

    def _is_own_place(self, code: NamedCode, place: Path) -> bool:
        if place.parent == _BUNDLED_CODE:
            return True
        if code.key == VLLM_PYTHON and not place.name.startswith("python"):
            return False
        if _is_library(place) or not _is_users(place) or self._may_have_brought(place):
            return False
        source = code.name if code.key in (CHECKERS, VLLM_PYTHON) else code.name.rpartition(":")[0]
        if Path(source).expanduser() == place:
            return True
        # Any other name leads to a file by way of the working directory, which a stranger need not guess.
        is_path = code.key in (CHECKERS, VLLM_PYTHON) or source.endswith(".py")
        if is_path and Path(os.path.abspath(source)) != place:  # noqa: PTH100 (a link on the way must show)
            return False
        shared = Path(os.path.commonpath([place, self.folder]))
        return self._was_made_from_here() and Path.cwd().is_relative_to(shared)

    def _was_made_from_here(self) -> bool:
        named = self.written.get("output_dir") or RunFolder(self.folder).read_config().get("output_dir")
        if not isinstance(named, str) or "\0" in named:
            return False
        return Path(os.path.realpath(os.path.expanduser(named))) == self.folder  # noqa: PTH111

    def _may_have_brought(self, place: Path) -> bool:
        downloads = [self.folder, *(folder for folder in self.folder.parents if self._is_download(folder))]
        if any(place.is_relative_to(folder) for folder in downloads):
            return True
        # An archive restores the time of writing, but cannot set the time at which a file came here.
        both = [self.path.stat(), place.lstat()]
        were_unpacked = all(abs(each.st_ctime - each.st_mtime) > 2 for each in both)
        return were_unpacked and abs(both[0].st_ctime - both[1].st_ctime) < _UNPACKING_SECONDS

    def _is_download(self, folder: Path) -> bool:
        """Whether this folder around the run is a team's, came from the hub, or is a checkout that tracks it."""
        inside = self.path.resolve().relative_to(folder).as_posix()
        is_from_hub = folder.name.startswith("models--") or os.path.isdir(folder / ".cache/huggingface/download")  # noqa: PTH112
        if is_from_hub or os.path.isfile(folder / "team.json"):  # noqa: PTH113 (Path's raise without permission)
            return True
        index = folder / ".git" / "index"
        return os.path.isfile(index) and os.fsencode(inside) + b"\0" in index.read_bytes()  # noqa: PTH113


def _is_library(place: Path) -> bool:
    """A library has functions that run whatever they are given."""
    is_standard = place.is_relative_to(Path(os.__file__).resolve().parent)
    return is_installed(place) or is_standard or bool(_PYTHON_FOLDER.search(place.as_posix()))


def _is_users(path: Path) -> bool:
    try:
        owner = path.lstat().st_uid
    except (OSError, ValueError):
        return False
    return sys.platform == "win32" or owner == os.getuid()
