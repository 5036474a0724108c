"""A checkpoint: a team that can be loaded, beside all that training needs to go on exactly."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from dice.errors import UserError, first_line
from dice.runs.storage import read_record, replacing, write_record
from dice.trainers.components.snapshot import Snapshot

logger = logging.getLogger(__name__)

Checkpoint = tuple[dict[str, Snapshot], dict[str, Any]]  # tensors, and values that fit in JSON


def write_checkpoint(
    folder: Path, save_team: Callable[[Path], None], tensors: dict[str, Snapshot], record: dict[str, Any]
) -> None:
    with replacing(folder) as draft:
        save_team(draft)
        for name, snapshot in tensors.items():
            save_file(snapshot, draft / f"{name}.safetensors")
        write_record(draft / "trainer.json", {"snapshots": list(tensors), **record})


def read_checkpoint(folder: Path) -> Checkpoint:
    if not (folder / "trainer.json").is_file():
        raise UserError(f"{folder} is not a checkpoint. Give a folder such as out/checkpoints/step-000050.")
    record = read_record(folder / "trainer.json")
    try:
        return {name: load_file(folder / f"{Path(name).name}.safetensors") for name in record["snapshots"]}, record
    except (OSError, SafetensorError) as error:
        raise UserError(
            f"{folder} is damaged. Remove it to resume from the one before. ({first_line(error)})"
        ) from None


def say_what_is_saved(step: int, cause: BaseException) -> None:
    stopped = "Interrupted" if isinstance(cause, KeyboardInterrupt) else "Training stopped"
    if step:
        logger.warning("%s. Step %d is saved; go on with resume=true.", stopped, step)
    elif isinstance(cause, KeyboardInterrupt):
        logger.warning("Interrupted in the first step, so there is nothing to save.")
