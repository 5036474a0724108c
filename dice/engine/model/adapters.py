"""One PEFT adapter an agent. PEFT creates, names and stores them, so the files are stock PEFT."""

import copy
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import torch
from peft import LoraConfig, PeftConfig, get_peft_model, get_peft_model_state_dict, set_peft_model_state_dict
from peft.tuners.tuners_utils import BaseTunerLayer
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from dice.engine.model.loading import ADAPTER_CONFIG, find_file
from dice.engine.model.targets import aim, aim_at, can_take_adapters, layers_of, taken_literally, text_layers
from dice.errors import UserError, check_keys, first_line

WEIGHTS_FILE = "adapter_model.safetensors"
CONFIG_FILE = ADAPTER_CONFIG
_SHARED_WEIGHT_OPTIONS = (
    "modules_to_save",
    "trainable_token_indices",
    "target_parameters",
    "layer_replication",
    "alora_invocation_tokens",
    "megatron_config",
)
_OPEN_OTHER_FILES = ("XLORA", "SHADOW")  # their configs name further models and adapters to load
_HARMLESS_INITS = (True, False, "gaussian", "orthogonal")
_PREFIX = "base_model.model."  # of every key in an adapter's file
_TOWER = re.compile(r"(^|[._])(vision|visual|image|audio|modal)[._]")


def default_peft_config(**changes: Any) -> PeftConfig:
    """The paper's rank and alpha, on each block's query and value projections."""
    check_keys(changes, [field.name for field in fields(LoraConfig)], "setting", prefix="peft.")
    with _injecting():
        return LoraConfig(**{"r": 16, "lora_alpha": 32, **changes})


def check_peft_config(config: PeftConfig) -> None:
    """Refuse what would change the base model: all agents and the reference policy share it."""
    if culprits := options_beyond_layers(config):
        raise UserError(
            f"The PEFT option '{culprits[0]}' reaches beyond an adapter's own linear layers, but the agents "
            "share one frozen base model. Leave that option at LoRA's default."
        )


def options_beyond_layers(config: PeftConfig) -> list[str]:
    culprits = [option for option in _SHARED_WEIGHT_OPTIONS if getattr(config, option, None)]
    if getattr(config, "bias", "none") != "none":
        culprits.append("bias")
    if getattr(config, "init_lora_weights", True) not in _HARMLESS_INITS:
        culprits.append("init_lora_weights")
    if config.is_prompt_learning or config.peft_type in _OPEN_OTHER_FILES:
        culprits.append("peft_type")
    return culprits


@dataclass(frozen=True)
class AdapterState:
    """An adapter apart from any model, as PEFT stores it."""

    config: Any
    weights: dict[str, Tensor]
    source: str  # where it is from, for messages

    @classmethod
    def read(cls, name: str | Path) -> "AdapterState":
        """`name` is a folder or a hub id."""
        try:
            path = find_file(name, CONFIG_FILE)
            if path is None:
                raise FileNotFoundError(f"It has no {CONFIG_FILE}. Give a PEFT adapter's folder or hub id.")
            config = PeftConfig.from_pretrained(str(path.parent))
            if pickled := not find_file(name, WEIGHTS_FILE) and find_file(name, "adapter_model.bin"):
                return cls(config, torch.load(pickled, "cpu", weights_only=True), str(name))
            return cls(config, load_file(find_file(name, WEIGHTS_FILE) or path.with_name(WEIGHTS_FILE)), str(name))
        except (OSError, SafetensorError, UnpicklingError, RuntimeError, ValueError, TypeError, KeyError) as error:
            raise UserError(f"Cannot load the adapter in {name}. ({first_line(error)})") from None

    @classmethod
    def of(cls, model: Any, name: str) -> "AdapterState":
        """A copy of an adapter that is on a transformers model."""
        config = copy.deepcopy(model.peft_config[name])
        weights = get_peft_model_state_dict(model, adapter_name=name, save_embedding_layers=False)
        copies = {
            _PREFIX + key: weight.detach().to("cpu", copy=True).contiguous() for key, weight in weights.items()
        }
        return cls(config, copies, f"'{name}'")

    def write(self, folder: Path, **changes: Any) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        config = copy.deepcopy(self.config)
        vars(config).update(changes, inference_mode=True)
        config.save_pretrained(str(folder))
        save_file(self.weights, folder / WEIGHTS_FILE, metadata={"format": "pt"})

    def fitted_to(self, model: Any) -> tuple["AdapterState", list[str]]:
        """The adapter under this model's names, and the paths of its layers. What it has for towers is dropped.

        One checkpoint may be loaded with its multimodal wrapper or without, and the paths differ.
        """
        layers, text = layers_of(model), text_layers(model)
        by_bare_path = {_bare(path): path for path in text}
        weights, paths, is_as_stored = {}, set(), True
        for key, weight in self.weights.items():
            parts = key.removeprefix(_PREFIX).split(".")
            splits = [(".".join(parts[:cut]), ".".join(parts[cut:])) for cut in range(len(parts) - 1, 0, -1)]
            found = ((path if path in layers else by_bare_path.get(_bare(path)), rest) for path, rest in splits)
            path, rest = next(((path, rest) for path, rest in found if path), ("", ""))
            is_whole = path in text and not list(text[path].children())
            if is_whole:
                weights[f"{_PREFIX}{path}.{rest}"] = weight
                paths.add(path)
            elif not _TOWER.search(key):
                weights[key] = weight
                paths.add(key)
            is_as_stored &= key in weights
        config = copy.deepcopy(self.config)
        if not is_as_stored:
            aim_at(config, paths, model)
        return AdapterState(config, weights, self.source), sorted(paths)

    def can_be_per_agent(self, model: Any) -> bool:
        """Whether agents with other adapters could share the model with it."""
        return not options_beyond_layers(self.config) and can_take_adapters(self.fitted_to(model)[1], model)


