"""An agent of a world: its profile, its actions, its links, and what it knows when it acts."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from dice.design.space import Design, Finite
from dice.errors import UserError
from dice.options import Natural, Options

Values = dict[str, Any]


@dataclass
class Action(Options):
    """One thing that an agent decides in each round: a number in a range, or one of some choices."""

    question: str
    """What the agent is asked."""
    low: Finite | None = None
    """The lowest number that it may answer."""
    high: Finite | None = None
    """The highest number that it may answer."""
    points: Annotated[int, Field(ge=2, le=101)] = 11
    """The number of evenly spaced values in that range among which a local model picks."""
    choices: list[str] = field(default_factory=list)
    """The texts to choose from, in place of a range."""

    def __post_init__(self) -> None:
        super().__post_init__()
        has_range = self.low is not None and self.high is not None and self.low < self.high
        if (self.low, self.high) != (None, None) if self.choices else not has_range:
            raise UserError(f"The action '{self.question}' needs either a `low` below a `high`, or `choices`.")

    @cached_property
    def bounds(self) -> tuple[float, float]:
        return self.low or 0.0, self.high or 0.0

    @property
    def default(self) -> float | str:
        return self.choices[0] if self.choices else sum(self.bounds) / 2

    @cached_property
    def options(self) -> tuple[str, ...]:
        """All numbers have the same decimals, since a shorter text is always the likelier one."""
        if self.choices:
            return tuple(self.choices)
        grid = np.linspace(*self.bounds, self.points)
        enough = max(0, 1 - math.floor(math.log10(grid[1] - grid[0])))
        decimals = next((n for n in range(enough) if np.allclose(grid.round(n), grid, rtol=1e-12, atol=0)), enough)
        return tuple(f"{value + 0.0:.{decimals}f}" for value in grid.round(decimals))

    def read(self, value: float | str) -> tuple[float | str, bool]:
        """The nearest valid action, and whether it was clipped. It raises ValueError if there is none.

        Args:
            value: What a model or a rule answered.
        """
        if self.choices:
            said = ("no", "yes")[value] if isinstance(value, bool) else str(value).strip().casefold()
            return self.choices[[choice.casefold() for choice in self.choices].index(said)], False
        if isinstance(value, bool) or not math.isfinite(number := float(value)):
            raise ValueError(f"{value} is not a finite number")
        low, high = self.bounds
        return min(max(number, low), high), not low <= number <= high


class View(NamedTuple):
    """All that an agent knows when it acts.

    Args:
        design: The design's parameters, by name.
        attributes: The values that were drawn for this agent.
        observation: What the world's `perceive` shows it.
        inbox: What this round's earlier stages sent it, by sender.
        memory: Last round's "observation", "inbox" and "action". It is empty in a world without memory.
    """

    design: Design
    attributes: Values
    observation: Values
    inbox: dict[str, Values]
    memory: Values


@dataclass
class WorldAgent(Options):
    """An agent of a world: who it is, what it decides, and whom it tells."""

    name: Annotated[str, Field(min_length=1)]
    """The agent's name."""
    role: str
    """The text that tells a model who it is."""
    actions: Annotated[dict[str, Action], Field(min_length=1)]
    """What it decides in each round, by name."""
    design: str = ""
    """What it is told of the design, as a text with `{parameter}` fields. It learns of no other parameter."""
    attributes: dict[str, Annotated[list[Any], Field(min_length=1)]] = field(default_factory=dict)
    """Traits by name, each with a list of values of which one is drawn for the prompt. The run's seed draws them
    once, but a world without memory draws them in every round."""
    sends: dict[str, list[str]] = field(default_factory=dict)
    """For each receiver, which of this agent's actions or of the world's variables it is told. A later stage hears
    them in this round, and all others in the next."""
    stage: Natural = 0
    """The agent's place in a round. Lower stages act first, and agents of one stage act at once."""
    rule: Callable[[View, np.random.Generator], Mapping[str, Any]] | None = None
    """`rule(view, rng)` returns the agent's actions when there is no model."""
