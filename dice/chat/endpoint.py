"""The HTTP routes of the three formats. Training and `dice serve` differ only in who answers behind them."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from dice.chat import protocol
from dice.chat.messages_api import MessagesResponse, error_body
from dice.chat.protocol import Answer, ApiError, ChatRequest
from dice.chat.responses_api import ResponsesResponse, ResponseStore
from dice.chat.upstream import Forwarder
from dice.engine.settings import Upstream
from dice.errors import PromptTooLongError, ServerError, UserError
from dice.terminal import excerpt

logger = logging.getLogger(__name__)

_News = tuple[int, str, str]  # a choice's index, and its text and its thought so far
OnText = Callable[[int, str, str], None]  # takes those, from any thread
_Writer = protocol.Response | ResponsesResponse | MessagesResponse

_CHAT, _RESPONSES, _MESSAGES = "chat/completions", "responses", "messages"
_METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE"]


class Backend(Protocol):
    @property
    def names(self) -> Sequence[str]:
        """The models that it lists."""
        ...

    @property
    def upstream(self) -> Upstream | None:
        """Who gets the requests that it does not take."""
        ...

    def takes(self, model: str, system: str) -> bool:
        """Whether it answers a request with this model name and this system message."""
        ...

    async def answer(self, request: ChatRequest, on_text: OnText | None) -> Answer:
        """It is cancelled if the client hangs up."""
        ...


Admit = Callable[[Request], Awaitable[Backend]]  # finds who answers a request, or refuses it with an `ApiError`


def make_endpoint(admit: Admit, max_body_bytes: int) -> Starlette:
    api = _Api(admit, max_body_bytes)
    routes = [
        Route("/health", lambda _: Response()),
        Route("/v1/models", api.models),
        Route("/v1/models/{name:path}", api.model),
        *(
            Route(f"/v1/{path}", partial(api.call, path), methods=["POST"])
            for path in (_CHAT, _RESPONSES, _MESSAGES)
        ),
        # Anthropic's clients differ in whether their address has the /v1, so either address works with each.
        *(Route(f"{root}/{_MESSAGES}", partial(api.call, _MESSAGES), methods=["POST"]) for root in ("", "/v1/v1")),
        Route("/v1/{path:path}", api.other, methods=_METHODS),
    ]
    return application(routes)


def application(routes: Sequence[Route]) -> Starlette:
    """Its errors have the shape of the request's format."""
    # Starlette logs the traceback of whatever only the last of these catches.
    kinds = (ApiError, HTTPException, UserError, ServerError, ClientDisconnect, Exception)
    return Starlette(routes=routes, exception_handlers=dict.fromkeys(kinds, _refusal))


def bearer_key(request: Request) -> str:
    """Anthropic's clients send it in a header of its own."""
    scheme, _, key = request.headers.get("authorization", "").partition(" ")
    return key if scheme.lower() == "bearer" else request.headers.get("x-api-key", "")


class _Api:
    def __init__(self, admit: Admit, max_body_bytes: int):
        self.admit, self.max_body_bytes = admit, max_body_bytes
        self.entry = {"object": "model", "created": int(time.time()), "owned_by": "dice"}
        self._stores = WeakKeyDictionary[Backend, ResponseStore]()  # no rollout can read another's
        self._forwarder = Forwarder()

    async def models(self, request: Request) -> Response:
        entries = [{"id": name, **self.entry} for name in (await self.admit(request)).names]
        return JSONResponse({"object": "list", "data": entries})

    async def model(self, request: Request) -> Response:
        name, backend = request.path_params["name"], await self.admit(request)
        if not (name in backend.names or backend.takes(name, "")):
            raise _no_model(name, "", backend)
        return JSONResponse({"id": name, **self.entry})

    async def other(self, request: Request) -> Response:
        """A route that no agent could answer, such as that for embeddings."""
        backend, path = await self.admit(request), request.path_params["path"]
        if not backend.upstream:
            raise HTTPException(405 if path in (_CHAT, _RESPONSES, _MESSAGES) else 404)
        body = await self._body(request)
        path = path.removeprefix("v1/")  # Anthropic's client adds its own to an address that has one
        self._forwarder.notice(backend.upstream, path, _address_of(body)[0])
        return await self._forwarder.forward(backend.upstream, request, path, body)

    async def call(self, path: str, request: Request) -> Response:
        backend, body = await self.admit(request), await self._body(request)
        try:
            response = self._read(path, body, backend)
        except ApiError:  # another service may well take what we cannot, such as an image
            model, system = _address_of(body)
            if not (backend.upstream and model) or backend.takes(model, system):
                raise
        else:
            model, system = response.request.model, response.request.system_text
            if backend.takes(model, system):
                return await self._answer(request, backend, response)
        if not backend.upstream:
            raise _no_model(model, system, backend)
        self._forwarder.notice(backend.upstream, path, model)
        return await self._forwarder.forward(backend.upstream, request, path, body)

    def _read(self, path: str, body: bytes, backend: Backend) -> _Writer:
        if path == _RESPONSES:
            return ResponsesResponse(body, self._stores.setdefault(backend, ResponseStore()))
        return MessagesResponse(body) if path == _MESSAGES else protocol.Response(protocol.parse(body))

    async def _answer(self, request: Request, backend: Backend, response: _Writer) -> Response:
        loop, chat = asyncio.get_running_loop(), response.request
        news: asyncio.Queue[_News | None] = asyncio.Queue()  # None ends it

        def on_text(index: int, text: str, thought: str = "") -> None:
            loop.call_soon_threadsafe(news.put_nowait, (index, text, thought))

        work = asyncio.ensure_future(backend.answer(chat, on_text if chat.stream else None))
        hang_up = asyncio.ensure_future(request.receive())  # after the body, nothing else can arrive
        work.add_done_callback(lambda _: news.put_nowait(None))
        work.add_done_callback(lambda _: hang_up.cancel())
        hang_up.add_done_callback(lambda _: work.cancel())
        try:
            first = await news.get()  # until then, an error can still have its status
        except asyncio.CancelledError:
            work.cancel()
            raise
        if first is not None:
            return StreamingResponse(_stream(response, first, news, work), media_type="text/event-stream")
        if work.cancelled():
            raise ClientDisconnect
        if chat.stream:
            return Response(response.rest(work.result()), media_type="text/event-stream")
        return JSONResponse(response.whole(work.result()))

    async def _body(self, request: Request) -> bytes:
        body, limit = bytearray(), self.max_body_bytes
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                raise ApiError(
                    413, f"The request is larger than the limit of {limit:,} bytes.", "request_too_large"
                )
        return bytes(body)


