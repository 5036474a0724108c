"""What processes must agree on. Every rank calls these at the same points, with or without work of its own."""

import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import timedelta
from typing import Any, TypeVar

import torch
from accelerate import Accelerator, PartialState
from accelerate.utils import gather_object
from torch import Tensor

from dice.engine.model.loading import refuse_zero3
from dice.engine.model.precision import choose_device
from dice.errors import PromptTooLongError, ServerError, UserError, first_line
from dice.runs.signals import Interrupts

Item = TypeVar("Item")


class Distributed:
    def __init__(self, use_cpu: bool, use_mps: bool = False, timeout: int = 1800):
        refuse_zero3()
        is_on_cpu = use_cpu or choose_device(None, use_mps).type == "cpu"
        PartialState(cpu=is_on_cpu, timeout=timedelta(seconds=timeout))  # this starts the process group
        self.accelerator = accelerator = Accelerator(cpu=is_on_cpu)
        self.index, self.count = accelerator.process_index, accelerator.num_processes
        self.is_main = accelerator.is_main_process
        self.before_collective: Callable[[], None] | None = None  # set if the ranks run a sharded model together
        self.interrupts = Interrupts()
        self._shares_errors = self._have_all_stopped = False

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        """This rank's run of the items."""
        return items[len(items) * self.index // self.count : len(items) * (self.index + 1) // self.count]

    def gather(self, item: Item) -> list[Item]:
        with self._collective():
            return gather_object([item])

    def any(self, wish: bool) -> bool:
        """Whether any rank wishes it."""
        return any(self.gather(wish))

    def sum(self, tensor: Tensor) -> Tensor:
        """The result is where `tensor` is, which may be the host."""
        with self._collective():
            if self.count == 1:
                return tensor
            return self.accelerator.reduce(tensor.to(self.accelerator.device), "sum").to(tensor.device)

    def meet(self) -> None:
        """Wait until all ranks have come this far."""
        self.gather(None)

    def on_main(self, work: Callable[[], Item]) -> Item:
        """Run `work` on the first rank. All ranks get its result, or its complaint."""
        outcome: Any = None
        if self.is_main:
            try:
                outcome = work()
            except (UserError, ServerError) as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, UserError | ServerError):
            raise outcome
        return outcome

    def sum_gradients(self, parameters: Iterable[Tensor]) -> None:
        """One all-reduce an update. A DDP wrapper would fail on adapters that a rank did not use."""
        if self.count == 1:
            return
        weights = list(parameters)
        used = torch.tensor([weight.grad is not None for weight in weights]).to(weights[0])
        grads = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in weights]
        total = self.sum(torch.cat([used, *(grad.flatten() for grad in grads)]))
        used, *grads = total.split([len(weights), *(weight.numel() for weight in weights)])
        for weight, grad, is_used in zip(weights, grads, used.tolist(), strict=True):
            weight.grad = grad.view_as(weight) if is_used else None

    def interruptible(self) -> AbstractContextManager[None]:
        """A block that Ctrl-C ends. A pass through a sharded model needs every rank, so none may leave it."""
        return self.interrupts.interruptible(at_once=self.before_collective is None)

    @contextmanager
    def stopping_together(self, clear_up: Callable[[BaseException], None] = lambda error: None) -> Iterator[None]:
        """An error or an interrupt on one rank is raised on the others too, in place of their next collective.

        Each rank then calls `clear_up`, which must use no collective: a rank may also have died without a word.
        """
        self._shares_errors, self._have_all_stopped = self.count > 1, False
        try:
            yield
            self.meet()
        except BaseException as error:
            if self._shares_errors and not (self.before_collective and _may_have_left_a_pass(error)):
                with suppress(RuntimeError):  # a rank is gone
                    self._exchange_errors(error)
            self._shares_errors = False
            clear_up(error)
            if self._have_all_stopped:  # a launcher kills all ranks once one has exited
                with suppress(RuntimeError):
                    gather_object([None])
            raise
        finally:
            self._shares_errors = False

    @contextmanager
    def _collective(self) -> Iterator[None]:
        with self.interrupts.held():
            if self._shares_errors:
                if error := self._exchange_errors(None):
                    raise error
            elif self.before_collective:
                self.before_collective()
            yield

    def _exchange_errors(self, own: BaseException | None) -> BaseException | None:
        """The first error of any rank. A rank that has one comes here, wherever the others are."""
        self._shares_errors = False  # this is the last exchange, unless it goes through and finds no error
        if self.before_collective:
            self.before_collective()
        failed = torch.tensor(float(own is not None), device=self.accelerator.device)
        if not self.accelerator.reduce(failed, "sum"):
            self._shares_errors = True
            return None
        errors = gather_object([None if own is None else self._for_others(own)])
        self._have_all_stopped = True
        return next(error for error in errors if error is not None)

    def _for_others(self, error: BaseException) -> BaseException:
        """One that can be pickled, and that ends a command in the same way."""
        for kind in (KeyboardInterrupt, UserError, ServerError):
            if isinstance(error, kind):
                return kind(str(error))
        return RuntimeError(f"Process {self.index} raised {first_line(error)}")


def _may_have_left_a_pass(error: BaseException) -> bool:
    """The other ranks then wait inside a sharded model, and only this one's exit can free them."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    is_from_engine = any(name.startswith("dice.engine.") for name in modules)
    return is_from_engine and not isinstance(error, PromptTooLongError | ServerError)
