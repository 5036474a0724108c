"""A DICE team as a world, so that its settings and its program's keywords can be tuned against its reward."""

import inspect
import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dice.design.failures import DesignError
from dice.design.space import Category, Design, Entry, Parameter, Space
from dice.design.worlds.world import State, World
from dice.engine.connect import connect
from dice.errors import UserError, suggest
from dice.options import NonNegative, Options
from dice.tasks.answers import exact_match
from dice.tasks.environment import EnvironmentFactory
from dice.tasks.programs import ProgramLike, keywords_of, load_program
from dice.tasks.rewards import RewardFunc, Rewards
from dice.team.prompts import check_row
from dice.team.settings import TeamSettings

if TYPE_CHECKING:
    from dice.team.team import Team

logger = logging.getLogger(__name__)

Rows = Iterable[Mapping[str, Any]]
_TEMPERATURES = ("temperature", "answer_temperature")  # outside training they are one
_REALS = (*_TEMPERATURES, "top_p", "repetition_penalty")
_INTEGERS = (
    "top_k",
    "max_completion_length",
    "min_completion_length",
    "max_message_length",
    "debate_rounds",
    "max_tool_calls",
    "max_stream_length",
    "max_history_length",
)
_CATEGORIES = ("model", "prompt_template", "coordinator_message", "coordinator", "chat", "protocol", "aggregation")
_NOT_FOR_PROGRAMS = {*_INTEGERS, *_CATEGORIES} - {
    "top_k",
    "max_completion_length",
    "min_completion_length",
    "model",
    "prompt_template",
}
_OPTION = "program_options."


@dataclass
class _Price(Options):
    token_price: NonNegative | dict[str, NonNegative]


