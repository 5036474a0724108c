"""When rollouts that fail should stop a run."""

import logging
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from dice.errors import UserError
from dice.team.episode import Episode
from dice.terminal import printable

logger = logging.getLogger(__name__)

CACHE_OFF = "Turn the cache off: `cache=False` for DSPy's LM and LangChain's models, and no `litellm.cache`."
NO_CALLS = (
    "The program got no reply from any agent. Call them at the address and with the key that it is given. If it "
    f"does, its framework answers from a cache. {CACHE_OFF}"
)
CACHED = (
    "The program got no reply from any agent, though it called them for this row in another rollout. Its framework "
    f"seems to answer from a cache, so nothing can be learnt or measured. {CACHE_OFF}"
)

_FEWEST_JUDGED = 8  # rollouts; a smaller batch is judged together with those before it
_PATIENT_BATCHES = 4


class Failure(NamedTuple):
    cause: str
    is_of_the_row: bool  # it may come of an odd row, and need not mean that anything is broken


def failure_of(episode: Episode) -> Failure | None:
    cause = episode.failure or episode.overflow
    return Failure(cause, bool(episode.overflow) or cause in (NO_CALLS, CACHED)) if cause else None


class FailureWatch:
    """Shows the first rollout that failed, and stops the run when most do.

    Args:
        shows: Whether this process is the one that reports.
        is_patient: Whether failures that may come of odd rows are let pass, unless nothing else is ever seen.
    """

    def __init__(self, shows: bool = True, is_patient: bool = False):
        self._shows, self._is_patient = shows, is_patient
        self._recent = deque[Failure | None](maxlen=_FEWEST_JUDGED)
        self._has_succeeded, self._batches = False, 0
        self._shows_cache = shows  # it is told even after another failure, since it ends all learning

    def note(self, failures: Sequence[Failure | None]) -> None:
        """`failures` has one entry per rollout of a batch, and None for each that went well."""
        self._recent += failures
        self._has_succeeded |= None in failures
        self._batches += 1
        judged = failures if len(failures) >= _FEWEST_JUDGED else self._recent
        failed = list(filter(None, judged))
        excuses = self._is_patient and (self._has_succeeded or self._batches < _PATIENT_BATCHES)
        grave = [failure for failure in failed if not (excuses and failure.is_of_the_row)]
        if 2 * len(grave) > len(judged) and (len(judged) >= _FEWEST_JUDGED or not self._has_succeeded):
            raise UserError(f"{len(failed)} of {len(judged)} rollouts failed. The first: {grave[0].cause}")
        if self._shows_cache and (cached := sum(failure.cause == CACHED for failure in failed)):
            self._shows_cache = False
            logger.warning("%d of %d rollouts failed. %s", cached, len(judged), CACHED)
        if (others := [failure for failure in failed if failure.cause != CACHED]) and self._shows:
            self._shows = False
            counted = f"{len(failed)} of {len(judged)} rollouts failed. Later failures are only counted."
            logger.warning("%s The first: %s", counted, printable(others[0].cause))
