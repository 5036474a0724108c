"""What the engine asks of a model's body. `packed` and `padded` each provide it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from dice.engine.batching import Release, TokenBudget
from dice.engine.records import Span
from dice.engine.runners.activations import LayerCache
from dice.engine.settings import EngineSettings

# A site is one token of one span, and sites are numbered span after span. Both of these take some sites, as a
# tensor of the host, and the hidden states that predict them. The second returns the loss's gradient in those.
Store = Callable[[Tensor, Tensor], None]
Gradient = Callable[[Tensor, Tensor], Tensor]


@dataclass(eq=False)
class DecodeSequence:
    """An answer that is being written. Its last token has been drawn, and the model has not read it yet."""

    prompt: Span
    max_tokens: int
    tokens: list[int] = field(default_factory=list)
    cached_tokens: int = 0  # of the prompt, which did not have to be read for it
    activation_slots: list[int] = field(default_factory=list)  # once it has left: of each token that was read


class Decoder(Protocol):
    """The cache of a batch that sequences join and leave."""

    places: int  # the most sequences that are worth running at once
    activations: LayerCache | None  # where to keep the layers' outputs

    @property
    def fullness(self) -> float:
        """The share of the cache's budget that holds tokens."""
        ...

    def admit(self, waiting: Sequence[DecodeSequence], pass_tokens: int) -> int:
        """Take the first ones that fit, with about `pass_tokens` to read. An empty batch takes at least one."""
        ...

    def prefill(self, sequences: Sequence[DecodeSequence]) -> Tensor:
        """Read those just admitted, up to their last tokens.

        Returns the state that predicts the first token of each that has none yet, as [sequences, width].
        """
        ...

    def make_room(self) -> list[DecodeSequence]:
        """Find room for each sequence's last token. Returns those that had to leave for it."""
        ...

    def step(self, sequences: Sequence[DecodeSequence]) -> Tensor:
        """Read the last token of every sequence in the batch. Returns the states that predict the next."""
        ...

    def release(self, sequence: DecodeSequence) -> None: ...

    def close(self) -> None:
        """The batch is empty and will not be used again, so the next may have its memory."""
        ...


class Runner(Protocol):
    shares_prompts: bool  # whether a pass computes a prompt once for all its spans

    def states(self, spans: Sequence[Span]) -> Tensor:
        """In one pass, the hidden state that predicts each site, as [sites, width]."""
        ...

    def read(self, spans: Sequence[Span], budget: TokenBudget, store: Store, release: Release | None) -> None:
        """Give every site's state to `store`, in passes that keep to the budget."""
        ...

    def backpropagate(
        self,
        spans: Sequence[Span],
        budget: TokenBudget,
        gradient: Gradient,
        weights: Sequence[Tensor],
        release: Release | None,
        replay: LayerCache | None,
    ) -> None:
        """Add to the `.grad` of the `weights`, for a loss that is a sum over the sites."""
        ...

    def decoder(self, settings: EngineSettings, keeps_prefixes: bool = False) -> Decoder:
        """An empty batch. It is right only until an adapter changes.

        With `keeps_prefixes`, its cache may grow to hold sequences that have ended, for later ones to go on from.
        """
        ...
