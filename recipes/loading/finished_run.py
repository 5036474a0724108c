"""The keys that play trained teams on the task of their run, for `dice eval`, `dice blame` and `dice select`."""

import logging
import shlex
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dice.errors import UserError
from dice.options import keys_of, pick
from dice.policies.reader import program_of
from dice.recipes.loading.folders import check_folders, nearest_path
from dice.recipes.loading.recipe import apply_overrides, as_recipe, bundled_recipes, read_written
from dice.recipes.loading.trust import check_code
from dice.runs.folder import RunFolder
from dice.runs.keys import RunKeys
from dice.runs.storage import read_record
from dice.team.storage.saved import SavedTeam, read_team, run_of
from dice.team.task_keys import TaskKeys
from dice.terminal import excerpt

logger = logging.getLogger(__name__)

# What a baseline needs, to be asked what the team was asked.
_ASKING = ("prompt_template", "chat", "choices", "max_completion_length", "max_episode_steps")


def names_folder(name: str) -> bool:
    """As against a recipe. A folder with a bundled recipe's name is meant only if it holds a team."""
    folder = Path(name).expanduser()
    return folder.is_dir() and (name not in bundled_recipes() or (folder / "team.json").exists())


def keys_to_score(first: str, arguments: Sequence[str], trust_code: bool = False) -> dict[str, Any]:
    """`arguments` are overrides and further teams. The task is that of the `first` team."""
    teams = [first, *(word for word in arguments if "=" not in word or Path(word).is_dir())]
    overrides = [word for word in arguments if word not in teams]
    folders = [team_folder(team) for team in teams]
    keys, config = task_of_run(folders[0], overrides, trust_code)
    if config.get("environment") and not (config.get("data") or {}).get("eval") and config.get("eval_episodes"):
        keys.setdefault("max_rows", config["eval_episodes"])
    _check_task(first, keys, names_task=bool(config.keys() & keys_of(TaskKeys)))

    names = [folder.name for folder in folders]
    names = names if len(set(names)) == len(names) else teams
    policies: list[Any] = [{"name": name, "team": team} for name, team in zip(names, teams, strict=True)]
    if others := keys.get("policies"):
        saved = read_team(folders[0])
        asking = {key: getattr(saved.settings, key) for key in _ASKING}
        asking |= {"model": saved.base_model} if saved.base_model and isinstance(saved.base_model, str) else {}
        asking |= {"chat": True} if saved.settings.for_program else {}  # as a program asks
        asking = {key: value for key, value in asking.items() if key not in keys}
        for entry in others if isinstance(others, list) else [others]:
            entry = entry if isinstance(entry, dict) else {"baseline": entry}
            if program_of(keys, entry)[0] and not entry.keys() & {"baseline", "team", "num_agents"}:
                entry = {"agents": _untrained_agents(saved)} | entry
            policies.append(entry if entry.get("team") else asking | entry)
    folder = pick(RunKeys, keys).folder(Path(f"{run_of(folders[0]).name}-eval.yaml"))
    return {**keys, "policies": policies, "output_dir": str(folder)}


def keys_to_certify(name: str, overrides: Sequence[str], trust_code: bool = False) -> dict[str, Any]:
    """The run's team against a teacher, which by default is the one that it learnt from."""
    team, typed = team_folder(name, "select"), {override.partition("=")[0].strip() for override in overrides}
    keys, config = task_of_run(team, overrides, trust_code, further=("teacher", "reward_weights"))
    if not keys.get("teacher"):
        raise UserError(
            f"{name} is a run's folder. To compare its team with a teacher, add teacher=MODEL. To go on with a "
            f"selection, give its recipe, {shlex.quote(str(RunFolder(run_of(team)).config))}, and resume=true."
        )
    if isinstance(keys["teacher"], dict) and not (typed & {"teacher", "teacher.url"} or keys.get("trust_servers")):
        raise UserError(
            f"The run's teacher is on the server {excerpt(str(keys['teacher'].get('url')))}, which would be sent "
            "your rows and your key. If you trust it, add trust_servers=true."
        )
    _check_task(name, keys, names_task=bool(config.keys() & keys_of(TaskKeys)))
    is_judged = config.get("judge") not in (None, "reward")
    if is_judged and not (keys.get("reward") or keys.get("benchmark")):  # exact_match must not stand in unasked
        raise UserError(f"{name} was scored by a judge, and a margin is in points of reward. Add reward=...")
    if "reward_weights" not in typed and (config.get("judge") or "reward" in typed):
        keys.pop("reward_weights", None)  # they belong to other functions
    if (config.get("keep_best") or config.get("policies") or config.get("grid")) and not typed & {
        "data",
        "data.eval",
    }:
        logger.warning("This team was chosen for its score on these rows, which flatters it. Give a new data.eval.")
    folder = pick(RunKeys, keys).folder(Path(f"{run_of(team).name}-select.yaml"))
    return {**keys, "team": str(team), "output_dir": str(folder)}


def task_of_run(
    team: Path, overrides: Sequence[str], trust_code: bool, further: Sequence[str] = ()
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys of the run's task and its `further` ones, with the `overrides`, and the run's whole recipe."""
    run = RunFolder(run_of(team))
    written = read_written(run.config) if run.config.is_file() else {}
    config = as_recipe(written, run.config)
    keys = {key: config[key] for key in (*keys_of(TaskKeys), *further) if key in config}
    winner = read_record(run.result).get("winner_keys") if run.journal.exists() and run.result.is_file() else None
    if isinstance(winner, dict):  # a selection's may have a program of its own
        keys["program"], keys["program_options"] = program_of(keys, winner)
    if not trust_code:
        check_code(run.config, written, keys, overrides)
    apply_overrides(keys, overrides)
    check_folders(keys)
    return keys, config


def _untrained_agents(saved: SavedTeam) -> list[dict[str, Any]]:
    """For another program on the run's model. None is on a server, which only a team's own trust would cover."""
    return [{"name": a.name, "role": a.role, "match": a.match and asdict(a.match)} for a in saved.settings.members]


def team_folder(name: str, command: str = "eval") -> Path:
    folder = Path(name).expanduser()
    if not folder.is_dir():
        hint = nearest_path(name) or "Write key=value, as in max_rows=10."
        raise UserError(f"'{name}' is neither a run's folder nor an override. {hint}")
    if (folder / "team.json").is_file():
        return folder.resolve()
    if checkpoints := RunFolder(folder).checkpoints():
        latest = shlex.quote(str(checkpoints[-1]))
        raise UserError(f"The run in {name} has not finished. Score its last checkpoint: dice {command} {latest}")
    raise UserError(f"{name} holds no team. Give the folder of a training run or of a selection, or a recipe.")


def _check_task(run: str, keys: dict[str, Any], names_task: bool) -> None:
    if keys.get("environment") or keys.get("benchmark"):
        return
    has_data = isinstance(keys.get("data"), dict) and keys["data"].get("eval")
    if not names_task and not (
        has_data and (keys.get("reward") or keys.get("program"))
    ):  # exact_match must not stand in unasked
        raise UserError(
            f"{run} does not name its task, as it was made in Python. Add data.eval=FILE and reward=exact_match or "
            "reward=file.py:name, or else program=file.py:name or environment=file.py:Name."
        )
    if not has_data:
        raise UserError(f"{run} was trained with no evaluation data. Add data.eval=FILE.")
