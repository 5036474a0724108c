"""A prefix tree that is too large for one pass, taken in chunks. A chunk is any range of its nodes.

All that a chunk needs from the others is the keys and values of its first node's ancestors. So only one path of
the tree is held at a time, and memory follows the budget however long a conversation is.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from dice.engine.batching import Release, TokenBudget, add_to_grads
from dice.engine.runners.attention import Context
from dice.engine.runners.base import Gradient, Store
from dice.engine.runners.tree import PrefixTree

# Takes nodes, their context, and the nodes to keep. Returns the nodes' states, and the context of those kept.
TreePass = Callable[[np.ndarray, Context, np.ndarray], tuple[Tensor, Context]]

_UNUSED_BUDGET_COST = 1 / 8  # of a token, in tokens that are read again


def read_tree(tree: PrefixTree, run: TreePass, budget: TokenBudget, store: Store, release: Release | None) -> None:
    """From the first node to the last, each read once."""
    context = Context()

    def read(chunk: slice) -> None:
        nonlocal context
        states, following = run(np.arange(chunk.start, chunk.stop), context, tree.ancestors(chunk.stop))
        sites, predictors = _sites(tree, chunk.start, chunk.stop, states.device)
        if len(sites):
            store(sites, states.index_select(0, predictors))
        context = following

    budget.run_slices(len(tree), read, release)


class TreeBackward:
    """From the last node to the first, so that a node's keys have all their gradient before its own turn comes.

    Each node is differentiated once. One that has descendants in a later chunk is also read once before that,
    with no gradient, for its keys and values.
    """

    def __init__(self, tree: PrefixTree, run: TreePass, gradient: Gradient, weights: Sequence[Tensor]):
        self.tree, self.run, self.gradient = tree, run, gradient
        self.weights = [weight for weight in weights if weight.requires_grad]
        self.context = Context()  # the ancestors of the latest chunk
        self.owed: list[Tensor] = []  # the gradients, so far, in the keys and values of the last finished chunk's

    def add_gradients(self, budget: TokenBudget, release: Release | None) -> None:
        size = len(self.tree)

        def differentiate(from_end: slice) -> None:
            start, stop = size - from_end.stop, size - from_end.start
            self._read_ancestors(start, budget.tokens)
            self._differentiate(start, stop)

        def shorten(done: int, most: int) -> int:
            return size - self._cheapest_start(size - most, size - done)

        budget.run_slices(size, differentiate, release, shorten)

    def _cheapest_start(self, earliest: int, stop: int) -> int:
        """A cut near the root, or below a path that is held already, leaves few ancestors to read."""
        starts = np.arange(earliest, stop)
        unread = self.tree.depths[starts] - np.searchsorted(self.tree.ancestors(stop), starts)
        return int(starts[np.argmin(unread + _UNUSED_BUDGET_COST * (starts - earliest))])

    @torch.no_grad()
    def _read_ancestors(self, node: int, pass_tokens: int) -> None:
        ancestors = self.tree.ancestors(node)
        self.context = self.context.first(int(np.isin(self.context.nodes, ancestors).sum()))
        while (held := len(self.context.nodes)) < len(ancestors):
            stop = held + pass_tokens
            _, self.context = self.run(ancestors[held:stop], self.context, ancestors[:stop])

    def _differentiate(self, start: int, stop: int) -> None:
        """It changes nothing until the end, so that it can be run again if memory runs out."""
        layers = self.context.layers.items()
        context = Context(self.context.nodes, {layer: (_leaf(k), _leaf(v)) for layer, (k, v) in layers})
        creditors = self.tree.ancestors(stop)  # the nodes that `owed` is about
        above = int(np.searchsorted(creditors, start))  # so many of them lie before this chunk too
        states, kept = self.run(np.arange(start, stop), context, creditors[above:])

        sites, predictors = _sites(self.tree, start, stop, states.device)
        states = states.index_select(0, predictors)
        outputs = [(states, self.gradient(sites, states.detach()) if len(sites) else torch.zeros_like(states))]
        if kept.layers:
            outputs += [
                (own, owed[above:].to(own.dtype)) for own, owed in zip(kept.tensors(), self.owed, strict=True)
            ]
        tensors, gradients = zip(*(pair for pair in outputs if pair[0].requires_grad), strict=True)
        found = torch.autograd.grad(tensors, [*self.weights, *context.tensors()], gradients, allow_unused=True)

        owed = [gradient.float() for gradient in found[len(self.weights) :]]
        if above:
            for total, earlier in zip(owed, self.owed, strict=True):
                total[:above] += earlier[:above]
        add_to_grads(self.weights, found[: len(self.weights)])
        self.owed = owed


def _sites(tree: PrefixTree, start: int, stop: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The sites that a chunk predicts, and the place in the chunk of each one's predictor."""
    sites = tree.sites_of(start, stop)
    return torch.from_numpy(sites), torch.tensor(tree.predictors[sites] - start, device=device)


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_()
