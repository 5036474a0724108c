"""The one place where requests wait for their engines: a request goes in, and a future comes out.

Any thread may submit. Local models run in a single thread, as a rule the one that opened the scheduler, where
Ctrl-C arrives. An error belongs to its request, and a cancelled request gives up its place.

Arithmetic depends a little on who shares a batch. So the replies to a `paced` caller go back in bunches, and the
engine waits a moment for the requests that they lead to. Callers that ask again promptly then get the same batches
in every run. The request of a slower one joins whichever batch is running.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from dice.engine.lanes import Lane, OnToken, Result, Ticket, WholeBatchLane, all_of, settle
from dice.engine.records import Completion, Engine, Request

Value = TypeVar("Value")

_PATIENCE = 0.25  # seconds of silence, after which the engine goes on without the callers that it expected
_SETTLING = 0.01  # seconds of silence in which the rest of some parallel requests arrive

_here = threading.local()  # its `caller` is who this thread asks as


class ScheduledEngine(ABC):
    """An engine that the scheduler reaches through a lane, unless its `generate` is overridden."""

    batches_itself = False  # pacing cannot make its batches repeat, so a scheduler that meets it paces no more

    def generate(self, requests: Sequence[Request]) -> list[list[Completion]]:
        return complete([(_ThroughLane(self), request) for request in requests])

    def route(self, request: Request) -> tuple[Engine, Request]:
        """Which engine answers a request, and in what form."""
        return self, request

    @abstractmethod
    def open_lane(self, keeps_prefixes: bool) -> Lane: ...


@dataclass(frozen=True)
class _ThroughLane:
    """An engine as it is, whatever overrides its `generate`."""

    engine: ScheduledEngine

    def generate(self, requests: Sequence[Request]) -> list[list[Completion]]:
        return ScheduledEngine.generate(self.engine, requests)


def _destination(engine: Engine, request: Request) -> tuple[Engine, Request]:
    if (
        isinstance(engine, ScheduledEngine)
        and getattr(engine.generate, "__func__", None) is ScheduledEngine.generate
    ):
        engine = _ThroughLane(engine)
    if not isinstance(engine, _ThroughLane):
        return engine, request
    target, request = engine.engine.route(request)
    return (engine, request) if target is engine.engine else _destination(target, request)


def _open_lane(engine: Engine, keeps_prefixes: bool) -> Lane:
    return engine.engine.open_lane(keeps_prefixes) if isinstance(engine, _ThroughLane) else WholeBatchLane(engine)


class Scheduler:
    """It holds a lane for each engine, and with it that engine's prefix cache.

    Args:
        keeps_prefixes: Whether later requests may go on from earlier ones, so that caches should grow for them.
        in_background: Whether models run in a thread of the scheduler's own, as they must for a server.
    """

    def __init__(self, keeps_prefixes: bool = True, in_background: bool = False):
        self.keeps_prefixes = keeps_prefixes
        self._changed = threading.Condition()
        self._lanes: dict[Engine, Lane] = {}
        self._waiting: list[tuple[Caller, Engine, Ticket]] = []
        self._held: list[tuple[Caller, Ticket, Result]] = []
        self._expected: set[Caller] = set()  # paced callers that have their replies, and will ask again or leave
        self._last_change, self._is_prompt, self._paces = time.monotonic(), True, True
        self._background = ThreadPoolExecutor(1) if in_background else None
        self._is_working = False  # in the background
        self._thread = None if in_background else threading.current_thread()

    def submit(self, caller: "Caller", engine: Engine, request: Request, on_token: OnToken | None) -> Ticket:
        engine, request = _destination(engine, request)
        ticket = Ticket(request, partial(self._deliver, caller), on_token)
        with self._changed:
            self._paces &= not (isinstance(engine, _ThroughLane) and engine.engine.batches_itself)
            if self._background and not self._is_working:
                self._is_working = True
                self._background.submit(self._work, self._goes_idle)
            self._waiting.append((caller, engine, ticket))
            self.expect(caller, False)
        return ticket

    def together(self) -> AbstractContextManager[Any]:
        """The requests that are submitted within this block reach their engines at once."""
        return self._changed

    def expect(self, caller: "Caller", is_expected: bool) -> None:
        with self._changed:
            (self._expected.add if is_expected else self._expected.discard)(caller)
            self._last_change = time.monotonic()
            self._changed.notify()

    def wait(self, future: Future[Value]) -> Value:
        """In the thread that runs the models, waiting is working."""
        if threading.current_thread() is self._thread:
            future.add_done_callback(self._wake)
            self._work(future.done)
        return future.result()

    def close(self) -> None:
        while self._lanes:
            self._lanes.popitem()[1].close()

    def _work(self, is_done: Callable[[], bool]) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._held or self._running() or is_done())
                if is_done():
                    return
                arrived = self._arrivals()
            for engine, tickets in arrived.items():
                if engine not in self._lanes:
                    self._lanes[engine] = _open_lane(engine, self.keeps_prefixes)
                self._lanes[engine].add(tickets)
            for lane in [lane for lane in self._lanes.values() if lane.running]:
                lane.advance()

    def _goes_idle(self) -> bool:
        self._is_working = bool(self._waiting or self._running())
        return not self._is_working

    def _running(self) -> int:
        return sum(lane.running for lane in self._lanes.values())

    def _arrivals(self) -> dict[Engine, list[Ticket]]:
        running = self._running()
        if self._held and len(self._held) >= running:
            self._release()
        is_paced = self._expected or any(caller.is_paced for caller, *_ in self._waiting)
        if self._paces and is_paced and (self._is_prompt or not running):
            self._wait_for_silence()
        self._expected.clear()

        def order(entry: tuple[Caller, Engine, Ticket]) -> tuple[int, int]:
            """Whatever the timing. Other callers ask in a fixed order by themselves."""
            caller, _, ticket = entry
            return (caller.number, ticket.request.seed) if caller.is_paced else (-1, 0)

        arrived: dict[Engine, list[Ticket]] = {}
        for _, engine, ticket in sorted(self._waiting, key=order):
            if not ticket.is_cancelled:
                arrived.setdefault(engine, []).append(ticket)
        self._waiting = []
        return arrived

    def _deliver(self, caller: "Caller", ticket: Ticket, result: Result) -> None:
        if not (self._paces and caller.is_paced):
            return settle(ticket.future, result)
        with self._changed:
            self._held.append((caller, ticket, result))
            return self._changed.notify()

    def _release(self) -> None:
        held, self._held = self._held, []
        for caller, ticket, result in held:
            settle(ticket.future, result)
            if caller.is_about_to_ask:
                self.expect(caller, True)

    def _wait_for_silence(self) -> None:
        while (left := self._last_change + (_PATIENCE if self._expected else _SETTLING) - time.monotonic()) > 0:
            self._changed.wait(left)
        self._is_prompt &= not self._expected  # the batches differ already, so stop holding up the running one

    def _wake(self, _: Future[Any]) -> None:
        with self._changed:
            self._changed.notify()


class Caller:
    """Someone who makes requests: a rollout, a client of the server, or the code that opened the scheduler.

    A caller with a `number` is paced, and its requests take their place in a batch by that number.
    """

    def __init__(self, scheduler: Scheduler, number: int | None = None):
        self.scheduler, self.number, self.is_paced = scheduler, number or 0, number is not None
        self._open: set[Future[Any]] = set()
        self._has_left = False
        if self.is_paced:
            scheduler.expect(self, True)

    @property
    def is_about_to_ask(self) -> bool:
        return not (self._open or self._has_left)

    def submit(self, engine: Engine, request: Request, on_token: OnToken | None = None) -> Future[list[Completion]]:
        """Cancelling the future frees the request's place."""
        with self.scheduler.together():
            future = self.scheduler.submit(self, engine, request, on_token).future
            self._open.add(future)
            future.add_done_callback(self._open.discard)
        if self._has_left:
            future.cancel()
        return future

    def wait(self, future: Future[Value]) -> Value:
        return self.scheduler.wait(future)

    def leave(self) -> None:
        """Cancel its requests, and any that it makes later."""
        self._has_left = True
        for future in self._open.copy():
            future.cancel()
        self.scheduler.expect(self, False)

    @contextmanager
    def asking(self) -> Iterator[None]:
        """Within this block, all that this thread asks of any engine is asked by this caller."""
        outer, _here.caller = getattr(_here, "caller", None), self
        try:
            yield
        finally:
            _here.caller = outer

    def start(self, job: Callable[[], Value]) -> Future[Value]:
        """Run blocking code as this caller, in a thread of its own. If the future is cancelled, it leaves."""
        future: Future[Value] = Future()
        future.add_done_callback(lambda _: self.leave() if future.cancelled() else None)

        def run() -> None:
            try:
                with self.asking():
                    settle(future, job())
            except BaseException as error:
                settle(future, error)

        threading.Thread(target=run, daemon=True).start()
        return future


