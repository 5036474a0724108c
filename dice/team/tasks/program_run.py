"""One run of a program on one row: its client, its limits, its calls and how it ended."""

import asyncio
import ctypes
import inspect
import sys
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

from dice.chat.endpoint import OnText
from dice.chat.loopback import Recall, loopback
from dice.chat.protocol import Answer, ApiError, ChatRequest
from dice.engine.records import Sampling
from dice.engine.scheduler import Caller
from dice.errors import UserError, first_line
from dice.seeds import derive_seed
from dice.tasks.event_loop import start
from dice.tasks.programs import Command, Program
from dice.team.calls import make_call
from dice.team.episode import Call
from dice.team.matching import agent_for
from dice.team.prompts import AgentContext
from dice.team.roster import Roster
from dice.team.settings import Agent, TeamSampling
from dice.team.tasks.program_process import Process
from dice.team.turns import AgentRequest

# The fields that bear on the reply. A framework may add others, such as the id of its trace.
_ASKED = ChatRequest.model_fields.keys() - {"stream", "stream_options"}


class Reply(NamedTuple):
    answer: Answer
    calls: list[Call]  # one for each choice


class ProgramRun:
    """All of its methods run on the loopback's loop. The program runs elsewhere."""

    recall: Recall | None = None

    def __init__(self, team: Roster, caller: Caller, sampling: TeamSampling, seed: int):
        self.team, self.caller, self.sampling, self.seed = team, caller, sampling, seed
        self.names, self.upstream = [agent.name for agent in team.agents], team.settings.upstream
        self.calls: list[Call] = []  # those that were answered, in the order of the replies
        self.returned: Any = None
        self.failure: str | None = None  # what went wrong, with a traceback if there is one
        self.refusal: UserError | None = None  # why a call was refused, unless a later one was answered
        self.fault: Exception | None = None  # of a model or a server, which ends the run
        self._asked = Counter[int]()  # by the whole request
        self._seeded = Counter[str]()  # by what a call's seed comes of
        self._open = 0  # calls
        self._own_seconds, self._since = 0.0, time.monotonic()
        self._stopped: asyncio.Future[Any] = asyncio.get_running_loop().create_future()

    async def play(self, program: Program, row: Mapping[str, Any]) -> None:
        limit, self._since = self.team.settings.program_timeout, time.monotonic()
        with loopback().key_for(self) as key:
            running = self._start(program, row, key)
            ended = asyncio.wrap_future(running.result)
            try:
                while not (ended.done() or self._stopped.done()) and (left := limit - self._count_time()) > 0:
                    await asyncio.wait([ended, self._stopped], timeout=left, return_when=asyncio.FIRST_COMPLETED)
                if ended.done() and not self.failure:
                    self.returned, self.failure = ended.result()
                elif not self.failure:
                    self.failure = (
                        f"The program took more than program_timeout={limit:g} seconds, not counting its waits for "
                        f"the agents. It was here:\n{running.place()}"
                    )
            finally:
                if not ended.done():
                    loopback().give_up_on(key)
                    running.stop()
                self._stopped.cancel()
                self.caller.leave()

    def _start(self, program: Program, row: Mapping[str, Any], key: str) -> "Process | _Task | _Thread":
        if isinstance(program, Command):
            return Process(program, row, loopback().url, key)
        client = loopback().client(key, is_async(program), self.recall)
        return (_Task if is_async(program) else _Thread)(lambda: program(_own_copy(row), client))

    def takes(self, model: str, system: str) -> bool:
        return agent_for(self.team.agents, model, system) is not None

    async def answer(self, request: ChatRequest, on_text: OnText | None) -> Answer:
        limit = self.team.settings.max_program_calls
        if self._asked.total() >= limit:
            self._stop(f"The program made more than max_program_calls={limit} calls.")
        if self._stopped.done():
            raise ApiError(400, self.failure or "This rollout has ended.", "rollout_ended")
        self._count_time()
        self._open += 1
        asked, place = self._next_place(request)
        self._asked[asked] += 1
        try:
            agent = agent_for(self.team.agents, request.model, request.system_text)
            assert agent
            answer, calls = await self._ask(agent, request, on_text)
        except UserError as error:
            self.refusal = error
            raise
        except ApiError:
            raise
        except Exception as error:
            if not self._stopped.done():
                self.fault = error
            self._stop(f"An agent could not answer. {first_line(error)}")
            raise ApiError(400, "This rollout has ended.", "rollout_ended") from None
        finally:
            self._count_time()
            self._open -= 1
        for call in calls:
            call.place, call.answer = place, answer
        if not self._stopped.done():
            self.calls += calls
            self.refusal = None
        return answer

    def _next_place(self, request: ChatRequest) -> tuple[int, str]:
        asked = derive_seed(request.model_dump_json(include=_ASKED))
        return asked, f"{asked:x}-{self._asked[asked]}"

    def _stop(self, failure: str) -> None:
        if not self._stopped.done():
            self.failure = failure
            self._stopped.set_result(None)

    async def _ask(self, agent: Agent, request: ChatRequest, on_text: OnText | None) -> tuple[Answer, list[Call]]:
        # The program's temperature is meant for production. An agent that learns has to explore.
        explores = self.sampling.is_training and agent in self.team.settings.trained_agents
        sampling = request.sampling(self.sampling.of(agent.name), keeps_distribution=explores)
        return await self._send(self.team, agent, request, sampling, on_text)

    async def _send(
        self, team: Roster, agent: Agent, request: ChatRequest, sampling: Sampling, on_text: OnText | None
    ) -> tuple[Answer, list[Call]]:
        seed = self._seed_of(agent, request)
        asked = AgentRequest(agent, AgentContext(request.chat), "", sampling, seed, may_use_tools=False)
        return await make_call(team, self.caller, asked, request, on_text)

    def _seed_of(self, agent: Agent, request: ChatRequest) -> int:
        """A call's seed comes of its messages, and how often they were sent before. Timing changes neither."""
        sent = repr([agent.name, request.seed, [(message.role, message.content) for message in request.messages]])
        self._seeded[sent] += 1
        return derive_seed(self.seed, sent, self._seeded[sent])

    def _count_time(self) -> float:
        """The seconds in which no call was open. A slow engine is not the program's fault."""
        now = time.monotonic()
        self._own_seconds += 0 if self._open else now - self._since
        self._since = now
        return self._own_seconds


