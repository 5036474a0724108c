"""TRL's `environment_factory`: objects whose methods are tools, and whose state rewards may read."""

import inspect
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dice.engine.records import Prompt
from dice.errors import UserError, blaming, suggest
from dice.tasks.answers import grouping_for
from dice.tasks.event_loop import start
from dice.tasks.rewards import RewardFunc, Rewards
from dice.team.episode import Episode
from dice.team.prompts import Scene, scene_of
from dice.team.roster import Roster
from dice.team.settings import TeamSettings
from dice.team.tasks.dataset import DatasetTask
from dice.team.tools import Tools, Workspace

Factory = Callable[[], Any]

_NO_PROMPT = [{"role": "user", "content": ""}]
_MEND = "It is made with no arguments, and `reset` gets the row's columns as keywords, so give it **kwargs."


class ToolEnvironmentTask(DatasetTask):
    """Each agent of each rollout works in an instance of its own. Instances are made once, and reset often.

    `get_reward`, which may be async, is one more reward with the weight 1. Given a dict of classes by name, each
    row chooses one in its `environment` column. An instance's state cannot be scored again beside other teammates'
    answers, so there is no `recombined_credit` and no reading of stability.
    """

    has_ready_prompts, reads_rows_as_given = False, True

    def __init__(
        self,
        factory: Factory | Mapping[str, Factory],
        reward_funcs: Sequence[RewardFunc] = (),
        weights: Sequence[float] | None = None,
        pays_as_one: bool = False,
    ):
        self._is_routed = isinstance(factory, Mapping)
        self._factories: Mapping[Any, Factory] = factory if isinstance(factory, Mapping) else {None: factory}
        if not self._factories or not all(map(callable, self._factories.values())):
            raise UserError("`environment_factory` must be a class or a function, or a dict of them by name.")
        self._spare = {name: [self._make(name)] for name in self._factories}
        self._pools: dict[Any, list[Workspace]] = defaultdict(list)
        kinds = dict.fromkeys(type(instance) for [instance] in self._spare.values())
        own = [_own_reward(kind) for kind in kinds if hasattr(kind, "get_reward")]
        if not (own or reward_funcs):
            raise UserError("Nothing gives a reward. Give `reward_funcs`, or the environment a `get_reward`.")
        if weights and len(weights) != len(reward_funcs):
            raise UserError(f"There are {len(reward_funcs)} reward functions but {len(weights)} `reward_weights`.")
        super().__init__(Rewards([*reward_funcs, *own], weights and [*weights, *[1.0] * len(own)]), pays_as_one)

    @property
    def can_rescore(self) -> bool:
        return False

    def check(self, row: Mapping[str, Any], settings: TeamSettings, try_rewards: bool = False) -> None:
        """As far as is known before a reset."""
        self._name_for(row)
        scene_of({"prompt": _NO_PROMPT, **row}, settings)
        self.rewards.check_columns([*row, "environments"])

    def scenes(self, team: Roster, episodes: Sequence[Episode], seeds: Sequence[int]) -> Iterator[dict[int, Scene]]:
        taken, scenes = Counter[Any](), {}
        for index, episode in enumerate(episodes):
            row, name = episode.row, self._name_for(episode.row)
            scene = scene_of({"prompt": _NO_PROMPT, **row}, team.settings, grouping_for(row, self.rewards.funcs[0]))
            views = {}
            for agent, view in scene.views.items():
                workspace = self._workspace(name, taken[name], team.tools)
                taken[name] += 1
                prompt = self._reset(workspace.instance, row, view.task)
                views[agent] = replace(view, task=prompt, workspace=replace(workspace, prompt=prompt))
            scenes[index] = Scene(next(iter(views.values())).task, views)
            episode.row = {**row, "prompt": scenes[index].task}
        yield scenes
        self.score(team, [(e.row, e.steps[0]) for e in episodes], [episode.group for episode in episodes])

    def _name_for(self, row: Mapping[str, Any]) -> Any:
        name = row.get("environment") if self._is_routed else None
        if not isinstance(name, str | None) or name not in self._factories:
            raise UserError(
                f"Each row's `environment` must name one of environment_factory's, but one has {name!r}. "
                f"{suggest(str(name), self._factories)}"
            )
        return name

    def _make(self, name: Any) -> Any:
        with blaming("The environment", _MEND):
            instance = self._factories[name]()
        if not callable(getattr(instance, "reset", None)):
            raise UserError(f"The environment {type(instance).__name__} has no `reset` method. Give it one.")
        return instance

    def _workspace(self, name: Any, place: int, shared: Tools) -> Workspace:
        pool = self._pools[name]
        if place == len(pool):
            instance = self._spare[name].pop() if self._spare[name] else self._make(name)
            # Listed on the class, since listing the instance would run its properties.
            names = [key for key, _ in inspect.getmembers(type(instance), inspect.isfunction)]
            public = [key for key in names if key not in ("reset", "get_reward") and not key.startswith("_")]
            pool.append(Workspace(instance, Tools([*shared.given, *(getattr(instance, key) for key in public)])))
        return pool[place]

    def _reset(self, instance: Any, row: Mapping[str, Any], prompt: Prompt) -> Prompt:
        """What `reset` says is added to the last message, with nothing between."""
        columns = {key: value for key, value in row.items() if not (self._is_routed and key == "environment")}
        with blaming("The environment", _MEND):
            said = _settled(instance.reset(**columns))
        if not isinstance(said, str | None):
            raise UserError(f"The environment's reset must return a text or None, not {repr(said)[:80]}.")
        if isinstance(prompt, str):
            return prompt + (said or "")
        return [*prompt[:-1], {**prompt[-1], "content": prompt[-1]["content"] + (said or "")}]


def _own_reward(kind: Any) -> RewardFunc:
    """Named after its class, and silent on the rollouts of other classes."""

    def reward(environments: Sequence[Any]) -> list[Any]:
        given = [each.get_reward() if type(each) is kind else None for each in environments]
        begun = {i: start(value) for i, value in enumerate(given) if inspect.isawaitable(value)}
        return [begun[i].result() if i in begun else value for i, value in enumerate(given)]

    reward.__name__ = kind.__name__
    return reward


def _settled(value: Any) -> Any:
    return start(value).result() if inspect.isawaitable(value) else value
