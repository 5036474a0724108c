"""The code that a run's keys name, and the signatures by which a user knows the code that they ran themselves.

A signature is made with a key that is kept outside every run, so nothing that a stranger sends can supply one.
"""

import hmac
import json
import logging
import os
import secrets
import shlex
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dice.errors import UserError, first_line
from dice.runs.storage import FORMAT_VERSION, read_record

logger = logging.getLogger(__name__)

SIGNATURES = "code_signatures"  # their key in a stored recipe
# The keys whose values are imported, unless they are built-in names.
CODE_KEYS = ("method", "reward", "environment", "program", "tools", "tool_environment", "world", "judge", "teacher")
CHECKERS, VLLM_PYTHON, VLLM_ARGS = "benchmark_options.run_checkers", "vllm.python", "vllm.args"
_VERSION = "v1"


@dataclass(frozen=True)
class NamedCode:
    """Something that a recipe would have imported or executed."""

    key: str
    name: str
    places: tuple[Path, ...] = ()  # the file or the package that the name leads to, from this working directory
    is_command: bool = False  # or a flag of one. A command's place is the folder that it runs in

    @property
    def is_imported(self) -> bool:
        return self.key.rpartition(".")[2] in CODE_KEYS and not self.is_command


def named_code(keys: Mapping[str, Any]) -> list[NamedCode]:
    """All of it, found without importing any."""
    programs = list(_programs(keys))
    values = [*((key, keys.get(key)) for key in CODE_KEYS), *(each for each in programs if each[0] != "program")]
    imported = [(key, name) for key, value in values for name in _imported_names(key, value)]
    sources = [name.rpartition(":")[0] for _, name in imported]
    # Importing a file lets later names find the modules beside it.
    folders = [Path.cwd(), *(_real(source).parent for source in sources if source.endswith(".py"))]
    found = [
        NamedCode(key, name, (_real(source),) if source.endswith(".py") else _module_places(source, folders))
        for (key, name), source in zip(imported, sources, strict=True)
    ]
    commands = [_command(key, value) for key, value in programs if isinstance(value, Mapping)]
    return found + commands + (list(_flags(keys)) if commands else []) + list(_executed(keys))


