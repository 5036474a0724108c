"""`dice serve TEAM`."""

import logging
import os
import socket
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from dataclasses import asdict, fields
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from dice.errors import UserError
from dice.recipes.commands.team_arguments import add_team_arguments, load_program, load_team
from dice.runs.signals import sigterm_as_ctrl_c
from dice.serving.settings import ServingSettings

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add_team_arguments(parser)
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="the default, %(default)s, is reached from this machine only")
    add("--port", type=int, default=8000, help="the default is %(default)s; 0 takes a free one")
    add("--name", help="what clients give as `model`; the default is the name of the team's folder")
    add("--api-key", default=os.environ.get("DICE_API_KEY"), metavar="KEY", help="the default is $DICE_API_KEY")
    for name, meaning in {
        "max_batch": "requests answered together (%(default)s)",
        "max_queue": "requests that may wait; more get HTTP 429 (%(default)s)",
        "max_body_bytes": "the size of a request (%(default)s)",
        "max_context": "tokens of prompt and answer (the model's own limit, or 2048 if it states none)",
    }.items():
        add(
            f"--{name.replace('_', '-')}",
            type=int,
            default=getattr(ServingSettings, name),
            metavar="N",
            help=meaning,
        )


def run(options: Namespace) -> dict[str, Any]:
    options.name = options.name or Path(options.team).expanduser().resolve().name
    settings = ServingSettings(**{field.name: getattr(options, field.name) for field in fields(ServingSettings)})
    with _listening(options.host, options.port) as listener:  # first, so that a port in use is reported at once
        host, port = listener.getsockname()[:2]
        url = f"http://{f'[{host}]' if ':' in host else host}:{port}/v1"
        if not (settings.api_key or ip_address(host).is_loopback):
            logger.warning("Whoever can reach this machine can use the team. Set --api-key.")

        program, team = load_program(options), load_team(options)

        from dice.chat.loopback import quiet_server
        from dice.serving.app import make_app, served_names

        app = make_app(team, program, **asdict(settings))
        first, *others = served_names(team, settings.name, program is not None)
        with suppress(KeyboardInterrupt), sigterm_as_ctrl_c():
            also = f" It also has {', '.join(map(repr, others))}." if others else ""
            logger.info("Serving the model '%s' at %s. Ctrl-C stops it.%s", first, url, also)
            quiet_server(app).run([listener])
    return {"url": url, "model": first}


def describe(result: dict[str, Any]) -> str:
    return f"Stopped serving '{result['model']}'."


def _listening(host: str, port: int) -> socket.socket:
    from dice.chat.loopback import listen

    try:
        return listen(host, port)
    except (OSError, OverflowError, TypeError) as error:
        raise UserError(f"Cannot listen on {host}:{port}. Choose another --port or --host. ({error})") from None
