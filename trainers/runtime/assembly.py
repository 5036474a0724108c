"""From a trainer's arguments to its task and its team."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from accelerate import Accelerator
from accelerate.utils import DistributedType

from dice.data.template import fields_of, prompt_from
from dice.engine.local import LocalEngine
from dice.engine.model.adapters import AdapterState
from dice.engine.reward_model import RewardModel
from dice.engine.settings import EngineSettings
from dice.errors import UserError
from dice.options import pick
from dice.tasks.answers import exact_match
from dice.tasks.rewards import Rewards
from dice.team.aggregation import RULES
from dice.team.settings import TeamSettings
from dice.team.storage.files import check_models, has_native_tools
from dice.team.storage.saved import read_team, saved_settings
from dice.team.tasks.base import Task
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.environment import EnvironmentTask
from dice.team.tasks.program import ProgramTask
from dice.team.tasks.tool_environment import ToolEnvironmentTask
from dice.team.team import Team
from dice.trainers.adapter_config import AdapterConfig
from dice.trainers.base_config import TrainingConfig

Config = TypeVar("Config", bound=TrainingConfig)


def make_task(
    reward_funcs: Any,
    environment: Any,
    program: Any,
    args: TrainingConfig,
    device: torch.device,
    environment_factory: Any = None,
) -> Task:
    if environment_factory is not None:
        if environment is not None or program is not None:
            raise UserError("Give only one of `environment_factory`, `environment` and `program`.")
        funcs = _reward_funcs(reward_funcs or [], device)
        task = ToolEnvironmentTask(environment_factory, funcs, args.reward_weights, args.paid_by == "team_answer")
        return _checked(task, args)
    if program is not None:
        if environment is not None:
            raise UserError("Give a `program` or an `environment`, not both.")
        for name in ("max_adaptive_alpha", "recombined_credit"):
            if getattr(args, name, None):
                raise UserError(f"{name} scores answers that were never given together, which a program cannot.")
        return ProgramTask(program, _rewards(reward_funcs or exact_match, args, device), watch=None)
    if (reward_funcs is None) == (environment is None):
        raise UserError(
            "Give `reward_funcs`, or else an `environment` or a `program`, which give their own rewards."
        )
    if environment is None:
        return _checked(DatasetTask(_rewards(reward_funcs, args, device), args.paid_by == "team_answer"), args)
    if not callable(environment):
        raise UserError(
            "Each episode needs an environment of its own. Give the class, or a function that makes one."
        )
    for name in ("max_adaptive_alpha", "reward_weights"):
        if getattr(args, name, None):
            raise UserError(f"{name} is for a task of one step with reward functions, not for an environment.")
    return EnvironmentTask(environment, keeps_copies=args.recombined_credit)


def _rewards(given: Any, args: TrainingConfig, device: torch.device) -> Rewards:
    rewards = Rewards(_reward_funcs(given, device), args.reward_weights)
    if any(rewards.ranking) and args.num_generations < 2:
        raise UserError("A judge ranks the rollouts of a prompt. Set num_generations to 2 or more.")
    return rewards


def _reward_funcs(given: Any, device: torch.device) -> list[Any]:
    listed = given if isinstance(given, list | tuple) else [given]
    return [RewardModel(f, device) if isinstance(f, str | torch.nn.Module) else f for f in listed]


def _checked(task: DatasetTask, args: TrainingConfig) -> DatasetTask:
    for name in () if task.can_rescore else ("max_adaptive_alpha", "recombined_credit"):
        if getattr(args, name, None):
            raise UserError(
                f"{name} scores answers again, which a judge or an environment_factory cannot. Remove it."
            )
    return task


def inherit_settings(args: Config, model: Any) -> Config:
    """On top of a team, its own settings hold wherever the user gave none."""
    settings = asdict(model.settings) if isinstance(model, Team) else saved_settings(model)
    if settings is None:
        return args
    inherited = {key: value for key, value in settings.items() if key not in args.given}
    # The team's agents hold their starts already.
    earlier = {agent["name"]: {**agent, "adapter": None} for agent in settings.get("agents", [])}
    if "agents" not in args.given:
        inherited["agents"] = list(earlier.values())
    elif isinstance(args, AdapterConfig):  # to freeze one agent should not take every role's text again
        inherited["agents"] = [
            {**earlier.get(agent.name, {}), **{key: getattr(agent, key) for key in ("name", *agent.given)}}
            if agent.name in earlier
            else agent
            for agent in args.agents
        ]
    merged = replace(args, **inherited)
    if [agent.name for agent in merged.members] != [agent.name for agent in TeamSettings(**settings).members]:
        raise UserError("The team's agents are fixed. Leave out num_agents and agents.")
    return merged


def _asks_in_chats(row: Mapping[str, Any], args: TrainingConfig) -> bool:
    if args.prompt_template and all(name in row for name in fields_of(args.prompt_template)):
        return isinstance(prompt_from(args.prompt_template, row), list)
    return isinstance(row.get("prompt"), list) and not args.prompt_template


def make_team(
    model: Any,
    args: TrainingConfig,
    row: Mapping[str, Any],
    accelerator: Accelerator,
    processing_class: Any,
    aggregation: Any,
    tools: Sequence[Callable[..., Any]],
) -> Team:
    settings = {field.name: getattr(args, field.name) for field in fields(TeamSettings)}
    settings |= {"aggregation": aggregation or args.aggregation, "tools": tools, "device": accelerator.device}
    settings["chat"] = args.chat or _asks_in_chats(row, args)
    settings["shard_base_model"] |= accelerator.distributed_type == DistributedType.FSDP
    if args.precision == "auto" and accelerator.mixed_precision in ("bf16", "fp16"):
        settings["precision"] = accelerator.mixed_precision
    if processing_class is not None:
        settings["processing_class"] = processing_class
    if saved_settings(model) is not None:
        return Team.from_pretrained(model, **settings)
    if not isinstance(model, Team):
        return Team(model, **settings)

    if not aggregation and model.aggregate not in RULES.values():
        settings["aggregation"] = model.aggregate
    base, tunes = model.base, isinstance(args, AdapterConfig)
    if tunes and isinstance(base, LocalEngine):  # the user's team must not change
        base = base.fork(pick(EngineSettings, settings), accelerator.device)
    team = Team(base, **{**settings, "tools": tools or model.tools.given})
    team.has_own_tokenizer, team.critic = model.has_own_tokenizer, model.critic
    team.tools.is_native = model.tools.is_native
    team.decision_layer = model.decision_layer if tunes else None
    for old, new in zip(model.agents, team.agents, strict=True):
        if old.name in model.adapters and not (new.name in team.adapters or new.shares):
            adapter = AdapterState.of(model.local_engine(old.model).network.model, old.name)
            team.local_engine(new.model).add_adapter(new.name, adapter)
    return team


def check_same_models(team: Team, checkpoint: Path) -> None:
    """The team also goes on seeing its tools as it did."""
    saved = read_team(checkpoint)
    team.tools.is_native = has_native_tools(saved)
    names = [str(saved.base_model), *(str(agent.model) for agent in saved.settings.agents if agent.model)]
    check_models(saved, team, f"Resume with the same: {', '.join(dict.fromkeys(filter(None, names)))}")
