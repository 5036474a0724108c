"""This process's own chat server, on which each run of a program has a key for as long as it lasts."""

import asyncio
import json
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from starlette.requests import Request

from dice.chat.endpoint import Backend, bearer_key, make_endpoint
from dice.chat.protocol import Answer, ApiError, ChatRequest, Response, parse
from dice.chat.upstream import http_library

_MAX_BODY_BYTES = 2**24
_KEEP_ALIVE_SECONDS = 3600  # a framework's pooled connection must outlast an update of the weights
_OPEN_FILES = 8192
_FILES_A_ROLLOUT = 8  # both ends of a few connections
_REFUSALS = 4  # of a key whose rollout has ended

Recall = Callable[[ChatRequest], Answer | None]  # gives an answer that is known already, in any thread


class Loopback:
    """Its `loop` has a thread to itself, so no program can hold it up."""

    def __init__(self) -> None:
        import openai

        self._openai, self._http = openai, http_library()
        self._backends: dict[str, Backend] = {}
        self._keys_given, self._refusals_left = 0, dict[str, int]()
        self._unanswered: set[object] = set()
        self._app = app = make_endpoint(self._admit, _MAX_BODY_BYTES)
        _allow_open_files()
        listener = listen("127.0.0.1", 0)
        self.url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        self.loop = asyncio.new_event_loop()
        serving = quiet_server(app, timeout_keep_alive=_KEEP_ALIVE_SECONDS).serve([listener])
        threading.Thread(target=self.loop.run_until_complete, args=(serving,), daemon=True).start()

    @contextmanager
    def key_for(self, backend: Backend) -> Iterator[str]:
        """An API key that reaches `backend` within this block."""
        _bypass_proxy()
        key = f"dice-{secrets.token_urlsafe(24)}"
        self._backends[key], self._keys_given = backend, self._keys_given + 1
        try:
            yield key
        finally:
            del self._backends[key]

    def client(self, key: str, is_async: bool, recall: Recall | None = None) -> Any:
        """An OpenAI client whose own calls need no socket."""
        http, openai = self._http, self._openai

        def send(request: Any) -> Any:
            return asyncio.run_coroutine_threadsafe(self._exchange(request, key), self.loop)

        async def send_async(request: Any) -> Any:
            return await asyncio.wrap_future(send(request))

        transport = http.MockTransport(send_async if is_async else lambda request: send(request).result())
        carrier = (http.AsyncClient if is_async else http.Client)(transport=transport, trust_env=False)
        kind = openai.AsyncOpenAI if is_async else openai.OpenAI
        # The agents may take longer than the library's default timeout, which is no fault of the program's.
        client = kind(base_url=self.url, api_key=key, http_client=carrier, max_retries=0, timeout=None)
        if recall:
            _answer_at_once(client.chat.completions, recall, is_async)
        return client

    def give_up_on(self, key: str) -> None:
        """The program with this key had to be stopped, so it may not take no for an answer."""
        self._refusals_left[key] = _REFUSALS

    async def _exchange(self, request: Any, key: str) -> Any:
        """As over a socket, a call's timeout is the longest silence, and the caller hangs up after it."""
        seconds = request.extensions.get("timeout", {}).get("read") if key in self._backends else None

        async def app(scope: Any, receive: Any, send: Any) -> None:
            async def send_in_time(message: Any) -> None:
                if seconds is not None and not deadline.expired():
                    deadline.reschedule(self.loop.time() + seconds)
                await send(message)

            await self._app(scope, receive, send_in_time)

        try:
            async with asyncio.timeout(seconds) as deadline:
                response = await self._http.ASGITransport(app, raise_app_exceptions=False).handle_async_request(
                    request
                )
        except TimeoutError:
            raise self._http.ReadTimeout("The agent did not answer in time.", request=request) from None
        return self._http.Response(response.status_code, headers=response.headers, content=await response.aread())

    async def _admit(self, request: Request) -> Backend:
        key = bearer_key(request)
        if (backend := self._backends.get(key)) is not None:
            return backend
        # A program that keeps its first key by mistake has each later rollout refused, and must be told.
        left = self._refusals_left[key] = self._refusals_left.get(key, _REFUSALS * self._keys_given) - 1
        if left < 0 and key.startswith("dice-"):
            # Nothing can end a loop that catches every error and tries again. Left unanswered, it at least sleeps.
            self._unanswered.add(asyncio.current_task())  # or the garbage collector would wake it
            while (await request.receive())["type"] != "http.disconnect":
                pass
            self._unanswered.discard(asyncio.current_task())
        message = "The API key is wrong, or its rollout has ended. Take `client.api_key` anew in each rollout."
        raise ApiError(401, message, "invalid_api_key")


_starting = threading.Lock()
_one = cache(Loopback)


def loopback() -> Loopback:
    with _starting:
        return _one()


def _answer_at_once(completions: Any, recall: Recall, is_async: bool) -> None:
    """A replay makes thousands of calls with known answers, and the way through HTTP would be most of its time."""
    from openai.types.chat import ChatCompletion

    create = completions.create

    def known(keywords: dict[str, Any]) -> Any:
        if keywords.get("stream") or any(name.startswith("extra_") for name in keywords):
            return None
        try:
            request = parse(json.dumps(keywords).encode())
        except (TypeError, ValueError, ApiError):  # the library has to convert it, or the endpoint to refuse it
            return None
        answer = recall(request)
        return answer and ChatCompletion.model_validate(Response(request).whole(answer))

    async def create_async(**keywords: Any) -> Any:
        return known(keywords) or await create(**keywords)

    completions.create = create_async if is_async else lambda **keywords: known(keywords) or create(**keywords)


def quiet_server(app: Any, **settings: Any) -> Any:
    """A uvicorn server that logs only warnings."""
    import uvicorn

    # uvicorn's own log_config would close every log handler of the process, a program's included.
    quiet: dict[str, Any] = {"log_config": None, "access_log": False, "log_level": "warning"}
    return uvicorn.Server(uvicorn.Config(app, lifespan="off", ws="none", **quiet, **settings))


def listen(host: str, port: int) -> socket.socket:
    listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each small reply waits 40 ms
    return listener


def rollouts_that_fit() -> int:
    """How many may run at once, by this process's limit of open files."""
    files = _OPEN_FILES
    with suppress(ImportError):
        import resource

        if (soft := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) >= 0:
            files = min(soft, files)
    return max(1, files // _FILES_A_ROLLOUT)


def _bypass_proxy() -> None:
    """A client that a program makes itself obeys the environment, and no proxy can reach our address."""
    if not any(os.environ.get(name) or os.environ.get(name.upper()) for name in ("http_proxy", "all_proxy")):
        return
    # Libraries differ in which spelling they read first.
    for name in [name for name in ("no_proxy", "NO_PROXY") if name in os.environ] or ["no_proxy"]:
        hosts = [host.strip() for host in os.environ.get(name, "").split(",") if host.strip()]
        if not {"*", "127.0.0.1"} & set(hosts):
            os.environ[name] = ",".join([*hosts, "127.0.0.1"])


def _allow_open_files() -> None:
    """A framework's call holds both ends of a connection, and macOS starts a process with 256."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _OPEN_FILES:
            resource.setrlimit(resource.RLIMIT_NOFILE, (_OPEN_FILES if hard < 0 else min(_OPEN_FILES, hard), hard))
