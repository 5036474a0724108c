"""The two kinds of program, a function and a command, and the options that either takes."""

import inspect
import json
import os
import shlex
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from dice.errors import UserError
from dice.options import Options
from dice.tasks.user_code import Code, import_callable


def _words(command: Any) -> Any:
    if isinstance(command, str):
        return shlex.split(command)
    return [_as_text(word) for word in command] if isinstance(command, list | tuple) else command


def _as_text(value: Any) -> Any:
    """YAML reads a bare `true` or `3` as no text."""
    if isinstance(value, bool | int | float):
        return json.dumps(value)
    return str(value) if isinstance(value, PurePath) else value


@dataclass
class Command(Options):
    """A program that runs as a process, once for each rollout."""

    prefix: ClassVar[str] = "program."

    command: Annotated[
        list[Annotated[str, Field(pattern=r"^[^\x00]*$")]], BeforeValidator(_words), Field(min_length=1)
    ]
    """The executable and its arguments, such as `[node, agent.js]`. No shell reads them."""
    cwd: Annotated[str | None, BeforeValidator(_as_text)] = None
    """The folder that it runs in. By default that is the recipe's, if the command names a file there, and else the
    working directory."""

    def check(self) -> None:
        folder, executable = Path(self.cwd or "."), self.command[0]
        if not os.path.isdir(folder):  # noqa: PTH112 (Path's raises on a text too long to be a name)
            raise UserError(f"The program's folder {folder} does not exist. Mend `program.cwd`.")
        if not shutil.which(
            folder.absolute() / executable if PurePath(executable).name != executable else executable
        ):
            raise UserError(f"The program's command {executable[:200]!r} is not found, or cannot be executed.")


Program = Callable[[Any, Any], Any] | Command  # a function takes a row and an OpenAI client
ProgramLike = Program | Mapping[str, Any]  # a mapping has the keys of a `Command`
NamedProgram = Command | Code


def load_program(given: ProgramLike | str, options: Mapping[str, Any] | None = None) -> Program:
    """Imported, checked, and given its `options`: keywords for a function, and flags for a command."""
    if isinstance(given, Mapping):
        given = Command(**{str(key): value for key, value in given.items()})
    if isinstance(given, Command):
        given.check()
        flags = [f"--{key}={v if isinstance(v, str) else json.dumps(v)}" for key, v in (options or {}).items()]
        return replace(given, command=[*given.command, *flags])
    function = import_callable(given, "program")
    try:
        inspect.signature(function).bind("row", "client", **(options or {}))
    except TypeError as error:
        if options or "missing a required" in str(error):
            raise UserError(
                f"The program cannot be called with a row, a client and its options: {error}."
            ) from None
        raise UserError("A program must be a function of a row and a client, as in `solve(row, client)`.") from None
    return partial(function, **options) if options else function


def keywords_of(program: ProgramLike) -> dict[str, inspect.Parameter]:
    """Those that a function names after its row and its client."""
    parameters = list(inspect.signature(program).parameters.values())[2:] if callable(program) else []
    return {each.name: each for each in parameters if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD)}
