"""Which folders an export has, and which model names lead to each agent. This needs no torch."""

from dataclasses import dataclass
from itertools import count

from dice.engine.settings import Server
from dice.errors import UserError, suggest
from dice.team.settings import Agent
from dice.team.storage.saved import SavedTeam

TOP = "."  # the export's own folder


@dataclass(frozen=True)
class Home:
    """A model's folder, and the agents that answer from it. The first of them gives it its sampling settings."""

    folder: str
    agents: list[Agent]
    stand_in: str | None  # for the model that the team names


def homes_of(saved: SavedTeam, name: str | None, model: str | None, as_adapters: bool) -> list[Home]:
    """`name` is the one agent to export, if not all. `model` stands in for its base model, or for the team's."""
    trained = saved.adapters
    if not trained:
        raise UserError("No agent of this team has weights of its own, so there is nothing to merge.")
    if name is not None and name not in trained:
        raise UserError(f"This team has no trained agent '{name}'. {suggest(name, trained)}")
    alone = name or (trained[0] if len(trained) == 1 else None)
    groups: dict[tuple[str, str | None], list[Agent]] = {}
    for agent in saved.settings.members:
        if name in (None, agent.name) and not is_hosted(saved, agent):
            merged = agent.adapter_name if agent.name in trained and not as_adapters else None
            groups.setdefault((repr(agent.model), merged), []).append(agent)
    taken = {agent.name.lower() for agent in saved.settings.members}
    bases = (folder for n in count(1) if (folder := "base" if n == 1 else f"base_{n}") not in taken)
    replaced = next((agent.model for agent in saved.settings.members if agent.name == alone), None)
    homes = []
    for (_, merged), agents in groups.items():
        is_alone = any(agent.name == alone for agent in agents)
        folder = next(bases) if not merged else TOP if is_alone else merged
        homes.append(Home(folder, agents, model if agents[0].model == replaced else None))
    return homes


def is_hosted(saved: SavedTeam, agent: Agent) -> bool:
    return isinstance(agent.model or saved.base_model, Server)


def names_of(agent: Agent, members: list[Agent]) -> list[str]:
    """Its own, and its `match.model` if every call with that name goes to its weights, whatever else it says."""
    alias = agent.match and agent.match.model
    if not alias or any(other.name == alias for other in members):
        return [agent.name]
    rivals = [other for other in members if other.match and other.match.model in (None, alias)]
    is_clear = all(other.adapter_name == agent.adapter_name for other in rivals)
    return [agent.name, alias] if is_clear else [agent.name]