def _programs(keys: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The recipe's, each policy's, and those of a grid."""
    yield "program", keys.get("program")
    yield from (("policies.program", policy.get("program")) for policy in _policies(keys))
    yield from (("grid.program", each) for each in _on_axis(_mapping(keys.get("grid")).get("program")))


def _policies(keys: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return list(map(_mapping, _listed(keys.get("policies"))))


def _on_axis(axis: Any) -> Sequence[Any]:
    return list(axis.values()) if isinstance(axis, Mapping) else _listed(axis)


def _listed(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else [value]


def _command(key: str, program: Mapping[str, Any]) -> NamedCode:
    words = program.get("command")
    name = words if isinstance(words, str) else shlex.join(map(str, _listed(words)))
    return NamedCode(key, name, (_real(str(program.get("cwd") or ".")),), is_command=True)


def _flags(keys: Mapping[str, Any]) -> Iterator[NamedCode]:
    """A command gets its options as flags, and a flag can name code."""
    axis = _mapping(keys.get("grid")).get("program_options")
    given = [("program_options", keys.get("program_options"))]
    given += [("policies.program_options", policy.get("program_options")) for policy in _policies(keys)]
    given += [("grid.program_options", each) for each in _on_axis(axis)]
    given += [(key, {key: keys[key]}) for key in ("parameters", "designs", "sweep") if keys.get(key)]
    for key, options in given:
        yield from (
            NamedCode(key, f"{name}={value!r}", is_command=True) for name, value in _mapping(options).items()
        )


def _imported_names(key: str, value: Any) -> Iterator[str]:
    if key.endswith(("judge", "program")) and isinstance(value, Mapping):  # a language model, or a command
        return
    if key == "teacher" and (isinstance(value, Mapping) or ".py:" not in str(value)):  # a server, or a model
        return
    for item in _listed(value):
        if ":" in (name := str(item)):  # whatever its type, since a later step may turn it into text
            yield name


def _executed(keys: Mapping[str, Any]) -> Iterator[NamedCode]:
    """The settings that run code without naming a function."""
    vllm, options, data = (_mapping(keys.get(key)) for key in ("vllm", "benchmark_options", "data"))
    if python := vllm.get("python"):
        yield NamedCode(VLLM_PYTHON, str(python), (_absolute(os.path.expanduser(str(python))),))  # noqa: PTH111
    if flags := vllm.get("args"):  # some of them load code
        yield NamedCode(VLLM_ARGS, " ".join(map(str, flags)) if isinstance(flags, list) else repr(flags))
    if options.get("run_checkers"):  # the code is in the data
        sources = [str(source) for source in (data.get("train"), data.get("eval")) if source]
        for source in dict.fromkeys(sources or [str(keys.get("data") or "true")]):
            yield NamedCode(CHECKERS, source, (_real(source),))


def _mapping(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def _module_places(module: str, folders: Sequence[Path]) -> tuple[Path, ...]:
    """Where its top-level package is. To look for the rest would run that package."""
    package = module.partition(".")[0]
    if not package or package in sys.stdlib_module_names:
        return ()
    spec = None
    with suppress(ImportError, ValueError):
        spec = PathFinder.find_spec(package, [*sys.path, *map(str, folders)]) or find_spec(package)
    if spec is None:
        return ()
    return tuple(dict.fromkeys(map(_absolute, spec.submodule_search_locations or filter(None, [spec.origin]))))


def _real(name: str) -> Path:
    try:
        return Path(os.path.realpath(name))
    except ValueError:  # no file can have this name
        return Path(os.devnull)


def _absolute(name: str) -> Path:
    """A link at its end is kept, as what lies beside the link may run too."""
    return _real(str(Path(name).parent)) / Path(name).name


def is_installed(place: Path) -> bool:
    """Whether it is in a package of this Python or another, or in DICE itself."""
    ours = [getattr(sys.modules.get(name), "__path__", ()) for name in ("dice", "dice.trainers", "dice.recipes")]
    if any(place.is_relative_to(_real(folder)) for folders in ours for folder in folders):
        return True
    return bool({"site-packages", "dist-packages"} & set(place.parts))


def signed(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A recipe to store, which says that this user ran the code that it names."""
    code = named_code(keys)
    try:
        secret = _secret(may_create=True) if code else b""
    except (OSError, RuntimeError, UserError) as error:
        logger.warning("This run is not signed, so its code may need --trust-code later. (%s)", first_line(error))
        return dict(keys)
    return {**keys, SIGNATURES: [_signature(each, secret) for each in code]}


def is_signed(code: NamedCode, signatures: Any, wherever: bool = False) -> bool:
    """Whether this user's signature for it is among the stored ones. With `wherever`, only its name must match."""
    try:
        ours = _signature(code, _secret(may_create=False))
    except (OSError, RuntimeError, UserError):
        return False
    wanted = ours.rpartition("-")[0] if wherever else ours
    return isinstance(signatures, list) and any(str(each).startswith(wanted) for each in signatures)


def _signature(code: NamedCode, secret: bytes) -> str:
    """One part is for the name, and one for where it leads, so that a copy beside another file is of no use."""
    source, _, function = code.name.rpartition(":")
    name, places = code.name, list(code.places)
    if code.key == CHECKERS:
        name = places[0].name
    elif code.is_imported and source.endswith(".py"):  # one file may be named by several paths
        name = f"{places[0].name}:{function}"
    elif code.is_imported:  # an installed module may move to another venv
        places = [place for place in places if not is_installed(place)]
    key = code.key.removeprefix("policies.").removeprefix("grid.")  # a selection's winner becomes its run's own
    messages = [[key, name], [key, name, *map(str, places)]]
    digests = [hmac.new(secret, json.dumps(message).encode(), "sha256").hexdigest()[:24] for message in messages]
    return "-".join([_VERSION, *digests])


def _secret(may_create: bool) -> bytes:
    path = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state", "dice", "signing-key.json")
    if may_create and not path.exists():
        _create_key(path)
    if not isinstance(secret := read_record(path).get("key"), str) or not secret:
        raise UserError(f"{path} is damaged. Remove it.")
    return secret.encode()


def _create_key(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(dir=path.parent)  # only its owner can read it
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "w") as file:
            json.dump({"format_version": FORMAT_VERSION, "key": secrets.token_hex()}, file)
            file.flush()
            os.fsync(descriptor)
        try:
            os.link(draft, path)  # unlike a rename, it keeps the key of a run that was a moment earlier
        except OSError:
            if not path.exists():  # a disk without links
                draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
