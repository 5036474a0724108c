"""CISPO, from "MiniMax-M1: Scaling Test-Time Compute Efficiently with Lightning Attention"."""

import torch
from torch import Tensor

from dice.equilibrium import snapshot_kl
from dice.trainers import Batch, CISPOConfig, Decisions, GRPOTrainer


class CISPOTrainer(GRPOTrainer):
    """GRPO that caps a token's importance weight and never drops its gradient, with a mean over tokens.

    The arguments are those of `AdapterTrainer`, with a `CISPOConfig` as `args`.
    """

    args: CISPOConfig
    config_class = CISPOConfig

    def compute_loss(self, decisions: Decisions) -> Tensor:
        ratio = (decisions.logprobs - decisions.old_logprobs).exp()
        weight = ratio.detach().clamp(max=1 + (self.args.epsilon_high or self.args.epsilon))
        kl = snapshot_kl(decisions.reference_logprobs - decisions.logprobs) * ratio
        return decisions.alpha * kl - weight * decisions.advantages * decisions.logprobs

    def compute_loss_weights(self, batch: Batch) -> Tensor:
        return torch.ones_like(batch.owner, dtype=torch.float32)
