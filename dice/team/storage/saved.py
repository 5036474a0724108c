"""Finding a saved team, in a folder or on the hub, and reading what it says. This needs no torch."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from dice.data.textfiles import read_text
from dice.engine.settings import Server
from dice.errors import UserError, first_line
from dice.runs.storage import read_record
from dice.team.row_shape import RowShape
from dice.team.settings import Agent, TeamSettings
from dice.team.storage.starts import adapter_owners

STORED_MODEL = "stored_model"  # the folder for what the base model's name does not give

_KINDS: dict[str, Any] = {"base_model": str | dict, "adapters": list, "settings": dict, "controls": dict | None}
_KINDS |= {"origin": dict | None, "agent_origins": dict | None, "temperatures": dict | None}
_KINDS |= {"program_row": dict | None}
_HUB_ID = re.compile(r"\w[\w.-]{0,95}/[\w.-]+(@[\w./-]+)?", re.ASCII)
_FILES = ["team.json", "*.safetensors", "agents/*.json", "tokenizer/*", f"{STORED_MODEL}/*"]
_PARTS = ("team.json", "agents", "tokenizer", STORED_MODEL)
_TOKENIZER_SETTINGS = ("tokenizer_config.json", "special_tokens_map.json")


@dataclass(frozen=True)
class SavedTeam:
    folder: Path
    record: dict[str, Any]  # team.json
    base_model: str | Server  # what to load: the stored model, else a name with its revision; empty if neither
    settings: TeamSettings

    @property
    def origin(self) -> dict[str, Any]:
        """What tells the model that the team was trained on from others. Early teams have none."""
        return self.record.get("origin") or {}

    @property
    def adapters(self) -> list[str]:
        """The agents that have one, of their own or shared."""
        return [agent.name for agent in self.settings.members if agent.adapter_name in self.record["adapters"]]

    @property
    def owners(self) -> dict[str, Agent]:
        """For each of those, the agent that the adapter belongs to."""
        return adapter_owners(self.settings, self.record["adapters"])

    @property
    def row_shape(self) -> RowShape | None:
        """That of the rows which its program was trained on. Early teams have none."""
        if (stored := self.record.get("program_row")) is None:
            return None
        lists: list[Any] = [stored.get(field.name) for field in fields(RowShape)]
        if not all(isinstance(names, list) and all(isinstance(name, str) for name in names) for names in lists):
            raise UserError(f"{self.folder / 'team.json'} is damaged: it has no valid 'program_row'.")
        return RowShape(*lists)

    @property
    def tokenizer(self) -> str | None:
        """The folder of the team's own, if it has one."""
        return str((self.folder / "tokenizer").resolve()) if self.record.get("has_tokenizer") else None


def read_team(name: str | Path) -> SavedTeam:
    """`name` is a folder or a hub id."""
    folder = locate(name)
    vet(folder)
    record = read_record(folder / "team.json")
    if wrong := [key for key, kind in _KINDS.items() if not isinstance(record.get(key), kind)]:
        raise UserError(f"{folder / 'team.json'} is damaged: it has no valid '{wrong[0]}'.")
    agents = record["settings"].get("agents")
    if isinstance(agents, list) and any(isinstance(agent, dict) and agent.get("adapter") for agent in agents):
        raise UserError(f"{folder / 'team.json'} names an adapter outside its folder. Remove that `adapter`.")
    return SavedTeam(folder, record, _base_model(folder, record), TeamSettings(**record["settings"]))


def _base_model(folder: Path, record: dict[str, Any]) -> str | Server:
    base, origin = record["base_model"], record.get("origin") or {}
    if isinstance(base, dict):
        return Server(**base)
    if origin.get("custom_code"):
        return ""
    if not origin.get("is_stored"):
        return f"{base}@{origin['revision']}" if origin.get("revision") else base
    return str((folder / STORED_MODEL).resolve())


def run_of(team: Path) -> Path:
    """The folder of the run that a team or a checkpoint belongs to."""
    return team.parent.parent if team.parent.name == "checkpoints" else team


def saved_settings(model: Any) -> dict[str, Any] | None:
    """The settings of the team in this folder or under this hub id; None if `model` is anything else."""
    return read_team(model).record["settings"] if isinstance(model, str | Path) and is_team(model) else None


