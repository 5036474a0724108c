"""`keep_best`: which checkpoint scored best on the evaluation rows. A run's result holds that as `best`."""

import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

from dice.runs.folder import RunFolder
from dice.runs.storage import read_record
from dice.trainers.runtime.checkpoints import Checkpoint, read_checkpoint
from dice.trainers.runtime.distributed import Distributed

logger = logging.getLogger(__name__)

Result = dict[str, Any]


def step_of(result: Result) -> int | None:
    return result.get("best", {}).get("step")


def is_at_hand(result: Result, step: int) -> bool:
    """Whether the trainer's weights are the best ones. Those are saved as they were scored, judged or not."""
    return step_of(result) == step or "last" in result.get("best", {})


def merit(scores: Mapping[str, Any], prefix: str = "") -> float:
    """Higher is better. Supervised training may have no reward to go by, and then it has a loss."""
    return scores[f"{prefix}accuracy"] if f"{prefix}accuracy" in scores else -scores[f"{prefix}loss"]


def note_score(result: Result, step: int, accuracy: float | None) -> bool:
    """Whether it is the best so far. Of equal scores, the later has had more training."""
    if accuracy is None or math.isnan(accuracy) or accuracy < result.get("best", {}).get("accuracy", -math.inf):
        return False
    result["best"] = {"step": step, "accuracy": accuracy}
    return True


def carry_over(result: Result, step: int, folder: RunFolder, distributed: Distributed) -> bool:
    """Whether a run that goes on from `step` still has its best checkpoint. If not, the `result` forgets it."""
    stored = result.pop("best", None)
    if not (stored and step):
        return False
    best, record = (
        {key: stored[key] for key in ("step", "accuracy")},
        folder.checkpoint(stored["step"]) / "trainer.json",
    )
    # Another run may have left a checkpoint of that step in this folder.
    if distributed.on_main(lambda: record.is_file() and read_record(record)["result"].get("best") == best):
        result["best"] = best
    elif distributed.is_main:
        logger.warning(
            "The best checkpoint, of step %d, is not in %s. keep_best starts anew.", best["step"], folder.path
        )
    return "best" in result


def go_back(
    result: Result, last: Checkpoint, folder: RunFolder, put: Callable[[Checkpoint], None], is_main: bool
) -> None:
    """End with the better of the best team and the `last`. `put` loads one, and scores it as `result["after"]`."""
    step, scores = last[1]["step"], result["after"]
    if note_score(result, step, merit(scores)) or "best" not in result:
        return
    best = result["best"]
    put(read_checkpoint(folder.checkpoint(best["step"])))
    best["accuracy"] = merit(result["after"])  # a resumed run may have other rows, or another reward
    if note_score(result, step, merit(scores)):
        put(last)
        return
    kept = f"that of step {best['step']:,}" if best["step"] else "the one that training began with"
    verb, key = ("scored", "accuracy") if "accuracy" in scores else ("had a loss of", "loss")
    summary = (
        f"The team that is saved is {kept}, which {verb} {result['after'][key]:.3g} on the held-out rows, where "
        f"the last {verb} {scores[key]:.3g}."
    ) + " It was chosen on those rows, so prove its gain on others." * bool(best["step"])
    best |= {"summary": summary, "last": scores}
    if is_main:
        logger.info(summary)
