import errno
import os
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from dice import UserError
from dice.runs.folder import RunFolder
from dice.runs.journal import journaled_run, read_journal
from dice.runs.storage import replacing, write_text
from tests import training


class Killed(BaseException):
    pass


def checkpoint(folder, step):
    with replacing(folder.checkpoint(step)) as draft:
        draft.mkdir()
        for name in "abc":
            (draft / name).write_text(str(step))


def test_a_kill_at_any_change_of_the_disk_leaves_only_whole_checkpoints(monkeypatch):
    """From the nth change on nothing more happens, not even clearing up, as after SIGKILL."""

    def failing(real, left):
        def call(*args, **keywords):
            if next(left) <= 0:
                raise Killed
            return real(*args, **keywords)

        return call

    for allowed in count():
        folder, left = RunFolder(f"run-{allowed}"), count(allowed, -1)
        folder.begin({}, step=0)
        checkpoint(folder, 1)
        with monkeypatch.context() as patch, suppress(Killed):
            for name in ("rename", "replace", "unlink", "rmdir", "fsync"):
                patch.setattr(os, name, failing(getattr(os, name), left))
            checkpoint(folder, 2)
            checkpoint(folder, 3)
            folder.prune(keep=2)
            folder.begin({}, step=2)
            break
        with folder.locked():
            assert folder.checkpoints() and not list(folder.path.rglob(".*.dice-*"))
            assert all(len(list(path.iterdir())) == 3 for path in folder.checkpoints())
    assert allowed > 20


def test_a_full_disk_keeps_the_old_file(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_text(Path("result.json"), "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(UserError, match=r"Cannot write result.json.*Free some disk space"):
        write_text(Path("result.json"), "new")
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.fixture
def limit_files():
    """Sets the size past which the system refuses a write, half way through it."""
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    yield lambda size=usual[0]: resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def test_training_goes_on_after_a_write_is_cut(limit_files):
    whole = training.trainer(max_steps=4, save_steps=2, output_dir="whole")
    whole.train()
    training.trainer(max_steps=2, save_steps=2).train()
    for size in (3000, 20_000):  # these cut the log or the settings, then a checkpoint
        made = training.trainer(max_steps=4, save_steps=2)
        with pytest.raises(UserError, match="Cannot write"):
            limit_files(size)
            made.train(resume_from_checkpoint=True)
        limit_files()
    made = training.trainer(max_steps=4, save_steps=2)
    made.train(resume_from_checkpoint=True)
    assert training.adapter_weights(made).equal(training.adapter_weights(whole))
    assert training.metrics() == training.metrics("whole")


def test_a_journal_goes_on_after_a_write_is_cut(limit_files):
    folder = RunFolder("out")
    with journaled_run(folder, {}, {"seed": 0}, False, False) as journal:
        journal.append([{"n": 1}])
        with pytest.raises(UserError, match="Cannot write"):
            limit_files(folder.journal.stat().st_size + 4)
            journal.append([{"n": 2}])
        limit_files()
    with journaled_run(folder, {}, {"seed": 0}, True, False) as journal:
        journal.append([{"n": 3}])
    assert read_journal(folder.journal)[1] == [{"n": 1}, {"n": 3}]


def test_sigterm_ends_a_journaled_run_as_ctrl_c_does(caplog):
    with pytest.raises(KeyboardInterrupt), journaled_run(RunFolder("out"), {}, {}, False, False):
        signal.raise_signal(signal.SIGTERM)
    assert "resume=true" in caplog.text and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_nothing_is_journaled_after_an_interrupt_that_a_reward_caught(number):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell turns it off for a background job
    with pytest.raises(KeyboardInterrupt), journaled_run(RunFolder("out"), {}, {}, False, False) as journal:
        journal.append([{"score": 1}])
        with suppress(KeyboardInterrupt):
            signal.raise_signal(number)
        journal.append([{"score": 0}])
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler
    assert read_journal(Path("out/journal.jsonl"))[1] == [{"score": 1}]


def test_two_processes_cannot_share_a_folder_and_a_killed_one_frees_it():
    script = "from dice.runs.folder import RunFolder\nwith RunFolder('out').locked(): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(UserError, match="Another run"), RunFolder("out").locked():
            pass
        holder.kill()
    with RunFolder("out").locked():
        pass


def test_a_report_that_is_no_runs_is_not_destroyed():
    Path("report.html").touch()
    with pytest.raises(UserError, match="no run folder"):
        RunFolder(".").check_free(resume=False, overwrite=True)
