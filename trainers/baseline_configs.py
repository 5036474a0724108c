"""The settings of the training baselines."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

from pydantic import Field

from dice.errors import UserError
from dice.options import Count, Natural, NonNegative, Positive, Share
from dice.trainers.adapter_config import AdapterConfig


@dataclass(kw_only=True)
class GRPOConfig(AdapterConfig):
    """The settings of `GRPOTrainer`, which trains each agent as if it were alone."""

    method: ClassVar[str] = "grpo"

    beta: NonNegative = 0.0
    """The weight of the KL to the reference model in the loss."""
    epsilon_high: Positive | None = None
    """The clip range above a ratio of 1. `None` uses `epsilon`."""


@dataclass(kw_only=True)
class DAPOConfig(GRPOConfig):
    """The settings of `DAPOTrainer`: those of GRPO, with resampling and a penalty on length."""

    method: ClassVar[str] = "dapo"

    epsilon_high: Positive | None = 0.28
    max_resamples: Natural = 2
    """How many times per step a group whose rewards are all equal may be replaced by a new prompt's."""
    overlong_tokens: Natural = 0
    """Over the last so many tokens of `max_completion_length`, a penalty on the reward grows from 0 to 1."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.overlong_tokens > self.max_completion_length:
            raise UserError("overlong_tokens is part of max_completion_length, so it cannot be larger.")


@dataclass(kw_only=True)
class GSPOConfig(GRPOConfig):
    """The settings of `GSPOTrainer`: those of GRPO, with the narrow clip range that an answer's ratio needs."""

    method: ClassVar[str] = "gspo"

    epsilon: Positive = 3e-4
    epsilon_high: Positive | None = 4e-4


@dataclass(kw_only=True)
class CISPOConfig(GRPOConfig):
    """The settings of `CISPOTrainer`: those of GRPO, with a cap on the importance weight in place of the clip."""

    method: ClassVar[str] = "cispo"

    epsilon_high: Positive | None = 4.0
    """How far above 1 an importance weight may go. TRL's key of this name is the cap itself, which is 1 more."""


@dataclass(kw_only=True)
class PPOConfig(GRPOConfig):
    """The settings of `PPOTrainer`: those of GRPO, with advantages from a value head."""

    method: ClassVar[str] = "ppo"

    num_generations: Count = 8
    """The number of rollouts of the whole team per prompt. PPO can do with 1."""
    beta: NonNegative = 0.05
    lam: Share = 0.95
    """The λ of generalised advantage estimation."""


@dataclass(kw_only=True)
class DistillConfig(AdapterConfig):
    """The settings of on-policy distillation with no reward. It needs a `teacher`."""

    method: ClassVar[str] = "distill"

    num_generations: Annotated[int, Field(ge=2)] = 2
    """The number of rollouts per prompt. They are not compared, so more prompts serve as well."""
    teacher_weight: Positive = 1.0
    """The weight of each token's KL to the teacher."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.teacher:
            raise UserError("method=distill needs a `teacher`: a local model or team with the same tokenizer.")
