"""`dice optimize` with `world: team`: a team's settings are the design, and its finalists go to `dice select`."""

import logging
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from dice.design.space import Space
from dice.design.worlds.team_world import TeamWorld, as_settings, options_among, team_parameters
from dice.engine.settings import Server
from dice.errors import UserError
from dice.options import Count, NonNegative, keys_of, pick
from dice.policies.reader import read_policies
from dice.runs.folder import RunFolder
from dice.runs.identity import code_name, digest, model_name
from dice.runs.signatures import signed
from dice.runs.storage import FORMAT_VERSION, remove, write_text
from dice.team.settings import TeamSettings
from dice.team.task_keys import TaskKeys

logger = logging.getLogger(__name__)
_MOST_FINALISTS = 8


@dataclass(kw_only=True)
class TeamRecipe(TaskKeys):
    parameters: dict[str, Any]
    """The team's settings and the program's keywords to tune, each with its bounds or its choices
    (docs/guides/tuning.md#tune-a-program-or-a-team)."""
    team: str | None = None
    """The folder or hub id of a saved team. Without it, a new team is made on `model`."""
    trust_servers: bool = False
    """Whether to load a saved team that uses servers."""
    reward_weights: list[float] | None = None
    """One weight per reward function. By default each is 1."""
    prompts_per_round: Count = 8
    """The number of rows or episodes in a round. All designs of a step get the same ones, with the same seeds."""
    token_price: NonNegative | dict[str, NonNegative] = 0.0
    """The reward that you would give up to save 1,000 tokens per prompt, read and written. It is one number, or
    a number for each model by name."""


TEAM_KEYS = keys_of(TeamRecipe, TeamSettings)


