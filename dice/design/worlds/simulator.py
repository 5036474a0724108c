"""Running branches of a world side by side."""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from dice.design.failures import DesignError, blaming_world
from dice.design.ledger import Ledger
from dice.design.space import Design
from dice.design.worlds.acting import ActionChooser, ActionRequest
from dice.design.worlds.agents import Values, WorldAgent
from dice.design.worlds.prompts import briefing
from dice.design.worlds.rounds import WorldRound, new_state
from dice.design.worlds.world import State, World
from dice.seeds import derive_seed


class Branch(NamedTuple):
    state: State
    design: Design
    seed: int  # branches with the same seed meet the same noise, in the world and in the model


class Trajectory(NamedTuple):
    state: State  # the last one
    objectives: list[float]
    readings: list[dict[str, float]]  # each round's numbers, if they were asked for
    failure: str | None = None  # why it broke off; it then has its first state and no rounds


@dataclass
class _Run:
    """A branch in play."""

    state: State
    design: Design
    seed: int
    round: WorldRound = field(init=False)
    objectives: list[float] = field(default_factory=list)
    readings: list[dict[str, float]] = field(default_factory=list)
    failure: str | None = None


class Simulator:
    """Without an `actor`, agents follow their rules. `seed` draws the attributes, which all branches share."""

    def __init__(self, world: World, actor: ActionChooser | None, ledger: Ledger, seed: int):
        self.world, self.actor, self.ledger, self.seed = world, actor, ledger, seed
        stages = sorted({agent.stage for agent in world.agents})
        self._stages = [[agent for agent in world.agents if agent.stage == stage] for stage in stages]
        # After its file is edited, a world's rounds are played again, on logged replies wherever a prompt is the
        # same. A world without agents has no replies to fall back on, so its logged rounds stand.
        self._code = _fingerprint(world) if world.agents and ledger.journal else None

    def start(self, seed: int) -> State:
        if not self.world.has_memory:
            return State(0, {}, {}, {}, {})  # each round makes its own
        rng, cast = (np.random.default_rng(derive_seed(*place)) for place in [(seed, "start"), (self.seed, "cast")])
        with blaming_world():
            return new_state(self.world, rng, cast).copy()

    def constrain(self, design: Design) -> Design:
        """The design as it is played. One that the world refuses stays as it is, and fails in play."""
        try:
            with blaming_world(design):
                return self._constrain(design)
        except DesignError:
            return design

    def _constrain(self, design: Design) -> Design:
        return {name: _plain(value) for name, value in self.world.constrain(dict(design)).items()}

    def settled(self, series: Sequence[Any]) -> Sequence[Any]:
        """The rounds that count. Where there is memory, the first half is a warm-up."""
        return series[len(series) // 2 :] if self.world.has_memory else series

    def value(self, trajectory: Trajectory) -> float:
        return math.nan if trajectory.failure else fmean(self.settled(trajectory.objectives))

    def run(self, branches: Sequence[Branch], rounds: int, read: bool = False) -> list[Trajectory]:
        if len(branches) > 1 and not self.world.agents:  # nothing to batch, so each is logged as it ends
            return [self.run([branch], rounds, read)[0] for branch in branches]
        inputs = [[(vars(state), design, seed) for state, design, seed in branches], rounds, read, self._code]
        # A failure is not logged, or it would outlive the mending of its cause.
        played = self.ledger.recall("rounds", inputs, lambda: self._play(branches, rounds, read), _none_failed)
        return [Trajectory(State(**state), *rest) for state, *rest in played]

    def _play(self, branches: Sequence[Branch], rounds: int, read: bool) -> list[Any]:
        runs = [_Run(branch.state.copy(), branch.design, branch.seed) for branch in branches]
        for run in runs:
            with self._attempt(run):
                run.design = self._constrain(run.design)
        for _ in range(rounds):
            for run in _alive(runs):
                with self._attempt(run):
                    run.round = WorldRound(self.world, run.state, run.design, run.seed)
            for agents in self._stages:
                self._act(runs, agents)
            for run in _alive(runs):
                with self._attempt(run):
                    run.objectives.append(run.round.close())
                    run.state = run.round.state
                    self.ledger.counts.update(self.world.usage(run.state))
                if read and not run.failure:
                    run.readings.append(self._readings(run.state))
        for run in _alive(runs):
            with self._attempt(run):
                run.state = run.state.copy()  # which refuses a state that has diverged
        return [
            (vars(branch.state), [], [], run.failure)
            if run.failure
            else (vars(run.state), run.objectives, run.readings)
            for run, branch in zip(runs, branches, strict=True)
        ]

    def _act(self, runs: Sequence[_Run], agents: Sequence[WorldAgent]) -> None:
        replies: Iterator[Values] | None = None
        if self.actor:
            turns = []
            for run in _alive(runs):
                with self._attempt(run):
                    turns += [_turn(run.round, agent) for agent in agents]
            replies = iter(self.actor.decide(turns) if turns else ())
        for run in _alive(runs):
            with self._attempt(run):
                run.round.take({a.name: next(replies) if replies else run.round.follow_rule(a) for a in agents})

    @contextmanager
    def _attempt(self, run: _Run) -> Iterator[None]:
        """A failure ends this branch alone, and costs it the round."""
        try:
            with blaming_world(run.design):
                yield
        except DesignError as error:
            run.failure = str(error)
            self.ledger.counts["queries"] += self.world.queries_per_round

    def _readings(self, state: State) -> dict[str, float]:
        """Every number among the variables and the actions. A choice reads as 0 or 1 for each option."""
        readings = dict(_numbers(state.variables))
        for agent in self.world.agents:
            for name, action in agent.actions.items():
                taken = state.actions[agent.name][name]
                options = {f"{name}={choice}": taken == choice for choice in action.choices}
                readings.update(_numbers(options or {name: taken}, f"{agent.name}."))
        return readings


def failure_of(trajectories: Sequence[Trajectory]) -> str | None:
    return next((trajectory.failure for trajectory in trajectories if trajectory.failure), None)


def _alive(runs: Sequence[_Run]) -> list[_Run]:
    return [run for run in runs if not run.failure]


def _none_failed(played: Sequence[Any]) -> bool:
    return not any(Trajectory(*each).failure for each in played)


def _turn(playing: WorldRound, agent: WorldAgent) -> ActionRequest:
    text, state = briefing(agent, playing.view(agent)), playing.state
    return ActionRequest(
        text, agent.actions, state.actions[agent.name], derive_seed(playing.seed, state.round, agent.name)
    )


def _fingerprint(world: World) -> int | None:
    try:
        return derive_seed(inspect.getsource(inspect.getmodule(type(world)) or type(world)))
    except (OSError, TypeError):  # it was typed at a prompt
        return None


def _plain(value: Any) -> Any:
    return value if value is None or isinstance(value, int | str) else float(value)


def _numbers(values: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for name, value in values.items():
        if isinstance(value, dict | list | tuple):
            yield from _numbers(value if isinstance(value, dict) else dict(enumerate(value)), f"{prefix}{name}.")
        elif isinstance(value, int | float | np.number | np.bool_) and np.isfinite(float(value)):
            yield f"{prefix}{name}", float(value)
