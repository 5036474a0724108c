"""Passing a request on to the service that the user names, and its response back, unchanged."""

import logging
import ssl
import sys
from collections.abc import AsyncIterator
from typing import Any
from urllib.parse import quote, urlsplit

from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from dice.chat.protocol import ApiError
from dice.engine.remote.connection import is_loopback, read_key
from dice.engine.settings import Upstream
from dice.errors import first_line
from dice.terminal import printable

logger = logging.getLogger(__name__)

# These describe one connection, or were meant for us.
_OWN_HEADERS = {"host", "connection", "keep-alive", "te", "upgrade", "content-length", "transfer-encoding"}
_NOT_SENT = _OWN_HEADERS | {"proxy-authorization", "cookie", "accept-encoding"}
_KEY_HEADERS = {"authorization", "x-api-key"}
_NOT_RETURNED = _OWN_HEADERS | {"content-encoding", "set-cookie", "date", "server"}
_MOST_NOTICES = 20


def http_library() -> Any:
    """The one under `openai`, which depends on its version."""
    import openai

    return sys.modules[openai.DefaultHttpxClient.__mro__[1].__module__.partition(".")[0]]


class Forwarder:
    """Its connections belong to the event loop that first uses it.

    The service's key takes the place of the client's, unless it `keeps_key`.
    """

    def __init__(self, keeps_key: bool = False) -> None:
        self._keeps_key = keeps_key
        self._clients: dict[bool, Any] = {}
        self._noticed: set[tuple[str, ...]] = set()

    async def forward(self, upstream: Upstream, request: Request, path: str, body: bytes) -> Response:
        """`path` is what follows /v1/."""
        if ".." in path.split("/"):
            raise ApiError(404, "A path cannot lead out of /v1/.")
        dropped = _NOT_SENT if self._keeps_key else _NOT_SENT | _KEY_HEADERS
        headers = {name: value for name, value in request.headers.items() if name not in dropped}
        if key := "" if self._keeps_key else read_key(upstream.api_key_env):
            headers |= {"x-api-key": key} if "x-api-key" in request.headers else {"authorization": f"Bearer {key}"}
        query = request.scope["query_string"].decode("latin-1")
        url = f"{upstream.api_root}/{quote(path)}" + f"?{query}" * bool(query)
        client = self._client(upstream)
        try:
            sent = client.build_request(
                request.method, url, headers=headers, content=body, timeout=upstream.timeout
            )
            reply = await client.send(sent, stream=True)
        except http_library().HTTPError as error:
            raise ApiError(502, f"The upstream {upstream.url} did not answer. ({first_line(error)})") from None
        if reply.status_code == 401 and not self._keeps_key:  # its words may quote a part of the key
            await reply.aclose()
            raise ApiError(401, f"The upstream {upstream.url} refused the key in ${upstream.api_key_env}.")
        returned = {name: value for name, value in reply.headers.items() if name not in _NOT_RETURNED}
        if key and reply.status_code >= 400:  # a refusal may quote the request
            refusal = b"".join([chunk async for chunk in _chunks(reply)])
            return Response(refusal.replace(key.encode(), b"[key]"), reply.status_code, returned)
        return StreamingResponse(_chunks(reply), reply.status_code, returned)

    def _client(self, upstream: Upstream) -> Any:
        """A proxy would get the key, and look for a local service on its own machine."""
        is_local = is_loopback(urlsplit(upstream.url).hostname or "")
        if is_local not in self._clients:
            http = http_library()
            direct = {"trust_env": False, "verify": ssl.create_default_context()} if is_local else {}
            self._clients[is_local] = http.AsyncClient(limits=http.Limits(max_connections=None), **direct)
        return self._clients[is_local]

    def notice(self, upstream: Upstream, path: str, model: str) -> None:
        """A call that was meant for an agent, and misses its `match`, would cost money and train nothing."""
        if (kind := (upstream.url, path, model)) not in self._noticed and len(self._noticed) < _MOST_NOTICES:
            self._noticed.add(kind)
            called = f"/{path[:80]}" + f" for {model[:80]!r}" * bool(model)
            logger.warning("A call to %s is no agent's. Such calls go to %s.", printable(called), upstream.url)


async def _chunks(reply: Any) -> AsyncIterator[bytes]:
    try:
        async for chunk in reply.aiter_bytes():
            yield chunk
    finally:
        await reply.aclose()