class TeamJob:
    """Making one checks the recipe and reads its data. Only `make_world` loads a model."""

    def __init__(self, values: dict[str, Any], model: str | Server | None):
        self.values, self.model = values, model
        self.recipe = recipe = pick(TeamRecipe, values)
        if values.get("world_options"):
            raise UserError("A team has no `world_options`. Put its settings at the top of the recipe.")
        if model is None and recipe.team is None and "model" in recipe.parameters:
            space = Space(recipe.parameters)
            self.model = model = str(space.design(space.start)["model"])
            values = values | {"model": model}
        if model is None and recipe.team is None:
            raise UserError("Give `team`, a saved team's folder, or `model`.")
        recipe.require_data("train")
        self.given = as_settings({key: values[key] for key in keys_of(TeamSettings) if key in values})
        self.entry = self.given | {key: _absolute(values[key]) for key in ("team", "model") if values.get(key)}
        if not (recipe.team or any(map((recipe.team_defaults | self.given).get, ("agents", "num_agents")))):
            self.entry["num_agents"] = len(TeamSettings().members)  # a policy is one agent unless it says otherwise
        [self.policy] = read_policies([self.entry | {"name": "start"}], {}, {}, recipe.policy_defaults)
        self.program, style = recipe.program_func(), self.policy.settings
        self.options = options_among(recipe.parameters, style, self.program)
        space = Space(team_parameters(recipe.parameters, style, program=self.program))
        template = space.design(space.start).get("prompt_template", style.prompt_template)
        self.train, self.held_out = recipe.train_and_test(replace(style, prompt_template=template))
        if self.train and not self.held_out:
            logger.warning("There is no data.eval, so the result is scored on the prompts that it was tuned on.")

    @property
    def identity(self) -> dict[str, Any]:
        """All that a round's reward depends on, but the design."""
        recipe = self.recipe
        task = [self.train, self.held_out, recipe.benchmark, recipe.benchmark_options, recipe.environment_options]
        price = {"token_price": recipe.token_price} if recipe.token_price else {}
        return {
            "world": "team",
            "team": _absolute(recipe.team),
            "team_model": model_name(self.model),
            "team_settings": recipe.team_defaults | self.given | price,
            "data": digest(ascii(task)),
            "reward": [
                code_name(code)
                for code in (*(recipe.reward or []), *recipe.tools, recipe.environment, recipe.program)
                if code
            ],
            "program_options": recipe.program_options,
            "reward_weights": recipe.reward_weights,
            "prompts_per_round": recipe.prompts_per_round,
        }

    def make_world(self) -> TeamWorld:
        recipe = self.recipe
        rewards, environment, tools = recipe.reward_funcs(), recipe.environment_factory(), recipe.tool_funcs()

        from dice.policies.pool import PolicyPool  # late, so that a mistake above is reported at once

        return TeamWorld(
            PolicyPool([self.policy], tools, environment, recipe.trust_servers).teams["start"],
            rewards,
            self.train,
            self.held_out,
            parameters=recipe.parameters,
            environment=environment,
            program=self.program,
            reward_weights=recipe.reward_weights or recipe.default_reward_weights(),
            prompts_per_round=recipe.prompts_per_round,
            token_price=recipe.token_price,
        )

    def write_finalists(self, result: dict[str, Any], folder: RunFolder) -> Path | None:
        """A recipe for `dice select`, if there are two designs to compare."""
        recipe, path, named = self.recipe, folder.path / "finalists.yaml", _finalists(result)
        remove(path)
        if len(named) < 2:
            return None
        own = ("parameters", "team", "prompts_per_round", "token_price", "data")
        task = {key: self.values[key] for key in keys_of(TeamRecipe) if key in self.values and key not in own}
        data = asdict(recipe.data)
        train = data.pop("train")
        data["eval"] = _absolute(data["eval"] if self.held_out else train)
        written = {
            "format_version": FORMAT_VERSION,
            "data": {key: value for key, value in data.items() if value is not None},
            **task,
            **{
                key: _absolute_code(task[key])
                for key in ("reward", "environment", "tools", "program")
                if task.get(key)
            },
            "policies": [{"name": name, **self.entry, **self._keys_of(d)} for name, d in named.items()],
        }
        heading = "# The finalists of dice optimize, for dice select.\n"
        write_text(path, heading + yaml.safe_dump(signed(written), sort_keys=False))
        return path

    def _keys_of(self, design: dict[str, Any]) -> dict[str, Any]:
        keys, server = as_settings({k: v for k, v in design.items() if k not in self.options}), self.policy.model
        if self.options:
            keys["program_options"] = {keyword: design[name] for name, keyword in self.options.items()}
        if name := keys.get("model"):
            keys["model"] = asdict(replace(server, model=name)) if isinstance(server, Server) else _absolute(name)
        return keys


def _finalists(result: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Distinct designs, by name."""
    if "designs" in result:
        ranked = sorted(result["designs"], key=lambda entry: -entry["value"]["mean"])
        named = {f"rank-{i}": entry["design"] for i, entry in enumerate(ranked[:_MOST_FINALISTS], 1)}
    else:
        named = {"found": result["design"]}
        if result["start"]["value"]:
            named["start"] = result["start"]["design"]
        others = [design for design in result["finalists"] if design not in named.values()]
        named |= {f"runner-up-{i}": design for i, design in enumerate(others[: _MOST_FINALISTS - 2], 1)}
    designs = list(named.values())
    return {name: design for i, (name, design) in enumerate(named.items()) if design not in designs[:i]}


def _absolute(name: Any) -> Any:
    """The recipe lies in another folder than the one that these names were given in."""
    path = Path(name).expanduser() if isinstance(name, str) else None
    return str(path.resolve()) if path and path.exists() else name


def _absolute_code(name: str | list[str] | dict[str, Any]) -> Any:
    if isinstance(name, dict):  # a command, whose folder has its whole path already
        return name
    if isinstance(name, list):
        return [_absolute_code(each) for each in name]
    source, colon, function = name.rpartition(":")
    return f"{_absolute(source)}{colon}{function}" if source.endswith(".py") else name
