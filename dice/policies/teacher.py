"""The `teacher` of a team: a model, a server, a function or a saved team that plays the same agents."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from dice.engine.settings import ServedFunction, Server
from dice.errors import UserError
from dice.policies.policy import Policy
from dice.runs.identity import digest
from dice.tasks.user_code import import_callable
from dice.team.storage.saved import is_team, read_team


def teacher_of(team: Policy, teacher: str | Server) -> Policy:
    """A model takes the team's roles and limits. A saved team keeps its own."""
    if isinstance(teacher, str) and ".py:" in teacher:
        teacher = _served(teacher)
    if isinstance(teacher, Server) or not is_team(teacher):
        plain: dict[str, Any] = dict.fromkeys(["model", "adapter", "shares", "train"])
        agents = [replace(agent, **plain) for agent in team.settings.members]
        return Policy("teacher", {}, teacher, replace(team.settings, agents=agents, coordinator_model=None))
    saved = read_team(teacher)
    names = [agent.name for agent in saved.settings.members]
    if missing := [agent.name for agent in team.settings.members if agent.name not in names]:
        raise UserError(
            f"The team {teacher} has no agent '{missing[0]}'. Give one with the same agents, or a model."
        )
    return Policy("teacher", {}, saved.base_model, saved.settings, saved=saved)


def _served(name: str) -> ServedFunction:
    function, (path, _, called) = import_callable(name, "teacher"), name.rpartition(":")
    return ServedFunction.of(function, f"{Path(path).name}:{called}", digest(Path(path).read_bytes().hex()))
