"""Telling a design that fails, which a search steers around, from a fault that must stop it."""

import logging
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dice.design.space import Design, show
from dice.errors import PromptTooLongError, ServerError, UserError, first_line

logger = logging.getLogger(__name__)
_LARGEST = 1e100  # beyond it, squares overflow
_MOST_IN_A_ROW, _FEWEST_STEPS = 30, 8  # one wide step may lie wholly within a wall
# Another design mends neither a mistake in the code nor a missing file or connection.
_FAULTS = (NameError, AttributeError, TypeError, KeyError, ImportError, SyntaxError, NotImplementedError, OSError)


class DesignError(UserError):
    """The world or the objective failed, and might not at another design."""


class Failures:
    """Counts the trials that failed, and stops a search in which nothing works."""

    def __init__(self) -> None:
        self.trials = self.failed = 0
        self._streak: list[list[str]] = []  # the causes in the latest steps, in which every trial failed

    def note(self, causes: Sequence[str | None]) -> None:
        """One step's trials: why each failed, or None."""
        failed = [cause for cause in causes if cause]
        if failed and not self.failed:
            logger.warning("%s The search goes on, and steers away from designs that fail.", failed[0])
        self.trials, self.failed = self.trials + len(causes), self.failed + len(failed)
        self._streak = [*self._streak, failed] if len(failed) == len(causes) else []
        if self._in_a_row >= _MOST_IN_A_ROW and len(self._streak) >= _FEWEST_STEPS:
            raise self._refusal()

    def check_end(self) -> None:
        """A short search may end before so many have failed."""
        if self._in_a_row > self.trials / 2:
            raise self._refusal()

    @property
    def _in_a_row(self) -> int:
        return sum(map(len, self._streak))

    def _refusal(self) -> UserError:
        which = "All" if self._in_a_row == self.trials else "The last"
        return UserError(
            f"{self._streak[0][0]} {which} {self._in_a_row} trials failed, so mend the cause, or start from a "
            "design that works."
        )


def finite(objective: Any, design: Design) -> float:
    try:
        value = float(objective) if abs(objective) <= _LARGEST else None
    except (TypeError, ValueError):
        raise UserError(f"{_said(objective, design)} It must be a number.") from None
    if value is None:
        raise DesignError(_said(objective, design))
    return value


def _said(objective: Any, design: Design) -> str:
    return f"The objective is {repr(objective)[:80]} at {show(design)}."


@contextmanager
def blaming_world(design: Design | None = None, culprit: str = "world") -> Iterator[None]:
    try:
        yield
    except (DesignError, ServerError):
        raise
    except UserError as error:  # a team reports what its reward or its program raised in this way
        cause = error if isinstance(error, PromptTooLongError) else error.__cause__
        if not (design and cause and _may_be_the_designs(cause)):
            raise
        raise DesignError(f"The round failed at {show(design)}: {error}") from cause
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f" at {show(design)}" if design else ""
        kind = DesignError if _may_be_the_designs(error) else UserError
        raise kind(
            f"The {culprit} raised {first_line(error)}{where} ({place.filename}, line {place.lineno})."
        ) from error


def _may_be_the_designs(error: BaseException) -> bool:
    return isinstance(error, TimeoutError) or not isinstance(error, _FAULTS)
