"""Writes docs/reference/api.md from the signatures and docstrings of the public names.

It imports them, because many get their settings' help only at run time. The page is kept in the repository, so that
it reads without building the site.
"""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from textwrap import fill
from types import FunctionType
from typing import Any

from dice import Team
from dice.options import Options
from dice.team.roster import Roster
from dice.trainers.base import TeamTrainer
from dice.trainers.base_config import TrainingConfig

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "api.md"
PACKAGES = "trainers evaluation selection design serving data reports simulation equilibrium"
OPENING = """\
<!-- scripts/write_api_page.py makes this page from the docstrings. Edit those. -->
# Python API

These are the public classes and functions of each package. `help()` shows the same text, and adds the types and the
meaning of every setting."""

SECTION = re.compile(r"^(\S.*):\n((?:    .*\n?)+)", re.MULTILINE)  # such as `Args:` and what is indented below it
ENTRY = re.compile(r"^    (\*{0,2}\w+): (.*(?:\n {8}.*)*)", re.MULTILINE)


def as_markdown(docstring: str) -> str:
    def section(found: re.Match[str]) -> str:
        title, entries = found[1], ENTRY.findall(found[2])
        if title == "Keyword Args":
            return f"`**settings` stands for {', '.join(f'`{name}`' for name, _ in entries)}.\n"
        if title == "Returns" or not entries:
            return f"**{title}:** {' '.join(found[2].split())}\n"
        heading = "" if title == "Args" else f"**{title}:**\n\n"
        return heading + "".join(f"- `{name}`: {' '.join(text.split())}\n" for name, text in entries)

    text = re.sub(r"docs/(([\w/-]+\.md)(#[\w-]+)?)", r"[\2](../\1)", SECTION.sub(section, docstring))
    return text.strip()


def signature(name: str, target: Any) -> str:
    """Without the types, and with `**settings` in place of the many keywords that `help` spells out."""
    settings = dict(ENTRY.findall((inspect.getdoc(target) or "").partition("\nKeyword Args:")[2]))
    kept = [p for p in inspect.signature(target).parameters.values() if p.name not in ("self", *settings)]
    plain = [p.replace(annotation=p.empty, default=_Shown.of(p.default)) for p in kept]
    rest = [inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD)] if settings else []
    return f"```python\n{fill(name + str(inspect.Signature(plain + rest)), 88, subsequent_indent='    ')}\n```"


class _Shown(str):
    """A default function or class by its name, since its `repr` has an address that differs in every run."""

    __repr__ = str.__str__

    @classmethod
    def of(cls, default: Any) -> Any:
        return cls(default.__name__) if callable(default) and default is not inspect.Parameter.empty else default


def entry(name: str, target: Any) -> Iterator[str]:
    yield f"### `{name}`"
    docstring, is_class = inspect.getdoc(target) or "", isinstance(target, type)
    if is_class and issubclass(target, TrainingConfig):
        yield as_markdown(docstring.partition("\n\nArgs:")[0]) + " [Settings](settings.md) lists the fields."
        return
    if not is_class or "\nArgs:" in docstring:
        yield signature(name, target)
    yield as_markdown(docstring)
    if is_class and not issubclass(target, Options):
        inherited = vars(Roster) if target is Team else {}  # its base class is not exported
        for key, member in {**vars(target), **inherited, **vars(target)}.items():
            if not key.startswith("_") and isinstance(member, FunctionType | classmethod) and member.__doc__:
                yield signature(f"{name}.{key}", getattr(target, key))
                yield as_markdown(inspect.cleandoc(member.__doc__))


def page() -> str:
    parts = [OPENING]
    for package in map(import_module, ["dice", *(f"dice.{name}" for name in PACKAGES.split())]):
        parts += [f"## `{package.__name__}`", as_markdown(package.__doc__ or "")]
        if package.__name__ == "dice.trainers":
            parts += entry("TeamTrainer", TeamTrainer)  # not exported, but it has every trainer's arguments
        for name in package.__all__:
            if isinstance(target := getattr(package, name), type | FunctionType):
                parts += entry(name, target)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
