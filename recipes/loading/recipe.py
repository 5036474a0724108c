"""Reading a recipe: a YAML file, with `key=value` overrides from the command line."""

import glob
import logging
import os
import re
import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from dice.data.textfiles import read_text
from dice.errors import UserError, suggest
from dice.options import pick
from dice.recipes.loading.folders import check_folders, nearest_path
from dice.recipes.loading.trust import check_code, is_stored_recipe
from dice.runs.folder import RunFolder
from dice.runs.keys import RunKeys
from dice.runs.signatures import CODE_KEYS, SIGNATURES
from dice.runs.storage import check_version

logger = logging.getLogger(__name__)

BUNDLED = Path(__file__).parents[1] / "configs"
MAX_RECIPE_BYTES = 2**20
MAX_RECIPE_VALUES = 100_000  # a few lines of YAML aliases can stand for billions
MAX_RECIPE_DEPTH = 32
# A key under a list stands for every item's, and * for every key.
_ADAPTER_KEYS = ("agents.adapter", "policies.agents.adapter")
_PROGRAM_KEYS = ("program", "policies.program", "grid.program", "grid.program.*")
_CODE_KEYS = (*CODE_KEYS, *_PROGRAM_KEYS[1:])  # a built-in name is no file, though one may bear it
_PATH_KEYS = (
    *_CODE_KEYS,
    *_ADAPTER_KEYS,
    "data",
    "data.train",
    "data.eval",
    "team",
    "policies.team",
    "grid.team",
    "grid.team.*",
)
_USUAL_MEND = "Indent with spaces, and quote text that has a colon or braces."
_MENDS = {"twice": "Keep one.", "escape": "Put a Windows path in single quotes, or in none."}


class _Loader(yaml.SafeLoader):
    """Scalars as people mean them: 1e-5 is a number, while no, 025 and 2024-01-02 are text."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        if isinstance(node, yaml.MappingNode) and node.flow_style and len(node.value) == 1:
            [(key, value)] = node.value
            if isinstance(key.value, str) and value.end_mark.index <= key.end_mark.index + 1 == node.end_mark.index:
                return f"{{{key.value}}}"  # a template that is one field, and no mapping
        return super().construct_object(node, deep)


# Bytes would pass for text in a setting, but not in the search for the code that a run names.
_Loader.yaml_constructors = dict(yaml.SafeLoader.yaml_constructors)
del _Loader.yaml_constructors["tag:yaml.org,2002:binary"]
_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "null": r"~|null|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9][0-9]{0,30})",
    "float": r"-?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def add_recipe_arguments(parser: ArgumentParser, example: str = "helpdesk") -> None:
    parser.add_argument("recipe", metavar="RECIPE", help=f"a YAML file, or a bundled recipe such as {example}")
    parser.add_argument(
        "overrides", nargs="*", default=[], metavar="key=value", help="such as seed=1, which is also --seed 1"
    )
    add_trust_argument(parser)


def add_trust_argument(parser: ArgumentParser) -> None:
    parser.add_argument("--trust-code", action="store_true", help="run the code that someone else's run names")


def trusts_code(options: Namespace) -> bool:
    """A script that calls a command's `run` with options of its own need not give the flag."""
    return bool(getattr(options, "trust_code", False))


def bundled_recipes() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in BUNDLED.glob("*.yaml")))


def find_recipe(name: str) -> Path:
    bundled = bundled_recipes()
    if Path(name).expanduser().is_file():
        return Path(name).expanduser()
    if name in bundled:
        return bundled[name]
    if (config := RunFolder(name).config).is_file():
        raise UserError(f"{name} is a run's folder. Its recipe is {shlex.quote(str(config))}; resume=true goes on.")
    is_path = Path(name).name != name or bool(Path(name).suffix)
    hint = (is_path and not Path(name).exists() and nearest_path(name)) or suggest(name, bundled)
    raise UserError(f"'{name}' is neither a file nor a bundled recipe. {hint}")


def open_recipe(name: str, overrides: Sequence[str], trust_code: bool = False) -> tuple[Path, dict[str, Any]]:
    """How a command begins: it says so, reads the keys, and looks for the folders that they name."""
    path = find_recipe(name)
    logger.info("Reading the recipe %s.", name)
    check_folders(keys := read_recipe(path, overrides, trust_code))
    return path, keys


def read_run_keys(name: str, overrides: Sequence[str], trust_code: bool = False) -> dict[str, Any]:
    """The keys of a recipe whose run has a journal. By default its folder has the recipe's name."""
    path, keys = open_recipe(name, overrides, trust_code)
    return {**keys, "output_dir": str(pick(RunKeys, keys).folder(path))}


def read_recipe(path: Path, overrides: Sequence[str], trust_code: bool = False) -> dict[str, Any]:
    """If the file is someone else's run's, the code that it names is refused without `trust_code`."""
    written = read_written(path)
    recipe = as_recipe(written, path)
    if not trust_code and is_stored_recipe(path, written):
        check_code(path, written, recipe, overrides)
    apply_overrides(recipe, overrides)
    _check_size(recipe, path)
    return recipe


