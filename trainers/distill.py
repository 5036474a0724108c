"""On-policy distillation alone: the agents play, and only a local teacher's grades of their tokens count."""

from typing import Any

import torch
from torch import Tensor

from dice.equilibrium import clipped_surrogate
from dice.team.episode import Episode
from dice.team.tasks.base import Task
from dice.trainers.adapter_trainer import AdapterTrainer
from dice.trainers.base import Plan
from dice.trainers.baseline_configs import DistillConfig
from dice.trainers.components.batch import Batch, Decisions
from dice.trainers.components.critics import Values
from dice.trainers.runtime.assembly import with_optional_reward


class DistillTrainer(AdapterTrainer):
    """Lowers each agent's KL to a `teacher` on the agent's own samples. A reward is only reported, if there is one.

    The arguments are those of `AdapterTrainer`, with a `DistillConfig` as `args`.
    """

    args: DistillConfig
    config_class = DistillConfig

    def compute_advantages(self, batch: Batch, values: Values) -> Tensor:
        """Zeros. Every method adds the teacher's grades to what this gives."""
        return torch.zeros_like(batch.owner, dtype=torch.float32)

    def compute_temperatures(self, batch: Batch) -> Tensor:
        return torch.zeros_like(batch.owner, dtype=torch.float32)

    def compute_loss(self, decisions: Decisions) -> Tensor:
        log_ratio = decisions.logprobs - decisions.old_logprobs
        return -clipped_surrogate(log_ratio, decisions.advantages, self.args.epsilon)

    def collect_rollouts(self, plan: Plan) -> tuple[list[Episode], dict[str, float]]:
        """A call without credit would be left out, but a teacher can grade even one that broke the program."""
        episodes, metrics = super().collect_rollouts(plan)
        for turn in (turn for episode in episodes for step in episode.steps for turn in step.turns):
            turn.credit = 0.0
        return episodes, metrics

    def _make_task(self, reward_funcs: Any, environment: Any, program: Any, environment_factory: Any) -> Task:
        if not (environment or environment_factory):
            reward_funcs = with_optional_reward(reward_funcs, self.train_dataset)
        return super()._make_task(reward_funcs, environment, program, environment_factory)
