"""The settings of every method that trains an adapter for each agent, from rewards or from examples."""

from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from dice.engine.settings import Server
from dice.errors import UserError
from dice.options import NonNegative, Positive
from dice.team.settings import Location
from dice.trainers.base_config import TrainingConfig

Decay = Annotated[float, Field(ge=0, lt=1)]
Schedule = Literal[
    "constant",
    "constant_with_warmup",
    "linear",
    "cosine",
    "cosine_with_restarts",
    "cosine_with_min_lr",
    "cosine_warmup_with_min_lr",
    "polynomial",
    "inverse_sqrt",
    "warmup_stable_decay",
]


@dataclass(kw_only=True)
class FineTuningConfig(TrainingConfig):
    """The settings of every method that trains an adapter per agent."""

    hints: ClassVar[dict[str, str]] = {**TrainingConfig.hints, "warmup_ratio": "Give the share as warmup_steps."}

    learning_rate: NonNegative = 1e-4
    """Adam's learning rate for the adapters. Small models take 1e-3."""
    lr_scheduler_type: Schedule = "constant"
    """One of transformers' schedules for the learning rate, such as `constant`, `linear` or `cosine`."""
    lr_scheduler_kwargs: dict[str, Any] = field(default_factory=dict)
    """The schedule's own arguments, as in TRL."""
    warmup_steps: NonNegative = 0
    """The number of steps over which the learning rate rises from 0. Below 1, it is a share of `max_steps`."""
    adam_beta1: Decay = 0.9
    """Adam's momentum."""
    adam_beta2: Decay = 0.999
    """The decay of Adam's mean of squared gradients."""
    adam_epsilon: Positive = 1e-8
    """The constant that Adam adds to its denominator."""
    max_grad_norm: Positive = 1.0
    """The norm to which each agent's gradient is clipped."""
    teacher: Location | Server | None = None
    """A model, a server, a saved team or a function, as `file.py:name`, to learn from. `sft` imitates its best
    rollouts. The other methods need a local one, which grades the agents' own tokens
    (docs/guides/distilling.md)."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.learners:
            raise UserError(
                "Every agent is frozen, by `train` or by a `model` of its own. Set `train: true` for one."
            )

    @property
    def learners(self) -> list[str]:
        return [agent.name for agent in self.trained_agents]
