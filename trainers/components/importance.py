"""Correcting for samples that are not quite the policy's: a server's arithmetic differs, and it may lag a step."""

from collections.abc import Iterator
from contextlib import contextmanager
from statistics import fmean

import torch
from torch import Tensor

from dice.engine.group import EngineGroup
from dice.engine.remote.vllm import is_filtered
from dice.errors import UserError
from dice.trainers.components.batch import Batch
from dice.trainers.components.snapshot import Snapshot, copy_of

_MAX_MEAN_GAP = 0.5  # rounding gives a few hundredths of a nat


def check_gap(mean: float) -> None:
    if mean > _MAX_MEAN_GAP:
        raise UserError(
            f"The server's log-probabilities are {mean:.2f} nats per token from the trainer's. "
            "Check that it serves the same base model."
        )


class Importance:
    """Each decision's probability under the policy, over that with which it was sampled.

    Args:
        batch: The rollouts, before their update.
        step: The version of the policy.
        adapters: The policy.
        earlier: The weights that made the calls of an older version.
        cap: The largest weight.
    """

    def __init__(self, batch: Batch, step: int, adapters: EngineGroup, earlier: Snapshot, cap: float):
        self.batch, scored = batch, batch.scored
        is_old = [call.version is not None and call.version < step for call in batch.calls]
        is_masked = [is_filtered(call.request) for call in batch.calls]
        self._is_old, self._is_masked = (
            torch.tensor(flags).to(scored.owner).bool()[scored.owner] for flags in (is_old, is_masked)
        )
        self.has_lag = batch.distributed.any(any(is_old))

        ours = scored.scores.logprobs
        told = ours.new_tensor([logprob for completion in scored.completions for logprob in completion.logprobs])
        # The server's numbers for these are from after a filter, so the model that wrote them is asked here.
        sampled = torch.where(self._is_masked, ours, told)
        if old_masked := [
            made for made, *flags in zip(scored.completions, is_old, is_masked, strict=True) if all(flags)
        ]:
            with _holding(adapters, earlier):
                sampled[self._is_old & self._is_masked] = adapters.score(old_masked).scores.logprobs
        self._gaps = (ours - sampled).abs()
        self.weights = (ours - sampled).exp().clamp(max=cap)

    def checked_metrics(self) -> dict[str, float]:
        """Refuses a server that has another model. Only calls of the present version can show that."""
        batch, is_known = self.batch, self._is_old | ~self._is_masked
        check_gap(self._mean_gap(is_known & ~self._is_old))
        largest = max(batch.distributed.gather(float(self._gaps.max()) if len(self._gaps) else 0.0))
        old, count = batch.distributed.sum(torch.stack([self._is_old.sum(), batch.lengths.sum()])).tolist()
        return {
            "server/logprob_gap": self._mean_gap(is_known),
            "server/max_logprob_gap": largest,
            "server/lag": old / count,
        }

    def _mean_gap(self, chosen: Tensor) -> float:
        """Over the `chosen` decisions of each agent that has any, and then over those agents."""
        totals, shares = (self.batch.agent_means(each) for each in (self._gaps * chosen, chosen))
        return fmean([total / share for total, share in zip(totals, shares, strict=True) if share] or [0.0])


@contextmanager
def _holding(adapters: EngineGroup, snapshot: Snapshot) -> Iterator[None]:
    weights = adapters.weights()
    present = copy_of(weights)

    @torch.no_grad()
    def put(values: Snapshot) -> None:
        for key, weight in weights.items():
            weight.copy_(values[key])

    try:
        put(snapshot)
        yield
    finally:
        put(present)
