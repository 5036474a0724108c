"""Cutting work to a token budget, and going on with less when memory runs out."""

import gc
import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import torch
from torch import Tensor

from dice.engine.records import Span, shared_length
from dice.errors import UserError

logger = logging.getLogger(__name__)
Item = TypeVar("Item")
Result = TypeVar("Result")
Release = Callable[[], bool]  # frees what is kept only for speed, and says whether there was any

# Only CUDA's allocator raises a class of its own. These are the words of Apple's GPU, Linux and Windows.
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "not enough memory")


def is_out_of_memory(error: BaseException) -> bool:
    is_worded = isinstance(error, RuntimeError) and any(words in str(error) for words in _OUT_OF_MEMORY)
    return is_worded or isinstance(error, torch.OutOfMemoryError | MemoryError)


class Spare(Generic[Item]):
    """A place for something large that is kept for its next user, unless anyone in the process needs the memory."""

    def __init__(self) -> None:
        self._held: list[Item] = []
        _spares.add(self)

    def put(self, item: Item) -> None:
        self._held[:] = [item]

    def take(self) -> Item | None:
        try:
            return self._held.pop()  # one step, so that no two threads get it
        except IndexError:
            return None


_spares: WeakSet[Spare[Any]] = WeakSet()


def drop_spares() -> bool:
    """Returns whether there were any."""
    return sum(spare.take() is not None for spare in list(_spares)) > 0


def free_memory() -> None:
    """Call it outside the `except` block, whose exception keeps alive the frames that hold the memory."""
    drop_spares()
    gc.collect()
    torch.cuda.empty_cache()
    if torch.backends.mps.is_available():
        torch.mps.empty_cache()


def add_gradients(weights: Sequence[Tensor], output: Tensor, gradient: Tensor | None = None) -> None:
    """A backward pass that changes `.grad` last, so that running out of memory leaves it whole."""
    weights = [weight for weight in weights if weight.requires_grad]
    add_to_grads(weights, torch.autograd.grad(output, weights, gradient, allow_unused=True))


def add_to_grads(weights: Sequence[Tensor], found: Sequence[Tensor | None]) -> None:
    grads = [None if grad is None else grad.contiguous() for grad in found]
    for weight, grad in zip(weights, grads, strict=True):
        if grad is not None:
            weight.grad = grad if weight.grad is None else weight.grad.add_(grad)


class TokenBudget:
    """The most tokens in a batch. It is halved when memory runs out, and grows back as batches succeed.

    Args:
        tokens: The size to begin with, which is never exceeded.
        shares_prompts: Whether a batch holds a prompt once, however many spans follow it. Without `pads`, that
            holds for any prefix of a prompt.
        can_retry: Whether a batch that failed may be run again.
        pads: Whether every row takes the room of the longest.
    """

    def __init__(self, tokens: int, shares_prompts: bool = True, can_retry: bool = True, pads: bool = False):
        self.tokens = self.ceiling = tokens
        self.shares_prompts, self.can_retry, self.pads = shares_prompts, can_retry, pads
        self._failed_at = 0  # the size of the last batch that failed, until as large a one succeeds
        self._patience, self._successes = 1, 0

    def run(
        self,
        items: Sequence[Item],
        size: Callable[[Item], tuple[Span, int]],
        work: Callable[[Sequence[Item]], Result],
        release: Release | None = None,
    ) -> list[Result]:
        """Call `work` on runs of items that fit. It must leave no trace when it fails: it may run again.

        `size` gives an item's span, for its prompt, and the number of tokens that follow the prompt.
        `release` is tried before halving.
        """
        return self._run(len(items), partial(self._fill, items, size), lambda part: work(items[part]), release)

    def run_slices(
        self,
        count: int,
        work: Callable[[slice], Result],
        release: Release | None = None,
        shorten: Callable[[int, int], int] | None = None,
    ) -> list[Result]:
        """As `run`, for `count` tokens that may be cut anywhere. `shorten` may give a slice an earlier stop."""

        def fill(start: int) -> tuple[int, int]:
            stop = min(start + self.tokens, count)
            if shorten and stop < count:
                stop = shorten(start, stop)
            return stop, stop - start

        return self._run(count, fill, work, release)

    def _run(
        self,
        count: int,
        fill: Callable[[int], tuple[int, int]],
        work: Callable[[slice], Result],
        release: Release | None,
    ) -> list[Result]:
        results, start = [], 0
        while start < count:
            stop, used = fill(start)
            try:
                results.append(work(slice(start, stop)))
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
            else:
                self._succeed(used)
                start = stop
                continue
            if not self.can_retry:
                raise UserError("Out of memory. Lower micro_batch_tokens or generation_batch_tokens.")
            if drop_spares():
                logger.info("Out of memory: dropped the key-value cache that was kept for the next batch.")
            elif release and release():
                logger.warning("Out of memory: dropped what was kept from sampling. Lower reuse_memory_gb.")
            elif stop == start + 1:
                culprit = f"One sequence of {used} tokens" if used > 1 else "One sequence"
                raise UserError(
                    f"{culprit} does not fit in memory. Shorten it, or set "
                    "`gradient_checkpointing`, `load_in_4bit` or `reuse_memory_gb=0`."
                )
            else:
                self._fail(used)
            free_memory()
        return results

    def _fail(self, used: int) -> None:
        # Each failure doubles the wait, so a real limit is met again only about log(batches) times.
        self.tokens, self._failed_at = used // 2, used
        self._patience, self._successes = 2 * self._patience, 0
        logger.warning("Out of memory: going on with batches of at most %d tokens.", self.tokens)

    def _succeed(self, used: int) -> None:
        if used >= self._failed_at:
            self._failed_at, self._patience = 0, 1
        self._successes += 1
        if self._successes >= self._patience:
            self.tokens, self._successes = min(2 * self.tokens, self.ceiling), 0

    def _fill(self, items: Sequence[Item], size: Callable[[Item], tuple[Span, int]], start: int) -> tuple[int, int]:
        """Where the batch that begins at `start` ends, and its tokens."""
        prompts: set[object] = set()
        used = longest_prompt = longest_tail = longest_row = 0
        last_family = start, 0
        for index in range(start, len(items)):
            span, tail = size(items[index])
            prompt, rows = len(span.prompt), index + 1 - start
            is_new = not self.shares_prompts or span[:2] not in prompts
            if is_new:
                prompts.add(span[:2])
                last_family = index, used
            longest_prompt, longest_tail = max(longest_prompt, prompt), max(longest_tail, tail)
            longest_row = max(longest_row, prompt + tail)
            if not self.pads:
                needed = used + tail + prompt - _shared_with(size(items[index - 1])[0], span) * (index > start)
            elif self.shares_prompts:
                needed = len(prompts) * longest_prompt + rows * longest_tail
            else:
                needed = rows * longest_row
            if used and needed > self.tokens:
                # A cut between siblings makes both batches read their prompt.
                return last_family if 2 * last_family[1] >= self.tokens else (index, used)
            used = needed
        return len(items), used


def _shared_with(before: Span, span: Span) -> int:
    return shared_length(before.prompt, span.prompt) if before.adapter == span.adapter else 0
