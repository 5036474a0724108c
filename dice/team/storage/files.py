"""A team on disk: `team.json`, and a plain PEFT adapter for each agent."""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from dice.control.layer import DecisionLayer
from dice.control.schedule import Schedule
from dice.control.settings import Controls
from dice.engine.local import LocalEngine
from dice.engine.model.adapters import CONFIG_FILE, AdapterState
from dice.engine.model.loading import load_tokenizer, split_revision
from dice.engine.model.merging import stored_dtype
from dice.engine.model.origin import MARK, Origin, open_model
from dice.engine.model.precision import choose_device, native_dtype
from dice.engine.remote.server import ServerEngine
from dice.engine.settings import Server
from dice.errors import UserError, first_line
from dice.runs.storage import replacing, write_record
from dice.team.aggregation import RULES, critic_scoring
from dice.team.critic import TokenCritic
from dice.team.settings import Agent, TeamSettings
from dice.team.storage.card import write_card
from dice.team.storage.saved import STORED_MODEL, SavedTeam, read_team, run_of
from dice.team.storage.starts import keep_trained, on_another_model

logger = logging.getLogger(__name__)

CHANGED_FILES = "Its files have changed. Put them back, or name them as `model` (--model) to use them even so."
# These suit one machine, and the next may be another.
_NOT_SAVED = (
    "precision",
    "use_mps",
    "shard_base_model",
    "gradient_checkpointing",
    "micro_batch_tokens",
    "generation_batch_tokens",
    "generation_batch_rows",
    "compile_decoding",
    "reuse_memory_gb",
    "max_concurrent_rollouts",
)


def save(team: Any, folder: Path) -> None:
    if (folder / "agents").exists() and not any((folder / name).exists() for name in ("team.json", "config.yaml")):
        raise UserError(f"{folder} holds an 'agents' folder that is not a team's. Save the team elsewhere.")
    base = _describe(team.base, folder)
    owners = [agent for agent in team.agents if agent.name in team.adapters]
    with replacing(folder / "agents") as draft:
        draft.mkdir()
        for agent in owners:
            engine = team.local_engine(agent.model)
            engine.network.adapters.save(agent.name, draft / agent.name)
            _name_base(draft / agent.name / CONFIG_FILE, _weights_under(engine, None if agent.model else folder))
    if team.has_own_tokenizer:
        with replacing(folder / "tokenizer") as draft:
            team.engine.codec.tokenizer.save_pretrained(draft)
    has_critic = team.critic is not None and team.aggregate is critic_scoring
    if has_critic:
        with replacing(folder / "critic.safetensors") as draft:
            save_file(team.critic.state_dict(), draft)
    layer = team.decision_layer
    if layer is not None:
        with replacing(folder / "controls.safetensors") as draft:
            save_file(layer.state_dict(), draft)
    record = {
        **base,
        "adapters": [agent.name for agent in owners],
        "agent_origins": {a.name: _facts(team.local_engine(a.model).origin) for a in owners if a.model},
        "has_tokenizer": team.has_own_tokenizer,
        "has_critic": has_critic,
        "controls": layer and asdict(layer.space.settings),
        "temperatures": layer and layer.schedule and asdict(layer.schedule),
        "tools": list(team.tools.funcs),
        "native_tools": team.tools.is_native,
        "ran_in_fp32": isinstance(team.base, LocalEngine) and team.base.network.dtype == torch.float32,
        "custom_aggregation": team.aggregate not in RULES.values(),
        "settings": _settings_to_save(team),
        **({"program_row": asdict(team.row_shape)} if team.row_shape else {}),
    }
    write_record(folder / "team.json", record)
    write_card(folder)


def store_model(engine: Any, folder: Path) -> Path | None:
    """Put in a team's folder what the model's name does not give. Returns where, if there was anything."""
    target = folder / STORED_MODEL
    if not isinstance(engine, LocalEngine):
        return None
    is_foreign = target.exists() and not (target / MARK).is_file()
    if is_foreign and (engine.origin.start or engine.origin.needs_weights_stored()):
        raise UserError(f"{folder} holds a '{STORED_MODEL}' that is not a team's. Save the team elsewhere.")
    run = run_of(folder)  # its checkpoints and its result share one copy of the weights
    copies = [run / STORED_MODEL, *run.glob(f"checkpoints/*/{STORED_MODEL}")]
    return target if engine.origin.store(target, engine.codec.tokenizer, copies) else None


def name_once_stored(engine: Any, folder: Path) -> str:
    """The name that gives this model, after `store_model`."""
    is_stored = isinstance(engine, LocalEngine) and (engine.origin.start or engine.origin.needs_weights_stored())
    return str((folder / STORED_MODEL).resolve()) if is_stored else engine.name


