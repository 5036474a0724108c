import gc
import logging
import os

import pytest
import torch

from dice.reports import curves
from tests import tiny
from tests.stand_in import running

os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
# Tiny models gain nothing from threads, and lose much on a busy machine. The variable reaches subprocesses.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
gc.set_threshold(20_000)


def pytest_configure(config):
    config.addinivalue_line("markers", "layers(count): the depth of the tiny models, which is 2 without it")


def pytest_collection_finish():
    """What the tests import lives as long as the process, and each full collection would walk through it again."""
    gc.freeze()


@pytest.fixture(scope="session")
def tiny_folder(tmp_path_factory):
    """A tiny Llama and its tokenizer, to be loaded by name."""
    folder = tmp_path_factory.mktemp("tiny")
    tiny.model().save_pretrained(folder)
    tiny.tokenizer().save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="session", autouse=True)
def own_signing_key(tmp_path_factory):
    """Runs are signed with a key in the user's home, which tests must leave alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def only_warnings_are_logged():
    """A command turns on progress messages for its whole process, and so for the tests after it."""
    logging.getLogger("dice").setLevel(logging.NOTSET)
    logging.getLogger("dice").handlers = []  # the last command's writes to a stream that is closed by now


@pytest.fixture(autouse=True)
def blank_plots(request):
    """Plots take longer than a tiny run, so only tests marked `plots` draw them. All still build their reports.

    `blank_plots.undo()` draws them from then on.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("plots"):
            patch.setattr("dice.reports.page.to_svg", lambda figure: "")
            patch.setattr(curves, "draw", lambda _, __, panels, runs: [curves._compared(p, runs) for p in panels])
        yield patch


@pytest.fixture(autouse=True)
def depth_of_tiny_models(request, monkeypatch):
    """A tiny model's time goes by its layers. A test of how training goes needs one; a test of the engine, two."""
    if marker := request.node.get_closest_marker("layers"):
        for name, key in (("llama", "num_hidden_layers"), ("t5", "num_layers")):  # the decoders share their sizes
            monkeypatch.setitem(tiny.ARCHITECTURES[name][1], key, *marker.args)


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(request, monkeypatch):
    """A tiny run flushes some sixty files. That matters only in a power cut, so only the storage's tests do it."""
    if request.path.parent.name != "runs":
        monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    with running() as server:
        yield server
