"""An engine whose replies are kept on the disk, so that no request is paid for twice."""

import threading
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from hashlib import blake2b
from pathlib import Path
from typing import Any

from dice.engine.lanes import Lane, Result, Ticket
from dice.engine.records import Completion, Request, Span, ToolCall
from dice.engine.scheduler import ScheduledEngine
from dice.runs.journal import Journal
from dice.runs.storage import as_plain, to_json


class ReplyJournal:
    """Replies by a digest of who was asked and what. Any thread may use it."""

    def __init__(self, path: Path):
        self._journal, self._lock = Journal(path, {"kind": "replies"}), threading.Lock()
        self._replies = {record["request"]: record["replies"] for record in self._journal.records}
        self.recalled = 0

    def recall(self, key: str) -> list[Completion] | None:
        if key not in self._replies:
            return None
        self.recalled += 1
        return list(map(_completion, self._replies[key]))

    def keep(self, key: str, replies: Sequence[Completion]) -> None:
        with self._lock:
            self._journal.append([{"request": key, "replies": list(map(_record, replies))}])


class JournalledEngine(ScheduledEngine):
    """`identity` stands for all that decides the `engine`'s replies, besides the request."""

    def __init__(self, engine: ScheduledEngine, identity: str, journal: ReplyJournal):
        self.engine, self.identity, self.journal = engine, identity, journal

    def route(self, request: Request) -> tuple["JournalledEngine", Request]:
        return self, self.engine.route(request)[1]

    def open_lane(self, keeps_prefixes: bool) -> Lane:
        return _JournalledLane(self.engine.open_lane(keeps_prefixes), self.identity, self.journal)


class _JournalledLane:
    def __init__(self, lane: Lane, identity: str, journal: ReplyJournal):
        self._lane, self._identity, self._journal = lane, identity, journal
        self.advance, self.close = lane.advance, lane.close

    @property
    def running(self) -> int:
        return self._lane.running

    def add(self, tickets: Sequence[Ticket]) -> None:
        new = []
        for ticket in tickets:
            asked = to_json([self._identity, asdict(ticket.request)], default=as_plain)
            key = blake2b(asked.encode(), digest_size=16).hexdigest()
            if replies := self._journal.recall(key):
                ticket.finish(replies)
            else:
                ticket.deliver = partial(self._deliver, key, ticket.deliver)
                new.append(ticket)
        if new:
            self._lane.add(new)

    def _deliver(self, key: str, deliver: Any, ticket: Ticket, result: Result) -> None:
        try:
            if not isinstance(result, Exception):
                self._journal.keep(key, result)
        except Exception as error:  # a full disk. A lane raises nothing
            result = error
        deliver(ticket, result)


def _record(made: Completion) -> dict[str, Any]:
    """Nothing reads a recalled reply's prompt tokens, which would be most of the file."""
    return {**asdict(made), "span": made.span.tokens, "logprobs": [max(each, -1e9) for each in made.logprobs]}


def _completion(record: dict[str, Any]) -> Completion:
    restored: dict[str, Any] = {
        "span": Span(None, (), tuple(record["span"])),
        "logprobs": tuple(record["logprobs"]),
        "options": tuple(map(tuple, record["options"])),
        "alternatives": tuple(tuple(map(tuple, each)) for each in record["alternatives"]),
        "tool_calls": tuple(ToolCall(**call) for call in record["tool_calls"]),
    }
    return Completion(**record | restored)
