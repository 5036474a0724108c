"""`dice record --upstream URL`."""

import logging
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from dice.engine.settings import Upstream
from dice.errors import UserError
from dice.runs.signals import sigterm_as_ctrl_c

logger = logging.getLogger(__name__)

_HOST = "127.0.0.1"
_KEEP_ALIVE_SECONDS = 600  # longer than a client keeps an idle connection, so that none is closed under a request


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--upstream", required=True, metavar="URL", help="the program's service, such as https://api.openai.com/v1")
    add("--output", default="calls.jsonl", metavar="FILE", help="the log to add to; the default is %(default)s")
    add("--port", type=int, default=8100, help="the default is %(default)s; 0 takes a free one")
    add("--api-key-env", metavar="NAME", help="a variable whose key is sent in place of the program's own")


def run(options: Namespace) -> dict[str, Any]:
    from dice.chat.loopback import listen, quiet_server
    from dice.chat.recording.log import CallLog
    from dice.chat.recording.proxy import Recorder

    upstream = _upstream(options)
    try:
        listener = listen(_HOST, options.port)
    except (OSError, OverflowError) as error:
        raise UserError(f"Cannot listen on {_HOST}:{options.port}. Choose another --port. ({error})") from None
    with listener:
        url = f"http://{_HOST}:{listener.getsockname()[1]}/v1"
        recorder = Recorder(upstream, CallLog(Path(options.output).expanduser()), keeps_key=not options.api_key_env)
        server = quiet_server(recorder.app, timeout_keep_alive=_KEEP_ALIVE_SECONDS)
        with suppress(KeyboardInterrupt), sigterm_as_ctrl_c():
            logger.info("Recording at %s. Give that to the program as its base URL. Ctrl-C stops it.", url)
            server.run([listener])
    return {"url": url, "output": options.output, **recorder.counts}


def describe(result: dict[str, Any]) -> str:
    lines = [f"Logged {result['logged']} call(s) in {result['output']}."]
    for key, what in {
        "with_key_hidden": "of them quoted an API key, and have [key] in its place",
        "failed": "call(s) failed or broke off, and are not logged",
        "other": "request(s) went to other routes, and are not logged",
    }.items():
        if result[key]:
            lines.append(f"{result[key]} {what}.")
    lines += [f"{count} call(s) could not be logged. {reason}" for reason, count in result["not_logged"].items()]
    return "\n".join(lines)


def _upstream(options: Namespace) -> Upstream:
    from dice.engine.remote.connection import is_loopback, read_key

    upstream = Upstream(options.upstream, options.api_key_env or Upstream.api_key_env)
    try:
        address = urlsplit(upstream.url)
        is_own = address.port == options.port and is_loopback(address.hostname or "")
    except ValueError:
        raise UserError("--upstream has no valid host and port. Give one like http://127.0.0.1:8000/v1.") from None
    if is_own:
        raise UserError("--upstream is the recorder's own address. Name the service, or choose another --port.")
    if options.api_key_env and not read_key(upstream.api_key_env):
        raise UserError("The variable that --api-key-env names is not set. Set it, or leave the flag out.")
    return upstream
