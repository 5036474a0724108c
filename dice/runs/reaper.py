"""Ending the processes that commands leave behind, even if DICE itself is killed.

Each inherits a mark in its environment. Run as a script, this file waits for its parent to end, and then ends those
that have the mark. It imports nothing of DICE, so that it starts at once and stays small.
"""

import atexit
import os
import secrets
import signal
import subprocess
import sys
from contextlib import suppress
from functools import cache

import psutil

MARK = "DICE_OWNER"


@cache
def own_mark() -> str:
    """The first call starts the script, in a session of its own, where Ctrl-C does not reach it."""
    mark = secrets.token_hex(16)
    watcher = subprocess.Popen(
        [sys.executable, "-P", __file__, mark],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )

    def finish() -> None:
        with suppress(subprocess.TimeoutExpired):  # a forked child may hold the pipe open
            watcher.communicate(timeout=5)

    atexit.register(finish)
    return mark


def end_family(pid: int) -> None:
    """A process, its descendants, and the group that it leads."""
    family = []
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        family = [process, *process.children(recursive=True)]
    end_group(pid)
    for member in family:
        with suppress(psutil.Error):
            member.kill()


def end_group(leader: int) -> None:
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def end_marked(mark: str) -> None:
    """This finds those too that have left their group and lost their parent, as a daemon does."""
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            if psutil.Process(pid).environ().get(MARK) == mark:
                end_family(pid)


if __name__ == "__main__":
    sys.stdin.read()
    end_marked(sys.argv[1])
