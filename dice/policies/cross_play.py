"""A game in which each seat is played by another team's agent, or by the game's own scripted player."""

import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from dice.engine.decoding.text import flatten
from dice.engine.records import Completion, Request, Sampling, Span
from dice.errors import UserError, blaming
from dice.seeds import derive_seed
from dice.tasks.environment import TEAM
from dice.team.aggregation import majority_vote, outcome_of
from dice.team.episode import Call, Episode, Step, Turn
from dice.team.prompts import Scene, as_prompt
from dice.team.settings import TeamSettings
from dice.team.tasks.environment import EnvironmentTask
from dice.team.team import Team


class Table:
    """It stands in for a team. Seat i, which `settings` names, is played by agent i of `players[i]`.

    A player is a team, "scripted" or "random". `host` gives the team whose model speaks for the environment.
    """

    def __init__(self, players: Sequence[Team | str], settings: TeamSettings, host: Callable[[], Team]):
        self.settings = replace(settings, temperature=1.0, answer_temperature=0.0)
        self.seats = dict(zip((agent.name for agent in settings.members), players, strict=True))
        self.teams = list(dict.fromkeys(player for player in players if isinstance(player, Team)))
        self.base = self.teams[0].base if self.teams else None
        self.environments: list[Any] = []  # of the scenes that are about to be played
        self._host = host

    def sampling_at(self, temperature: None) -> Sampling:
        return Sampling(temperature=0.0)

    def complete(self, requests: Sequence[Request], models: Sequence[Any]) -> list[list[Completion]]:
        return self._host().complete(requests, models)

    def act(self, scenes: Sequence[Scene], seeds: Sequence[int], sampling: Sampling) -> list[Step]:
        """`sampling` only says whether the attempt is a sampled one. Each team decodes in its own way."""
        steps = [Step("", [], context=flatten(scene.task)) for scene in scenes]
        for team in self.teams:
            own = team.settings.sampling if sampling.temperature else team.sampling_at(None)
            self._let_team_move(team, scenes, seeds, own, steps)
        uses, order = Counter[int](), list(self.seats)
        for scene, seed, step, environment in zip(scenes, seeds, steps, self.environments, strict=True):
            uses[seed] += 1  # a row's attempts share a seed
            for seat, player in self.seats.items():
                if isinstance(player, str) and seat in scene.views:
                    view, mover = scene.views[seat], TEAM if scene.is_one_answer else seat
                    move = _script_move(
                        player, environment, mover, view.choices, derive_seed(seed, seat, uses[seed])
                    )
                    said = Completion(move, Span(None, (), ()), (), "stop", prompt_tokens=0, completion_tokens=0)
                    step.turns.append(Turn([Call(seat, Request(view.task, sampling=sampling), said)], view.task))
            step.turns.sort(key=lambda turn: order.index(turn.agent))
            step.outcome = outcome_of(step.turns, majority_vote)
        return steps

    def _let_team_move(
        self, team: Team, scenes: Sequence[Scene], seeds: Sequence[int], sampling: Sampling, steps: Sequence[Step]
    ) -> None:
        names = {seat: team.agents[i].name for i, (seat, player) in enumerate(self.seats.items()) if player is team}
        seats = {name: seat for seat, name in names.items()}
        parts = {}
        for i, scene in enumerate(scenes):
            views = {
                names[seat]: replace(view, task=as_prompt(flatten(view.task), team.settings))
                for seat, view in scene.views.items()
                if seat in names
            }
            if views:
                parts[i] = Scene(scene.task and as_prompt(flatten(scene.task), team.settings), views, False)
        for i, made in zip(parts, team.act(list(parts.values()), [seeds[i] for i in parts], sampling), strict=True):
            steps[i].message = "\n".join(filter(None, [steps[i].message, made.message]))
            steps[i].turns += [turn.copy(agent=seats[turn.agent]) for turn in made.turns]
            steps[i].overhead += made.overhead


class SeatedMatches(EnvironmentTask):
    """A task that hands the table its environments, which the scripted players read."""

    def scenes(self, team: Any, episodes: Sequence[Episode], seeds: Sequence[int]) -> Iterator[dict[int, Scene]]:
        made = []  # one for each episode, in order

        def make() -> Any:
            made.append(self.environment())
            return made[-1]

        for scenes in EnvironmentTask(make).scenes(team, episodes, seeds):
            team.environments = [made[index] for index in scenes]
            yield scenes


def _script_move(kind: str, environment: Any, mover: str, choices: Sequence[str] | None, seed: int) -> str:
    if kind == "random" and choices:
        return random.Random(seed).choice(choices)
    if not hasattr(environment, f"{kind}_move"):
        raise UserError(
            f"This environment has no {kind} player. Give it a method {kind}_move(agent), or remove it."
        )
    with blaming(f"The environment's {kind}_move", "It takes an agent's name and returns its move."):
        return str(getattr(environment, f"{kind}_move")(mover))
