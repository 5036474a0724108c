"""GSPO, from "Group Sequence Policy Optimization", written on the public interface alone."""

from torch import Tensor

from dice.equilibrium import group_sums
from dice.trainers import Batch, GRPOTrainer, GSPOConfig


class GSPOTrainer(GRPOTrainer):
    """GRPO with one importance ratio per answer, so that an answer is clipped whole or not at all.

    The arguments are those of `AdapterTrainer`, with a `GSPOConfig` as `args`.
    """

    args: GSPOConfig
    config_class = GSPOConfig

    def compute_log_ratios(self, batch: Batch, log_ratios: Tensor) -> Tensor:
        return group_sums(log_ratios, batch.owner) / batch.per_decision(batch.lengths)