def _settings_to_save(team: Any) -> dict[str, Any]:
    """Other models are named so that they are found from anywhere. An agent's start is now in `agents/`."""

    def located(model: Any) -> Any:
        return team.local_engine(model).location if isinstance(model, str) else model

    values = {key: value for key, value in asdict(team.settings).items() if key not in _NOT_SAVED}
    values["agents"] = [{**agent, "model": located(agent["model"]), "adapter": None} for agent in values["agents"]]
    return {**values, "coordinator_model": located(values["coordinator_model"])}


def _weights_under(engine: LocalEngine, folder: Path | None) -> str:
    """Where the weights under an agent's adapter are. Only the team's own model is stored in its `folder`."""
    origin = engine.origin
    if folder and origin.needs_weights_stored():
        return str(origin.weights_in(run_of(folder) / STORED_MODEL).resolve())
    return origin.name if folder or origin.is_as_named else engine.location


def _name_base(config: Path, name: str) -> None:
    """Plain PEFT and transformers find an adapter's base model by these two keys."""
    place, revision = split_revision(name)
    named = {**json.loads(config.read_bytes()), "base_model_name_or_path": place, "revision": revision}
    config.write_text(json.dumps(named, indent=2), encoding="utf-8")


def _describe(base: Any, folder: Path) -> dict[str, Any]:
    if isinstance(base, ServerEngine):
        return {"base_model": asdict(base.server)}
    origin, is_stored = base.origin, bool(store_model(base, folder))
    facts = {"is_stored": is_stored, "custom_code": origin.custom_code, **_facts(origin)}
    if origin.needs_weights_stored():  # a reader must not take the named files for these weights
        return {"base_model": "", "origin": {**facts, "revision": None, "made_from": origin.name}}
    return {"base_model": split_revision(origin.name)[0], "origin": facts}


def _facts(origin: Origin) -> dict[str, Any]:
    return {"revision": split_revision(origin.name)[1], **origin.identity()}


def check_models(saved: SavedTeam, team: Any, mend: str | None) -> None:
    """Say if a model of the team is not the one that the saved team was trained on. With a `mend`, refuse it."""
    if isinstance(team.base, LocalEngine):
        check_base(saved, team.base.origin, mend)
    for agent in team.agents:
        if isinstance(agent.model, str):
            facts = (saved.record.get("agent_origins") or {}).get(agent.name)
            _check_model(saved, facts, team.local_engine(agent.model).origin, mend)


def check_base(saved: SavedTeam, origin: Origin, mend: str | None) -> None:
    _check_model(saved, saved.origin, origin, mend)


def _check_model(saved: SavedTeam, facts: Any, origin: Origin, mend: str | None) -> None:
    if not (facts and isinstance(facts, dict)):
        return
    is_same_commit = origin.is_as_named and origin.name.endswith(f"@{facts.get('revision')}")
    if origin.matches(facts, trust_weights=is_same_commit):
        return
    name = f"'{origin.name}'" if origin.is_as_named else "that was given"
    problem = f"The model {name} is not the one that the team in {saved.folder} was trained on."
    if mend:
        raise UserError(f"{problem} {mend}")
    logger.warning("%s Its weights differ, so the team will answer differently.", problem)


def base_to_load(saved: SavedTeam, model: Any) -> Any:
    """`model` if one is given, else the one that the team names."""
    if model is not None:
        return model
    if code := saved.origin.get("custom_code"):
        raise UserError(f"This team's model ran code that is not stored ({code}). Pass that model as `model`.")
    if not saved.base_model:
        raise UserError("This team was trained on a model that had no name. Pass that model as `model` (--model).")
    if saved.origin.get("is_stored") and not (saved.folder / STORED_MODEL / MARK).is_file():
        raise UserError(
            f"{saved.folder} has lost its '{STORED_MODEL}' folder. Copy it back, or pass it as `model`."
        )
    return saved.base_model


def load(make_team: Any, name: str | Path, model: Any, trust_servers: bool, overrides: dict[str, Any]) -> Any:
    saved = read_team(name)
    if overrides.get("agents"):
        agents = TeamSettings(agents=overrides["agents"]).agents
        overrides = {**overrides, "agents": keep_trained(agents, saved.owners)}
    return build(make_team, saved, model, trust_servers, overrides)


