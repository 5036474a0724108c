"""A teacher in the agents' places."""

from dataclasses import fields, replace
from typing import Any

from dice.engine.settings import EngineSettings
from dice.errors import about
from dice.options import keys_of
from dice.policies.policy import Policy
from dice.policies.teacher import teacher_of
from dice.team.settings import TeamSettings
from dice.team.team import Team
from dice.trainers.fine_tuning_config import FineTuningConfig

_KEPT = (*keys_of(EngineSettings), "coordinator_model", "max_completion_length", "stop")  # by a saved team


def teacher_policy(team: Team, args: FineTuningConfig) -> Policy:
    assert args.teacher
    with about("The teacher"):
        return teacher_of(Policy("team", {}, None, team.settings), args.teacher)


def teacher_team(team: Team, args: FineTuningConfig, kind: type[Team] = Team) -> Any:
    """It is asked what the team would be asked. A saved team keeps its own agents, with their roles and limits."""
    policy = teacher_policy(team, args)
    keywords = {"tools": team.tools.given, "device": team.device, "shard_base_model": False}
    with about("The teacher"):
        if not policy.saved:
            settings = {each.name: getattr(policy.settings, each.name) for each in fields(TeamSettings)}
            return kind(policy.model, **{**settings, **keywords, "aggregation": team.aggregate})  # type: ignore[arg-type]
        own = {agent.name: agent for agent in policy.settings.members}
        task = {key: getattr(team.settings, key) for key in set(keys_of(TeamSettings)) - set(_KEPT)}
        agents = [
            replace(own[agent.name], match=agent.match, private_columns=agent.private_columns, adapter=None)
            for agent in team.agents
        ]
        return kind.from_pretrained(policy.saved.folder, **{**task, **keywords, "agents": agents})
