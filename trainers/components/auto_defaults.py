"""What `auto` means in DICE-FT's settings. It depends on how the agents' rewards relate, and on their spread."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from transformers import TrainerState

from dice.equilibrium.advantages import leave_one_out
from dice.team.tasks.base import Task
from dice.trainers.components.batch import Batch
from dice.trainers.components.part import Part
from dice.trainers.components.snapshot import Snapshot
from dice.trainers.dice_ft_config import FIXED, DiceFTConfig

logger = logging.getLogger(__name__)

_BATCHES_TO_DECIDE = 4
_SHARED = 0.9  # the correlation from which the agents' rewards count as one
_CLEAR, _LIKELY = 3.5, 2  # standard errors


@dataclass(frozen=True)
class TaskDefaults:
    """What `auto` means for one kind of task. docs/concepts/dice-ft.md#the-defaults gives the reasons.

    α and the entropy bonus are in units of `RewardStats.scales_per_move`.
    """

    reason: str
    alpha_low: float
    alpha_high: float
    adam_beta1: float
    lr_scheduler_type: str = "constant"
    rising_steps: int = 0  # of the learning rate; at most a fifth of the run
    target_kl: float | None = None
    reference_rate: float = 0.0
    choice_entropy: tuple[float, float] = (0.0, 0.0)  # at the first step and at the last
    average_share: float = 0.0
    text_share: float = 1.0  # of α, on the tokens of free text


BY_KIND_OF_TASK = {
    "independent": TaskDefaults(
        "The agents' rewards are neither shared nor opposed, so nothing needs damping.",
        alpha_low=0.035,  # at a usual spread of 0.3, about the paper's 0.01 and 0.1
        alpha_high=0.35,
        adam_beta1=0.9,
        target_kl=0.05,
        average_share=0.2,
    ),
    "cooperative": TaskDefaults(
        "The agents share one reward, so they start slowly, and the model's prior picks their convention.",
        alpha_low=1.25,
        alpha_high=1.25,
        adam_beta1=0.5,
        rising_steps=16,
        reference_rate=0.1,
        choice_entropy=(0.2, 0.2),
        text_share=0.3,
    ),
    "competitive": TaskDefaults(
        "The agents affect each other but their rewards differ, so they could chase each other in circles.",
        alpha_low=1.1,
        alpha_high=1.1,
        adam_beta1=0.0,
        lr_scheduler_type="linear",
        reference_rate=0.1,
        choice_entropy=(0.6, 0.2),
        average_share=0.5,
    ),
}


@dataclass
class RewardStats:
    """What the batches so far say about the task. Every process holds the same."""

    squares: list[float]  # [agents] sums over batches of the mean square advantage
    batches: int = 0
    moves: float = 0.0  # the sum over batches of the learners' turns per episode
    # Sums over episodes, for pairs of agents: their advantages' products, the square of that, and their squares.
    pairs: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    varied_batches: int = 0
    kind: str = "independent"

    def observe(self, batch: Batch, agents: Sequence[str], task: Task) -> None:
        advantages = leave_one_out(batch.returns.cpu().double(), batch.groups)  # Apple's GPU has no float64
        sums = advantages.new_zeros(3, batch.num_agents).index_add(
            1,
            batch.agents.cpu(),
            torch.stack([advantages.square(), batch.rewarded.cpu(), torch.ones_like(advantages)]),
        )
        squares, rewarded, turns = batch.distributed.sum(sums)
        self.squares = (squares.new_tensor(self.squares) + squares / rewarded.clamp(min=1)).tolist()
        self.moves += float(turns.sum()) / sum(batch.distributed.gather(len(batch.episodes)))
        self.batches += 1
        if len(agents) > 1 and squares.any() and not self.is_decided:
            self._relate(batch, agents)
            self.kind = self._kind(task)
        self.varied_batches += bool(squares.any())

    @property
    def is_decided(self) -> bool:
        return self.varied_batches >= _BATCHES_TO_DECIDE

    @property
    def spreads(self) -> list[float]:
        """[agents] The root mean square of a return less the mean of the others in its group."""
        return [math.sqrt(square / max(self.batches, 1)) for square in self.squares]

    @property
    def scales_per_move(self) -> list[float]:
        """[agents] The reward scale per move. In a game, all the moves of an episode share the spread."""
        moves = 1 if self.kind == "independent" else max(self.moves / self.batches, 1)
        return [spread / moves for spread in self.spreads]

    def _relate(self, batch: Batch, agents: Sequence[str]) -> None:
        groups = torch.tensor([episode.group for episode in batch.episodes])
        columns = []
        for agent, spread in zip(agents, self.spreads, strict=True):
            totals = [sum(step.agent_rewards.get(agent, 0) for step in episode.steps) for episode in batch.episodes]
            columns.append(leave_one_out(torch.tensor(totals, dtype=torch.float64), groups) / (spread or 1))
        table = torch.stack(columns, 1)  # [episodes, agents]
        squares = table.square().sum(1)
        products = table.sum(1).square() - squares
        sums = torch.stack([products.sum(), products.square().sum(), (len(agents) - 1) * squares.sum()])
        self.pairs = (batch.distributed.sum(sums) + sums.new_tensor(self.pairs)).tolist()

    def _kind(self, task: Task) -> str:
        products, variance, squares = self.pairs
        is_interactive, is_coupled = not task.is_one_step, task.couples_agents
        is_clear = abs(products) > (_LIKELY if is_coupled else _CLEAR) * math.sqrt(variance)
        if products > _SHARED * squares and (is_coupled or is_clear):
            return "cooperative"
        return "competitive" if is_interactive or (products < 0 and is_clear) else "independent"


class AutoDefaults(Part):
    """DICE-FT's settings at this step, with `auto` resolved."""

    def __init__(self, args: DiceFTConfig, state: TrainerState, task: Task):
        self.args, self._progress, self._task = args, state, task
        self.stats = RewardStats([0.0] * len(args.learners))
        self.is_fixed = False  # the run began before a setting could be `auto`, and keeps the values of then

    def value(self, name: str) -> Any:
        if not self._is_auto(name):
            return FIXED[name] if (given := getattr(self.args, name)) == "auto" else given
        return {**vars(self._for_task), "kl_coef": 0.0, "warmup_steps": 0, "kl_budget": "auto"}[name]

    def per_agent(self, name: str) -> list[float]:
        """For α and the entropy bonus, in the reward's units."""
        value = self.value(name)
        if not self._is_auto(name):
            return value if isinstance(value, list) else [value] * len(self.args.learners)
        if isinstance(value, tuple):
            value = value[0] + (value[1] - value[0]) * self._progress.global_step / self.args.max_steps
        return [value * scale for scale in self.stats.scales_per_move]

    def alpha(self, batch: Batch, name: str) -> Tensor:
        """[decisions] `alpha_low` or `alpha_high`."""
        share = torch.where(batch.is_pick, 1.0, self.text_share(name))
        return _per_decision(batch, self.per_agent(name)) * share

    def entropy_bonus(self, batch: Batch) -> Tensor:
        """[decisions] Only a pick from a list gets it."""
        return _per_decision(batch, self.per_agent("choice_entropy")) * batch.is_pick

    def spreads(self, batch: Batch) -> Tensor:
        """[decisions] The spread of the returns of each one's agent."""
        return _per_decision(batch, self.stats.spreads)

    def text_share(self, name: str) -> float:
        """How much of this α a token of free text gets. A pick from a list gets all of it."""
        return self._for_task.text_share if self._is_auto(name) else 1.0

    @property
    def units(self) -> list[float]:
        """[agents] What each loss is divided by. With a given α it stays in the reward's units."""
        return [(self._is_auto("alpha_low") and spread) or 1.0 for spread in self.stats.spreads]

    @property
    def warmth(self) -> float:
        """The factor of our own warm-up. Unlike transformers', it does not waste the first step at 0."""
        steps = self._is_auto("warmup_steps") * min(self._for_task.rising_steps, self.args.max_steps / 5)
        return min(1.0, (self._progress.global_step + 1) / steps) if steps else 1.0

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
        if (share := self.text_share("alpha_low")) != 1:
            chosen["alpha_on_free_text"] = share * chosen["alpha_low"]
        shown = [
            f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in chosen.items()
        ]
        spread, kind = fmean(self.stats.spreads), self.stats.kind
        summary = f"The task is {kind}, and its returns spread by {spread:.3g}. {self._for_task.reason} "
        summary += f"Chosen: {', '.join(shown)}."
        return {
            "kind": kind,
            "spread": spread,
            "chosen": chosen,
            "summary": summary if names else "No setting is auto.",
        }

    def after_judging(self, batch: Batch) -> dict[str, Any]:
        was_decided = self.stats.is_decided
        self.stats.observe(batch, self.args.learners, self._task)
        described = self.describe()
        if self.stats.is_decided and not was_decided and batch.distributed.is_main:
            logger.info(described["summary"])
        return {"defaults": described}

    def state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        return {}, {"survey": asdict(self.stats), "fixed": self.is_fixed}

    def load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        if stats := record.get("survey"):
            self.stats = RewardStats(**stats)
        self.is_fixed = record.get("fixed", True)

    @property
    def _for_task(self) -> TaskDefaults:
        return BY_KIND_OF_TASK[self.stats.kind]

    def _is_auto(self, name: str) -> bool:
        return getattr(self.args, name) == "auto" and not self.is_fixed


def _per_decision(batch: Batch, per_agent: list[float]) -> Tensor:
    return batch.per_decision(torch.tensor(per_agent, device=batch.device)[batch.agents])
