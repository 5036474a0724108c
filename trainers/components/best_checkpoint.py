"""`keep_best`: which checkpoint scored best on the evaluation rows. A run's result holds that as `best`."""

import logging
import math
from typing import Any

logger = logging.getLogger(__name__)


def note_score(result: dict[str, Any], step: int, accuracy: float) -> bool:
    """Whether it is the best so far. Of equal scores, the later has had more training."""
    best = result.get("best")
    is_best = not math.isnan(accuracy) and (best is None or accuracy >= best["accuracy"])
    if is_best:
        result["best"] = {"step": step, "accuracy": accuracy}
    return is_best


def beats_last(result: dict[str, Any]) -> bool:
    return "best" in result and not result["after"]["accuracy"] >= result["best"]["accuracy"]


def say_what_is_kept(result: dict[str, Any], last: dict[str, float], is_main: bool) -> None:
    """`last` are the scores of the team as training left it."""
    best = result["best"]
    kept = f"that of step {best['step']:,}" if best["step"] else "the one that training began with"
    summary = (
        f"The team that is saved is {kept}, which scored {best['accuracy']:.3g} on the held-out rows, where the "
        f"last scored {last['accuracy']:.3g}. It was chosen on those rows, so prove its gain on others."
    )
    best |= {"summary": summary, "last": last}
    if is_main:
        logger.info(summary)
