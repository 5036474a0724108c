"""What `auto` means in DICE-FT's settings. It depends on how the agents' rewards relate, and on their spread."""

import logging
from dataclasses import asdict, astuple, dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from transformers import TrainerState

from dice.trainers.components.batch import Batch
from dice.trainers.components.part import Part
from dice.trainers.components.reward_stats import RewardStats
from dice.trainers.components.snapshot import Snapshot
from dice.trainers.dice_ft_config import FIXED, DiceFTConfig

logger = logging.getLogger(__name__)

_BATCHES_TO_REPORT = 4
_TARGET_KL = 0.05


@dataclass(frozen=True)
class TaskDefaults:
    """What `auto` means. docs/concepts/training.md#the-defaults gives the reasons.

    α and the entropy bonus are in units of the spread per move. The spread is the root mean square of an agent's
    advantages, and where rewards are related, the moves of an episode share it. A task's settings lie between
    `UNRELATED` and either `SHARED` or `OPPOSED`, in proportion to `RewardStats.alignment`.
    """

    alpha_low: float  # on free text
    alpha_high: float
    pick_alpha: float  # on a pick from a list, however unsure the reference is
    adam_beta1: float
    reference_rate: float = 0.0
    choice_entropy: float = 0.0
    early_choice_entropy: float = 0.0  # at the first step, from where it goes to `choice_entropy` at the last
    rising_steps: float = 0.0  # of the learning rate, if all moves are picks; at most a fifth of the run
    rate_decay: float = 0.0  # the share of the learning rate that is gone by the last step
    average_share: float = 0.0

    def toward(self, other: "TaskDefaults", share: float) -> "TaskDefaults":
        pairs = zip(astuple(self), astuple(other), strict=True)
        return TaskDefaults(*((1 - share) * own + share * theirs for own, theirs in pairs))


UNRELATED = TaskDefaults(
    alpha_low=0.035,  # at a usual spread of 0.3, about the paper's 0.01
    alpha_high=0.1,  # the paper's would be 0.35, which holds a team back wherever the reference is unsure
    pick_alpha=0.035,
    adam_beta1=0.9,
    average_share=0.2,
)
SHARED = TaskDefaults(
    alpha_low=0.035,
    alpha_high=0.1,
    pick_alpha=1.25,
    adam_beta1=0.5,
    reference_rate=0.1,
    choice_entropy=0.2,
    early_choice_entropy=0.2,
    rising_steps=16,
)
OPPOSED = TaskDefaults(
    alpha_low=1.1,
    alpha_high=1.1,
    pick_alpha=1.1,
    adam_beta1=0.0,
    reference_rate=0.1,
    choice_entropy=0.2,
    early_choice_entropy=0.6,
    rate_decay=1.0,
    average_share=0.5,
)


