"""Tiny teams behind `make_app`."""

import socket
import threading
from contextlib import contextmanager

import openai
import uvicorn

from dice import Team
from dice.serving import make_app
from tests import tiny


def make_team(**settings):
    settings = {
        "num_agents": 2,
        "max_completion_length": 6,
        "max_message_length": 2,
        "precision": "fp32",
        **settings,
    }
    team = Team(tiny.model(), processing_class=tiny.tokenizer(), **settings)
    for agent in team.agents:
        team.engine.add_adapter(agent.name, tiny.lora())
    return team


@contextmanager
def listening(app):
    """Yields the address of an application, on a real socket."""
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, log_level="critical", ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        finally:
            server.should_exit = True
            thread.join(30)


@contextmanager
def serving(team, **settings):
    """Yields the official client."""
    with (
        listening(make_app(team, **settings)) as url,
        openai.OpenAI(base_url=url, api_key="secret", max_retries=0, timeout=120) as client,
    ):
        yield client
