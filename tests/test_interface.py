"""The interface explains itself: signatures, docstrings, and the settings page that is made from them."""

import ast
import inspect
import pydoc
import re
import runpy
import tomllib
from dataclasses import dataclass, fields
from graphlib import TopologicalSorter
from importlib import import_module
from types import FunctionType
from typing import Any, Protocol

from dice.options import Ablation, Count, Options, describe, takes_settings
from dice.trainers import DiceFTConfig, DicePCConfig
from tests.pages import DOCS, quoted

MODULES = {
    ".".join([package, *path.relative_to(DOCS.parent / folder).with_suffix("").parts]).removesuffix(
        ".__init__"
    ): path
    for folder, package in [("dice", "dice"), ("trainers", "dice.trainers"), ("recipes", "dice.recipes")]
    for path in (DOCS.parent / folder).rglob("*.py")
}


@dataclass
class Oven(Options):
    """Bakes."""

    degrees: Count
    """How hot it
    gets."""
    fan: Ablation[bool] = True
    """Whether it blows."""


@dataclass
class HotOven(Oven):
    degrees: Count = 300


def test_a_docstring_under_a_field_is_its_help():
    assert str(inspect.signature(Oven)) == "(degrees: int, fan: bool = True)"
    listed = (
        "\n\nArgs:\n    degrees: How hot it gets.\n\nThe paper's ablation switches:\n    fan: Whether it blows."
    )
    assert Oven.__doc__ == "Bakes." + listed and HotOven.__doc__.endswith(listed)


def test_help_shows_a_configs_signature_and_fields():
    shown = " ".join(pydoc.render_doc(DiceFTConfig, renderer=pydoc.plaintext).replace("|", " ").split())
    assert "DiceFTConfig(output_dir: str = 'out', overwrite: bool = False, seed: int = 0," in shown
    assert "BeforeValidator(func" not in shown
    assert all(f"{s.name}: {s.help}".replace("|", " ")[:40] in shown for s in describe(DiceFTConfig))


def test_the_settings_page_is_fresh_and_whole():
    script = runpy.run_path(str(DOCS.parent / "scripts" / "write_settings_page.py"))
    stale = "Run scripts/write_settings_page.py."
    assert (DOCS / "reference/settings.md").read_text(encoding="utf-8") == script["page"](), stale
    assert {field.name for kind in (DiceFTConfig, DicePCConfig) for field in fields(kind)} <= quoted(
        "reference/settings.md"
    )


def test_every_setting_has_help():
    found = [thing for name in MODULES for thing in vars(import_module(name)).values()]
    kinds = {kind for kind in found if isinstance(kind, type(Options)) and not kind.__name__.startswith("_")}
    assert DiceFTConfig in kinds
    assert {f"{s.owner.__name__}.{s.name}" for kind in kinds for s in describe(kind) if not s.help} == set()


def imports_of(path):
    """The project's modules that a file imports anywhere: at its top, in a function, or only for types."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                yield from [name for name in (f"{node.module}.{alias.name}", node.module) if name in MODULES][:1]


def test_no_files_import_each_other_in_a_circle():
    graph = {name: set(imports_of(path)) for name, path in MODULES.items()}
    assert "dice.team.rollout" in graph["dice.team.team"] and "dice.options" in graph["dice.trainers.base_config"]
    TopologicalSorter(graph).prepare()  # its error names the circle


def faults_of(name, thing, shared=""):
    """What `help` would leave unsaid. An argument may be explained once, in a class's docstring or a base's."""
    text = inspect.getdoc(thing) or ""
    if isinstance(thing, type):
        shared = "\n".join(part.__doc__ or "" for base in thing.__mro__ for part in (base, base.__init__))
    if not text or text.startswith(f"{thing.__name__}("):  # as a dataclass makes one up
        yield f"{name} has no docstring"
    has_arguments = not isinstance(thing, type) or not (issubclass(thing, Exception) or Protocol in thing.__bases__)
    for parameter in inspect.signature(thing).parameters.values() if has_arguments else ():
        if parameter.name == "self":
            continue
        if parameter.annotation in (Any, "Any", parameter.empty) and parameter.kind != parameter.VAR_KEYWORD:
            yield f"{name} gives `{parameter.name}` no type"
        if not re.search(rf"^ +\**{parameter.name}: \S|`{parameter.name}`", f"{text}\n{shared}", re.MULTILINE):
            yield f"{name} does not explain `{parameter.name}`"
    for key, member in vars(thing).items() if isinstance(thing, type) else ():
        if not key.startswith("_") and isinstance(member, FunctionType | classmethod | staticmethod):
            overridden = [vars(base)[key].__doc__ or "" for base in thing.__mro__ if key in vars(base)]
            yield from faults_of(f"{name}.{key}", getattr(thing, key), "\n".join([shared, *overridden]))


def test_every_public_name_explains_itself():
    packages = [import_module(name) for name, path in MODULES.items() if path.name == "__init__.py"]
    public = {f"{p.__name__}.{name}": getattr(p, name) for p in packages for name in getattr(p, "__all__", [])}
    public = {name: thing for name, thing in public.items() if isinstance(thing, type | FunctionType)}
    assert "dice.Team" in public and "dice.trainers.DiceFTConfig" in public
    assert [fault for name, thing in public.items() for fault in faults_of(name, thing)] == []


def test_a_function_shows_the_settings_that_it_takes():
    @takes_settings(Oven)
    def bake(cake: str, fan: int = 2, **settings: Any):
        """Bakes a `cake`."""

    assert str(inspect.signature(bake)) == "(cake: str, fan: int = 2, *, degrees: int)"
    assert bake.__doc__ == "Bakes a `cake`.\n\nKeyword Args:\n    degrees: How hot it gets."
    assert list(faults_of("bake", bake)) == ["bake does not explain `fan`"]


def test_every_package_is_installed():
    listed = tomllib.loads((DOCS.parent / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {name for name, path in MODULES.items() if path.name == "__init__.py"} <= set(listed)
