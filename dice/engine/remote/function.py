"""A Python function in a server's place: a script, or a service that is reached through a library of its own."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, TypeVar

from dice.engine.remote.server import ServerEngine
from dice.engine.settings import ServedFunction
from dice.errors import UserError, blaming

Result = TypeVar("Result")


class FunctionEngine(ServerEngine):
    def __init__(self, served: ServedFunction):
        super().__init__(served)
        self.connection = _Direct(served.function, served.model)  # type: ignore[assignment]


class _Direct:
    """What `ServerEngine` asks of a `Connection`."""

    def __init__(self, function: Callable[[dict[str, Any]], Any], name: str):
        self._function, self._name = function, name

    def call(self, exchange: Callable[[], Result]) -> Result:
        return exchange()

    def post(self, path: str, body: dict[str, Any]) -> dict[str, Any]:
        with blaming(self._name, "It gets the body of a chat request, and returns the reply."):
            reply = self._function(deepcopy(body))
        if isinstance(reply, str):
            reply = {"content": reply}
        if not isinstance(reply, Mapping) or not reply.keys() & {"content", "tool_calls"}:
            raise UserError(
                f"{self._name} returned {repr(reply)[:80]}. Return a text, or a message with `content` or "
                "`tool_calls`."
            )
        return {"choices": [{"message": dict(reply), "finish_reason": "stop"}]}
