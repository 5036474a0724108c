"""The engine for a model, wherever it is."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

from dice.engine.records import Engine
from dice.engine.settings import EngineSettings, ServedFunction, Server

if TYPE_CHECKING:
    import torch
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

    from dice.engine.local import LocalEngine
    from dice.engine.remote.server import ServerEngine

# Types for public signatures. Their libraries are named in quotes, so that importing these stays quick.
Model = Union[str, Path, "PreTrainedModel", Server, Engine]
Tokenizer = Union["PreTrainedTokenizerBase", None]
Device = Union[str, "torch.device", None]


def connect(
    model: Any, tokenizer: Any = None, settings: EngineSettings | None = None, device: Any = None
) -> "LocalEngine | ServerEngine":
    """`model` is a hub id, a folder, a loaded model, a `Server`, or an engine to use as it is."""
    from dice.engine.remote.server import ServerEngine

    if isinstance(model, ServedFunction):
        from dice.engine.remote.function import FunctionEngine

        return FunctionEngine(model)
    if isinstance(model, Server | ServerEngine):
        return ServerEngine(model) if isinstance(model, Server) else model
    from dice.engine.local import LocalEngine

    return model if isinstance(model, LocalEngine) else LocalEngine(model, tokenizer, settings, device)
