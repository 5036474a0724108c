"""A world of agents as a controlled Markov chain (section 3 of the paper)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dice.data.template import fields_of
from dice.design.failures import DesignError
from dice.design.space import Design
from dice.design.worlds.agents import Values, WorldAgent
from dice.errors import UserError, suggest
from dice.runs.storage import read_record, write_record


@dataclass
class State:
    """All that one round hands to the next. It holds only what JSON can.

    Args:
        round: The number of rounds that have been played.
        variables: The environment's variables.
        attributes: The values that were drawn for each agent.
        actions: Each agent's latest actions.
        memory: What each agent recalls of its last round.
    """

    round: int
    variables: Values
    attributes: dict[str, Values]
    actions: dict[str, Values]
    memory: dict[str, Values]

    def copy(self) -> "State":
        """A deep copy."""
        return State(**plain_copy(vars(self)))

    def save(self, path: str | Path) -> None:
        """Write the state to the JSON file `path`."""
        write_record(Path(path), vars(self.copy()))

    @classmethod
    def load(cls, path: str | Path) -> "State":
        """Read the state that `save` wrote to `path`."""
        record = read_record(Path(path))
        try:
            return cls(**record)
        except TypeError:
            raise UserError(f"{path} is not a world's state.") from None


class World:
    """A simulation whose design is to be optimised.

    Set `parameters` and `agents`, and write `objective` and whichever other methods the world needs. Keep all that
    changes in the state, and draw all noise from `rng`: branches are copies that share their noise.

    In a round, the agents of each stage perceive, read their messages and act. The world then advances, each agent
    remembers what it saw, heard and chose, and the objective is read. In a world with memory, the first half of any
    stretch of rounds is a warm-up that is not scored.

    Attributes:
        parameters: The design's parameters by name, each as `[low, high]`, a `Parameter`, a `Category` or a fixed
            number.
        agents: Who acts. It may be empty, for a plain simulation.
        maximize: Whether a higher objective is better.
        has_memory: False starts every round afresh, with new attributes.
        description: The background that the method `llm-designer` reads.

    Its methods share these arguments:
        agent: An agent's name.
        state: The `State` of the round in play.
        design: The parameters' values, by name.
        rng: The source of all noise.
    """

    parameters: Mapping[str, Any] = {}
    agents: Sequence[WorldAgent] = ()
    maximize = False
    has_memory = True
    description = ""

    def start(self, rng: np.random.Generator) -> Values:
        """The variables before the first round."""
        return {}

    def perceive(self, agent: str, state: State) -> Values:
        """What the agent sees of the environment before it acts."""
        return {}

    def react(self, agent: str, state: State, design: Design, rng: np.random.Generator) -> None:
        """Change the variables after this agent's stage has acted, and before the next does."""

    def advance(self, state: State, design: Design, rng: np.random.Generator) -> None:
        """Change the variables after all have acted."""

    def objective(self, state: State, design: Design) -> float:
        """The value of the round just played. It must not change the state. NaN says that the design failed."""
        raise NotImplementedError("a world needs the method `objective`")

    def constrain(self, design: Design) -> Design:
        """The nearest design that may be used, where bounds alone cannot say."""
        return design

    def held_out(self) -> "World":
        """The world in which the result is scored, if it has other data than the search."""
        return self

    @property
    def queries_per_round(self) -> int:
        """What a search expects a round to cost."""
        return len(self.agents) or 1

    def usage(self, state: State) -> dict[str, int]:
        """What the round just played did cost, for a world that calls models of its own."""
        return {"queries": self.queries_per_round}


def check_world(world: World, has_model: bool) -> None:
    if not isinstance(world, World):
        raise UserError(f"A world must be an instance of dice.design.World, not {repr(world)[:80]}.")
    if not all(isinstance(agent, WorldAgent) for agent in world.agents):
        raise UserError("A world's `agents` must be a list of dice.design.WorldAgent.")
    names = [agent.name for agent in world.agents]
    for agent in world.agents:
        if names.count(agent.name) > 1:
            raise UserError(f"Two agents have the name '{agent.name}'. Rename one.")
        for receiver in agent.sends:
            if receiver not in names:
                raise UserError(
                    f"'{agent.name}' sends to '{receiver}', who is no agent. {suggest(receiver, names)}"
                )
        for name in fields_of(agent.design):
            if name not in world.parameters:
                hint = suggest(name, world.parameters)
                raise UserError(f"'{agent.name}' is told of '{name}', which is no parameter. {hint}")
        if not (has_model or agent.rule):
            raise UserError(f"'{agent.name}' has no rule to act by. Give a `model`, or give the agent a `rule`.")


def plain_copy(value: Any) -> Any:
    """As the journal would give it back, so that a resumed run meets the same values."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {key: plain_copy(item) for key, item in value.items()}
        fault = f"a dict with the keys {repr(list(value))[:80]}"
    elif isinstance(value, list | tuple):
        return [plain_copy(item) for item in value]
    elif isinstance(value, float) and not math.isfinite(value):
        fault = str(value)
    elif value is None or isinstance(value, float | int | str):
        return value
    else:
        fault = f"a {type(value).__name__}"
    raise (DesignError if isinstance(value, float) else UserError)(
        f"A world's state or observation holds {fault}. Use finite numbers, text, lists, and dicts with text keys."
    )