class AutoDefaults(Part):
    """DICE-FT's settings at this step, with `auto` resolved."""

    def __init__(self, args: DiceFTConfig, state: TrainerState):
        self.args, self._progress, self.stats = args, state, RewardStats()
        self.is_fixed = False  # the run began before a setting could be `auto`, and keeps the values of then

    def value(self, name: str) -> Any:
        if not self._is_auto(name):
            return FIXED[name] if (given := getattr(self.args, name)) == "auto" else given
        own = self._for_task
        return {
            **vars(own),
            "choice_entropy": own.choice_entropy + (own.early_choice_entropy - own.choice_entropy) * self._left,
            "target_kl": _TARGET_KL if abs(self.stats.alignment) < 0.5 else None,
            "lr_scheduler_type": "constant",  # and `rate_factor`
            "warmup_steps": 0,
            "kl_coef": 0.0,
            "kl_budget": "auto",
        }[name]

    def per_agent(self, name: str, on_picks: bool = False) -> list[float]:
        """For α and the entropy bonus, in the reward's units."""
        value = self.value(name)
        if not self._is_auto(name):
            return value if isinstance(value, list) else [value] * len(self.args.learners)
        value = self._for_task.pick_alpha if on_picks else value
        return [value * spread / self.stats.moves_per_reward for spread in self._spreads]

    def alpha(self, batch: Batch, name: str) -> Tensor:
        """[decisions] `alpha_low` or `alpha_high`."""
        on_picks, on_text = (_per_decision(batch, self.per_agent(name, each)) for each in (True, False))
        return torch.where(batch.is_pick, on_picks, on_text)

    def entropy_bonus(self, batch: Batch) -> Tensor:
        """[decisions] Only a pick from a list gets it."""
        return _per_decision(batch, self.per_agent("choice_entropy")) * batch.is_pick

    @property
    def units(self) -> list[float]:
        """[agents] What each loss is divided by. With a given α it stays in the reward's units."""
        return [(self._is_auto("alpha_low") and spread) or 1.0 for spread in self._spreads]

    @property
    def rate_factor(self) -> float:
        """Our own warm-up and decay. Unlike transformers' warm-up, it does not waste the first step at 0."""
        own = self._for_task
        steps = self._is_auto("warmup_steps") * min(own.rising_steps, self.args.max_steps / 5)
        steps *= self.stats.pick_share
        risen = min(1.0, (self._progress.global_step + 1) / steps) if steps else 1.0
        return risen * (1 - self._is_auto("lr_scheduler_type") * own.rate_decay * (1 - self._left))

    @property
    def group_weight(self) -> Any:
        return "auto" if self.is_fixed and self.args.group_weight is None else self.args.blend

    def describe(self) -> dict[str, Any]:
        """What was chosen, and why."""
        names = [name for name in FIXED if self._is_auto(name) and name in vars(self._for_task)]
        chosen = {
            name: fmean(self.per_agent(name)) if name.startswith(("alpha", "choice")) else self.value(name)
            for name in names
        }
        if self._is_auto("alpha_low") and self.stats.pick_share:
            chosen["alpha_on_picks"] = fmean(self.per_agent("alpha_low", on_picks=True))
        alignment, spread = self.stats.alignment, fmean(self._spreads)
        kind = "cooperative" if alignment > 0.5 else "competitive" if alignment < -0.5 else "independent"
        summary = (
            f"The task is {kind}: the agents' rewards have an alignment of {alignment:.2f}, where 1 is shared and "
            f"-1 is opposed. Its returns spread by {spread:.3g}. "
            f"Chosen: {', '.join(f'{name}={value:.3g}' for name, value in chosen.items())}."
        )
        summary = summary if names else "No setting is auto."
        return {"kind": kind, "alignment": alignment, "spread": spread, "chosen": chosen, "summary": summary}

    def after_judging(self, batch: Batch) -> dict[str, Any]:
        varied = self.stats.varied_batches
        self.stats.observe(batch, self.args.learners)
        described = self.describe()
        if varied < self.stats.varied_batches == _BATCHES_TO_REPORT and batch.distributed.is_main:
            logger.info(described["summary"])
        return {"defaults": described}

    def state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        return {}, {"survey": asdict(self.stats), "fixed": self.is_fixed}

    def load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        if stats := record.get("survey"):
            self.stats = RewardStats.from_record(stats)
        self.is_fixed = record.get("fixed", True)

    @property
    def _for_task(self) -> TaskDefaults:
        alignment = self.stats.alignment
        return UNRELATED.toward(SHARED if alignment > 0 else OPPOSED, abs(alignment))

    @property
    def _spreads(self) -> list[float]:
        return [self.stats.spread(agent) for agent in range(len(self.args.learners))]

    @property
    def _left(self) -> float:
        """The share of the run that is still to come."""
        return 1 - self._progress.global_step / self.args.max_steps

    def _is_auto(self, name: str) -> bool:
        return getattr(self.args, name) == "auto" and not self.is_fixed


def _per_decision(batch: Batch, per_agent: list[float]) -> Tensor:
    return batch.per_decision(torch.tensor(per_agent, device=batch.device)[batch.agents])
