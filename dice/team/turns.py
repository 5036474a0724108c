"""From an agent's view to its turn: controls, one batch of requests, tool calls, and who hears whom."""

from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from dice.control.candidates import Pick, Situation
from dice.engine.decoding.text import flatten
from dice.engine.decoding.tool_prompts import response_text
from dice.engine.records import Completion, Prompt, Request, Sampling
from dice.engine.remote.server import ServerEngine
from dice.engine.settings import Server
from dice.seeds import derive_seed
from dice.team.episode import Call, Turn
from dice.team.prompts import AgentContext, agent_prompt, continued
from dice.team.roster import Roster
from dice.team.settings import Agent, TeamSampling
from dice.team.tools import MAX_CALLS_A_REPLY, Calls, Tools, calls_in, run_calls

_NO_TOOLS = Tools()
_UNREAD = "Error: that tool call could not be read. Write it again, in the form that you were shown."


@dataclass(frozen=True)
class AgentRequest:
    """All that one turn depends on. The rollouts of a prompt share a seed, and still draw independently."""

    agent: Agent
    view: AgentContext
    message: str
    sampling: Sampling
    seed: int
    pick: Pick | None = None
    may_use_tools: bool = True
    limit_name: str = "max_completion_length"  # the setting behind `sampling.max_tokens`

    def __post_init__(self) -> None:
        if isinstance(self.sampling, TeamSampling):
            object.__setattr__(self, "sampling", self.sampling.of(self.agent.name))

    def noting(self, note: str, stage: int) -> "AgentRequest":
        return replace(self, view=self.view.noting(note), seed=derive_seed(self.seed, stage))


def controlled(team: Roster, requests: Sequence[AgentRequest]) -> list[AgentRequest]:
    """The requests under the controls that the team's decision layer picks, if it has one."""
    layer = team.decision_layer
    if layer is None:
        return list(requests)
    situations = [
        Situation(
            team.agents.index(request.agent),
            flatten(agent_prompt(request.agent, request.view, request.message)),
            legal,
        )
        for request in requests
        for legal in [layer.space.legal_actions(request.view.choices)]
    ]
    if layer.schedule and any(
        request.sampling.temperature for request in requests
    ):  # the best control needs no temperature
        situations = [
            situation._replace(is_unsure=entropy >= layer.schedule.entropy_threshold)
            for situation, entropy in zip(situations, _first_entropies(team, requests), strict=True)
        ]
    seeds = _told_apart([derive_seed(request.seed, "control") for request in requests])
    picks = layer.pick(
        situations,
        [seed if request.sampling.temperature else None for request, seed in zip(requests, seeds, strict=True)],
    )
    changed = []
    for request, pick in zip(requests, picks, strict=True):
        space, control = layer.space, pick.control
        view = request.view.reworded(space.settings.prompt_variants[control.variant])
        if space.settings.actions:
            action = space.settings.actions[control.action]
            view = replace(view.noting(action.instruction), choices=action.narrow(view.choices) or view.choices)
        decoding: dict[str, Any] = space.decoding(control)
        sampling = replace(request.sampling, **decoding)
        changed.append(replace(request, view=view, sampling=sampling, pick=pick, may_use_tools=bool(control.tools)))
    return changed


def _first_entropies(team: Roster, requests: Sequence[AgentRequest]) -> list[float]:
    """The entropy of each frozen model's first token or pick, on the prompt as it is before any control."""
    probes = []
    for request in requests:
        view, own = request.view, request.sampling
        room = (view.max_tokens or own.max_tokens) if view.choices else 1  # a pick may follow a thought
        first = Sampling(max_tokens=room, temperature=0, template_keywords=own.template_keywords)
        probes.append(
            Request(agent_prompt(request.agent, view, request.message), None, first, choices=view.choices)
        )
    engines = [team.local_engine(request.agent.model) for request in requests]
    entropies = {}
    for engine in dict.fromkeys(engines):
        distinct = {repr(probe): probe for probe, other in zip(probes, engines, strict=True) if other is engine}
        scored = engine.score([completion for [completion] in engine.generate(list(distinct.values()))])
        entropies[engine] = dict(zip(distinct, scored.reference_entropy.tolist(), strict=True))
    return [entropies[engine][repr(probe)] for probe, engine in zip(probes, engines, strict=True)]


