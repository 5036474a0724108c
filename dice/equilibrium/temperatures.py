"""Equilibrium temperatures. They weigh the regulariser, and have nothing to do with sampling."""

import torch
from torch import Tensor


def top_share(scores: Tensor, share: float) -> Tensor:
    """Marks that share of the entries, from the highest score down."""
    return scores.argsort(descending=True, stable=True).argsort() < round(share * len(scores))


def partition_tokens(is_unsure: Tensor, logprobs: Tensor, partition: str) -> Tensor:
    """1 for the high temperature. The partitions of table 13 move the same amount to other decisions."""
    if partition == "entropy" or not len(is_unsure):
        return is_unsure
    share = float(is_unsure.float().mean())
    if partition == "uniform":
        return torch.full_like(is_unsure, share, dtype=torch.float32)
    # The gradient of a log-probability in the logits grows as that probability falls.
    return top_share(torch.rand_like(logprobs) if partition == "random" else -logprobs, share)
