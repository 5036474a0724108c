"""The settings of supervised fine-tuning."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

from pydantic import Field, FiniteFloat

from dice.errors import UserError
from dice.options import Count, NonNegative, Positive
from dice.trainers.fine_tuning_config import FineTuningConfig, Schedule


@dataclass(kw_only=True)
class SFTConfig(FineTuningConfig):
    """The settings of `SFTTrainer`. A record is a rollout, a chat or the logged calls of one conversation."""

    method: ClassVar[str] = "sft"
    hints: ClassVar[dict[str, str]] = {
        **FineTuningConfig.hints,
        **dict.fromkeys(["assistant_only_loss", "completion_only_loss"], "Only replies are trained on. Remove it."),
        "packing": "Records are always packed, and their common beginnings are read once. Remove it.",
    }

    num_train_epochs: Positive = 3.0
    """The number of passes over the records."""
    max_steps: Annotated[int, Field(ge=-1)] = -1
    """The number of updates, in place of `num_train_epochs`. As in TRL, -1 leaves it to that."""
    prompts_per_step: Count = 8
    """The number of records in an update, over all processes."""
    learning_rate: NonNegative = 5e-4
    """Adam's learning rate for the adapters. Small models take 2e-3."""
    lr_scheduler_type: Schedule = "linear"
    """One of transformers' schedules for the learning rate."""
    max_length: Count | None = None
    """A call with more tokens than this, its reply included, is left out and never cut. `None` is the model's
    context."""
    min_reward: FiniteFloat | None = None
    """The lowest reward of a call that is learnt from: its own, or else its rollout's. `None` keeps every logged
    rollout that did not fail. Of a teacher's, it keeps each row's best, unless no rollout was worse."""
    num_generations: Count = 4
    """The most tries that the `teacher` gets on a row. It tries again only where it fell short of `min_reward`, or
    else of its best reward on any row."""
    held_out_share: Annotated[float, Field(ge=0, le=0.5)] = 0.05
    """The share of the records, at most 256 of them, that is kept from training to measure the loss. None is kept
    if the evaluation data holds replies."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_steps == 0:
            raise UserError("max_steps must be at least 1, or -1 to follow num_train_epochs.")
        if self.recombined_credit or self.aggregation == "critic":
            raise UserError(
                "method=sft learns no credit and no critic. Remove recombined_credit and that aggregation."
            )