def as_recipe(written: dict[str, Any], path: Path) -> dict[str, Any]:
    """The settings in a file, with the files that they name looked for beside it."""
    check_version(written.get("format_version", 1), path)  # a run's config.yaml is a recipe too
    recipe = {key: value for key, value in written.items() if key not in ("format_version", SIGNATURES)}
    for dotted in _PATH_KEYS:
        recipe = _anchored(recipe, dotted.split("."), path.parent, is_code=dotted in _CODE_KEYS)
    return recipe


def read_written(path: Path) -> dict[str, Any]:
    """A file's keys as they stand, but for those with dots, which are nested."""
    text = read_text(path, MAX_RECIPE_BYTES).rstrip("\x1a")
    try:
        written = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else str(path)
        problem = getattr(error, "problem", None) or "this is not YAML that can be read"
        mend = next((mend for sign, mend in _MENDS.items() if sign in problem), _USUAL_MEND)
        raise UserError(f"{place}: {problem}. {mend}") from None
    if not isinstance(written, dict):
        raise UserError(f"{path} must hold `key: value` lines, such as `model: google/flan-t5-small`.")
    _check_size(written, path)

    recipe: dict[str, Any] = {}
    for key, value in sorted(written.items(), key=lambda item: str(item[0]).count(".")):
        if not _set(recipe, str(key), value):
            raise UserError(f"{path}: '{key}' is given twice, once with dots and once indented. Keep one.")
    return recipe


def apply_overrides(recipe: dict[str, Any], overrides: Sequence[str]) -> None:
    for override in overrides:
        key, is_pair, text = override.partition("=")
        if not is_pair:
            raise UserError(f"'{override}' is not an override. Write key=value, as in max_steps=10.")
        _set(recipe, key.strip(), parse_value(text))
    for dotted in _PROGRAM_KEYS:  # so that a run's config.yaml says where a command of the overrides ran
        recipe |= _anchored(recipe, dotted.split("."), None, is_code=True)


def _check_size(recipe: dict[Any, Any], path: Path) -> None:
    values: list[tuple[Any, int]] = [(recipe, 0)]
    for value, depth in values:  # it grows
        inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
        values += [(item, depth + 1) for item in inner]
        if len(values) > MAX_RECIPE_VALUES:
            raise UserError(f"{path} holds more than {MAX_RECIPE_VALUES:,} values. Move data to a data file.")
        if depth > MAX_RECIPE_DEPTH:
            raise UserError(f"{path} is nested more than {MAX_RECIPE_DEPTH} levels deep. Flatten it.")


def _set(recipe: dict[str, Any], dotted: str, value: Any) -> bool:
    """Returns whether the key is new."""
    if dotted == "trust_code":
        raise UserError("trust_code is no key, or a run could vouch for itself. Give the flag --trust-code.")
    *parents, last = dotted.split(".")
    for parent in parents:
        if recipe.get(parent) is None or (parent == "vllm" and isinstance(recipe[parent], bool)):
            recipe[parent] = {}
        recipe = recipe[parent]
        if not isinstance(recipe, dict):
            raise UserError(f"Cannot set '{dotted}': '{parent}' has no keys under it.")
    is_new = last not in recipe
    recipe[last] = value
    return is_new


def parse_value(text: str) -> Any:
    """Numbers, booleans, null, [lists] and {key: value} mappings. All else, a template too, is text as typed."""
    try:
        value = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError):
        return text
    if isinstance(value, dict):
        return value if text.startswith("{") and (not value or ":" in text) else text
    if isinstance(value, list):
        return value if text.startswith("[") else text
    return text if isinstance(value, str) or "#" in text else value


def _anchored(value: Any, keys: list[str], folder: Path | None, is_code: bool) -> Any:
    """A file that a recipe names is looked for beside the recipe first, if there is that `folder`."""
    if isinstance(value, list):
        return [_anchored(item, keys, folder, is_code) for item in value]
    if keys and isinstance(value, dict):
        return {k: _anchored(v, keys[1:], folder, is_code) if keys[0] in (k, "*") else v for k, v in value.items()}
    if not keys and is_code and isinstance(value, dict) and "command" in value:
        return _placed(value, folder)
    if folder and not keys and isinstance(value, str) and (".py:" in value or not is_code):
        name, mark, function = value.rpartition(".py:")
        path = folder / (name + ".py" if mark else value)
        if value and os.path.exists(path):  # noqa: PTH110 (Path's raises on a text too long to be a name)
            return str(path.resolve()) + (f":{function}" if mark else "")
        pattern = str(Path(glob.escape(str(folder.resolve())), value))
        if not is_code and re.search(r"[*?[]", value) and next(glob.iglob(pattern, recursive=True), None):  # noqa: PTH207
            return pattern
    return value


def _placed(program: dict[str, Any], folder: Path | None) -> dict[str, Any]:
    """A command with the whole path of the folder that it runs in. Its words stay as they were written."""
    words, given = program["command"], str(program.get("cwd") or "")
    named = [given] if given else map(str, words if isinstance(words, list) else str(words).split())
    # Path's methods raise on a text too long to be a name.
    is_beside = folder and any(not os.path.isabs(name) and os.path.exists(folder / name) for name in named)  # noqa: PTH110, PTH117
    return {**program, "cwd": os.path.abspath(Path(folder if is_beside and folder else "", given))}  # noqa: PTH100