def _bare(path: str) -> str:
    return ".".join(part for part in path.split(".") if part not in ("model", "language_model", "text_model"))


class Adapters:
    """The adapters on one base model."""

    def __init__(self, model: Any):
        self.base = model
        self.peft_model: Any = None
        self.parameters: dict[str, dict[str, nn.Parameter]] = {}
        self.frozen: set[str] = set()

    def weights(self) -> list[nn.Parameter]:
        """Those that can be trained."""
        return [w for name, adapter in self.parameters.items() if name not in self.frozen for w in adapter.values()]

    def checksum(self, name: str) -> int:
        """It follows the values: fused optimisers, and writes through `.data`, leave a tensor's version alone."""
        values = torch.cat([weight.detach().flatten() for weight in self.parameters[name].values()])
        return int(values.float().view(torch.int32).cumsum(0).sum())  # running sums, so that order counts too

    def freeze(self, name: str) -> None:
        self.frozen.add(name)
        for weight in self.parameters[name].values():
            weight.requires_grad_(False)

    def add(self, name: str, config: PeftConfig) -> None:
        check_peft_config(config)
        config = copy.deepcopy(config)
        with _injecting():
            aim(config, self.base)
        self._inject(name, config)

    def save(self, name: str, folder: Path) -> None:
        AdapterState.of(self.base, name).write(folder)

    def load(self, name: str, source: str | Path | AdapterState) -> None:
        stored = source if isinstance(source, AdapterState) else AdapterState.read(source)
        check_peft_config(stored.config)
        adapter, paths = stored.fitted_to(self.base)
        misfit = f"The adapter in {stored.source} does not fit this base model. Use the one it names."
        if not set(paths) <= layers_of(self.base).keys():
            raise UserError(misfit)
        self._inject(name, adapter.config)
        try:
            outcome: Any = set_peft_model_state_dict(self.peft_model, adapter.weights, adapter_name=name)
        except (RuntimeError, ValueError, TypeError, KeyError) as error:
            raise UserError(f"{misfit} ({first_line(error)})") from None
        if outcome.unexpected_keys or len(adapter.weights) < len(self.parameters[name]):
            raise UserError(misfit)

    def _inject(self, name: str, config: Any) -> None:
        if name in self.parameters:
            raise UserError(f"The agent '{name}' has an adapter already. Leave out its `adapter`.")
        parts = {part for key, _ in self.base.named_parameters() for part in key.split(".")}
        if name in parts or hasattr(nn.ModuleDict(), name):
            raise UserError(f"'{name}' already names a part of the model. Give the agent another name.")
        config.task_type = "SEQ_2_SEQ_LM" if self.base.config.is_encoder_decoder else "CAUSAL_LM"
        config.inference_mode = False
        known, targets = {id(weight) for weight in self.base.parameters()}, getattr(config, "target_modules", None)
        with _injecting(), taken_literally(self.base):
            if self.peft_model is None:
                self.peft_model = get_peft_model(self.base, config, adapter_name=name)
            else:
                self.peft_model.add_adapter(name, config)
        if targets:  # PEFT shortens a long list to names that it would later take for the fused experts
            self.peft_model.peft_config[name].target_modules = targets
        edges = (self.base.get_input_embeddings(), self.base.get_output_embeddings())
        if any(isinstance(module, BaseTunerLayer) for module in edges):
            raise UserError("Adapters cannot sit on the embeddings or the head. Change `target_modules`.")
        self.parameters[name] = {k: w for k, w in self.base.named_parameters() if id(w) not in known}
        # PEFT leaves only one adapter trainable, and its new dropout layers switched on.
        for each, weights in self.parameters.items():
            for weight in weights.values():
                weight.data = weight.data.float()
                weight.requires_grad_(each not in self.frozen)
        self.peft_model.eval()


@contextmanager
def _injecting() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fan_in_fan_out")  # PEFT mends this itself on GPT-2
        warnings.filterwarnings("ignore", ".*was renamed from")  # the base model has moved, or has a stand-in
        try:
            yield
        except UserError:
            raise
        except (ValueError, TypeError) as error:
            raise UserError(
                f"PEFT cannot put adapters on this model. Check the PEFT config. ({first_line(error)})"
            ) from None
