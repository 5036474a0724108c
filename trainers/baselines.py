"""GRPO and PPO, for one agent or for agents that each learn as if alone."""

import torch
from torch import Tensor

from dice.equilibrium import clipped_surrogate, generalised, snapshot_kl, standardised
from dice.trainers.adapter_trainer import AdapterTrainer
from dice.trainers.baseline_configs import GRPOConfig, PPOConfig
from dice.trainers.components.batch import Batch, Decisions
from dice.trainers.components.critics import Values


class GRPOTrainer(AdapterTrainer):
    """GRPO for each agent. The arguments are those of `AdapterTrainer`, with a `GRPOConfig` as `args`."""

    args: GRPOConfig
    config_class = GRPOConfig

    def compute_advantages(self, batch: Batch, values: Values) -> Tensor:
        return batch.per_decision(standardised(batch.returns, batch.groups, batch.relative(batch.returns)))

    def compute_temperatures(self, batch: Batch) -> Tensor:
        return torch.full_like(batch.owner, self.args.beta, dtype=torch.float32)

    def compute_loss(self, decisions: Decisions) -> Tensor:
        log_ratio = decisions.logprobs - decisions.old_logprobs
        gain = clipped_surrogate(log_ratio, decisions.advantages, self.args.epsilon, self.args.epsilon_high)
        # The sampled KL, weighted by the importance ratio so that its gradient is unbiased.
        kl = snapshot_kl(decisions.reference_logprobs - decisions.logprobs) * log_ratio.exp()
        return decisions.alpha * kl - gain

    def compute_loss_weights(self, batch: Batch) -> Tensor:
        """Every answer in the `batch` counts the same, however long."""
        return batch.per_decision(1 / batch.lengths)


class PPOTrainer(GRPOTrainer):
    """Advantages by GAE from a value head, whitened per agent. `args` is a `PPOConfig`."""

    args: PPOConfig
    config_class = PPOConfig
    uses_critic = True

    def compute_advantages(self, batch: Batch, values: Values) -> Tensor:
        advantages = generalised(batch.returns, values.v, batch.lengths, self.args.lam) * batch.per_decision(
            batch.rewarded
        )
        agents = batch.per_decision(batch.agents)
        centred = advantages - advantages.new_tensor(batch.agent_means(advantages))[agents]
        return centred / (advantages.new_tensor(batch.agent_means(centred.square()))[agents] + 1e-8).sqrt()

    def compute_loss_weights(self, batch: Batch) -> Tensor:
        return AdapterTrainer.compute_loss_weights(self, batch)
