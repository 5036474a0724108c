"""The safeguard's last word: a run that only did harm saves the team that it began with."""

import logging
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from dice.trainers.components.learning_signal import CLEAR
from dice.trainers.components.snapshot import Snapshot

logger = logging.getLogger(__name__)


@torch.no_grad()
def undo_harm(
    result: dict[str, Any], gain: float, weights: Mapping[str, Tensor], start: Snapshot, is_main: bool
) -> None:
    """Put `start` back if the held-out rows show harm: clearly, or at all in a run that found no signal.

    `gain` is what `held_out_gain` gave. Where the agents' rewards conflict, their mean is no measure of the team.
    """
    if not {"before", "after"} <= result.keys() or result.get("defaults", {}).get("alignment", 0) < 0:
        return
    before, after = result["before"], result["after"]
    known = [key for key in ("reward", "accuracy") if before.get(key) is not None]
    fallen = [key for key in known if after[key] < before[key]]
    if not fallen or not (gain < -CLEAR or "no_signal" in result):
        return
    for key, weight in weights.items():
        weight.copy_(start[key])
    name = fallen[0]
    summary = (
        f"Training took the held-out {name} from {before[name]:.3g} to {after[name]:.3g}, so the team is saved "
        "as it began. The trained one is in the last checkpoint. Check the reward, or lower learning_rate."
    )
    result["undone"], result["after"] = {"summary": summary, "scores": after}, dict(before)
    result["transcripts"]["after"] = result["transcripts"].get("before", [])
    if is_main:
        logger.warning(summary)
