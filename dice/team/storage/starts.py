"""What an agent starts from, when a trained team and another setting both say. This needs no torch."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

from dice.errors import UserError
from dice.team.settings import Agent, TeamSettings

logger = logging.getLogger(__name__)


def adapter_owners(settings: TeamSettings, adapters: Collection[str]) -> dict[str, Agent]:
    """For each agent of a team that has an adapter, the agent that owns it: itself, or the one that it shares."""
    members = {agent.name: agent for agent in settings.members}
    return {name: members[agent.adapter_name] for name, agent in members.items() if agent.adapter_name in adapters}


def keep_trained(agents: Sequence[Agent], owners: dict[str, Agent]) -> list[Agent]:
    """The `agents` that were given for a team, with nothing that would replace the adapters of its `owners`."""
    kept = []
    for agent in agents:
        owner = owners.get(agent.name)
        if owner and agent.shares and owners.get(agent.shares) is not owner:
            raise UserError(
                f"'{agent.name}' has a trained adapter in this team, which `shares: {agent.shares}` would throw "
                "away. Remove `shares`."
            )
        if owner and agent.adapter:
            logger.warning(
                "'%s' takes its trained adapter from the team, so its `adapter` (%s) is not used.",
                agent.name,
                agent.adapter,
            )
        kept.append(replace(agent, adapter=None) if owner and agent.adapter else agent)
    return kept


def say_if_replaced(agent: Agent, model_has_adapter: bool) -> None:
    if model_has_adapter:
        logger.warning(
            "'%s' takes its `adapter` (%s) in place of the adapter that came with its model.",
            agent.name,
            agent.adapter,
        )


def on_another_model(agent: Agent) -> UserError:
    return UserError(
        f"'{agent.name}' has an adapter in this team that was trained on another model than the one that it is "
        "given now. Give it the `model` that it had."
    )
