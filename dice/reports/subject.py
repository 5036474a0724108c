"""What a run was about, in the line under its title: the models, the method and the task."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any

from dice.errors import UserError
from dice.reports.run import Run
from dice.runs.identity import code_name
from dice.runs.storage import read_record

_MOST_MODELS = 6


def subject(run: Run) -> str:
    config, names = run.config, models(run)
    names = names or ["none"] * (run.kind == "optimize" and config.get("world") not in (None, "team"))
    data = config.get("data") or {}
    code = next(filter(None, map(config.get, ("benchmark", "environment", "program", "world"))), None)
    parts = {
        "Models" if len(names) > 1 else "Model": listed(names),
        "Judge": listed(list(_models_in(config.get("judge")))),
        "Method": run.result.get("method") or config.get("method"),
        "Task": _short(code) if code != "team" else None,
        "Data": _short(data.get("train" if run.kind in ("train", "optimize") else "eval")),
    }
    return " · ".join(f"{label}: {value}" for label, value in parts.items() if value)


def models(run: Run) -> list[str]:
    """A model at the top of a recipe stands for each policy that has none of its own."""
    config = run.config
    grid = config.get("grid") or {}
    points = [{key: value} for key in ("model", "team") for value in _values(grid.get(key))]
    policies = [entry if isinstance(entry, Mapping) else {} for entry in config.get("policies") or []]
    tuned = (config.get("parameters") or {}).get("model")
    points += [{"model": name} for name in tuned.get("choices") or []] if isinstance(tuned, Mapping) else []
    scored = [entry["design"] for entry in run.result.get("designs") or []] if config.get("world") == "team" else []
    points += [{"model": design["model"]} for design in scored if "model" in design]
    shared = {key: config.get(key) for key in ("model", "team", "agents", "coordinator_model")}
    entries = [{**shared, **policy, **point} for policy in policies or [{}] for point in points or [{}]]
    return list(dict.fromkeys(name for entry in entries for name in _models_in(entry)))


def listed(names: list[str]) -> str:
    more = len(names) - _MOST_MODELS
    return ", ".join(names[:_MOST_MODELS]) + f" and {more} more" * (more > 0)


def _models_in(entry: Any) -> Iterator[str]:
    if not isinstance(entry, Mapping):
        return
    own = [agent.get("model") for agent in entry.get("agents") or [] if isinstance(agent, Mapping)]
    base = _base_of(entry["team"]) if entry.get("team") else entry.get("model")
    for model in filter(None, [base, *own, entry.get("coordinator_model")]):
        yield f"{model.get('model')} (on a server)" if isinstance(model, Mapping) else str(model)


def _base_of(team: str) -> Any:
    with suppress(UserError, OSError, ValueError):  # the team may be on the hub, or have been moved
        if (path := Path(team, "team.json").expanduser()).is_file():
            return read_record(path).get("base_model")
    return f"that of the team {team}"


def _values(axis: Any) -> list[Any]:
    return list(axis.values() if isinstance(axis, Mapping) else axis or [])


def _short(name: Any) -> str | None:
    """A recipe's own files are stored by their whole paths."""
    if isinstance(name, Mapping) and "command" in name:
        return code_name(name)
    if not isinstance(name, str):
        return None
    return PureWindowsPath(name).name if name.startswith("/") or PureWindowsPath(name).is_absolute() else name
