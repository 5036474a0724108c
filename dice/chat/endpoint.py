"""The HTTP routes of the chat API. Training and `dice serve` differ only in who answers behind them."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, Protocol

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from dice.chat import protocol
from dice.chat.protocol import Answer, ApiError, ChatRequest
from dice.errors import PromptTooLongError, ServerError, UserError

logger = logging.getLogger(__name__)

_News = tuple[int, str, str]  # a choice's index, and its text and its thought so far
OnText = Callable[[int, str, str], None]  # takes those, from any thread


class Backend(Protocol):
    @property
    def names(self) -> Sequence[str]:
        """What a request may give as `model`."""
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
        Route("/v1/chat/completions", api.chat, methods=["POST"]),
    ]
    # Starlette logs the traceback of whatever only the last of these catches.
    kinds = (ApiError, HTTPException, UserError, ServerError, ClientDisconnect, Exception)
    return Starlette(routes=routes, exception_handlers=dict.fromkeys(kinds, _refusal))


def bearer_key(request: Request) -> str:
    scheme, _, key = request.headers.get("authorization", "").partition(" ")
    return key if scheme.lower() == "bearer" else ""


class _Api:
    def __init__(self, admit: Admit, max_body_bytes: int):
        self.admit, self.max_body_bytes = admit, max_body_bytes
        self.entry = {"object": "model", "created": int(time.time()), "owned_by": "dice"}

    async def models(self, request: Request) -> Response:
        entries = [{"id": name, **self.entry} for name in (await self.admit(request)).names]
        return JSONResponse({"object": "list", "data": entries})

    async def model(self, request: Request) -> Response:
        _check_name(name := request.path_params["name"], await self.admit(request))
        return JSONResponse({"id": name, **self.entry})

    async def chat(self, request: Request) -> Response:
        backend = await self.admit(request)
        chat = protocol.parse(await self._body(request))
        _check_name(chat.model, backend)
        loop, response = asyncio.get_running_loop(), protocol.Response(chat)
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
    response: protocol.Response,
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
        yield protocol.event(_as_api_error(error).body)
    finally:
        work.cancel()


def _check_name(name: str, backend: Backend) -> None:
    if name not in backend.names:
        listed = ", ".join(f"'{each}'" for each in backend.names)
        raise ApiError(
            404, f"There is no model {name[:80]!r}. This server has {listed}.", "model_not_found", "model"
        )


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
        mend = " In the Agents SDK, that is OpenAIChatCompletionsModel." * request.url.path.endswith("/responses")
        place = f"{request.method} {request.url.path[:80]}"
        error = ApiError(error.status_code, f"{place} is not served. Use /v1/chat/completions or /v1/models.{mend}")
    error = _as_api_error(error)
    # Uvicorn drops a connection after an unexpected error. A client that is not told so loses its next request.
    headers = {429: {"Retry-After": "1"}, 500: {"Connection": "close"}}.get(error.status)
    return JSONResponse(error.body, error.status, headers=headers)