def build(make_team: Any, saved: SavedTeam, model: Any, trust_servers: bool, overrides: dict[str, Any]) -> Any:
    """The caller has settled each agent's start: one that still has an `adapter` or `shares` keeps it."""
    folder, record = saved.folder, saved.record
    is_given, model = model is not None, base_to_load(saved, model)
    if not trust_servers:
        _refuse_servers(model, saved.settings)
    if record.get("custom_aggregation") and "aggregation" not in overrides:
        raise UserError("This team's aggregation was a function, which is not stored. Give an `aggregation`.")
    if record.get("tools") and "tools" not in overrides:
        raise UserError(
            f"This team used tools, which are not stored. Pass them as `tools` (--tool): {record['tools']}"
        )
    if saved.tokenizer and "processing_class" not in overrides:
        overrides = {**overrides, "processing_class": load_tokenizer(saved.tokenizer)}
    if isinstance(model, str | Path) and stays_in_fp32(saved, overrides):
        overrides = {**overrides, "precision": "fp32"}

    team = make_team(model, **{**record["settings"], **overrides})
    team.tools.is_native, team.row_shape = has_native_tools(saved), saved.row_shape
    is_ours = team.base is not model  # an engine that was given may serve others too
    if (
        isinstance(team.base, LocalEngine)
        and is_ours
        and not team.base.origin.start
        and (start := _stored_start(saved))
    ):
        team.base.start_from(start)
    check_models(saved, team, None if is_given or not record["adapters"] else CHANGED_FILES)
    _add_adapters(saved, team)
    if record.get("has_critic"):
        network = team.engine.network
        team.critic = TokenCritic(network.head.width, len(team.agents)).to(network.device)
        _load_weights(team.critic, folder / "critic.safetensors")
    if record.get("controls"):
        team.decision_layer = DecisionLayer(Controls(**record["controls"]), len(team.agents), bool(team.tools))
        _load_weights(team.decision_layer, folder / "controls.safetensors")
        if record.get("temperatures"):
            team.decision_layer.schedule = schedule = Schedule(**record["temperatures"])
            if len(schedule.alpha_high) != len(team.agents):
                raise UserError(f"{folder / 'team.json'} needs one temperatures.alpha_high per agent.")
    return team


def _add_adapters(saved: SavedTeam, team: Any) -> None:
    known, owners = {agent.name for agent in saved.settings.members}, saved.owners
    for agent in team.agents:
        if agent.adapter or agent.shares:
            continue
        if agent.name not in known:
            logger.warning("The team in %s has no agent '%s', so that one is untrained.", saved.folder, agent.name)
        if owner := owners.get(agent.name):
            engine = team.local_engine(agent.model)
            if agent.model != owner.model:
                stored = (saved.record.get("agent_origins") or {}).get(owner.name)
                facts = stored if owner.model else team.engine.origin.identity()
                if isinstance(facts, dict) and not engine.origin.matches(facts):
                    raise on_another_model(agent)
            engine.add_adapter(agent.name, saved.folder / "agents" / owner.name)


def stays_in_fp32(saved: SavedTeam, keywords: dict[str, Any]) -> bool:
    """Whether `auto` would move a team from fp32 to a CPU's bf16, which would change some of its answers."""
    if not saved.record.get("ran_in_fp32") or keywords.get("precision", "auto") != "auto":
        return False
    device = choose_device(keywords.get("device"), keywords.get("use_mps", False))
    return device.type == "cpu" and native_dtype(device) != torch.float32


def has_native_tools(saved: SavedTeam) -> bool:
    """Early teams were told of tools in our words, whatever their model, and their adapters have learnt those."""
    return bool(saved.record.get("native_tools", not saved.record.get("tools")))


def bare_model(
    saved: SavedTeam, agent: Agent, model: str | None, precision: str | None
) -> tuple[Any, Any, AdapterState | None]:
    """The plain transformers model under an agent, its tokenizer, and the adapter that came with it, if any."""
    base = model or agent.model or base_to_load(saved, None)
    if not isinstance(base, str):
        raise UserError("This team does not name its base model's weights. Give them with --model.")
    tokenizer = load_tokenizer(base if agent.model else saved.tokenizer or base)
    bare, origin = open_model(base, stored_dtype(base, precision), torch.device("cpu"), load_in_4bit=False)
    facts = (saved.record.get("agent_origins") or {}).get(agent.adapter_name) if agent.model else saved.origin
    start, origin.start = origin.start, None  # only the weights are compared
    _check_model(saved, facts and {**facts, "start": None}, origin, None if model else CHANGED_FILES)
    return bare, tokenizer, start or (None if agent.model else _stored_start(saved))


def _stored_start(saved: SavedTeam) -> AdapterState | None:
    folder = saved.folder / STORED_MODEL
    return AdapterState.read(folder) if saved.origin.get("start") and (folder / CONFIG_FILE).is_file() else None


def _load_weights(module: Any, path: Path) -> None:
    try:
        module.load_state_dict(load_file(path))
    except (OSError, SafetensorError, RuntimeError) as error:
        raise UserError(f"Cannot load {path}. ({first_line(error)})") from None


def _refuse_servers(base: Any, settings: TeamSettings) -> None:
    servers = [base, *settings.servers] if isinstance(base, Server) else settings.servers
    if uses := {f"${server.api_key_env} to {server.url}" for server in servers}:
        raise UserError(
            f"This team sends prompts and the key in {', and '.join(sorted(uses))}. If you agree, load it with "
            "trust_servers=True (--trust-servers)."
        )
