"""One scored batch whose completions come from several models."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from itertools import accumulate

import torch
from torch import Tensor

from dice.engine.records import Completion
from dice.engine.scoring.scored_batch import ScoredBatch
from dice.engine.scoring.scores import Loss, Scores


class JointBatch(ScoredBatch):
    """Each model's own batch, read in the order of all the completions.

    Args:
        completions: All of them.
        parts: For each model, its batch and the places of its completions among `completions`.
        width: That of the widest model's hidden states. Narrower ones are padded with zeros.
    """

    def __init__(
        self, completions: Sequence[Completion], parts: Sequence[tuple[ScoredBatch, list[int]]], width: int
    ):
        self.completions, self._parts, self._width = completions, parts, width
        counts, tensor = [completion.num_decisions for completion in completions], parts[0][0].lengths.new_tensor
        self.positions = [range(end - n, end) for n, end in zip(counts, accumulate(counts), strict=True)]
        self.lengths = tensor(counts)
        self.owner = torch.repeat_interleave(self.lengths)
        # For each part, where its decisions lie among all.
        self._decisions = [tensor([at for i in places for at in self.positions[i]]) for _, places in parts]
        self._order = torch.cat(self._decisions).argsort().cpu()
        self._sources = [(part, len(part.owner)) for part, _ in parts]
        self.critic_budget = parts[0][0].critic_budget

    def release(self) -> bool:
        return sum(part.release() for part, _ in self._parts) > 0

    @cached_property
    def _measured(self) -> Tensor:
        return torch.cat([part._measured for part, _ in self._parts], dim=1)[:, self._order]

    def backward(self, completions: Iterable[int], loss: Loss) -> None:
        def part_loss(decisions: Tensor, at: Tensor, scores: Scores) -> Tensor:
            return loss(decisions[at], scores)

        chosen = set(completions)
        for (part, places), decisions in zip(self._parts, self._decisions, strict=True):
            part.backward([i for i, place in enumerate(places) if place in chosen], partial(part_loss, decisions))

    def read_again(self, completions: Iterable[int]) -> None:
        chosen = set(completions)
        for part, places in self._parts:
            part.read_again(i for i, place in enumerate(places) if place in chosen)

    def forget_sampling(self) -> None:
        for part, _ in self._parts:
            part.forget_sampling()
