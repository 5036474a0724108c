"""The recorder's server: each request goes on to the service, and what comes back is logged on its way."""

import asyncio
import logging
import re
import threading
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import Message, Receive, Scope, Send

from dice.chat.endpoint import application
from dice.chat.protocol import ApiError
from dice.chat.recording.keys import Keys, keys_in
from dice.chat.recording.log import CallLog
from dice.chat.recording.records import UnfitCallError, format_of, records_of
from dice.chat.recording.streams import EventStream, FailedCallError
from dice.chat.responses_api import ResponseStore
from dice.chat.upstream import Forwarder, http_library
from dice.engine.remote.connection import is_loopback, read_key
from dice.engine.settings import Upstream
from dice.errors import UserError

logger = logging.getLogger(__name__)

_METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]
_MOST_REASONS = 20

Heard = bytes | EventStream | None  # a response's body, which is None if the call failed


class Recorder:
    """`app` is the ASGI application. Unless it `keeps_key`, the upstream's key takes the place of the client's."""

    def __init__(self, upstream: Upstream, log: CallLog, keeps_key: bool = True):
        self.upstream, self.log = upstream, log
        self.app = application([Route("/{path:path}", self._pass_on, methods=_METHODS)])
        self._forwarder, self._store, self._keys = Forwarder(keeps_key), ResponseStore(), Keys()
        self._own_keys = [] if keeps_key else [read_key(upstream.api_key_env)]
        self._counts = dict.fromkeys(("logged", "failed", "other", "with_key_hidden"), 0)
        self._reasons = Counter[str]()
        self._one_at_a_time = threading.Lock()

    @property
    def counts(self) -> dict[str, Any]:
        with self._one_at_a_time:
            return {**self._counts, "not_logged": dict(self._reasons)}

    async def _pass_on(self, request: Request) -> Response:
        # A page that points its own name at this machine sends no origin, but that name as the host.
        if "origin" in request.headers or not is_loopback(request.url.hostname or ""):
            raise ApiError(403, "The recorder takes calls only from programs on this machine.", "origin_refused")
        # Clients differ in whether their address has the /v1, and in whether they add one.
        path = request.path_params["path"].removeprefix("v1/").removeprefix("v1/")
        form, body = format_of(path) if request.method == "POST" else None, await request.body()
        settle = partial(self._settle, form, body, [*keys_in(request), *self._own_keys])
        try:
            response = await self._forwarder.forward(self.upstream, request, path, body)
        except ApiError:
            await asyncio.to_thread(settle, None)
            raise
        return _Overheard(response, settle, is_read=form is not None)

    def _settle(self, form: str | None, asked: bytes, keys: list[str], heard: Heard) -> None:
        """Log a call, or count it. It runs in a thread, so that the disk holds up no other call's stream."""
        with self._one_at_a_time:
            for key in keys:
                self._keys.add(key)
            if form is None:
                self._counts["other"] += 1
                return
            try:
                if heard is None:
                    raise FailedCallError
                records = records_of(form, asked, heard, self._store)
                self.log.append(clean := self._keys.hidden(records))
            except FailedCallError:
                self._count("failed", "A call failed or broke off. Such calls are not logged.")
            except (UnfitCallError, UserError) as error:
                self._leave_out(self._keys.hidden(str(error)))
            else:
                self._count("logged", f"The first call is in {self.log.path}.")
                if clean != records:
                    self._count("with_key_hidden", "A call quotes an API key. The log has [key] in its place.")

    def _count(self, name: str, first_time: str) -> None:
        self._counts[name] += 1
        if self._counts[name] == 1:
            logger.log(logging.INFO if name == "logged" else logging.WARNING, "%s", first_time)

    def _leave_out(self, reason: str) -> None:
        reason = re.sub(r"\.\d+\b", "", reason)[:300]  # which message held the image makes no new reason
        if reason not in self._reasons and len(self._reasons) >= _MOST_REASONS:
            reason = "There were other reasons too."
        self._reasons[reason] += 1
        if self._reasons[reason] == 1:
            logger.warning("A call was passed on, but is not logged. %s", reason)


class _Overheard(Response):
    """Sends another response, chunk by chunk, and gives its body to `settle` once.

    That happens before the client gets the end, so whatever a program has heard in full is in the log.
    """

    def __init__(self, response: Response, settle: Callable[[Heard], None], is_read: bool):
        self._response, self._settle = response, settle
        self._is_read, self._is_settled = is_read and 200 <= response.status_code < 300, False
        is_stream = "text/event-stream" in response.headers.get("content-type", "").lower()
        self._stream, self._chunks = EventStream() if is_stream else None, list[bytes]()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def listen_and_send(message: Message) -> None:
            if message["type"] == "http.response.body":
                await self._hear(message.get("body", b""), is_last=not message.get("more_body"))
            await send(message)

        try:
            await self._response(scope, receive, listen_and_send)
            if self._is_read:  # the client hung up, as some do once they have the finish reason
                await self._end(self._stream)
        except http_library().HTTPError:  # the response stays unfinished, so the client sees the break too
            pass
        finally:
            await self._end(None)

    async def _hear(self, chunk: bytes, is_last: bool) -> None:
        if not self._is_read:
            if is_last:
                await self._end(None)
        elif self._stream:
            self._stream.feed(chunk)
            if is_last or self._stream.is_over:
                await self._end(self._stream)
        else:
            self._chunks.append(chunk)
            if is_last:
                await self._end(b"".join(self._chunks))

    async def _end(self, heard: Heard) -> None:
        if not self._is_settled:
            self._is_settled, self._is_read = True, False
            await asyncio.shield(asyncio.to_thread(self._settle, heard))
