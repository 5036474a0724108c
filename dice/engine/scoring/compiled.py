"""The scores of text from its logits, compiled. Uncompiled, each operation is a pass over the vocabulary."""

import logging
from collections.abc import Callable

import torch
from torch import Tensor

from dice.engine.batching import is_out_of_memory
from dice.engine.model.head import Head
from dice.engine.model.precision import agree
from dice.engine.scoring.scores import measures
from dice.errors import first_line

logger = logging.getLogger(__name__)


def _formula(logits: Tensor, reference: Tensor, tokens: Tensor) -> Tensor:
    """What `measures` gives, in a form that the compiler can fuse and differentiate."""
    policy, reference, taken = logits.log_softmax(-1), reference.log_softmax(-1), tokens[:, None]
    # A sum and not a gather, whose gradient would be a table of its own.
    is_taken, probs = torch.arange(logits.shape[1], device=logits.device) == taken, policy.exp()
    terms = (
        torch.where(is_taken, policy, 0),
        -probs * policy,
        probs * (policy - reference),
        torch.where(is_taken, reference, 0),
        -reference.exp() * reference,
    )
    return torch.stack([term.sum(-1) for term in terms])


class CompiledScores:
    """It has one graph with a gradient and one without. Each is first compared with the plain scores."""

    def __init__(self, head: Head):
        self.head, self.has_failed = head, False
        self._checked: set[bool] = set()
        self._compiled: Callable[..., Tensor] | None = None

    def __call__(self, raw: Tensor, reference: Tensor, temperature: Tensor, tokens: Tensor) -> Tensor | None:
        """As `measures`, from the outputs of the head's linear layer. None if the plain way must be taken."""
        if self.has_failed or len(raw) == 1:  # a single row would need graphs of its own
            return None
        try:
            if raw.requires_grad not in self._checked:
                self._check(raw, temperature, tokens)
                self._checked.add(raw.requires_grad)
            return self._run(raw, reference, temperature, tokens)
        except Exception as error:  # a compiler fails in many ways
            if is_out_of_memory(error):
                raise
            self.has_failed = True
            logger.warning("Logits are scored uncompiled, with the same results. (%s)", first_line(error))
            return None

    def _tempered(self, raw: Tensor, temperature: Tensor) -> Tensor:
        return self.head.logits(raw) / temperature[:, None]

    def _scores(self, raw: Tensor, reference: Tensor, temperature: Tensor, tokens: Tensor) -> Tensor:
        return _formula(self._tempered(raw, temperature), self._tempered(reference, temperature), tokens)

    def _run(self, *inputs: Tensor) -> Tensor:
        self._compiled = self._compiled or torch.compile(self._scores, fullgraph=True)
        for tensor in inputs:
            torch._dynamo.maybe_mark_dynamic(tensor, 0)
        return self._compiled(*inputs)

    def _check(self, raw: Tensor, temperature: Tensor, tokens: Tensor) -> None:
        """Against another reference, as the real one equals a new policy and would make the KL 0."""
        reference = raw.detach().flip(-1)

        def with_gradient(scores: Tensor) -> list[Tensor]:
            if not raw.requires_grad:
                return list(scores)
            return [*scores, *torch.autograd.grad((scores[0] + 2 * scores[1] + 3 * scores[2]).sum(), raw)]

        own, other = (self._tempered(logits, temperature) for logits in (raw, reference))
        expected = with_gradient(measures(own, other, tokens))
        found = with_gradient(self._run(raw, reference, temperature, tokens))
        # The 1 is for a value that is 0 but for rounding, such as the entropy of a sure token.
        pairs = [(a + (a.dim() == 1), b + (a.dim() == 1)) for a, b in zip(found, expected, strict=True)]
        if not all(agree(ours, theirs, ours.dtype) for ours, theirs in pairs):
            raise ArithmeticError("the compiled scores differ from the plain ones")
