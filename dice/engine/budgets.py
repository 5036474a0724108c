"""The sizes of training's budgets where the settings leave them open. The engine and its estimate both ask here."""

from typing import Any

import psutil
import torch

from dice.engine.settings import EngineSettings

FORWARD_BATCHES = 4  # a pass with no gradient saves nothing, so it takes the tokens of so many micro-batches
_CPU_BACKWARD_BYTES = 2**30
_CPU_ALLOWANCE_BYTES = 1.1 * 2**30
_CUDA_LOGITS_BYTES = 3 * 2**30  # a chunk of logits with its gradient, and the optimiser


def free_bytes(device: torch.device) -> int:
    if device.type != "cuda":
        return psutil.virtual_memory().available
    pooled = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + pooled


def cache_bytes(device: torch.device, spoken_for: float) -> float:
    """What sampling may take of the memory that is free now, less `spoken_for` bytes that others will take."""
    share = 0.75 if device.type == "cuda" else 0.25  # other programs need the host's memory too
    return share * (free_bytes(device) - spoken_for)


def saved_bytes_per_token(model: Any, dtype: torch.dtype) -> int:
    """What a forward pass saves for its backward pass: about a value for each input and output of each matrix."""
    edges = {id(layer.weight) for layer in (model.get_input_embeddings(), model.get_output_embeddings())}
    config, values = model.config.get_text_config(decoder=True), 0
    for name, weight in model.named_parameters():
        shape = getattr(getattr(weight, "quant_state", None), "shape", weight.shape)  # 4-bit weights lie flat
        if len(shape) == 2 and id(weight) not in edges and "lora_" not in name:
            values += sum(shape)
        elif len(shape) == 3 and "experts" in name:
            values += getattr(config, "num_experts_per_tok", 1) * sum(shape[1:])
    return values * dtype.itemsize


def layer_bytes_per_token(model: Any, dtype: torch.dtype) -> int:
    """What a pass holds while one layer runs."""
    return saved_bytes_per_token(model, dtype) // model.config.get_text_config(decoder=True).num_hidden_layers


def cuda_update_bytes(model: Any, dtype: torch.dtype, settings: EngineSettings) -> float:
    """A generous guess at what an update takes beyond the weights."""
    per_token = 1.25 * saved_bytes_per_token(model, dtype)
    if settings.gradient_checkpointing:
        per_token = 2 * FORWARD_BATCHES * layer_bytes_per_token(model, dtype)
    passes = per_token * micro_batch_tokens(model, dtype, "cuda", settings)
    return passes + reuse_bytes(model, dtype, "cuda", settings) + _CUDA_LOGITS_BYTES


def micro_batch_tokens(model: Any, dtype: torch.dtype, device_type: str, settings: EngineSettings) -> int:
    """A CPU is hardly faster with more than a few hundred tokens, so there it is memory that decides."""
    if settings.micro_batch_tokens or device_type == "cuda":
        return settings.micro_batch_tokens or 8192
    return max(512, min(1024, _CPU_BACKWARD_BYTES // max(saved_bytes_per_token(model, dtype), 1)))


def reuse_bytes(model: Any, dtype: torch.dtype, device_type: str, settings: EngineSettings) -> float:
    """What is kept lives through the backward pass, so on a CPU the two share one allowance."""
    if settings.reuse_memory_gb is not None:
        return settings.reuse_memory_gb * 2**30
    if device_type == "cuda":
        return 3 * 2**30
    backward = micro_batch_tokens(model, dtype, device_type, settings) * saved_bytes_per_token(model, dtype)
    return _CPU_ALLOWANCE_BYTES - min(backward, _CPU_BACKWARD_BYTES)