def is_async(program: Callable[..., Any]) -> bool:
    inner = getattr(program, "func", program)
    return any(map(inspect.iscoroutinefunction, (program, inspect.unwrap(inner), type(inner).__call__)))


def _own_copy(row: Mapping[str, Any]) -> dict[str, Any]:
    """Rollouts share a row, and a program may well append to its messages."""
    return {key: deepcopy(value) if isinstance(value, list | dict) else value for key, value in row.items()}


class _Task:
    """An async program. All share one loop, as in production, since a framework's connections are bound to it."""

    def __init__(self, begin: Callable[[], Any]):
        self._begin, self._coroutine = begin, None
        self._thread: int | None = None
        self.result = start(self._run())

    async def _run(self) -> tuple[Any, str | None]:
        self._thread = threading.get_ident()
        try:
            self._coroutine = coroutine = self._begin()
            return await coroutine, None
        except BaseException as error:  # also `sys.exit`, which would end the loop
            return None, _traceback(error)

    def place(self) -> str:
        frames, waiting = [], self._coroutine
        if self._thread and getattr(waiting, "cr_running", False):
            return f"{_stack_of(self._thread)}\nThat blocks every async rollout. Await it, or use a plain `def`."
        while frame := getattr(waiting, "cr_frame", None):
            frames.append((frame, frame.f_lineno))
            waiting = getattr(waiting, "cr_await", None)
        return (
            _written(traceback.StackSummary.extract(frames)) or "  (waiting for other code to leave the event loop)"
        )

    def stop(self) -> None:
        self.result.cancel()


class _Thread:
    """A plain function. It is a daemon, so that one which never ends cannot keep the process alive."""

    def __init__(self, begin: Callable[[], Any]):
        self.result: Future[tuple[Any, str | None]] = Future()
        self._thread = threading.Thread(target=self._run, args=(begin,), daemon=True)
        self._thread.start()

    def _run(self, begin: Callable[[], Any]) -> None:
        ending: tuple[Any, str | None]
        with suppress(BaseException):  # `stop` may raise anywhere in here
            try:
                returned = begin()
                ending = (start(returned).result() if inspect.isawaitable(returned) else returned), None
            except BaseException as error:
                ending = None, _traceback(error)
            self.result.set_result(ending)

    def place(self) -> str:
        return _stack_of(self._thread.ident or 0)

    def stop(self) -> None:
        """Raise in the thread at its next line of Python, or an endless loop would slow the rest of the run."""
        if self._thread.is_alive():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(SystemExit)
            )


def _traceback(error: BaseException) -> str:
    frames = _written(traceback.extract_tb(error.__traceback__))
    return f"The program raised {''.join(traceback.format_exception_only(error)).strip()[:2000]}\n{frames}"


def _stack_of(thread: int) -> str:
    frame = sys._current_frames().get(thread)
    return _written(traceback.extract_stack(frame)) if frame else ""


def _written(frames: Sequence[traceback.FrameSummary]) -> str:
    """The frames after our own."""
    ours = [place for place, frame in enumerate(frames) if Path(frame.filename) == Path(__file__)]
    return "".join(traceback.format_list(frames[max(ours, default=-1) + 1 :])).rstrip()
