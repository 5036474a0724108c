"""Middleware that runs inside vLLM, so it imports only the standard library.

vLLM asks for its key only under /v1. The routes that let it sleep lie outside, and come with one that calls any
method of its workers.
"""

import os
import secrets
from typing import Any


class RequireKey:
    def __init__(self, app: Any):
        self.app, self._expected = app, f"Bearer {os.environ['VLLM_API_KEY']}".encode()

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        given = dict(scope.get("headers", ())).get(b"authorization", b"")
        if scope["type"] != "http" or scope["path"] == "/health" or secrets.compare_digest(given, self._expected):
            await self.app(scope, receive, send)
            return
        await send({"type": "http.response.start", "status": 401, "headers": []})
        await send({"type": "http.response.body", "body": b""})
