"""A batch of completions, seen by the reference model and ready to be trained on."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Protocol

import torch
from torch import Tensor

from dice.engine.model.network import Network
from dice.engine.records import Completion
from dice.engine.runners.activations import ActivationCache
from dice.engine.scoring.choices import ChoiceScorer, Likelihoods
from dice.engine.scoring.scores import Loss, Scores
from dice.engine.scoring.tokens import TokenScorer


class _Source(Protocol):
    def hidden_states_at(self, decisions: Tensor) -> tuple[Tensor, Tensor]: ...


class ScoredBatch:
    """Tensors here have one entry a decision, completion after completion, and no padding.

    Making one runs the reference model's body once. Everything else is computed on first use.
    """

    def __init__(
        self,
        network: Network,
        completions: Sequence[Completion],
        activations: ActivationCache | None,
        seen: Likelihoods,
    ):
        self.completions = completions
        counts = [completion.num_decisions for completion in completions]
        self.positions = [range(end - n, end) for n, end in zip(counts, accumulate(counts), strict=True)]
        self.lengths = network.tensor(counts)
        self.owner = torch.repeat_interleave(self.lengths)  # the completion that made each decision

        texts = [completion for completion in completions if not completion.options]
        picks = [completion for completion in completions if completion.options]
        self._texts = TokenScorer(network, texts, activations) if texts else None
        self._picks = ChoiceScorer(network, picks, seen) if picks else None
        self._scorers = [scorer for scorer in (self._texts, self._picks) if scorer]
        is_pick = network.tensor([bool(completion.options) for completion in completions])[self.owner]
        self._order = is_pick.argsort(stable=True).argsort().cpu()  # each decision's place among the scorers'
        self._sources: Sequence[tuple[_Source, int]] = [(scorer, len(scorer.sites)) for scorer in self._scorers]
        self.critic_budget, self._width = network.critic_budget, network.head.width

    def hidden_states_at(self, decisions: slice | Tensor) -> tuple[Tensor, Tensor]:
        """For critics, each [decisions, width] in fp32: the state before a decision, and the action's embedding.

        The state is the base model's whatever the reference is, so that a saved critic needs nothing else.
        """
        places = self._order[decisions if isinstance(decisions, slice) else decisions.cpu()]
        states, actions = torch.zeros(2, len(places), self._width, device=self.owner.device)
        for source, count in self._sources:
            own = ((places >= 0) & (places < count)).nonzero()[:, 0]
            if len(own):
                for whole, part in zip((states, actions), source.hidden_states_at(places[own]), strict=True):
                    whole[own, : part.shape[1]] = part.float()
            places = places - count
        return states, actions

    @cached_property
    def hidden_states(self) -> tuple[Tensor, Tensor]:
        """Those of every decision at once, which no budget bounds."""
        return self.hidden_states_at(slice(None))

    def release(self) -> bool:
        """Give up what is kept only for speed. Returns whether there was anything."""
        return bool(self._texts and self._texts.release())

    @property
    def beliefs(self) -> tuple[Tensor, Tensor]:
        """The released name of `hidden_states`."""
        return self.hidden_states

    @cached_property
    def _measured(self) -> Tensor:
        if not self._scorers:
            return torch.zeros(5, 0, device=self.owner.device)
        return torch.cat([scorer.measure() for scorer in self._scorers], dim=1)[:, self._order]

    @property
    def scores(self) -> Scores:
        """The policy's scores. Read them before the first update, to have those of the snapshot."""
        return Scores(*self._measured[:3])

    @property
    def reference_logprobs(self) -> Tensor:
        return self._measured[3]

    @property
    def reference_entropy(self) -> Tensor:
        return self._measured[4]

    def backward(self, completions: Iterable[int], loss: Loss) -> None:
        """Add the gradient of `loss`, over the decisions of some completions, to the adapters' `.grad`."""
        chosen = [(self.completions[i], self.positions[i]) for i in completions]
        if self._texts:
            self._texts.backward([pair for pair in chosen if not pair[0].options], loss)
        if self._picks:
            self._picks.backward([pair for pair in chosen if pair[0].options], loss)

    def read_again(self, completions: Iterable[int]) -> None:
        """Call it before `scores`, so that those of some completions come from a pass and not from sampling."""
        if self._texts:
            chosen = (self.completions[i] for i in completions)
            self._texts.read_again([completion for completion in chosen if not completion.options])

    def forget_sampling(self) -> None:
        """Call this once an adapter has changed: what sampling computed no longer holds."""
        if self._texts:
            self._texts.activations = None
        if self._picks:
            self._picks.seen = {}
