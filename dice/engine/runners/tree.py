"""The prefix tree of many sequences, in which a token that they share stands once."""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from dice.engine.records import Span, shared_length


class PrefixTree:
    """The tokens that the model must read to score some spans. Spans share only under the same adapter.

    A node is one token. Nodes are numbered depth first, so a node's subtree is the range from it to its `end`.
    A site is one token of one span that is to be predicted, and sites are numbered span after span.

    Attributes:
        tokens: [nodes] The token ids.
        depths: [nodes] The number of ancestors, which is the token's position in its sequences.
        ends: [nodes] The first node past each node's subtree.
        branch_of: [nodes] The index in `branches` of the branch that holds each node.
        branches: Each span that adds nodes to those before it, and the position of the first one that it adds.
        predictors: [sites] The node whose state predicts each site.
    """

    def __init__(self, spans: Sequence[Span]):
        sequences = [(span.adapter or "", span.fed) for span in spans]
        self.branches: list[tuple[Span, int]] = []
        predictors: dict[int, np.ndarray] = {}
        ends = np.empty(sum(len(fed) for _, fed in sequences), np.int64)
        path, size = np.empty(0, np.int64), 0  # the nodes of the sequence before, and the number of all so far
        last_adapter, last_fed = "", tuple[int, ...]()
        # In sorted order, a sequence shares the most with the one just before it.
        for index in sorted(range(len(spans)), key=sequences.__getitem__):
            adapter, fed = sequences[index]
            shared = shared_length(last_fed, fed) if adapter == last_adapter else 0
            ends[path[shared:]] = size
            if added := len(fed) - shared:
                self.branches.append((spans[index], shared))
            path, size = np.concatenate([path[:shared], np.arange(size, size + added)]), size + added
            predictors[index] = path[len(spans[index].prompt) - 1 :].copy()
            last_adapter, last_fed = adapter, fed
        ends[path] = size

        tails = [span.fed[shared:] for span, shared in self.branches]
        self.tokens = np.fromiter(chain.from_iterable(tails), np.int64)
        self.depths = np.concatenate([np.arange(shared, len(span.fed)) for span, shared in self.branches])
        self.ends = ends[:size].copy()
        self.branch_of = np.repeat(np.arange(len(tails)), list(map(len, tails)))
        self.predictors = np.concatenate([predictors[index] for index in range(len(spans))])

    def __len__(self) -> int:
        return len(self.tokens)

    def ancestors(self, node: int) -> np.ndarray:
        """From the root down. The number past the last node has none."""
        return np.flatnonzero(self.ends[:node] > node)

    def adapters(self, nodes: np.ndarray) -> list[str | None]:
        return [self.branches[branch][0].adapter for branch in self.branch_of[nodes].tolist()]

    def sites_of(self, start: int, stop: int) -> np.ndarray:
        """The sites that a range of nodes predicts."""
        return np.flatnonzero((self.predictors >= start) & (self.predictors < stop))

    def by_node(self, by_span: Mapping[Span, Sequence[int]]) -> np.ndarray:
        """[nodes] A value for each node, from each span's values for the tokens that it feeds."""
        return np.concatenate([by_span[span][shared:] for span, shared in self.branches])
