"""The bundled recipes of the DICE paper's rows, which also serve other methods, servers and earlier runs."""

import logging
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from dice.recipes.loading.recipe import BUNDLED, apply_overrides, read_recipe
from dice.runs.folder import RunFolder
from dice.runs.keys import default_folder

logger = logging.getLogger(__name__)

# The keys that earlier releases gave other values. A run that is resumed keeps its own.
_REVISED: dict[Path, tuple[str, ...]] = {
    BUNDLED / "math-qwen3-4b.yaml": (),
    BUNDLED / "paper-reasoning.yaml": ("preset", "controls", "paid_by", "target_gap", "stop_metric"),
    BUNDLED / "math-qwen3-4b-paper.yaml": ("model", "paid_by", "target_gap", "stop_metric"),
}


def fit_paper_recipe(
    path: Path, overrides: Sequence[str], values: dict[str, Any], known: Collection[str]
) -> dict[str, Any]:
    """The `values` of a recipe with its `overrides`, for a method that has the `known` keys.

    Any other recipe stays as it is.
    """
    if path not in _REVISED:
        return values
    written = read_recipe(path, [])
    stored = _stored_config(path, values)
    for key in _REVISED[path] if stored else ():
        if key not in stored:
            written.pop(key, None)
        elif not (key == "model" and isinstance(stored[key], dict)):  # a run's folder must not choose a server
            written[key] = stored[key]
    if stored and stored.get("vllm") is None:  # the run began without it, so it may not be installed
        written.pop("vllm", None)
    fitted = {key: value for key, value in written.items() if key in known}
    apply_overrides(fitted, overrides)
    if fitted.get("method") == "dice-pc" and fitted.get("preset") == "paper":
        return _one_temperature_if_needed(fitted) | fitted
    return fitted


def _stored_config(path: Path, values: dict[str, Any]) -> dict[str, Any]:
    if not values.get("resume"):
        return {}
    folder = RunFolder(str(values.get("output_dir") or default_folder(path, reuse=True)))
    return folder.read_config() if folder.checkpoints() else {}


def _one_temperature_if_needed(values: dict[str, Any]) -> dict[str, None]:
    agents = values.get("agents")
    members = [values, *(agents if isinstance(agents, list) else [])]
    is_hosted = any(isinstance(each, dict) and isinstance(each.get("model"), dict) for each in members)
    if is_hosted:
        logger.warning(
            "The paper's two temperatures need the model's entropy, which a server does not give. This run has "
            "one temperature, as in the row 'Homogeneous HQRE' of table 13."
        )
    return {"alpha_low": None, "alpha_high": None} if is_hosted or "alpha" in values else {}