def take_turns(team: Roster, requests: Sequence[AgentRequest]) -> list[Turn]:
    """Agents that call tools go on in further batches. A tool's output is prompt, so it is never trained on."""
    kits, adapters = [_tools_for(team, request) for request in requests], team.adapters
    sent = [_with_tools(team, request, tools, adapters) for request, tools in zip(requests, kits, strict=True)]
    turns = [
        Turn([call], call.prompt, workspace=request.view.workspace)
        for request, call in zip(requests, _make_calls(team, requests, sent), strict=True)
    ]
    active = [i for i, tools in enumerate(kits) if tools]
    for number in range(team.settings.max_tool_calls):
        asked = {i: calls for i in active if (calls := _calls(sent[i], turns[i].completion))}
        active = list(asked)
        for i, outputs in zip(active, run_calls([(kits[i], asked[i]) for i in active]), strict=True):
            prompt = _go_on(sent[i], turns[i], asked[i], outputs)
            sent[i] = replace(sent[i], prompt=prompt, seed=derive_seed(requests[i].seed, "tool", number))
        made = _make_calls(team, [requests[i] for i in active], [sent[i] for i in active])
        for i, call in zip(active, made, strict=True):
            turns[i].calls.append(call)
    for turn in (turn for turn in turns if turn.exchange):
        turn.exchange.append({"role": "assistant", "content": turn.completion.text})
    return turns


def engine_request(request: AgentRequest, adapters: Sequence[str]) -> Request:
    """`adapters` are the names of those that the team has."""
    agent, view = request.agent, request.view
    return Request(
        agent_prompt(agent, view, request.message),
        agent.adapter_name if agent.adapter_name in adapters else None,
        replace(request.sampling, max_tokens=view.max_tokens or request.sampling.max_tokens),
        seed=request.seed,
        choices=view.choices,
        limit_name="this turn's own limit" if view.max_tokens else request.limit_name,
    )


def _tools_for(team: Roster, request: AgentRequest) -> Tools:
    if request.view.choices or not (request.may_use_tools or request.view.workspace):
        return _NO_TOOLS
    return request.view.workspace.tools if request.view.workspace else team.tools


def _with_tools(team: Roster, request: AgentRequest, tools: Tools, adapters: Sequence[str]) -> Request:
    """In a chat, the engine shows the tools in the model's own way. Plain text has our instructions."""
    if not tools:
        return engine_request(request, adapters)
    is_hosted = isinstance(request.agent.model or team.base, Server | ServerEngine)
    if not (tools.is_native and (is_hosted or not isinstance(request.view.task, str))):
        return engine_request(replace(request, view=request.view.noting(tools.instructions)), adapters)
    plain = engine_request(request, adapters)
    prompt = [{"role": "user", "content": plain.prompt}] if isinstance(plain.prompt, str) else plain.prompt
    return replace(plain, prompt=prompt, tools=tools.schemas)


def _calls(request: Request, reply: Completion) -> Calls:
    if not request.tools:
        return calls_in(reply.text)
    return reply.tool_calls[:MAX_CALLS_A_REPLY] or [None] * min(reply.unread_calls, 1)