class TeamWorld(World):
    """In a round the team answers a draw of prompts, or plays episodes. The objective is its mean reward.

    The numbers that can be tuned are `temperature`, `top_p`, `top_k`, `repetition_penalty`, `debate_rounds`,
    `max_completion_length`, `min_completion_length`, `max_message_length`, `max_tool_calls`, `max_stream_length`
    and `max_history_length`. The categories are `model`, `prompt_template`, `protocol`, `aggregation`,
    `coordinator`, `coordinator_message` and `chat`. For a team on a server, the choices of `model` are names on
    that server. With `chat`, a reward gets each completion as messages, so it must read both forms if you tune it.

    Args:
        team: The team, which is left as it is.
        reward_funcs: What scores an answer, unless there is an environment.
        train_dataset: The rows on which the search runs.
        eval_dataset: The rows on which its result is scored. By default they are the same.
        parameters: By the name of a team's setting, `model`, or a keyword of the program: bounds, choices, or a
            fixed number. `program_options.NAME` is always the program's.
        environment: Makes an environment for each episode.
        program: An agent program, which the team runs on each row (docs/guides/programs.md).
        reward_weights: One per reward function.
        prompts_per_round: The rows or episodes of a round.
        token_price: The reward given up per 1,000 tokens that a prompt takes, read and written; or such a price
            for each model, by name.
    """

    maximize = True
    has_memory = False
    description = "A team of language models works on tasks. The score is its mean reward."

    price = ""  # set only where there is one, as a run's folder knows a world by its plain attributes

    def __init__(
        self,
        team: "Team",
        reward_funcs: RewardFunc | Sequence[RewardFunc] | None = None,
        train_dataset: Rows | None = None,
        eval_dataset: Rows | None = None,
        *,
        parameters: Mapping[str, Any],
        environment: EnvironmentFactory | None = None,
        program: ProgramLike | None = None,
        reward_weights: Sequence[float] | None = None,
        prompts_per_round: int = 8,
        token_price: float | dict[str, float] = 0.0,
    ):
        # Late, because they import torch and a recipe's mistakes are reported before that.
        from dice.team.tasks.dataset import DatasetTask
        from dice.team.tasks.environment import EnvironmentTask
        from dice.team.tasks.program import ProgramTask

        if (environment is None) == (reward_funcs is None and program is None):
            raise UserError("Give either `reward_funcs` or a `program` with a dataset, or an `environment`.")
        self._options = options_among(parameters, team.settings, program)
        if program and (idle := parameters.keys() & _NOT_FOR_PROGRAMS - self._options.keys()):
            raise UserError(f"'{min(idle)}' has no effect on a program, which builds its own prompts and answer.")
        self.team, self.prompts_per_round = team, prompts_per_round
        self.parameters = team_parameters(parameters, team.settings, team.base.name, program)
        self._price, self._engines = _Price(token_price), {team.base.name: team.base}
        if token_price:
            self.price = repr(self._price.token_price)
        self.rows = [{}] if environment and train_dataset is None else list(train_dataset or ())
        self.eval_rows = self.rows if eval_dataset is None else list(eval_dataset)
        if not (self.rows and self.eval_rows and prompts_per_round >= 1):
            raise UserError("A team needs at least one prompt in each dataset, and in each round.")
        self.task: EnvironmentTask | DatasetTask | ProgramTask
        funcs = [reward_funcs] if callable(reward_funcs) else reward_funcs or []
        if environment:
            self.task = EnvironmentTask(environment)
        elif program:
            self.task = ProgramTask(program, Rewards(funcs or [exact_match], reward_weights))
            self._task_at(dict.fromkeys(self._options))  # it refuses a keyword that the program lacks
        else:
            self.task = DatasetTask(Rewards(funcs, reward_weights))
            for rows in (self.rows, self.eval_rows):
                self.task.rewards.check_columns(rows[0])
                for template in self._choices("prompt_template", team.settings.prompt_template):
                    check_row(rows[0], replace(team.settings, prompt_template=template))
        if "critic" in self._choices("aggregation", None) and team.critic is None:
            raise UserError(
                "The aggregation 'critic' needs a team that was trained with one. Leave that choice out."
            )
        for model in self._choices("model", team.base.name):  # now, so that a wrong name costs no query
            self._price_of(model)
            self._engine(model)

    @property
    def queries_per_round(self) -> int:
        """If every agent answers once, or once per round of debate, after one message from the coordinator.

        Where those are choices, the dearest counts.
        """
        settings = self.team.settings
        debates = "debate" in self._choices("protocol", settings.protocol)
        briefs = any(self._choices("coordinator", settings.coordinator))
        writes = None in self._choices("coordinator_message", settings.coordinator_message)
        answers = len(settings.members) * (settings.debate_rounds if debates else 1)
        return self.prompts_per_round * (answers + (briefs and writes))

    def advance(self, state: State, design: Design, rng: np.random.Generator) -> None:
        from dice.team.episode import Usage
        from dice.team.rollout import roll_out

        team, count = self._team_at(design), self.prompts_per_round
        rows = [self.rows[i] for i in rng.choice(len(self.rows), count, replace=count > len(self.rows))]
        seeds = rng.integers(2**31, size=count).tolist()
        episodes = roll_out(team, self._task_at(design), rows, [1] * count, seeds, team.sampling_at(None))
        rewards = [episode.reward for episode in episodes]
        if np.isnan(rewards).all():
            raise DesignError(f"The reward was None for all {count} prompts of a round. Raise prompts_per_round.")
        steps = [step for episode in episodes for step in episode.steps]
        queries = len({id(made) for step in steps for made in step.completions})  # equal prompts share a message
        usage = Usage.of(steps)
        measured = {"reward": float(np.nanmean(rewards)), "tokens": usage.total_tokens / count}
        tokens = {"prompt_tokens": usage.prompt_tokens, "completion_tokens": usage.completion_tokens}
        state.variables = {**measured, "queries": queries, **tokens}

    def objective(self, state: State, design: Design) -> float:
        price = self._price_of(self._settings_in(design).get("model", self.team.base.name))
        return state.variables["reward"] - price * state.variables["tokens"] / 1000

    def usage(self, state: State) -> dict[str, int]:
        return {name: count for name, count in state.variables.items() if name not in ("reward", "tokens")}

    def held_out(self) -> "TeamWorld":
        other = copy(self)
        other.rows = self.eval_rows
        return other

    def _choices(self, name: str, present: Any) -> list[Any]:
        return self.parameters[name].choices if name in self._settings_in(self.parameters) else [present]

    def _settings_in(self, design: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in design.items() if name not in self._options}

    def _task_at(self, design: Design) -> Any:
        if not self._options:
            return self.task
        task: Any = copy(self.task)
        task.program = load_program(task.program, {key: design[name] for name, key in self._options.items()})
        return task

    def _price_of(self, model: str) -> float:
        price = self._price.token_price
        if isinstance(price, dict) and model not in price:
            raise UserError(f"token_price has no price for the model '{model}'. {suggest(model, price)}")
        return price[model] if isinstance(price, dict) else price

    def _engine(self, model: str) -> Any:
        """Another model is loaded once, or asked for at the team's server."""
        team = self.team
        if model not in self._engines:
            if team.adapters or team.critic or team.decision_layer:
                raise UserError(f"This team was trained on {team.base.name}, so its `model` cannot be tuned.")
            server = getattr(team.base, "server", None)
            source = replace(server, model=model) if server else model
            self._engines[model] = connect(source, None, team.settings, team.device)
        return self._engines[model]

    def _team_at(self, design: Design) -> "Team":
        from dice.team.aggregation import RULES

        team, values = copy(self.team), as_settings(self._settings_in(design))
        if (model := values.pop("model", team.base.name)) != team.base.name:
            team.base = team.sampler = self._engine(model)
        team.settings = replace(team.settings, **values)
        if "aggregation" in values:
            team.aggregate = RULES[values["aggregation"]]
        return team


