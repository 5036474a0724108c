"""The optimiser and its learning rate: ours, or the pair that the user gave as `optimizers`."""

import logging
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from transformers import get_scheduler

from dice.errors import UserError, first_line
from dice.trainers.runtime.distributed import Distributed

logger = logging.getLogger(__name__)

_MOST_SKIPPED = 40  # in a row. The loss scale of fp16 halves at each, so it has long been low enough by then
_NOT_FINITE = "Check the loss and the size of the rewards. With precision=fp16, try bf16 or fp32."

Optimizers = tuple[
    Optimizer | Callable[[list[Tensor]], Optimizer] | None, LRScheduler | Callable[[Optimizer], LRScheduler] | None
]


class ScheduledOptimizer:
    """The trained weights do not exist before the trainer does, so a given optimiser is pointed at them here."""

    def __init__(self, given: Optimizers, weights: Sequence[Tensor], learning_rate: float, **adam: Any):
        optimizer, scheduler = given
        self.is_ours = optimizer is None
        if optimizer is None:
            optimizer = torch.optim.Adam(weights, learning_rate, **adam, foreach=True)
        elif not isinstance(optimizer, Optimizer):
            optimizer = optimizer(list(weights))
        elif len(optimizer.param_groups) == 1:
            optimizer.param_groups[0].pop("param_names", None)
            optimizer.param_groups[0]["params"] = list(weights)
            optimizer.state.clear()
        else:
            raise UserError(
                "The optimizer has several parameter groups, but the weights to train are only made now. "
                "In its place, give a function that makes the optimizer from a list of parameters."
            )
        if scheduler is not None and not isinstance(scheduler, LRScheduler):
            scheduler = scheduler(optimizer)
        if scheduler is not None and scheduler.optimizer is not optimizer:
            raise UserError("The scheduler is for another optimizer. Give that one too, as optimizers[0].")
        self.optimizer, self.scheduler = optimizer, scheduler
        self._rates = [group["lr"] for group in optimizer.param_groups]  # a critic's group is added after these

    def set_rate(self, step: int, scheduled: float, scale: float = 1.0) -> float:
        """Set the learning rate for a step, and return it. A given scheduler takes the place of `scheduled`."""
        groups = self.optimizer.param_groups
        if self.scheduler:
            self.optimizer.param_groups = groups[: len(self._rates)]
            for group, rate in zip(groups, self._rates, strict=False):
                group["lr"] = rate
            with warnings.catch_warnings(action="ignore"):  # a resumed run catches up before any update
                while self.scheduler.last_epoch < step:
                    self.scheduler.step()
            self.optimizer.param_groups, self._rates = groups, [float(r) for r in self.scheduler.get_last_lr()]
        for group, rate in zip(groups, self._rates, strict=False):
            group["lr"] = rate * scale * (1 if self.scheduler else scheduled)
        return float(groups[0]["lr"])


@dataclass
class UpdateCount:
    """An update whose gradient is not finite is skipped. That must not become the rule unnoticed."""

    made: int = 0
    skipped: int = 0
    in_a_row: int = 0

    def admits(self, norm: Tensor, warns: bool = True) -> bool:
        """Whether to make the update whose gradient has this norm."""
        if norm.isfinite():
            self.made, self.in_a_row = self.made + 1, 0
            return True
        self.skipped, self.in_a_row = self.skipped + 1, self.in_a_row + 1
        if self.in_a_row >= _MOST_SKIPPED:
            raise UserError(f"The last {self.in_a_row} gradients were not finite, so training stops. {_NOT_FINITE}")
        if warns:
            logger.warning("A gradient was not finite, so its update was skipped.")
        return False

    @property
    def complaint(self) -> str | None:
        """For the end of a run in which most were skipped."""
        if self.skipped <= self.made:
            return None
        return (
            f"Training skipped {self.skipped} of {self.skipped + self.made} updates, because their gradients were "
            f"not finite. {_NOT_FINITE}"
        )


@dataclass
class Updater:
    """Turns the gradients that the adapters hold into an update."""

    adapters: Mapping[str, Mapping[str, Tensor]]
    optimizer: Optimizer
    scaler: torch.amp.GradScaler  # does nothing unless the precision is fp16
    notify: Callable[[str], None]
    distributed: Distributed
    max_grad_norm: float
    updates: UpdateCount

    def step(self) -> Tensor:
        """Clip each agent's gradient on its own and step, unless one is not finite. Returns the largest norm."""
        weights = [weight for adapter in self.adapters.values() for weight in adapter.values()]
        self.distributed.sum_gradients(weights)
        # A scaler sets itself up on its first loss, and this rank may have had no turn yet.
        self.scaler.scale(weights[0].new_zeros(()))
        self.scaler.unscale_(self.optimizer)
        norms = [torch.nn.utils.clip_grad_norm_(a.values(), self.max_grad_norm) for a in self.adapters.values()]
        norm = torch.stack([norm.cpu() for norm in norms]).max()
        try:
            if self.updates.admits(norm, warns=not self.scaler.is_enabled()):  # with loss scaling it is routine
                self.notify("on_pre_optimizer_step")
                self.optimizer.step()
                self.notify("on_optimizer_step")
        finally:  # or the scaler would refuse the first update after a resume
            self.scaler.update()
            self.optimizer.zero_grad()
        return norm


def schedule_at(
    step: int, max_steps: int, name: str, warmup: float, options: Mapping[str, Any], peak: float
) -> float:
    """The share of the `peak` rate that transformers' schedule gives a step. A warm-up below 1 is a share."""
    optimizer: Any = torch.optim.SGD([torch.zeros(1)], peak or 1.0)
    steps = int(warmup) if warmup >= 1 else math.ceil(warmup * max_steps)
    name = "constant_with_warmup" if name == "constant" else name  # transformers would ignore the warm-up
    try:
        return get_scheduler(name, optimizer, steps, max_steps, dict(options)).lr_lambdas[0](step)
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise UserError(
            f"The schedule '{name}' cannot be made. Check lr_scheduler_kwargs. ({first_line(error)})"
        ) from None
