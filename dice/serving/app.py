"""Who may call the server, and whether the team, one of its agents or a program answers."""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

from starlette.applications import Starlette
from starlette.requests import Request

from dice.chat.endpoint import OnText, bearer_key, make_endpoint
from dice.chat.loopback import loopback
from dice.chat.protocol import Answer, ApiError, ChatRequest
from dice.chat.replies import choice_among
from dice.engine.scheduler import Caller, Scheduler
from dice.errors import UserError
from dice.options import takes_settings
from dice.serving.answering import Answerer, team_answer
from dice.serving.columns import ColumnWatch
from dice.serving.settings import ServingSettings
from dice.tasks.programs import Command, Program, ProgramLike, load_program
from dice.team.calls import make_call
from dice.team.episode import Usage
from dice.team.matching import agent_for
from dice.team.tasks.program_process import processes_that_fit
from dice.team.tasks.program_run import ProgramRun
from dice.team.team import Team
from dice.terminal import printable

logger = logging.getLogger(__name__)


@takes_settings(ServingSettings)
def make_app(team: Team, program: ProgramLike | None = None, **settings: Any) -> Starlette:
    """Make an ASGI application that answers OpenAI's and Anthropic's APIs with a team, or one of its agents.

    Args:
        team: The team. From here on it belongs to the application: do not use it elsewhere.
        program: A function of a row and an OpenAI client, or `{"command": [...]}`. The text that it returns is then
            the team's answer.
    """
    service = _Service(team, None if program is None else load_program(program), ServingSettings(**settings))
    return make_endpoint(service.admit, service.settings.max_body_bytes)


def served_names(team: Team, name: str, has_program: bool) -> list[str]:
    """A program's agents have no answer together without it."""
    agents = [agent.name for agent in team.agents]
    if has_program and name in agents:
        raise UserError(f"'{name}' is the name of an agent. Serve the program under another name.")
    return agents if team.settings.for_program and not has_program else list(dict.fromkeys([name, *agents]))


class _Service:
    def __init__(self, team: Team, program: Program | None, settings: ServingSettings):
        self.team, self.program, self.settings = team, program, settings
        self.names = served_names(team, settings.name, program is not None)
        self.upstream = team.settings.upstream
        self.answerer = Answerer(team, settings.max_context)
        self.scheduler = Scheduler(in_background=True)
        self._places = asyncio.Semaphore(settings.max_batch)
        fitting = processes_that_fit() if isinstance(program, Command) else settings.max_queue
        self._rollouts = asyncio.Semaphore(
            team.settings.max_concurrent_rollouts or fitting
        )  # on the loopback's loop
        self._waiting = self._programs = 0  # requests that wait for a place, and programs that are running

    async def admit(self, request: Request) -> "_Service":
        if self.settings.api_key is None:
            if "origin" in request.headers:  # else any page in the user's browser could reach a loopback server
                raise ApiError(403, "A web page may call this server only if it has an API key.", "origin_refused")
        elif not secrets.compare_digest(bearer_key(request).encode(), self.settings.api_key.encode()):
            raise ApiError(401, "The API key is missing or wrong.", "invalid_api_key")
        return self

    def takes(self, model: str, system: str) -> bool:
        return model in self.names or agent_for(self.team.agents, model, system) is not None

    async def answer(self, request: ChatRequest, on_text: OnText | None) -> Answer:
        if agent := self._agent_for(request):
            asked = self.answerer.agent_request(request, agent)
            async with self._place() as caller:
                return (await make_call(self.team, caller, asked, request, on_text))[0]
        if fields := request.single_agent_fields:
            agents = ", ".join(agent.name for agent in self.team.agents)
            message = f"Only one agent can honour '{fields[0]}'. Give its name as `model`: {agents}."
            raise ApiError(400, message, "unsupported_parameter", fields[0])
        if self.program:
            return await self._run(self.program, request)
        job = partial(self.answerer.answer, self.answerer.job(request))
        async with self._place() as caller:
            return team_answer(await asyncio.wrap_future(caller.start(job)))

    @asynccontextmanager
    async def _place(self) -> AsyncIterator[Caller]:
        """One of the `max_batch` places. A client that hangs up leaves it, or the queue for it, at once."""
        if self._waiting >= self.settings.max_queue:
            raise _queue_full()
        self._waiting += 1
        try:
            await self._places.acquire()
        finally:
            self._waiting -= 1
        caller = Caller(self.scheduler)
        try:
            yield caller
        finally:
            caller.leave()
            self._places.release()

    def _agent_for(self, request: ChatRequest) -> str | None:
        """None if the team answers. A team that is nothing but one agent can do all that the agent can."""
        team, own = self.team, self.team.settings
        if request.model != self.settings.name or (own.for_program and not self.program):
            agent = agent_for(team.agents, request.model, request.system_text)
            return agent.name if agent else None
        writes_message = own.coordinator and own.coordinator_message is None
        is_alone = len(team.agents) == 1 and not (self.program or team.tools or writes_message)
        needs_agent = request.stream or request.single_agent_fields
        return team.agents[0].name if is_alone and needs_agent and own.protocol != "debate" else None

    async def _run(self, program: Program, request: ChatRequest) -> Answer:
        row, seed = self.answerer.row(request), self.answerer.seed(request, is_random=True)
        watch = ColumnWatch(program, self.team.row_shape)

        async def play(number: int) -> ProgramRun:
            run = ProgramRun(self.team, Caller(self.scheduler), self.answerer.sampling(request), seed + number)
            async with self._rollouts:
                await run.play(watch.program, row)
            return run

        count = request.n or 1
        if self._programs >= self.settings.max_queue:
            raise _queue_full()
        self._programs += count
        try:
            started = [asyncio.run_coroutine_threadsafe(play(number), loopback().loop) for number in range(count)]
            runs = await asyncio.gather(*map(asyncio.wrap_future, started))
        finally:
            self._programs -= count
        watch.check()
        for run in runs:
            if cause := run.fault or (run.refusal if run.failure else None):  # it has a status of its own
                raise cause
        answers = list(map(_answer_of, runs))
        usage = Usage.total(call.completion for run in runs for call in run.calls)
        choices = [
            choice_among(answer, [call.completion for call in run.calls])
            for answer, run in zip(answers, runs, strict=True)
        ]
        return Answer(choices, **asdict(usage))


def _answer_of(run: ProgramRun) -> str:
    """Whatever a program returns beside its answer is for training, and cannot fail a request."""
    answer = run.returned.get("answer") if isinstance(run.returned, Mapping) else run.returned
    if isinstance(answer, str) and not run.failure:
        return answer
    mend = "To be served, it must return its answer as text, alone or as `answer` in a dict."
    logger.error("%s", printable(run.failure or f"The program returned a {type(run.returned).__name__}. {mend}"))
    raise ApiError(500, "The program failed to answer. The server's log has the cause.")


def _queue_full() -> ApiError:
    return ApiError(429, "Too many requests are waiting. Try again shortly.", "queue_full")
