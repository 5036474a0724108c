"""The optimiser for any noisy function, in ask-and-tell form."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from dice.design.failures import DesignError, Failures, blaming_world, finite
from dice.design.ledger import Ledger
from dice.design.methods.descent import Descent, StepSettings
from dice.design.methods.planner import Planner
from dice.design.space import Design, Space
from dice.errors import UserError
from dice.options import takes_settings


@takes_settings(StepSettings)
class Optimizer:
    """Evaluate the designs from `ask`, with the same random seed if you can, and `tell` their values.

    After a crash, make a new one with the same seed, and tell it the values that you logged.

    Args:
        parameters: By name: `[low, high]`, a `Parameter`, a `Category`, the keys of either, or a fixed number.
        maximize: Whether higher values are better.
        seed: For the choice of designs.
        method: `surrogate` models all values so far, which suits a dear function. `held` is a descent whose steps
            cost next to nothing, and the default unless there is a category.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        *,
        maximize: bool = False,
        seed: int = 0,
        method: Literal["surrogate", "held"] | None = None,
        **settings: Any,
    ):
        self._space, self._sign = Space(parameters), -1 if maximize else 1
        self._space.check_free()
        self._asked: list[Design] = []
        self._failures = Failures()
        self._search: Descent | Planner
        method = method or ("surrogate" if self._space.is_category.any() else "held")
        if method == "held":
            self._space.check_numbers(method)
            self._search = Descent(self._space, self._space.start, StepSettings(**settings), seed)
        elif method != "surrogate":
            raise UserError(f"The method of an Optimizer is surrogate or held, not {repr(method)[:80]}.")
        elif settings:
            raise UserError(f"The method surrogate has no use for '{min(settings)}'. Leave it out.")
        else:
            self._search = Planner(self._space, self._space.start, seed, Ledger())

    @property
    def design(self) -> Design:
        """The answer so far. There is none while every design has failed."""
        if self._failures.failed == self._failures.trials:
            self._failures.check_end()
        return self._space.design(self._search.answer)

    def ask(self) -> list[Design]:
        """A few designs for `surrogate`; for `held` two, or one with residual feedback. They stand until `tell`."""
        points = self._search.perturb() if isinstance(self._search, Descent) else self._search.block
        self._asked = [self._space.design(point) for point in points]
        return [dict(design) for design in self._asked]

    def tell(self, values: Iterable[float | Exception]) -> None:
        """Learn from `values`, one per design that was asked. If a value is refused, nothing has changed.

        For a design that failed, give NaN or the exception, and the search steers away from it. Once some 30 in a
        row have failed, `tell` takes the values and raises.
        """
        if not self._asked:
            raise UserError("There is nothing to tell yet. Call ask() first.")
        told = list(values) if isinstance(values, Iterable) else [values]
        if len(told) != len(self._asked):
            raise UserError(f"tell() takes one value for each design: {len(self._asked)}, not {len(told)}.")
        costs, causes = zip(*map(self._read, told, self._asked), strict=True)
        if isinstance(self._search, Descent):
            self._search.learn(costs)
        else:
            self._search.learn(costs, width=4)
        self._asked = []
        self._failures.note(causes)

    def _read(self, value: Any, design: Design) -> tuple[float, str | None]:
        """The cost, and why the design failed if it did."""
        try:
            if isinstance(value, Exception):
                with blaming_world(design, "objective"):
                    raise value
            return self._sign * finite(value, design), None
        except DesignError as error:
            return math.inf, str(error)
