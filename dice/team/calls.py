"""A chat request to one agent, from a program or a client of the server, on its way to the scheduler and back."""

import asyncio
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cache

from dice.chat.endpoint import OnText
from dice.chat.protocol import Answer, ApiError, ChatRequest
from dice.chat.replies import certain_parts, choice_of
from dice.engine.decoding.text import Codec
from dice.engine.lanes import OnToken
from dice.engine.local import LocalEngine
from dice.engine.records import Request
from dice.engine.scheduler import Caller
from dice.engine.settings import Server
from dice.team.episode import Call, Usage
from dice.team.roster import Roster
from dice.team.turns import AgentRequest, controlled, engine_request


async def make_call(
    team: Roster, caller: Caller, request: AgentRequest, asked: ChatRequest, on_text: OnText | None
) -> tuple[Answer, list[Call]]:
    """Returns the reply as the API gives it, and as training records it: one call for each choice."""
    agent = request.agent
    is_remote = isinstance(agent.model, Server) or not (agent.model or isinstance(team.base, LocalEngine))
    if asked.logprobs and is_remote:
        message = f"'{agent.name}' is on another server. Ask that one for logprobs."
        raise ApiError(400, message, "unsupported_parameter", "logprobs")
    codec = None if is_remote else team.local_engine(agent.model).codec
    if team.decision_layer:  # it may have to ask the model itself
        [request] = await asyncio.to_thread(_controlled, team, caller, request)

    sent = _as_asked(engine_request(request, team.adapters), asked)
    # Until a reply ends, its text may turn out to be a tool call.
    on_token = _streaming(codec, sent, on_text) if on_text and codec and not sent.tools else None
    made = await asyncio.wrap_future(caller.submit(team.sampler_of(agent.model), sent, on_token))

    choices = [choice_of(each, asked, sent.seed, index, codec) for index, each in enumerate(made)]
    usage = Usage(made[0].prompt_tokens, sum(each.completion_tokens for each in made), made[0].cached_tokens)
    calls = [Call(agent.name, sent, each, asked.reply_id, pick=request.pick) for each in made]
    return Answer(choices, **asdict(usage)), calls


def _controlled(team: Roster, caller: Caller, request: AgentRequest) -> list[AgentRequest]:
    with caller.asking():
        return controlled(team, [request])


def _as_asked(request: Request, asked: ChatRequest) -> Request:
    has_limit = asked.max_completion_tokens or asked.max_tokens
    return replace(
        request,
        n=asked.n or 1,
        schema=asked.reply_schema,
        limit_name="the call's max_tokens" if has_limit else request.limit_name,
        top_logprobs=(asked.logprobs and asked.top_logprobs) or 0,
        tools=asked.offered_tools,
        tool_choice=asked.tool_mode,
    )


def _streaming(codec: Codec, request: Request, on_text: OnText) -> OnToken:
    @cache
    def starts_in_thought() -> bool:
        """It is first asked in the engine's thread, so a long prompt does not hold up the server."""
        return codec.opens_thought(codec.prompt_of(request))

    def on_token(sample: int, tokens: Sequence[int]) -> None:
        stop = request.sampling.stop
        thought, said = certain_parts(codec.decode(tokens, stop), stop, starts_in_thought())
        on_text(sample, said, thought)

    return on_token
