"""Running users' async functions from plain code."""

import asyncio
import threading
from collections.abc import Awaitable
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any


def start(pending: Awaitable[Any], within: AbstractContextManager[None] | None = None) -> Future[Any]:
    async def finish() -> Any:
        with within or nullcontext():
            return await pending

    return asyncio.run_coroutine_threadsafe(finish(), _event_loop())


@cache
def _event_loop() -> asyncio.AbstractEventLoop:
    """One lasting loop in a thread: async clients bind to a loop, and a notebook's is already running."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop
