"""A function that runs in another process, under limits of time and memory.

An alarm signal works only on the main thread of a POSIX process, and cannot interrupt arithmetic on a huge integer.
A process can be watched and ended from any thread, on any system.
"""

import faulthandler
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from contextlib import suppress
from functools import cache
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import Any

import psutil

from dice.errors import UserError, first_line

MAX_MEMORY_BYTES = 2**30
_START_SECONDS = 120
_POLL_SECONDS = 0.02
_SECRET_WORDS = ("KEY", "TOKEN", "SECRET", "PASSWORD", "CREDENTIAL")


class WorkerError(Exception):
    """One call broke a limit, raised or crashed. The message completes "The check ..."."""


class Worker:
    """`target` is `module:function`, with JSON in and out. One process serves until a call breaks a limit."""

    def __init__(self, target: str, seconds: float):
        self.target, self.seconds = target, seconds
        self._lock = threading.Lock()
        self._child: _Child | None = None

    def __call__(self, *arguments: Any) -> Any:
        with self._lock:
            child, self._child = self._child, None  # it is kept only if the call ends in order
            if child is None or child.process.poll() is not None:
                child = _Child(self.target, self.seconds)
            try:
                reply = child.ask(arguments, self.seconds)
            except BaseException:
                child.stop()
                raise
            self._child = child
        if "error" in reply:
            raise WorkerError(f"raised {reply['error']}")
        return reply["value"]


@cache
def shared_worker(target: str, seconds: float) -> Worker:
    """Starting one takes seconds."""
    return Worker(target, seconds)


class _Child:
    def __init__(self, target: str, seconds: float):
        folder = tempfile.TemporaryDirectory(prefix="dice-", ignore_cleanup_errors=True)
        variables = {k: v for k, v in os.environ.items() if not any(word in k.upper() for word in _SECRET_WORDS)}
        variables["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, filter(None, sys.path)))
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, target, str(seconds)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=folder.name,
            env=variables,
        )
        self.stop = weakref.finalize(self, _stop, self.process, folder)
        self._lines: SimpleQueue[bytes] = SimpleQueue()
        threading.Thread(target=_forward, args=(self.process.stdout, self._lines), daemon=True).start()
        try:
            greeting = json.loads(self._lines.get(timeout=_START_SECONDS))
        except (Empty, ValueError):
            greeting = {"error": "it gave no sign of life"}
        if "error" in greeting:
            self.stop()
            raise UserError(f"The grader's process could not start: {greeting['error']}")
        self._watched = psutil.Process(greeting["value"])  # on Windows, `process` may be only a launcher

    def ask(self, arguments: Any, seconds: float) -> dict[str, Any]:
        deadline = time.monotonic() + seconds
        try:
            _send(self.process.stdin, arguments)
            while time.monotonic() < deadline:
                with suppress(Empty):
                    return json.loads(self._lines.get(timeout=_POLL_SECONDS))
                if self._watched.memory_info().rss > MAX_MEMORY_BYTES:
                    raise WorkerError(f"used more than {MAX_MEMORY_BYTES // 2**20} MiB of memory")
        except (OSError, ValueError, psutil.Error):
            raise WorkerError("ended its process") from None
        raise WorkerError(f"took longer than {seconds:g} s")


def _send(pipe: Any, message: Any) -> None:
    pipe.write(json.dumps(message).encode() + b"\n")
    pipe.flush()


def _forward(pipe: Any, lines: SimpleQueue[bytes]) -> None:
    with pipe:
        for line in pipe:
            lines.put(line)
    lines.put(b"")


def _stop(process: Any, folder: tempfile.TemporaryDirectory[str]) -> None:
    process.kill()
    process.wait()
    with suppress(OSError):
        process.stdin.close()
    folder.cleanup()


def _serve(target: str, seconds: float) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which may still have work to save
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for stream in (0, 1):  # so that the function's own input and prints cannot mix with ours
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    module, _, name = target.partition(":")
    try:
        function = getattr(import_module(module), name)
    except Exception as error:
        _send(replies, {"error": first_line(error)})
        return
    _send(replies, {"value": os.getpid()})
    for line in requests:
        faulthandler.dump_traceback_later(seconds + 5, exit=True)  # in case the parent was killed meanwhile
        try:
            reply = {"value": function(*json.loads(line))}
        except Exception as error:
            reply = {"error": first_line(error)}
        faulthandler.cancel_dump_traceback_later()
        _send(replies, reply)


if __name__ == "__main__":
    _serve(sys.argv[1], float(sys.argv[2]))