def as_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    return {"answer_temperature" if name in _TEMPERATURES else name: value for name, value in values.items()}


def options_among(names: Collection[str], settings: TeamSettings, program: ProgramLike | None) -> dict[str, str]:
    """Those of the parameters that are the program's, each with its keyword.

    A name that is also a setting of the team is the team's, as long as that setting would have an effect.
    """
    if program is None:
        return {}
    samples = settings.answer_temperature or any(name in names for name in _TEMPERATURES)
    of_team = {*_REALS, *_INTEGERS, *_CATEGORIES} - _NOT_FOR_PROGRAMS - (set() if samples else {"top_p", "top_k"})
    own = keywords_of(program).keys() - of_team
    return {name: name.removeprefix(_OPTION) for name in names if name in own or name.startswith(_OPTION)}


def team_parameters(
    parameters: Mapping[str, Any],
    settings: TeamSettings,
    model: str | None = None,
    program: ProgramLike | None = None,
) -> dict[str, Any]:
    """Checked. Each starts at its present value, if that is allowed and no start is given."""
    entries, keywords = Space(parameters).entries, {} if program is None else keywords_of(program)
    options = options_among(entries, settings, program)
    for name in sorted(entries.keys() & keywords.keys() - options.keys()):
        if model:  # a recipe's are checked twice
            logger.warning(
                "'%s' is tuned as the team's setting. For the program's, write %s%s.", name, _OPTION, name
            )
    found = _setting_parameters({n: e for n, e in entries.items() if n not in options}, settings, model, keywords)
    found |= {name: _option_parameter(entries[name], keywords.get(key)) for name, key in options.items()}
    return {name: found[name] for name in entries}


def _option_parameter(entry: Entry, keyword: inspect.Parameter | None) -> Entry:
    """A keyword takes whole numbers if its annotation says so, or else its default."""
    if keyword is None:
        return entry
    default, annotation = keyword.default, keyword.annotation
    is_whole = annotation in (int, "int") or (type(default) is int and annotation not in (float, "float"))
    if isinstance(entry, Category):
        return replace(entry, start=default) if entry.start is None and default in entry.choices else entry
    if not isinstance(entry, Parameter):
        return Category([int(entry)]) if is_whole and entry.is_integer() else entry
    has_start = entry.start is None and isinstance(default, int | float) and entry.low <= default <= entry.high
    is_whole &= not (entry.low % 1 or entry.high % 1)
    return replace(entry, start=default if has_start else entry.start, integer=entry.integer or is_whole)


def _setting_parameters(
    entries: Mapping[str, Entry], settings: TeamSettings, model: str | None, keywords: Collection[str]
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, entry in entries.items():
        if name not in (known := [*_REALS, *_INTEGERS, *_CATEGORIES]):
            raise UserError(
                f"'{name}' is not a setting of a team that can be tuned, nor a keyword that a program names. "
                f"{suggest(name, [*known, *keywords])} Any other option of a program is written {_OPTION}{name}."
            )
        present: Any = model if name == "model" else getattr(settings, next(iter(as_settings({name: None}))))
        if isinstance(entry, Category):
            if name == "model" and not all(isinstance(choice, str) and choice for choice in entry.choices):
                raise UserError("Each choice of 'model' must be a name or a folder.")
            entry = replace(entry, start=present) if entry.start is None and present in entry.choices else entry
        elif name in _CATEGORIES:
            raise UserError(f"'{name}' is a category. Give its values, as in {{{name}: {{choices: [...]}}}}.")
        elif isinstance(entry, Parameter):
            start = present if entry.start is None and entry.low <= present <= entry.high else entry.start
            entry = replace(entry, start=start, integer=entry.integer or name in _INTEGERS)
        found[name] = entry
    if found.keys() >= {*_TEMPERATURES}:
        raise UserError("'temperature' and 'answer_temperature' are the same parameter here. Keep one.")
    ends = as_settings({name: _ends(entry) for name, entry in found.items() if name != "model"})
    tried = [replace(settings, **{name: value}) for name, values in ends.items() for value in values]  # checks each
    temperatures = ends.get("answer_temperature", [settings.answer_temperature])
    if (idle := found.keys() & {"top_p", "top_k"}) and not any(temperatures):
        raise UserError(f"'{min(idle)}' has no effect at temperature 0. Set `temperature`, or tune it too.")
    if "debate_rounds" in found and not any(each.protocol == "debate" for each in tried):
        raise UserError("'debate_rounds' has no effect unless the team's protocol is debate.")
    return found


def _ends(entry: Entry) -> list[Any]:
    if isinstance(entry, Category):
        return entry.choices
    return [entry.low, entry.high] if isinstance(entry, Parameter) else [entry]