async def _stream(
    response: _Writer,
    written: _News | None,
    news: asyncio.Queue[_News | None],
    work: asyncio.Future[Answer],
) -> AsyncIterator[str]:
    try:
        while written:
            yield response.text(*written)
            written = await news.get()
        if not work.cancelled():
            yield response.rest(work.result())
    except Exception as error:
        logger.error("A reply failed midway.", exc_info=error)
        yield response.failure(_as_api_error(error))
    finally:
        work.cancel()


def _address_of(body: bytes) -> tuple[str, str]:
    """The model name and the system message of a request that cannot be read as a whole, in any format."""
    try:
        fields = dict(json.loads(body))
    except (ValueError, TypeError, RecursionError):
        return "", ""
    listed = [each for key in ("messages", "input") if isinstance(fields.get(key), list) for each in fields[key]]
    said = [each for each in listed if isinstance(each, dict) and each.get("role") in ("system", "developer")]
    contents = [fields.get("system"), fields.get("instructions"), *(message.get("content") for message in said)]
    parts = [part for content in contents for part in (content if isinstance(content, list) else [content])]
    texts = [part.get("text") if isinstance(part, dict) else part for part in parts]
    return str(fields.get("model") or ""), "\n".join(text for text in texts if isinstance(text, str))


def _no_model(name: str, system: str, backend: Backend) -> ApiError:
    listed = ", ".join(f"'{each}'" for each in backend.names)
    message = (
        f"There is no model {name[:80]!r}. This server has {listed}. To give such calls to an agent, add a `match` "
        "to it; to pass them on, name an `upstream`."
    )
    shown = f" The call's system message is {excerpt(system, 200)}." if system else ""
    return ApiError(404, message + shown, "model_not_found", "model")


def _as_api_error(error: Exception) -> ApiError:
    if isinstance(error, PromptTooLongError):
        # Frameworks trim their history on this code. Some, such as LangChain, look for it only in the message.
        code = "context_length_exceeded"
        return ApiError(400, f"{error} ({code})", code, "messages")
    if isinstance(error, UserError | ClientDisconnect):
        return ApiError(400, str(error))
    if isinstance(error, ServerError):
        return ApiError(502, str(error))
    if isinstance(error, ApiError):
        return error
    return ApiError(500, "The team failed to answer. The server's log has the cause.")


async def _refusal(request: Request, error: Any) -> Response:
    if isinstance(error, HTTPException):
        place = f"{request.method} {request.url.path[:80]}"
        mend = "Use /v1/chat/completions, /v1/responses or /v1/messages, or name an `upstream` for other calls."
        error = ApiError(error.status_code, f"{place} is not served. {mend}")
    error = _as_api_error(error)
    # Uvicorn drops a connection after an unexpected error. A client that is not told so loses its next request.
    headers = {429: {"Retry-After": "1"}, 500: {"Connection": "close"}}.get(error.status)
    is_anthropics = request.url.path.endswith(f"/{_MESSAGES}") or "anthropic-version" in request.headers
    return JSONResponse(error_body(error) if is_anthropics else error.body, error.status, headers=headers)
