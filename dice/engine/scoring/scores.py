"""What training knows about each decision: a sampled token, or a pick from a list."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Scores(NamedTuple):
    """One value per decision, each `[decisions]`. The entropy and the KL are exact sums over every alternative."""

    logprobs: Tensor
    entropy: Tensor
    kl: Tensor  # from the policy to the reference


# Takes the positions of some decisions and their scores; returns the sum of their losses.
Loss = Callable[[Tensor, Scores], Tensor]


def entropy_of(logprobs: Tensor) -> Tensor:
    return -_dot(logprobs.exp(), logprobs)


def score(logits: Tensor, reference: Tensor, sites: Tensor, actions: Tensor) -> Scores:
    """Scores of `actions` at `sites`, both `[decisions]`.

    The policy's `logits` and the `reference`'s log-probabilities are `[sites, actions]`.
    """
    logprobs, entropy, kl = _Score.apply(logits, reference, sites, actions)
    return Scores(logprobs, entropy[sites], kl[sites])


def measures(logits: Tensor, reference_logits: Tensor, tokens: Tensor) -> Tensor:
    """[5, rows] The policy's three scores of a token a row, then the reference's log-probability and entropy."""
    reference, taken = reference_logits.log_softmax(-1), (torch.arange(len(tokens), device=tokens.device), tokens)
    return torch.stack([*score(logits, reference, *taken), reference[taken], entropy_of(reference)])


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Of each pair of rows. On a CPU, the table of their products would cost more than their sum."""
    if a.is_cpu and a.shape[1] > 4096:
        return torch.stack([torch.dot(*pair) for pair in zip(a, b, strict=True)])
    return torch.linalg.vecdot(a, b)


class _Score(torch.autograd.Function):
    """Written out because autograd would make four times as many vocabulary-wide tensors."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, reference: Tensor, sites: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        policy = logits.log_softmax(-1)
        probs, log_ratio = policy.exp(), policy - reference
        entropy, kl = -_dot(probs, policy), _dot(probs, log_ratio)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(policy, probs, log_ratio, entropy, kl, sites, actions)
        return policy[sites, actions], entropy, kl

    @staticmethod
    def backward(
        ctx: Any, d_logprobs: Tensor | None, d_entropy: Tensor | None, d_kl: Tensor | None
    ) -> tuple[Tensor, None, None, None]:
        policy, probs, log_ratio, entropy, kl, sites, actions = ctx.saved_tensors
        d_kl = torch.zeros_like(kl) if d_kl is None else d_kl
        level = d_kl * kl if d_entropy is None else d_kl * kl + d_entropy * entropy
        if d_logprobs is not None:
            level.index_add_(0, sites, d_logprobs)
        slope = torch.addcmul(-level[:, None], log_ratio, d_kl[:, None])
        if d_entropy is not None:
            slope.addcmul_(policy, -d_entropy[:, None])
        slope.mul_(probs)
        if d_logprobs is not None:
            slope.index_put_((sites, actions), d_logprobs, accumulate=True)
        return slope, None, None, None
