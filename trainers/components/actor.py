"""The clipped update over minibatches (Algorithm 2, line 8)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dice.engine.scoring.scores import Scores
from dice.equilibrium.losses import clip_overshoot, snapshot_kl
from dice.errors import UserError
from dice.trainers.adapter_config import AdapterConfig
from dice.trainers.components.batch import Batch, Decisions
from dice.trainers.components.optimization import Updater
from dice.trainers.runtime.distributed import Distributed


@dataclass(frozen=True)
class Terms:
    """What is fixed during a step's updates. Each is [decisions], but for `units`."""

    advantages: Tensor
    alpha: Tensor
    entropy_bonus: Tensor
    weights: Tensor
    units: Tensor | float = 1.0  # [agents] Dividing the loss by these frees clipping from the reward's unit.


@dataclass
class Actor:
    updater: Updater
    compute_loss: Callable[[Decisions], Tensor]
    distributed: Distributed
    args: AdapterConfig
    compute_log_ratios: Callable[[Batch, Tensor], Tensor] | None = None  # None leaves each decision its own

    def update(self, batch: Batch, terms: Terms, target_kl: float | None) -> dict[str, float]:
        """Take an optimiser step on each minibatch, until the policy is too far from the snapshot."""
        metrics = {"updates": 0.0, "early_stop": 0.0}
        old_logprobs = batch.scored.scores.logprobs.clone()
        for turns in batch.minibatches(self.args.num_minibatches) * self.args.num_iterations:
            measured = self._backward(batch, turns, terms, old_logprobs, is_first=not metrics["updates"])
            if measured is None:
                continue
            metrics |= measured
            if metrics["updates"] and measured["kl_old"] > (target_kl or math.inf):
                self.updater.optimizer.zero_grad()
                return metrics | {"early_stop": 1.0}
            norm = self.updater.step()
            if norm.isfinite():
                batch.scored.forget_sampling()
                metrics |= {"updates": metrics["updates"] + 1, "field_error/optimisation": float(norm)}
        return metrics

    def _backward(
        self, batch: Batch, turns: list[int], terms: Terms, old_logprobs: Tensor, is_first: bool
    ) -> dict[str, float] | None:
        """Before the first update the policy is the snapshot, so this pass gives its `old_logprobs`."""
        scored = batch.scored
        weights, chosen = terms.weights, torch.zeros_like(batch.rewarded)
        chosen[turns] = True
        chosen = batch.per_decision(chosen) & batch.trained
        counts, totals = self.distributed.sum(
            torch.stack([batch.by_agent(chosen), batch.by_agent(chosen * weights)])
        )
        if not totals.any():
            return None
        # Each agent's loss is the mean over its own trained decisions, on all ranks.
        share = chosen * weights / batch.per_decision((totals.clamp(min=1e-9) * terms.units)[batch.agents])
        log_ratio, losses = torch.zeros_like(old_logprobs), torch.zeros_like(old_logprobs)
        given = None if is_first else self._given_log_ratios(batch, turns, old_logprobs)

        def loss(at: Tensor, scores: Scores) -> Tensor:
            if is_first:
                old_logprobs[at] = scores.logprobs.detach()
            old = old_logprobs[at] if given is None else scores.logprobs.detach() - given[at]
            fixed = old, scored.reference_logprobs[at], terms.advantages[at], terms.alpha[at]
            each = self.compute_loss(Decisions(*scores, *fixed, terms.entropy_bonus[at])) * share[at]
            log_ratio[at], losses[at] = scores.logprobs.detach() - old_logprobs[at], each.detach()
            return self.updater.scaler.scale(each.sum())

        scored.backward(batch.completions_of(turns), loss)
        overshoot = clip_overshoot(log_ratio if given is None else given, self.args.epsilon)
        watched = losses, snapshot_kl(log_ratio), overshoot > 0, overshoot.square()
        total_loss, kl, clipped, moment = self.distributed.sum(
            torch.stack([batch.by_agent(chosen * x) for x in watched])
        )
        return {
            "loss": float(total_loss.mean()),
            "kl_old": float((kl / counts.clamp(min=1)).max()),
            "clip_fraction": float(clipped.sum() / counts.sum()),
            "field_error/clip": float(moment.sum() / counts.sum()),
        }

    def _given_log_ratios(self, batch: Batch, turns: list[int], old_logprobs: Tensor) -> Tensor | None:
        if self.compute_log_ratios is None:
            return None
        at, logprobs = batch.current_logprobs(turns)
        own = torch.zeros_like(old_logprobs)
        own[at] = logprobs - old_logprobs[at]
        given = self.compute_log_ratios(batch, own)
        if given.shape != own.shape:
            raise UserError("`compute_log_ratios` must give one value per decision; see `batch.per_decision`.")
        return given.detach()
