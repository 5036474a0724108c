"""One run of a command: its row goes in, its last line comes out, and nothing of it is left behind."""

import asyncio
import json
import os
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import psutil

from dice.runs import reaper
from dice.runs.storage import as_plain, to_json
from dice.tasks.programs import Command

_STDOUT, _STDERR = 1, 2
_KEPT_BYTES = {_STDOUT: 2**24, _STDERR: 4000}  # from the end
_LAST_OUTPUT_SECONDS = 2  # a process that got away may hold a pipe open
_PROCESSES_A_CORE = 8
_BYTES_A_PROCESS = 2**29
# What Python's print and Node's console.log make of an object, and the end of one that took several lines.
_NOT_JSON = re.compile(r"\{'\w[^']*': .*\}|\{ (\w+|'[^']*'): .* \}|\}")


class PlainLine(str):
    """A last line that is not JSON, and so is the answer as it stands."""


def processes_that_fit() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(_PROCESSES_A_CORE * cores, psutil.virtual_memory().total // _BYTES_A_PROCESS))


def environment_for(url: str, key: str) -> dict[str, str]:
    """Ours, with the usual clients' addresses and keys set to one rollout. `url` ends in /v1."""
    inherited = {name: value for name, value in os.environ.items() if name != "ANTHROPIC_AUTH_TOKEN"}
    return {
        **inherited,
        **dict.fromkeys(["OPENAI_BASE_URL", "OPENAI_API_BASE"], url),
        **dict.fromkeys(["ANTHROPIC_BASE_URL", "ANTHROPIC_API_BASE", "ANTHROPIC_API_URL"], url.removesuffix("/v1")),
        **dict.fromkeys(["OPENAI_API_KEY", "ANTHROPIC_API_KEY"], key),
        "OPENAI_AGENTS_DISABLE_TRACING": "1",  # or each rollout would be sent to OpenAI
        "PYTHONIOENCODING": "utf-8",
        reaper.MARK: reaper.own_mark(),
    }


class Process(asyncio.SubprocessProtocol):
    """It lives on the loopback's loop. `result` gives what the command returned, and what went wrong."""

    _running: ClassVar[set["Process"]] = set()

    def __init__(self, command: Command, row: Mapping[str, Any], url: str, key: str):
        self._output = {pipe: bytearray() for pipe in _KEPT_BYTES}
        self._exited, self._drained = asyncio.Event(), asyncio.Event()
        self.result = asyncio.create_task(self._run(command, row, environment_for(url, key)))

    def place(self) -> str:
        return self._last_errors() or "  (it has written nothing to stderr)"

    def stop(self) -> None:
        self.result.cancel()

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        self._output[fd] += data
        del self._output[fd][: -_KEPT_BYTES[fd]]

    def process_exited(self) -> None:
        self._exited.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._drained.set()

    async def _run(self, command: Command, row: Mapping[str, Any], env: dict[str, str]) -> tuple[Any, str | None]:
        self._running.add(self)
        try:
            status = await self._execute(command, f"{to_json(dict(row), default=as_plain)}\n".encode(), env)
        except OSError as error:
            return None, f"The command could not be started: {error.strerror}."
        finally:
            self._running.remove(self)
            if not self._running:
                reaper.end_marked(reaper.own_mark())
        if status:
            ending = f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
            return None, f"The command {ending}.\n{self._last_errors()}".rstrip()
        return self._returned()

    async def _execute(self, command: Command, row: bytes, env: dict[str, str]) -> int | None:
        """In a session of its own, so that Ctrl-C reaches only us, and one signal ends all that it started."""
        transport, _ = await asyncio.get_running_loop().subprocess_exec(
            lambda: self, *command.command, cwd=command.cwd, env=env, start_new_session=True
        )
        try:
            stdin: Any = transport.get_pipe_transport(0)
            stdin.write(row)
            stdin.close()
            await self._exited.wait()
            reaper.end_group(transport.get_pid())
            await asyncio.wait([drained := asyncio.create_task(self._drained.wait())], timeout=_LAST_OUTPUT_SECONDS)
            drained.cancel()
            return transport.get_returncode()
        finally:
            if not self._exited.is_set():
                reaper.end_family(transport.get_pid())
                await self._exited.wait()
            transport.close()

    def _returned(self) -> tuple[Any, str | None]:
        output = self._output[_STDOUT]
        _, is_whole, last = output.rstrip().rpartition(b"\n")
        if not is_whole and len(output) == _KEPT_BYTES[_STDOUT]:
            return None, f"The command's last line is longer than {len(output):,} bytes."
        if not output:
            return (
                None,
                f"The command printed nothing. Its last line is its result.\n{self._last_errors()}".rstrip(),
            )
        line = last.decode("utf-8-sig", errors="replace").strip()
        try:
            return json.loads(line), None
        except (ValueError, RecursionError):
            if _NOT_JSON.fullmatch(line):
                mend = "Print the result on one line, with json.dumps or JSON.stringify."
                return None, f"The command's last line, {line[:80]}, is not JSON. {mend}"
            return PlainLine(line), None

    def _last_errors(self) -> str:
        return self._output[_STDERR].decode(errors="replace").rstrip()
