"""From a trainer's arguments to its task and its team."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from accelerate import Accelerator
from accelerate.utils import DistributedType

from dice.data.stream import as_row
from dice.data.template import fields_of, prompt_from
from dice.engine.local import LocalEngine
from dice.engine.model.adapters import AdapterState
from dice.engine.reward_model import RewardModel
from dice.engine.settings import EngineSettings
from dice.errors import UserError
from dice.options import pick
from dice.runs.folder import RunFolder
from dice.tasks.answers import exact_match
from dice.tasks.rewards import Rewards
from dice.team.aggregation import RULES
from dice.team.settings import Agent, TeamSettings
from dice.team.storage.files import build, check_models, has_native_tools
from dice.team.storage.saved import read_team, saved_settings
from dice.team.storage.starts import adapter_owners, keep_trained, on_another_model
from dice.team.tasks.base import Task
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.environment import EnvironmentTask
from dice.team.tasks.program import ProgramTask
from dice.team.tasks.tool_environment import ToolEnvironmentTask
from dice.team.team import Team
from dice.trainers.base_config import TrainingConfig
from dice.trainers.fine_tuning_config import FineTuningConfig

logger = logging.getLogger(__name__)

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
        if getattr(args, "max_adaptive_alpha", None):
            raise UserError("max_adaptive_alpha needs readings of stability, which a program does not give.")
        rewards = _rewards(reward_funcs or exact_match, args, device)
        if args.recombined_credit and any(rewards.ranking):
            raise UserError("recombined_credit scores answers again, which a judge cannot. Remove it.")
        return ProgramTask(program, rewards, judges_failures=True)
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


def with_optional_reward(reward_funcs: Any, rows: Any) -> Any:
    """For a method that needs no reward. If none is given, it is `exact_match` where the rows have answers."""
    if reward_funcs:
        return reward_funcs
    first = as_row(next(iter(rows if rows is not None else ()), {}))
    return exact_match if "answer" in first else unscored


def unscored(completions: Sequence[Any], **_: Any) -> list[None]:
    return [None] * len(completions)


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
    """On top of a team, its own settings hold wherever the user gave none, and its agents keep their adapters."""
    settings = asdict(model.settings) if isinstance(model, Team) else saved_settings(model)
    if settings is None:
        return args
    inherited = {key: value for key, value in settings.items() if key not in args.given}
    # The team's agents hold their starts already.
    earlier = {agent["name"]: {**agent, "adapter": None} for agent in settings.get("agents", [])}
    agents = _with_starts_settled(args, model)
    if "agents" not in args.given:
        inherited["agents"] = list(earlier.values())
    elif isinstance(args, FineTuningConfig):  # to freeze one agent should not take every role's text again
        inherited["agents"] = [
            {**earlier.get(agent.name, {}), **{key: getattr(agent, key) for key in ("name", *written.given)}}
            if agent.name in earlier
            else agent
            for agent, written in zip(agents, args.agents, strict=True)
        ]
    else:
        inherited["agents"] = agents
    merged = replace(args, **inherited)
    merged.given = args.given  # type: ignore[misc]  # a resumed run keeps its own values for the rest
    if [agent.name for agent in merged.members] != [agent.name for agent in TeamSettings(**settings).members]:
        raise UserError("The team's agents are fixed. Leave out num_agents and agents.")
    return merged


def _with_starts_settled(args: TrainingConfig, model: Any) -> list[Agent]:
    owners = adapter_owners(model.settings, model.adapters) if isinstance(model, Team) else read_team(model).owners
    is_its_result = not isinstance(model, Team) and RunFolder(args.output_dir).would_remove(Path(model))
    begun = set() if is_its_result else _begun_from_own_start(args)
    for name in sorted(begun & owners.keys()):
        if any(agent.name == name and agent.adapter for agent in args.agents):
            logger.warning("The run in %s began with the `adapter` of '%s', and keeps it.", args.output_dir, name)
    return keep_trained(args.agents, {name: owner for name, owner in owners.items() if name not in begun})


def _begun_from_own_start(args: TrainingConfig) -> set[str]:
    """The agents whose `adapter` or `shares` held in the run that output_dir has, which can only be resumed.

    Earlier releases let those keys win over the team. A start is its agent's reference, so it must not change.
    """
    folder = RunFolder(args.output_dir)
    if args.overwrite or not folder.checkpoints():
        return set()
    stored = TeamSettings(agents=folder.read_config().get("agents") or []).agents
    adapters = {agent.name for agent in stored if agent.adapter}
    sharing = {(agent.name, agent.shares) for agent in stored if agent.shares}
    return {a.name for a in args.agents if (a.adapter and a.name in adapters) or (a.name, a.shares) in sharing}


def _refuse_two_adapters(team: Team, args: TrainingConfig) -> None:
    """Refuse an `adapter` that would take the place of one that came as a model, and leave that one unused."""
    begun = _begun_from_own_start(args)
    for agent in team.agents:
        start = team.local_engine(agent.model).origin.start if agent.adapter and agent.name not in begun else None
        if start is None or Path(start.source).resolve() == Path(str(agent.adapter)).resolve():
            continue
        is_used = any(other.model == agent.model and not (other.adapter or other.shares) for other in team.agents)
        is_its_own = Path(start.source).parts[-2:] == ("agents", agent.name)  # as a saved team holds it
        if is_its_own or not is_used:
            raise UserError(
                f"'{agent.name}' has two starts: the adapter {start.source}, which is given as its `model`, and "
                f"its `adapter`, {agent.adapter}. Remove `adapter`, or give the base model as `model`."
            )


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
        team = build(Team, read_team(model), model=None, trust_servers=False, overrides=settings)
        _say_if_layer_is_dropped(team, args)
        return team
    if not isinstance(model, Team):
        team = Team(model, **settings)
        _refuse_two_adapters(team, args)
        return team

    if not aggregation and model.aggregate not in RULES.values():
        settings["aggregation"] = model.aggregate
    _say_if_layer_is_dropped(model, args)
    base, tunes = model.base, isinstance(args, FineTuningConfig)
    if tunes and isinstance(base, LocalEngine):  # the user's team must not change
        base = base.fork(pick(EngineSettings, settings), accelerator.device)
    team = Team(base, **{**settings, "tools": tools or model.tools.given})
    team.has_own_tokenizer, team.critic = model.has_own_tokenizer, model.critic
    team.tools.is_native = model.tools.is_native
    team.decision_layer = model.decision_layer if tunes else None
    owners = adapter_owners(model.settings, model.adapters)
    for agent in team.agents:
        if (owner := owners.get(agent.name)) and not (agent.name in team.adapters or agent.shares):
            old, new = model.local_engine(owner.model), team.local_engine(agent.model)
            if agent.model != owner.model and not new.origin.matches(old.origin.identity()):
                raise on_another_model(agent)
            new.add_adapter(agent.name, AdapterState.of(old.network.model, owner.name))
    return team


def _say_if_layer_is_dropped(start: Team, args: TrainingConfig) -> None:
    if start.decision_layer is not None and args.method == "dice-pc":
        logger.warning(
            "DICE-PC trains a new decision layer, so the one in this team is not used. To train that one further, "
            "resume its run with a larger max_steps."
        )


def check_same_models(team: Team, checkpoint: Path) -> None:
    """The team also goes on seeing its tools as it did."""
    saved = read_team(checkpoint)
    team.tools.is_native = has_native_tools(saved)
    names = [str(saved.base_model), *(str(agent.model) for agent in saved.settings.agents if agent.model)]
    check_models(saved, team, f"Resume with the same: {', '.join(dict.fromkeys(filter(None, names)))}")
