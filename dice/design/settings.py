"""How to search for a design, and how to score one."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

from dice.design.methods.descent import StepSettings
from dice.design.space import Value
from dice.design.worlds.acting import ActingSettings
from dice.errors import UserError
from dice.options import Count, Seed

Method = Literal[
    "surrogate",
    "held",
    "otl",
    "mtl",
    "rising",
    "multilevel",
    "bayes",
    "llm-solver",
    "llm-solver-cot",
    "llm-designer",
]
Width = Annotated[int, Field(ge=1, le=100_000)]  # of a batch, all of which is in memory at once

# The methods that read each setting. A value that another method would ignore is refused.
_READ_BY = {
    "guided": ("held", "otl", "mtl"),
    "residual": ("held", "otl", "mtl"),
    "hold": ("surrogate", "held", "llm-designer"),
    "horizon": ("mtl", "rising", "multilevel", "bayes", "llm-solver", "llm-solver-cot"),
}
# Any of these asks for a descent, so it chooses `held` where no method is named.
_OF_DESCENT = ("guided", "residual", "hold", "radius", "step_size", "schedule")


@dataclass(kw_only=True)
class DesignSettings(ActingSettings):
    """What a search and an evaluation share."""

    parameters: dict[str, Any] = field(default_factory=dict)
    """Changes to the world's parameters, as in `parameters.tax=[0,0.5]` or `parameters.tax.start=0.2`. A single
    number fixes the parameter."""
    seed: Seed = 0
    """The seed of all noise, in the world, the model and the search."""
    eval_runs: Annotated[Width, Field(ge=2)] = 8
    """The independent runs that score a design."""
    eval_rounds: Count | None = None
    """The rounds of each such run. By default 100 in a world with memory, and otherwise 4."""


@dataclass(kw_only=True)
class EvaluationSettings(DesignSettings):
    """Which designs to score, without a search."""

    designs: list[dict[str, Value]] = field(default_factory=list)
    """Designs to score in place of a search. A parameter that is not named keeps its starting value."""
    sweep: dict[str, Annotated[list[Value], Field(min_length=1)]] = field(default_factory=dict)
    """Values by parameter. Each design is scored at every combination of them, up to 10,000 in all."""


@dataclass(kw_only=True)
class SearchSettings(DesignSettings, StepSettings):
    """How to search."""

    method: Method = None  # type: ignore[assignment]
    """The search method (docs/guides/tuning.md#methods). By default it is `surrogate`, or `held` if you change
    `hold`, `radius`, `step_size`, `schedule`, `guided` or `residual`. A resumed run keeps its method unless you
    name another."""
    budget: Count = 3000
    """The number of queries for the search, including any pilot run and any proposing model. The final scoring is
    not counted. Where a round's queries are not known beforehand, as with tools, the last step may pass it."""
    starts: Annotated[int, Field(ge=1, le=1000)] = 1
    """The number of searches that share the budget. One begins at the starting design, and the rest are spread over
    the ranges."""
    replicas: Width = 1
    """The number of simulations that are averaged for each design. They widen the batch."""
    common_noise: bool = True
    """Whether designs that are compared meet the same seeds."""
    guided: bool = False
    """Whether `held`, `otl` and `mtl` lean their early directions towards the objective's own gradient, with the
    state held still."""
    hold: Count | None = None
    """The rounds for which each design is tried from the present state. By default `surrogate` lengthens it as the
    search goes on, `held` measures it in a pilot run, and `llm-designer` takes 1."""
    horizon: Count | None = None
    """The rounds for which each design is tried from the first state. By default it is 30 for `bayes` and the
    `llm-solver` methods. It is 20 for `mtl` and starts at 4 for `rising` and `multilevel`, but these three take 1
    in a world without memory."""

    def __post_init__(self) -> None:
        if self.method is None:
            descends = any(getattr(self, name) != getattr(SearchSettings, name) for name in _OF_DESCENT)
            self.method = "held" if descends else "surrogate"
        super().__post_init__()
        for name, methods in _READ_BY.items():
            if getattr(self, name) and self.method not in methods:
                raise UserError(
                    f"The method {self.method} has no use for '{name}'. It is for: {', '.join(methods)}."
                )
