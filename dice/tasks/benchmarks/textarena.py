"""The games of TextArena, with its own prompts and rewards."""

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from dice.data.reading import Rows
from dice.errors import UserError, first_line, suggest
from dice.extras import require
from dice.options import Count
from dice.tasks.benchmarks.base import Benchmark, Split
from dice.tasks.environment import TEAM, EnvironmentFactory, Observation, Transition
from dice.thoughts import after_thinking

_PLAYER_COUNTS = (2, 1, *range(3, 16))


@dataclass(kw_only=True)
class TextArena(Benchmark):
    """A game of TextArena. By default two agents play it, or else the fewest that it takes.

    The metric `invalid_move` is the share of games in which TextArena marked a player for invalid moves.
    """

    task: str
    """The game's id in TextArena."""
    config: dict[str, Any] = field(default_factory=dict)
    """The game's own keywords."""
    test_size: Count = 64
    """The number of games to evaluate on."""

    @property
    def team_settings(self) -> dict[str, Any]:  # type: ignore[override]
        """A player's observation holds all that it has seen, and the game has its own limit on turns."""
        return {
            "num_agents": self._players,
            "coordinator": False,
            "max_history_length": 0,
            "max_episode_steps": 2000,
        }

    def rows(self, source: str | None, split: Split) -> Rows:
        """Training draws a new seed for each group of games."""
        if source:
            raise UserError("TextArena deals its own games. Remove `data`.")
        return [{"id": seed, "seed": seed} for seed in range(self.test_size)] if split == "test" else [{"id": 0}]

    def environment(self) -> EnvironmentFactory:
        return partial(_Game, self.task, self.config, is_solo=self._players == 1)

    @cached_property
    def _players(self) -> int:
        """A game tells how many may play only by refusing other numbers."""
        known = require("textarena.envs.registration", "textarena").ENV_REGISTRY
        if self.task not in known:
            raise UserError(f"TextArena has no game '{self.task}'. {suggest(self.task, known)}")
        if self.task.endswith("-raw"):
            raise UserError(f"A raw game gives no text to read. Use {self.task.removesuffix('-raw')}.")
        for count in _PLAYER_COUNTS:
            with suppress(_PlayerCountError):
                _Game(self.task, self.config, is_solo=False).reset({}, list(map(str, range(count))), seed=0)
                return count
        raise UserError(f"{self.task} starts with no number of players. Check benchmark_options.config.")


class _PlayerCountError(UserError):
    pass


class _Game:
    """The agents take the seats in order. A game for one is played by the whole team."""

    def __init__(self, name: str, config: Mapping[str, Any], is_solo: bool):
        self.name, self.config, self.is_solo = name, config, is_solo

    def reset(self, row: Mapping[str, Any], agents: Sequence[str], seed: int) -> dict[str, Observation]:
        make = require("textarena", "textarena").make
        self.seats = [TEAM] if self.is_solo else list(agents)
        self.chance = random.Random(seed).getstate(), np.random.RandomState(seed % 2**32).get_state()
        with self._own_chance():
            try:
                self.game = make(self.name, **self.config)
            except Exception as error:
                raise UserError(f"TextArena cannot make {self.name}. ({first_line(error)})") from None
            try:
                self.game.reset(num_players=len(self.seats), seed=seed)
            except (AssertionError, ValueError) as error:
                mend = f"{self.name} is not for {len(self.seats)} players. Change num_agents. ({first_line(error)})"
                raise _PlayerCountError(mend) from None
            return self._observe()

    def step(self, moves: Mapping[str, str]) -> Transition:
        [move] = moves.values()
        with self._own_chance():
            is_over, _ = self.game.step(action=after_thinking(move).strip())  # rivals read what a player says
            if not is_over:
                return Transition(self._observe())
            rewards, players = self.game.close()
        by_seat = {self.seats[player]: reward for player, reward in (rewards or {}).items()}
        metrics = {"invalid_move": float(any(player.get("invalid_move") for player in players.values()))}
        return Transition(reward=by_seat.get(TEAM, by_seat), metrics=metrics)

    def _observe(self) -> dict[str, Observation]:
        player, text = self.game.get_observation()
        return {self.seats[player]: Observation(text.strip())}

    @contextmanager
    def _own_chance(self) -> Iterator[None]:
        """Games draw from the global generators, and many games are played side by side."""
        outer = _swap(self.chance)
        try:
            yield
        finally:
            self.chance = _swap(outer)


def _swap(states: tuple[Any, Any]) -> tuple[Any, Any]:
    before = random.getstate(), np.random.get_state()
    random.setstate(states[0])
    np.random.set_state(states[1])
    return before
