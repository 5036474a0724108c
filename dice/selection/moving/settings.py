"""The keys of `dice select` with a teacher."""

from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from dice.engine.settings import Server
from dice.errors import UserError
from dice.options import Count, NonNegative, Options, Positive
from dice.policies.run import ScoringRecipe

Finite = Annotated[float, Field(allow_inf_nan=False)]


@dataclass(kw_only=True)
class Price(Options):
    """What a million tokens cost, in any currency."""

    prefix: ClassVar[str] = "prices.*."

    input: NonNegative
    """The price of a million tokens that are read."""
    output: NonNegative
    """The price of a million tokens that are written."""


@dataclass(kw_only=True)
class Prices(Options):
    """A side that has none gets no cost."""

    prefix: ClassVar[str] = "prices."

    teacher: Price | None = None
    """The prices of the teacher's tokens."""
    team: Price | None = None
    """The prices of the team's tokens."""


@dataclass(kw_only=True)
class MoveSettings(Options):
    """The keys that `dice select` takes only to compare a team with its teacher."""

    teacher: str | Server | None = None
    """A model, a server, a saved team or a function that plays the agents. With it, one `team` or `model` is
    compared with the teacher, in place of `policies` (docs/guides/selection.md#certify-a-move). A saved team keeps
    its own roles and limits, and any other teacher takes the team's."""
    margin: Positive = 0.05
    """How far the team's mean reward may be below the teacher's. For rewards from 0 to 1, 0.05 is five points."""
    reward_range: tuple[Finite, Finite] = (0.0, 1.0)
    """The lowest and the highest reward that any rollout can have. One outside it stops the run."""
    prices: Prices = field(default_factory=Prices)
    """For the `teacher` and the `team`, the prices of a million tokens, as `{input: 3, output: 15}`. No discount
    for cached tokens is applied."""

    def __post_init__(self) -> None:
        super().__post_init__()
        lowest, highest = self.reward_range
        if lowest >= highest:
            raise UserError("`reward_range` is the lowest reward and then the highest, as in [0, 1].")
        if self.margin >= highest - lowest:
            raise UserError(
                f"Rewards lie from {lowest:g} to {highest:g}, so any team is within margin={self.margin:g}. "
                "Give it in units of the reward, such as 0.05 for five points, or set `reward_range`."
            )


@dataclass(kw_only=True)
class MoveRecipe(ScoringRecipe, MoveSettings):
    """The keys of a select recipe with a teacher, apart from those of its team."""

    hints: ClassVar[dict[str, str]] = {
        **dict.fromkeys(["policies", "grid", "improve"], "A teacher is compared with one `team` or `model`."),
        "epsilon": "With a teacher, give `margin`, in units of the reward.",
        "confidence": "Give `delta`, the chance of error: 0.05 for 95%.",
        "judge": "A judge only ranks answers, and a margin is in points of reward. Give a `reward`.",
        "method": "To certify what a training recipe made, give the folder of its run.",
    }

    delta: Annotated[float, Field(ge=1e-100, lt=0.5)] = 0.05
    """The largest allowed chance that any claim is wrong. 0.05 gives 95% confidence."""
    scope: Literal["file", "traffic"] = "traffic"
    """What the claim is about: the given rows, or the traffic of which they are a random sample."""
    budget: Count = 2000
    """The most rows that any one team plays."""
    batch_size: Annotated[int, Field(ge=1, le=4096)] = 16
    """The number of rows that are played together and then saved."""
    reward_weights: list[Finite] | None = None
    """One weight per reward function."""
