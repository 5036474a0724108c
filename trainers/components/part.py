"""What a method can add to the step of `AdapterTrainer`."""

from typing import Any

from dice.trainers.components.actor import Terms
from dice.trainers.components.batch import Batch
from dice.trainers.components.critics import Values
from dice.trainers.components.snapshot import Snapshot


class Part:
    """The trainer calls its parts in their order, on every process. A part overrides the hooks that it needs."""

    def after_judging(self, batch: Batch) -> dict[str, Any]:
        """Called with each fresh batch, once the adapters hold weights that will stay. Adds to the run's result."""
        return {}

    def before_update(self, batch: Batch, terms: Terms, values: Values) -> dict[str, float]:
        """Adds to the step's metrics."""
        return {}

    def after_update(self, batch: Batch, terms: Terms, values: Values) -> dict[str, float]:
        """Adds to the step's metrics."""
        return {}

    def finish(self) -> None:
        """Called once the last update has been judged."""

    def state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        """Its share of a checkpoint: tensors, and values that fit in JSON."""
        return {}, {}

    def load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        """The arguments hold the shares of all parts. An earlier release may not have stored this one's."""
