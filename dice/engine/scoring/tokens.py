"""Scores and gradients for free text, where each token is a decision."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from dice.engine.model.network import FlatIndex, HostRows, Network
from dice.engine.records import Completion, Span
from dice.engine.runners.activations import HOST, ActivationCache, KeptLogits
from dice.engine.scoring.scores import Loss, Scores, measures, score

Text = tuple[Span, float]  # with its temperature


def _text(completion: Completion) -> Text:
    return completion.span, completion.temperature


def _length(text: Text) -> int:
    return len(text[0].tokens)


class TokenScorer:
    """Holds each distinct text once. A site is one token position of one distinct text.

    What is as wide as the model waits on the host, so sites are tensors of the host.
    """

    def __init__(self, network: Network, completions: Sequence[Completion], activations: ActivationCache | None):
        self.network, self.head, self.activations = network, network.head, activations
        self.texts = FlatIndex(map(_text, completions), _length)
        self.spans = [span for span, _ in self.texts.keys]
        self.tokens = network.tensor([token for span in self.spans for token in span.tokens])
        heat = [temperature for span, temperature in self.texts.keys for _ in span.tokens]
        self.temperature = torch.tensor(heat, device=network.device) if set(heat) != {1} else None
        self.sites = torch.tensor(self.texts.places(map(_text, completions)))
        self.slots = activations.decisions.find(self.spans, HOST) if activations else torch.empty(0)
        self.reference_logits = KeptLogits(min(activations.reference_rows, len(self.tokens)) if activations else 0)
        self.reference_states = network.states([network.on_reference(span) for span in self.spans], self.release)

    def release(self) -> bool:
        """Give up what is kept only for speed. Returns whether there was anything."""
        return self.reference_logits.clear() | bool(self.activations and self.activations.release())

    def hidden_states_at(self, decisions: Tensor) -> tuple[Tensor, Tensor]:
        sites = self.sites[decisions]
        return self._base_states[sites], self.head.embeddings[self.tokens[sites]]

    @cached_property
    def _base_states(self) -> HostRows:
        if not self.network.references:
            return self.reference_states
        return self.network.states([span.on_base_model() for span in self.spans], self.release)

    def read_again(self, completions: Sequence[Completion]) -> None:
        kept = self.activations and self.activations.decisions
        if completions and kept and (sampled := kept.whole("states")) is not None:
            spans = [completion.span for completion in completions]
            states = self.network.states(spans, self.release)
            sampled[kept.find(spans, HOST)] = states.table[states.places].to(sampled.dtype)

    @torch.no_grad()
    def measure(self) -> Tensor:
        """Rows: the policy's three scores, then the reference's log-probabilities and entropy."""
        network, sampled = self.network, self.activations.decisions.whole("states") if self.activations else None
        if sampled is None:
            states = network.states(self.spans, self.release)
        else:
            states = HostRows(sampled, self.slots, network.device)

        def measure_chunk(chunk: slice) -> Tensor:
            sites, raw = torch.arange(chunk.start, chunk.stop), self.head.linear(self.reference_states[chunk])
            self.reference_logits.write(chunk.start, raw)
            own = self._policy_raw(states[chunk], sites)
            if (found := self._compiled(own, raw, sites)) is not None:
                return found
            return measures(self._tempered(own, sites), self._tempered(raw, sites), self.tokens[chunk])

        columns = network.head_budget.run_slices(len(self.tokens), measure_chunk, self.release)
        return torch.cat(columns, dim=1)[:, self.sites]

    def backward(self, chosen: Sequence[tuple[Completion, range]], loss: Loss) -> None:
        """Accumulate gradients for some completions, each given with the positions of its decisions."""
        copies: dict[Text, list[range]] = {}
        for completion, positions in chosen:
            copies.setdefault(_text(completion), []).append(positions)
        if not copies:
            return
        network, sites = self.network, torch.tensor(self.texts.places(copies))
        # For each site, the decisions made there: one from each copy of its text.
        decisions = [at_site for own in copies.values() for at_site in zip(*own, strict=True)]

        def gradient(at: Tensor, states: Tensor) -> Tensor:
            made = [decisions[index] for index in at.tolist()]
            return torch.cat(list(self._head_gradients(states, sites[at], made, loss)))

        spans, replay = [span for span, _ in copies], self.activations.layers if self.activations else None
        network.runner.backpropagate(
            spans, network.budget, gradient, network.adapters.weights(), self.release, replay
        )

    def _head_gradients(
        self, states: Tensor, sites: Tensor, decisions: list[tuple[int, ...]], loss: Loss
    ) -> Iterator[Tensor]:
        """The loss's gradient in the states. Each chunk's logits are freed before the next exist."""
        size = self.network.head_budget.tokens
        for start in range(0, len(sites), size):
            chunk = slice(start, start + size)
            yield self._head_gradient(states[chunk].requires_grad_(), sites[chunk], decisions[chunk], loss)

    def _head_gradient(self, states: Tensor, sites: Tensor, decisions: list[tuple[int, ...]], loss: Loss) -> Tensor:
        raw = self.reference_logits.read(sites, self.reference_states[sites], self.head.linear)
        own = self._policy_raw(states, sites)
        rows = self.network.tensor([row for row, made in enumerate(decisions) for _ in made])
        positions = self.network.tensor([position for made in decisions for position in made])
        if (found := self._compiled(own, raw, sites)) is not None:
            scores = Scores(*found[:3, rows])
        else:
            raw = self._tempered(raw, sites).log_softmax(-1)  # under the same name, which frees the logits
            scores = score(self._tempered(own, sites), raw, rows, self.tokens[sites][rows])
        del raw, own
        return torch.autograd.grad(loss(positions, scores), states)[0]

    def _compiled(self, raw: Tensor, reference: Tensor, sites: Tensor) -> Tensor | None:
        if not (compiled := self.network.compiled_scores):
            return None
        sites = sites.to(raw.device)
        heat = torch.ones(len(sites), device=raw.device) if self.temperature is None else self.temperature[sites]
        return compiled(raw, reference, heat, self.tokens[sites])

    def _policy_raw(self, states: Tensor, sites: Tensor) -> Tensor:
        linear = self.head.linear
        known = (
            self.activations.logits.read(self.slots[sites], states.detach(), linear) if self.activations else None
        )
        return linear(states, known)

    def _tempered(self, raw: Tensor, sites: Tensor) -> Tensor:
        logits = self.head.logits(raw)
        return logits if self.temperature is None else logits / self.temperature[sites][:, None]
