"""Measuring teams and baselines on a task, and finding the agent that fails."""

from typing import TYPE_CHECKING

from dice._lazy import lazy_exports

if TYPE_CHECKING:
    from dice.evaluation.api import evaluate
    from dice.evaluation.blaming.api import blame

__all__ = ["blame", "evaluate"]
__getattr__ = lazy_exports(__name__)