def is_hub_id(name: str) -> bool:
    """`owner/name[@revision]`, unless `owner` is a folder here."""
    return bool(_HUB_ID.fullmatch(name)) and not Path(name.partition("/")[0]).is_dir()


def is_team(name: str | Path) -> bool:
    """As against a plain model, which is named in the same ways."""
    if isinstance(name, str) and is_hub_id(name):
        return _hub_has_team(*_split(name))
    return os.path.isfile(Path(name, "team.json").expanduser())  # noqa: PTH113 (Path's raises on a long text)


def locate(name: str | Path) -> Path:
    """A folder with a team.json, fetched if need be. A `Path` is never taken for a hub id."""
    folder = _download(*_split(name)) if isinstance(name, str) and is_hub_id(name) else Path(name).expanduser()
    if not (folder / "team.json").is_file():
        raise UserError(
            f"{name} has no team.json. Give the output_dir of a finished run, a checkpoint or a hub id."
        )
    return folder


def _split(hub_id: str) -> tuple[str, str | None]:
    repository, _, revision = hub_id.partition("@")
    return repository, revision or None


def _hub_has_team(repository: str, revision: str | None) -> bool:
    """What is in the cache settles it, so that a model that was used before needs no network."""
    from huggingface_hub import file_exists, try_to_load_from_cache

    for name in ("team.json", "config.json"):
        if isinstance(try_to_load_from_cache(repository, name, revision=revision), str):
            return name == "team.json"
    try:
        return file_exists(repository, "team.json", revision=revision)
    except Exception:  # loading it as a model will say what is wrong
        return False


def _download(repository: str, revision: str | None) -> Path:
    from huggingface_hub import snapshot_download

    try:
        return Path(
            snapshot_download(repository, revision=revision, allow_patterns=_FILES, ignore_patterns="checkpoints/*")
        )
    except (OSError, ValueError) as error:
        raise UserError(
            f"'{repository}' is neither a folder nor a team that the hub gives out. Check the name; a private "
            f"team needs `hf auth login`. ({first_line(error)})"
        ) from None


def vet(folder: Path) -> None:
    """A stranger's team must not lead us to files outside its folder."""
    homes = _homes(folder.resolve())
    for path in _contents([*(folder / name for name in _PARTS), *folder.glob("*.safetensors")]):
        if path.is_symlink() or path.exists():
            # Links to folders are not entered, and a pipe or a device would be read for ever.
            is_plain = path.is_file() or (path.is_dir() and not path.is_symlink())
            if not (is_plain and any(path.resolve().is_relative_to(home) for home in homes)):
                raise UserError(f"{path} is not an ordinary file of this team. Put a copy in the place of a link.")
    settings = [folder / part / name for part in ("tokenizer", STORED_MODEL) for name in _TOKENIZER_SETTINGS]
    for path in [*settings, folder / "tokenizer" / "config.json"]:
        if path.is_file():
            _refuse_paths(path)


def _homes(folder: Path) -> list[Path]:
    """In the hub's cache, each file is a link to a blob of its repository or of the whole cache."""
    repositories = [parent.parent for parent in folder.parents if parent.name == "snapshots"]
    cached = [place for place in repositories if place.name.startswith("models--")]
    return [folder, *(owner / "blobs" for place in cached for owner in (place, place.parent))]


def _contents(paths: list[Path]) -> Iterator[Path]:
    for path in paths:  # it grows
        yield path
        paths += path.iterdir() if path.is_dir() else []


def _refuse_paths(path: Path) -> None:
    """transformers passes these settings to the tokenizer, which opens what they name."""
    try:
        settings = dict(json.loads(read_text(path, max_bytes=2**26)))
    except (ValueError, TypeError, RecursionError):
        raise UserError(f"{path} is damaged.") from None
    for key, value in settings.items():
        names_files = key.endswith(("_file", "_files", "_dir")) or key == "init_inputs"
        if value and (names_files or (key in ("vocab", "merges") and isinstance(value, str))):
            raise UserError(f"{path} points to another file with '{key}'. Remove that setting.")
