"""How the scheduler reaches one engine. A local model's lane is its running batch, and a server's is threads."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

from dice.engine.records import Completion, Engine, Request

Exchange = Callable[[], list[Completion]]
Result = list[Completion] | Exception
OnToken = Callable[[int, Sequence[int]], None]  # takes a sample's index and its tokens, a list that goes on growing


@dataclass(eq=False)
class Ticket:
    """A request on its way. Its lane calls `finish` once, from any thread, unless it is cancelled."""

    request: Request
    deliver: Callable[["Ticket", Result], None]
    on_token: OnToken | None = None
    future: Future[list[Completion]] = field(default_factory=Future)

    @property
    def is_cancelled(self) -> bool:
        return self.future.cancelled()

    def finish(self, result: Result) -> None:
        self.deliver(self, result)


class Lane(Protocol):
    """Its methods are called in the scheduler's thread. They raise no error: that goes to the tickets."""

    @property
    def running(self) -> int:
        """The number of requests that need `advance`."""
        ...

    def add(self, tickets: Sequence[Ticket]) -> None: ...

    def advance(self) -> None: ...

    def close(self) -> None: ...


class ThreadLane:
    """For a server. `split` gives the exchanges that make up a request, each of which returns some completions."""

    running = 0

    def __init__(self, split: Callable[[Request], Sequence[Exchange]], max_concurrency: int):
        self._split, self._free = split, max_concurrency  # so many more threads may start
        self._queue: deque[tuple[Exchange, Future[list[Completion]]]] = deque()
        self._lock = threading.Lock()

    def add(self, tickets: Sequence[Ticket]) -> None:
        for ticket in tickets:
            try:
                exchanges = self._split(ticket.request)
            except Exception as error:
                ticket.finish(error)
                continue
            parts = [self._start(exchange) for exchange in exchanges]
            ticket.future.add_done_callback(partial(_send_no_more, parts))
            all_of(parts).add_done_callback(partial(_finish, ticket, parts))

    def advance(self) -> None:
        pass

    def close(self) -> None:
        with self._lock:
            self._queue.clear()

    def _start(self, exchange: Exchange) -> Future[list[Completion]]:
        future: Future[list[Completion]] = Future()
        with self._lock:
            self._queue.append((exchange, future))
            if self._free:
                self._free -= 1
                # A daemon, unlike an executor's thread, lets the process end while it waits out a rate limit.
                threading.Thread(target=self._work, daemon=True).start()
        return future

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._queue:
                    self._free += 1
                    return
                exchange, future = self._queue.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(exchange())
                except Exception as error:
                    future.set_exception(error)


def _send_no_more(parts: Sequence[Future[Any]], _: Future[Any]) -> None:
    for part in parts:
        part.cancel()


def _finish(ticket: Ticket, parts: Sequence[Future[list[Completion]]], whole: Future[None]) -> None:
    if not whole.cancelled():
        if isinstance(error := whole.exception(), Exception):
            ticket.finish(error)
        else:
            ticket.finish([made for part in parts for made in part.result()])


class WholeBatchLane:
    """For an engine with a `generate` of its own. It cannot say whose an error is."""

    running = 0

    def __init__(self, engine: Engine):
        self._engine = engine

    def add(self, tickets: Sequence[Ticket]) -> None:
        try:
            results = self._engine.generate([ticket.request for ticket in tickets])
        except Exception as error:
            for ticket in tickets:
                ticket.finish(error)
        else:
            for ticket, completions in zip(tickets, results, strict=True):
                ticket.finish(completions)

    def advance(self) -> None:
        pass

    def close(self) -> None:
        pass


def all_of(futures: Sequence[Future[Any]], tolerated: tuple[type[BaseException], ...] = ()) -> Future[None]:
    """It is done when all are, or at the first error that is not `tolerated`."""
    whole, left = Future[None](), set(futures)

    def note(future: Future[Any]) -> None:
        left.discard(future)
        if future.cancelled():
            whole.cancel()
        elif (error := future.exception()) and not isinstance(error, tolerated):
            settle(whole, error)
        elif not left:
            settle(whole, None)

    for future in futures:
        future.add_done_callback(note)
    if not futures:
        whole.set_result(None)
    return whole


def settle(future: Future[Any], result: Any) -> None:
    with suppress(InvalidStateError):  # its caller has left
        future.set_exception(result) if isinstance(result, BaseException) else future.set_result(result)
