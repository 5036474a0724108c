"""The client of an OpenAI-compatible endpoint: its key, its retries, and the errors that a user sees."""

import ipaddress
import json
import logging
import os
import random
import re
import socket
import ssl
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import urlsplit

from dice.engine.remote.faults import FaultError, hidden_fault, read_fault
from dice.engine.settings import Server
from dice.errors import PromptTooLongError, ServerError, UserError
from dice.terminal import printable

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

# The seconds before each retry; the last one repeats. Most rate limits count by the minute.
_PAUSES = {"rate limit": (1, 3, 9, 27, 60), "passing": (0.5, 1, 2, 4, 8), "cut": (0.2, 0.4, 0.8, 1.6, 3.2, 8)}
_LONGEST_WAIT = 900  # a service that asks for more has a limit by the hour or the day
_NOTICEABLE_WAIT = 20
_KEY_PART = 8  # so many characters of the key in a row are never shown


class RefusalError(UserError):
    """A server would not take a request. `complaint` is its reason, without any echo of the request."""

    complaint = ""


class FilteredError(UserError):
    """A service's content filter stopped a prompt. Others may pass."""

    status: int | None = None


class Connection:
    """The official client, with retries of our own: it would not read a wait or an error from a reply's body.

    Requests go through the proxy that `HTTP_PROXY` or `HTTPS_PROXY` names, except those to this machine.
    """

    def __init__(self, server: Server):
        import openai  # slow to import, and most runs have no server

        self.server, self._openai = server, openai
        self._key, direct = read_key(server.api_key_env), None
        # A proxy would get the key, and look on its own machine.
        if is_loopback(urlsplit(server.url).hostname or ""):
            direct = openai.DefaultHttpxClient(trust_env=False, verify=ssl.create_default_context())
        self.client = openai.OpenAI(
            base_url=server.url,
            api_key=self._key or "none",
            timeout=server.timeout,
            max_retries=0,
            http_client=direct,
        )
        if direct:
            weakref.finalize(self.client, direct.close)
        self._quiet_until = 0.0  # all threads meet a limit together, and one notice is enough

    def call(self, exchange: Callable[[], Result]) -> Result:
        """Run a request and the reading of its reply, again after a fault that may pass."""
        earlier: list[str] = []
        while True:
            try:
                return exchange()
            except self._openai.APIStatusError as error:
                fault = read_fault(error.status_code, _body_of(error.response), error.response.headers)
            except self._openai.APIError as error:
                fault = FaultError("passing", str(error))
            except FaultError as error:
                fault = error
            except (json.JSONDecodeError, AttributeError, LookupError, TypeError):
                fault = FaultError("cut")
            is_hopeless = fault.kind not in _PAUSES or (fault.wait or 0) > _LONGEST_WAIT
            if is_hopeless or len(earlier) == self.server.max_retries:
                # Out here, so that no traceback carries the client's error, which may quote the key.
                raise self._explain(fault, len(earlier))
            self._pause(fault, earlier.count(fault.kind))
            earlier.append(fault.kind)

    def post(self, path: str, body: dict[str, Any]) -> dict[str, Any]:
        """A completion as plain JSON, with every field that the service added. Use it within `call`."""
        reply = json.loads(self.client.post(path, body=body, cast_to=str))
        # JSON can spell half a character, which no prompt may hold.
        reply = json.loads(json.dumps(reply, ensure_ascii=False).encode(errors="replace"))
        self.check_for_error(reply)
        return dict(reply)

    def check_for_error(self, reply: Any) -> None:
        """Within `call`, fail the attempt if a completion with a good status reports an error."""
        if fault := hidden_fault(reply.model_dump(warnings=False) if hasattr(reply, "model_dump") else reply):
            raise fault

    def _pause(self, fault: FaultError, repeats: int) -> None:
        pauses = _PAUSES[fault.kind]
        # Threads should not all come back at once. The run's own random state is left alone.
        seconds = pauses[min(repeats, len(pauses) - 1)] * random.SystemRandom().uniform(1, 1.2)
        if fault.wait is not None:
            # A limit that is met again is shared with other threads, and the service's figure is for one alone.
            seconds = max(seconds, fault.wait) if repeats and fault.kind == "rate limit" else fault.wait
        if seconds >= _NOTICEABLE_WAIT and time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _LONGEST_WAIT
            logger.warning("%s is busy, so requests wait %.0f s.%s", self.server.url, seconds, self._quote(fault))
        time.sleep(seconds)

    def _explain(self, fault: FaultError, retries: int) -> Exception:
        url, model, variable = self.server.url, self.server.model, self.server.api_key_env
        status = f" (HTTP {fault.status})" if fault.status else ""
        quote = self._quote(fault)
        refused = f"{url} refused a request for '{model}'{status}."
        match fault.kind:
            case "key":  # servers echo parts of a wrong key, so their words are left out
                return UserError(f"{url} refused the key{status}. Put a valid one in ${variable}.")
            case "forbidden":
                return UserError(f"{refused} Check that the account behind ${variable} may use it.{quote}")
            case "filtered":
                filtered = FilteredError(f"{refused}{quote}")
                filtered.status = fault.status
                return filtered
            case "too long":
                return PromptTooLongError(f"{refused} The prompt and its answer must be shorter.{quote}")
            case "refused":
                refusal = RefusalError(f"{refused} Check the settings.{quote}")
                refusal.complaint = "" if fault.status == 404 else fault.complaint
                return refusal
            case "lasting":
                return ServerError(f"{refused}{quote}")
            case "cut":
                return ServerError(f"{url} keeps sending cut or empty replies. See its log.")
        if fault.wait and fault.wait > _LONGEST_WAIT:
            return ServerError(f"{url} takes no requests for {fault.wait / 60:.0f} minutes{status}.{quote}")
        mend = " Lower max_concurrency, or raise max_retries." if fault.kind == "rate limit" else ""
        return ServerError(f"{url} failed after {retries} retries{status}.{mend}{quote}")

    def _quote(self, fault: FaultError) -> str:
        """The service's words, without the key or any part of it."""
        key = self._key
        parts = [key[start : start + _KEY_PART] for start in range(len(key) - _KEY_PART + 1)]

        def shown(word: re.Match[str]) -> str:
            return "[key]" if "***" in word[0] or any(part in word[0] for part in parts) else word[0]

        text = fault.complaint.replace(key, "[key]") if key else fault.complaint
        text = re.sub(r"\S+", shown, " ".join(text.split())[:2000])
        return f" ({printable(text[:300])})" if text else ""


def read_key(variable: str) -> str:
    key = os.environ.get(variable, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise UserError(f"${variable} holds characters that no key has. Set it again.")
    return key


def _body_of(response: Any) -> Any:
    try:
        return response.json()
    except ValueError:
        return response.text


def is_loopback(host: str) -> bool:
    """Whether a URL's host is this machine. Servers print 0.0.0.0 as their address, and that is so too."""
    host = host.rstrip(".")
    if host == "localhost" or host.endswith(".localhost"):
        return True
    with suppress(OSError, ValueError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # which knows short forms, such as 127.1
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified
