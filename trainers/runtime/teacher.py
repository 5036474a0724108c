"""A teacher in the agents' places."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from dice.engine.settings import EngineSettings, ServedFunction, Server
from dice.errors import about
from dice.options import keys_of
from dice.policies.policy import Policy
from dice.policies.teacher import teacher_of
from dice.runs.identity import digest
from dice.tasks.user_code import import_callable
from dice.team.settings import TeamSettings
from dice.team.team import Team
from dice.trainers.fine_tuning_config import FineTuningConfig


def teacher_policy(team: Team, args: FineTuningConfig) -> Policy:
    assert args.teacher
    with about("The teacher"):
        return teacher_of(Policy("team", {}, None, team.settings), _served(args.teacher))


def _served(teacher: str | Server) -> str | Server:
    if isinstance(teacher, Server) or ".py:" not in teacher:
        return teacher
    function, file = import_callable(teacher, "teacher"), Path(teacher.rpartition(":")[0])
    return ServedFunction.of(function, f"{file.name}:{teacher.rpartition(':')[2]}", digest(file.read_bytes().hex()))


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


_KEPT = (*keys_of(EngineSettings), "coordinator_model", "max_completion_length", "stop")
