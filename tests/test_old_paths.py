"""Every module and class of each release still imports."""

from importlib import import_module
from pathlib import Path

import pytest

# By commit. Each file has one line per module: its path, then its public classes.
RELEASED = {"88498b9": "released_names.txt", "201234c": "released_names_201234c.txt"}


@pytest.mark.parametrize("commit", RELEASED)
def test_every_released_module_and_class_imports(commit):
    lines = Path(__file__).with_name(RELEASED[commit]).read_text().splitlines()
    modules = {path: (import_module(path), names) for path, *names in map(str.split, lines)}
    found = {
        f"{path}:{name}": getattr(module, name, None) for path, (module, names) in modules.items() for name in names
    }
    assert [name for name, value in found.items() if not isinstance(value, type)] == []


def test_an_old_path_gives_the_same_objects_as_the_new_one():
    from dice.tasks.games.text_game import TextGame
    from dice.trainers.ranks import Ranks

    assert Ranks is import_module("dice.trainers.runtime.distributed").Distributed
    assert TextGame is import_module(TextGame.__module__).TextGame and ".games.text_game" not in TextGame.__module__
    assert import_module("dice.tasks.reading") is import_module("dice.data.reading")


def test_a_path_or_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        import_module("dice.tasks.games.chess")
    with pytest.raises(ImportError):
        from dice.team.storage import nothing  # noqa: F401