def _go_on(request: Request, turn: Turn, calls: Calls, outputs: Sequence[str]) -> Prompt:
    """Add the turn's last reply and the tools' outputs to its exchange, in TRL's form. Returns the next prompt."""
    reply, ran = turn.completion, [(call, output) for call, output in zip(calls, outputs, strict=True) if call]
    said: dict[str, Any] = {"role": "assistant", "content": reply.content}
    if ran:
        functions = [{"name": call.name, "arguments": deepcopy(call.arguments)} for call, _ in ran]
        said["tool_calls"] = [{"type": "function", "function": function} for function in functions]
        said |= {"reasoning_content": reply.thought} if reply.thought else {}
    answers = [{"role": "tool", "name": call.name, "content": output} for call, output in ran]
    messages = [said, *(answers or [{"role": "user", "content": _UNREAD}])]
    turn.exchange += deepcopy(messages)
    for written, (call, _) in zip(said.get("tool_calls", ()), ran, strict=True):
        written |= {"id": call.id} if call.id else {}  # not in the exchange, where equal turns must look equal
    if request.tools and not isinstance(request.prompt, str):
        return [*request.prompt, *messages]
    return continued(request.prompt, reply.text, response_text(outputs))


def _make_calls(team: Roster, requests: Sequence[AgentRequest], sent: Sequence[Request]) -> list[Call]:
    """The rollouts of a prompt share a seed and must still differ, so equal requests are samples of one."""
    equal: dict[str, list[int]] = {}
    for index, request in enumerate(sent):
        equal.setdefault(repr(request), []).append(index)
    groups = list(equal.values())
    seeds = _told_apart([sent[first].seed for first, *_ in groups])
    merged = [replace(sent[group[0]], n=len(group), seed=seed) for group, seed in zip(groups, seeds, strict=True)]
    results = team.complete(merged, [requests[first].agent.model for first, *_ in groups])
    made = dict(zip(chain(*groups), chain(*results), strict=True))
    return [Call(each.agent.name, sent[i], made[i], pick=each.pick) for i, each in enumerate(requests)]


def _told_apart(seeds: Sequence[int]) -> list[int]:
    """A seed's second and later uses get seeds of their own."""
    uses, apart = Counter[int](), []
    for seed in seeds:
        apart.append(derive_seed(seed, "again", uses[seed]) if uses[seed] else seed)
        uses[seed] += 1
    return apart


Tables = Sequence[Sequence[AgentRequest]]  # for each rollout, the requests of the agents that act in it
Speak = Callable[[Sequence[AgentRequest]], list[Turn]]


def one_shot(speak: Speak, tables: Tables, rounds: int = 1) -> list[list[Turn]]:
    """DICE's own: nobody sees another's answer."""
    turns = iter(speak([request for table in tables for request in table]))
    return [[next(turns) for _ in table] for table in tables]


def debate(speak: Speak, tables: Tables, rounds: int) -> list[list[Turn]]:
    """All answer, read all the answers, and answer again."""
    said = one_shot(speak, tables)
    for stage in range(1, rounds):
        notes = [f"The team's last answers:\n{_minutes(turns)}\nCheck them, and answer again." for turns in said]
        again = [
            [request.noting(note, stage) for request in table] for table, note in zip(tables, notes, strict=True)
        ]
        before, said = said, one_shot(speak, again)
        for olds, news in zip(before, said, strict=True):
            for old, new in zip(olds, news, strict=True):
                new.calls = [*old.calls, *new.calls]
                if old.exchange:
                    last = new.exchange or [{"role": "assistant", "content": new.completion.text}]
                    new.exchange = [*old.exchange, *last]
    return said


def role_play(speak: Speak, tables: Tables, rounds: int = 1) -> list[list[Turn]]:
    """One after another, each reading those before it."""
    said: list[list[Turn]] = [[] for _ in tables]
    for seat in range(max(map(len, tables), default=0)):
        waiting = [(table[seat], turns) for table, turns in zip(tables, said, strict=True) if seat < len(table)]
        requests = [
            request.noting(f"Said so far:\n{_minutes(turns)}", seat) if turns else request
            for request, turns in waiting
        ]
        for (_, turns), turn in zip(waiting, speak(requests), strict=True):
            turns.append(turn)
    return said


def _minutes(turns: Sequence[Turn]) -> str:
    return "\n".join(f"{turn.agent}: {turn.completion.text.strip()}" for turn in turns)


PROTOCOLS: dict[str, Callable[[Speak, Tables, int], list[list[Turn]]]] = {
    "one_shot": one_shot,
    "debate": debate,
    "role_play": role_play,
}
