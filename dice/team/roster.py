"""A team's members, and the engines that answer for them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING

from dice.engine import scheduler
from dice.engine.records import Completion, Engine, Request, Sampling, Span
from dice.engine.remote.server import ServerEngine
from dice.engine.settings import Server
from dice.errors import PromptTooLongError, UserError
from dice.team.aggregation import Aggregation
from dice.team.episode import Step
from dice.team.prompts import Scene
from dice.team.settings import Agent, TeamSettings
from dice.team.tools import Tools

if TYPE_CHECKING:  # these load torch
    from dice.control.layer import DecisionLayer
    from dice.engine.local import LocalEngine
    from dice.team.critic import TokenCritic


class Roster(ABC):
    """The part of a `Team` that turns, the coordinator and tasks work with."""

    settings: TeamSettings
    agents: list[Agent]
    base: "LocalEngine | ServerEngine"
    sampler: Engine  # the team's own model, or a faster copy of it
    aggregate: Aggregation
    tools: Tools
    critic: "TokenCritic | None"
    decision_layer: "DecisionLayer | None"
    _others: dict[str, "LocalEngine | ServerEngine"]  # the models of agents that have their own, by their `repr`
    # If set, a prompt that outgrows the model's context gets an empty reply with an `overflow`, and not an error.
    forgives_overflow = False

    @property
    def engine(self) -> "LocalEngine":
        if isinstance(self.base, ServerEngine):
            raise UserError("This needs the model's weights, but the team's model is a server. Give a local one.")
        return self.base

    @property
    def adapters(self) -> list[str]:
        """The agents that have one of their own."""
        engines = {agent.name: self.engine_of(agent.model) for agent in self.agents}
        local = {name: engine for name, engine in engines.items() if not isinstance(engine, ServerEngine)}
        return [name for name, engine in local.items() if name in engine.network.adapters.parameters]

    @abstractmethod
    def act(self, scenes: Sequence[Scene], seeds: Sequence[int], sampling: Sampling) -> list[Step]: ...

    def complete(
        self, requests: Sequence[Request], models: Sequence[str | Server | None]
    ) -> list[list[Completion]]:
        """Sample completions, with one batch per model.

        Args:
            requests: What to complete.
            models: The model of each request. `None` is the team's own.
        """
        asked = list(zip(map(self.sampler_of, models), requests, strict=True))
        results = scheduler.complete(asked, tolerated=(PromptTooLongError,) if self.forgives_overflow else ())
        return [
            [no_reply(result)] * request.n if isinstance(result, PromptTooLongError) else result
            for request, result in zip(requests, results, strict=True)
        ]

    def sampler_of(self, model: str | Server | None) -> Engine:
        return self._others[repr(model)] if model else self.sampler

    def engine_of(self, model: str | Server | None) -> "LocalEngine | ServerEngine":
        return self._others[repr(model)] if model else self.base

    def local_engine(self, model: str | Server | None) -> "LocalEngine":
        """The engine that holds the weights of `model`. `None` is the team's own."""
        engine = self._others[repr(model)] if model else self.engine
        if isinstance(engine, ServerEngine):
            raise UserError("This needs an agent's weights, but its model is a server. Give a local one.")
        return engine


def with_adapters(team: Roster, adapters: Mapping[str, str | Path]) -> Roster:
    """The same agents on the same weights, with these `adapters`, by agent, in place of all that they have."""

    def bare(engine: "LocalEngine | ServerEngine") -> "LocalEngine | ServerEngine":
        return engine if isinstance(engine, ServerEngine) else engine.fork(engine.settings)

    other = copy(team)
    other.sampler = other.base = bare(team.base)
    other._others = {key: bare(engine) for key, engine in team._others.items()}
    for agent in other.agents:
        if agent.name in adapters and not agent.shares:
            other.local_engine(agent.model).add_adapter(agent.name, adapters[agent.name])
    return other


def no_reply(error: PromptTooLongError) -> Completion:
    return Completion(
        "", Span(None, (), ()), (), "length", prompt_tokens=0, completion_tokens=0, overflow=str(error)
    )