@contextmanager
def scheduling(keeps_prefixes: bool = True) -> Iterator[Caller]:
    """This thread's caller, with a new scheduler if it has none. Do not change an adapter within the block."""
    if caller := getattr(_here, "caller", None):
        yield caller
        return
    caller = Caller(Scheduler(keeps_prefixes))
    try:
        with caller.asking():
            yield caller
    finally:
        caller.leave()
        caller.scheduler.close()


def complete(asked: Sequence[tuple[Engine, Request]], tolerated: tuple[type[Exception], ...] = ()) -> list[Any]:
    """Each request's completions, or its error if that is `tolerated`. Any other is raised, and ends the rest."""
    with scheduling(keeps_prefixes=False) as caller:
        with caller.scheduler.together():
            futures = [caller.submit(engine, request) for engine, request in asked]
        try:
            caller.wait(all_of(futures, tolerated))
            return [future.exception() or future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()


def run_together(jobs: Sequence[Callable[[], Value]], keeps_prefixes: bool) -> list[Value]:
    """Run blocking jobs so that their requests share batches.

    Each has a thread, only so that it can wait in the middle. They take turns in a fixed order, so the batches
    repeat exactly, and the user's code in them need not be safe for threads.
    """
    with scheduling(keeps_prefixes) as caller:
        turns = [_Turns(caller.scheduler, job) for job in jobs]
        try:
            while awaited := [future for each in turns if (future := each.take_turn())]:
                caller.wait(all_of(awaited, tolerated=(BaseException,)))
        finally:
            for each in turns:
                each.leave()
        return [each.result.result() for each in turns]


class _Turns(Caller):
    """A job that runs only during its turns. A turn ends when the job has to wait."""

    def __init__(self, scheduler: Scheduler, job: Callable[[], Any]):
        super().__init__(scheduler)
        self._may_run, self._has_paused = threading.Semaphore(0), threading.Semaphore(0)
        self._awaited: Future[Any] | None = None
        self.result: Future[Any] = self.start(
            lambda: job() if self._may_run.acquire() and not self._has_left else None
        )
        self.result.add_done_callback(lambda _: self._has_paused.release())

    def take_turn(self) -> Future[Any] | None:
        """Returns what the job now waits for, or None once it has ended. Its error is raised here."""
        if not self.result.done():
            self._awaited = None
            self._may_run.release()
            self._has_paused.acquire()
        if self.result.done():
            self.result.result()
            return None
        return self._awaited

    def wait(self, future: Future[Value]) -> Value:
        self._awaited = future
        self._has_paused.release()
        self._may_run.acquire()
        return future.result(timeout=0)  # unfinished only if the jobs were given up

    def leave(self) -> None:
        super().leave()
        self._may_run.release()
