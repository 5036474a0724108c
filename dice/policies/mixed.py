"""A team on a dataset or in an environment, some of whose agents are played by other teams."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from dice.team.episode import Turn
from dice.team.roster import Roster
from dice.team.team import Team
from dice.team.turns import PROTOCOLS, AgentRequest, Tables, controlled, take_turns

_T = TypeVar("_T")


class MixedTeam(Team):
    """It has the coordinator, protocol and aggregation of `team`. An agent answers as it does in its own team."""

    def __init__(self, team: Team, stand_ins: Mapping[str, Roster]):
        vars(self).update(vars(team))
        self._homes = {agent.name: stand_ins.get(agent.name, team) for agent in team.agents}
        self.decision_layer = None  # each home applies its own

    def _confer(self, tables: Tables) -> list[list[Turn]]:
        ready = iter(self._at_home(controlled, [self._recast(request) for table in tables for request in table]))
        seated = [[next(ready) for _ in table] for table in tables]
        speak = partial(self._at_home, take_turns)
        return PROTOCOLS[self.settings.protocol](speak, seated, self.settings.debate_rounds)

    def _recast(self, request: AgentRequest) -> AgentRequest:
        home = self._homes[request.agent.name]
        [agent] = [each for each in home.agents if each.name == request.agent.name]
        return replace(request, agent=agent, sampling=home.settings.answering(None))

    def _at_home(
        self, work: Callable[[Roster, Sequence[AgentRequest]], list[_T]], requests: Sequence[AgentRequest]
    ) -> list[_T]:
        """One batch for each team, with the results in the order of the `requests`."""
        homes = [self._homes[request.agent.name] for request in requests]
        done = {
            home: iter(work(home, [each for each, own in zip(requests, homes, strict=True) if own is home]))
            for home in dict.fromkeys(homes)
        }
        return [next(done[home]) for home in homes]
