"""Undoing an update that drifted too far from the reference (Algorithm 2, line 9)."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict
from statistics import median
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from dice.trainers.adapter_config import AdapterConfig
from dice.trainers.base import Plan
from dice.trainers.components.kl_budget import AutoBudget, KLBudget, RejectingBudget
from dice.trainers.components.learning_signal import Evidence
from dice.trainers.components.snapshot import Snapshot, capture, restore


class Safeguard:
    """An update is judged by the next step's rollouts, which measure its KL at no extra cost.

    Rollouts that lag still give the KL of the latest weights, but their rewards are those of the weights before.
    So they may let an update pass, and never undo one: `has_doubts` asks for fresh ones first.
    """

    def __init__(
        self, weights: dict[str, Tensor], optimizer: Optimizer, args: AdapterConfig, limit: Callable[[], Any]
    ):
        self.weights, self.optimizer, self.args, self._limit = weights, optimizer, args, limit
        self.budget, self.evidence = self._new_budget(), Evidence()
        self.fallback: Snapshot = {}  # the state before the last update, until that update has been judged
        self.proven: Snapshot = {}  # an older state, if no rewards have been seen for `fallback` either
        self.retries: Plan = []

    def before_update(self) -> None:
        self.fallback = capture(self.weights, self.optimizer) if self.args.kl_budget else {}

    def after_update(self, kl: float) -> None:
        """`kl` is to the policy that sampled the batch."""
        if isinstance(self.budget, AutoBudget):
            self.budget.note_stride(kl)

    def has_doubts(self, kl: float, rewards: Sequence[float]) -> bool:
        """Whether `judge` would undo the last update. It changes nothing."""
        return not self._passes(deepcopy(self.budget), kl, rewards)

    def judge(
        self, kl: float, plan: Plan, rewards: Sequence[float], variances: Sequence[float], has_lag: bool = False
    ) -> bool:
        """Keep the last update, or restore the state before it. `rewards` and `variances` are by prompt."""
        is_kept = self._passes(self.budget, kl, rewards)
        if not is_kept:
            restore(self.proven or self.fallback, self.weights, self.optimizer)
        # Only our own budget undoes an update for its rewards, which a lag shows one step late.
        self.proven = self.fallback if is_kept and has_lag and isinstance(self.budget, AutoBudget) else {}
        self.fallback, self.retries = {}, [] if is_kept else self._noisiest(plan, variances)
        return is_kept

    def _passes(self, budget: KLBudget | AutoBudget, kl: float, rewards: Sequence[float]) -> bool:
        budget.observe([reward for reward in rewards if not math.isnan(reward)])
        return not self.fallback or budget.admits(kl, self.args.max_kl_budget)

    def reason_to_stop(self) -> str | None:
        if isinstance(self.budget, AutoBudget) or self.budget.strikes < (self.args.max_rollbacks or math.inf):
            return None
        return (
            f"{self.budget.strikes} updates were rolled back for passing the KL budget of {self.budget.limit:.2f}, "
            "which rises only with reward, and only to max_kl_budget. The last accepted weights are kept. "
            "Check that the reward tells good answers from bad, or resume with a higher kl_budget."
        )

    @contextmanager
    def judged_weights(self) -> Iterator[None]:
        """Set aside, for the moment, an update that has not been judged."""
        if not self.fallback:
            yield
            return
        latest = capture(self.weights, self.optimizer)
        restore(self.fallback, self.weights, self.optimizer)
        try:
            yield
        finally:
            restore(latest, self.weights, self.optimizer)

    def state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        tensors = {"current": capture(self.weights, self.optimizer), "fallback": self.fallback}
        tensors |= {"proven": self.proven} if self.proven else {}
        return tensors, {"budget": asdict(self.budget), "retries": self.retries, "evidence": asdict(self.evidence)}

    def load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        """All but the current weights, which the trainer has restored."""
        self.fallback, self.evidence = tensors["fallback"], Evidence(**record.get("evidence", {}))
        self.proven = tensors.get("proven", {})
        self.retries = [(position, count) for position, count in record["retries"]]
        stored, wanted = record["budget"], self._new_budget(record["budget"]["rollbacks"])
        if "pull" in stored:  # earlier releases also held a team back until it showed a signal
            stored = {key: stored[key] for key in stored.keys() - {"pull", "has_signal"}}
            stored |= {"limit": self.args.max_kl_budget, "stride": 0.0}
        # A budget that the user has raised, or changed to the other kind, starts afresh.
        is_same = stored.keys() == asdict(wanted).keys() and wanted.limit <= (stored["limit"] or 0)
        self.budget = type(wanted)(**stored) if is_same else wanted

    def _new_budget(self, rollbacks: int = 0) -> KLBudget | AutoBudget:
        limit = self._limit()
        if limit == "auto":
            return AutoBudget(self.args.max_kl_budget, rollbacks)
        return (KLBudget if self.args.max_rollbacks else RejectingBudget)(limit or math.inf, rollbacks)

    def _noisiest(self, plan: Plan, variances: Sequence[float]) -> Plan:
        """The prompts above the median variance, to be sampled again with a larger group."""
        args, middle = self.args, median(variances)
        count = 2 * args.num_generations if args.retry_generations is None else args.retry_generations
        return [(position, count) for (position, _), v in zip(plan, variances, strict=True) if count and v > middle]
