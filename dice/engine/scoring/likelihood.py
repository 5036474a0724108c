"""How likely given tokens are, with no reference model: all that learning from examples needs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dice.engine.model.network import FlatIndex, Network
from dice.engine.records import Span


@torch.no_grad()
def token_logprobs(network: Network, spans: Sequence[Span], temperatures: Sequence[float] | None = None) -> Tensor:
    """[tokens] Span after span. `temperatures` has one for each span."""
    if not spans:
        return torch.zeros(0, device=network.device)
    head, states = network.head, network.states(spans)
    tokens = network.tensor([token for span in spans for token in span.tokens])
    heat = None
    if temperatures:
        lengths = network.tensor([len(span.tokens) for span in spans])
        heat = torch.tensor(temperatures, device=network.device).repeat_interleave(lengths)

    def pick(chunk: slice) -> Tensor:
        logprobs = head.distribution(head.linear(states[chunk]), None if heat is None else heat[chunk])
        return logprobs.gather(1, tokens[chunk, None])[:, 0]

    return torch.cat(network.head_budget.run_slices(len(tokens), pick, None))


def add_cross_entropy_gradient(network: Network, spans: Sequence[Span], weights: Sequence[float]) -> Tensor:
    """Add to the adapters' `.grad`, for the sum over the spans of each one's weight times its tokens' losses.

    Returns the tokens' log-probabilities, as `token_logprobs` does.
    """
    if not spans:
        return torch.zeros(0, device=network.device)
    head, distinct = network.head, FlatIndex(spans, lambda span: len(span.tokens))
    totals = dict.fromkeys(distinct.keys, 0.0)
    for span, weight in zip(spans, weights, strict=True):
        totals[span] += weight
    tokens = network.tensor([token for span in totals for token in span.tokens])
    shares = torch.tensor([total for span, total in totals.items() for _ in span.tokens], device=network.device)
    logprobs = torch.zeros_like(shares)

    def head_gradient(sites: Tensor, states: Tensor) -> Tensor:
        distribution = head.distribution(head.linear(states.requires_grad_()), None)
        picked = distribution.gather(1, tokens[sites, None])[:, 0]
        logprobs[sites] = picked.detach()
        return torch.autograd.grad(-(picked * shares[sites]).sum(), states)[0]

    def gradient(sites: Tensor, states: Tensor) -> Tensor:
        """Each chunk's logits are freed before the next exist."""
        size = network.head_budget.tokens
        chunks = zip(sites.to(network.device).split(size), states.split(size), strict=True)
        return torch.cat([head_gradient(at, own.detach()) for at, own in chunks])

    network.runner.backpropagate(distinct.keys, network.budget, gradient, network.adapters.weights(), None, None)
    return logprobs[network.tensor(distinct.places(spans))]
