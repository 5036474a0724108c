"""How much memory training takes, worked out from a model's config alone.

Every completion counts at full length, and every adapter as a new one. Sharding is left out, and so are all other
models but a teacher. On a GPU the figure is for PyTorch's tensors, without CUDA's own overhead.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import try_to_load_from_cache
from peft import PeftConfig
from transformers import AutoConfig

from dice.engine.budgets import FORWARD_BATCHES, micro_batch_tokens, reuse_bytes, saved_bytes_per_token
from dice.engine.model.adapters import Adapters
from dice.engine.model.head import chunk_rows
from dice.engine.model.loading import base_of, explaining_failure, load_config, model_class, split_revision
from dice.engine.model.precision import DTYPES, native_dtype
from dice.engine.runners.cache import page_size
from dice.engine.runners.runner_selection import obstacle_in_config
from dice.engine.settings import EngineSettings

# The model of the bundled recipes, so that they can be checked offline.
_KNOWN_CONFIGS: dict[str, dict[str, Any]] = {
    "Qwen/Qwen3-4B": {
        "model_type": "qwen3",
        "vocab_size": 151936,
        "hidden_size": 2560,
        "intermediate_size": 9728,
        "num_hidden_layers": 36,
        "num_attention_heads": 32,
        "num_key_value_heads": 8,
        "head_dim": 128,
        "tie_word_embeddings": True,
    }
}
_KNOWN_CONFIGS["Qwen/Qwen3-4B-Base"] = _KNOWN_CONFIGS["Qwen/Qwen3-4B"]
_WEIGHT_FILES = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin")
_GIB = 2**30
_LIBRARY_BYTES = 0.55 * _GIB  # Python with torch, transformers and the rest
_DECISION_BYTES = 200  # scores, advantages, indices and the like
# These two are allowances, and have not been measured.
_VLLM_ASLEEP_BYTES = 2 * _GIB  # its CUDA context and graphs
_VLLM_WORK_BYTES = 2 * _GIB  # a pass's activations and logits
_VLLM_ROWS = 16  # it runs with a cache for one, but slowly
_CPU_SLACK = 0.25  # of the largest phase: what the C library holds in gaps between tensors


def has_weights_here(name: str) -> bool:
    with explaining_failure(name):
        place, revision = split_revision(name if name in _KNOWN_CONFIGS else base_of(name))
        if Path(place).is_dir():
            return any(Path(place, file).exists() for file in _WEIGHT_FILES)
        return any(isinstance(try_to_load_from_cache(place, f, revision=revision), str) for f in _WEIGHT_FILES)


@dataclass(frozen=True)
class StepSize:
    """One process's share of a training step, with every completion at full length."""

    prompts: int
    samples: int  # per prompt and agent
    agents: int
    prompt_tokens: int
    completion_tokens: int
    has_critics: bool = False
    samples_here: bool = True  # False if a server writes the completions
    takes_turns: bool = False  # with vLLM, on one device

    @property
    def rows(self) -> int:
        return self.prompts * self.agents * self.samples


def training_memory(
    name: str,
    peft_config: PeftConfig,
    settings: EngineSettings,
    step: StepSize,
    device: str = "cuda",
    teacher: tuple[str, EngineSettings] | None = None,
) -> dict[str, float]:
    """GiB by part. "total" is the peak: on CUDA of the GPU's tensors, and else of the whole process.

    Sampling, the backward pass and the critics take turns, so only the largest of them counts in the total. A GPU
    keeps its key-value cache from step to step, but does without if the update needs the room.
    """
    on_host = device != "cuda"  # Apple's GPU shares the host's memory
    shapes, dtype, reuse = _measure(name, peft_config, settings, device)
    size, new_tokens = dtype.itemsize, step.rows * step.completion_tokens
    tokens = new_tokens + step.prompts * step.agents * step.prompt_tokens
    body = _body_bytes(shapes.body, size, settings)
    weights = body + shapes.edges * size
    # A small model on a CPU has packed copies: of its head always, and of its body while it samples.
    is_packed = device == "cpu" and weights <= _GIB and not settings.load_in_4bit
    stays_packed = is_packed and body <= _GIB / 4
    reusable = 2 * new_tokens * shapes.vocab * size + tokens * shapes.outputs * size * on_host
    cache, decoding = (part * step.samples_here for part in _sampling(shapes, settings, step, device))
    keeps_cache = not on_host and shapes.has_pages and not settings.shard_base_model
    lasting = {
        "libraries": _LIBRARY_BYTES * on_host,
        "weights": weights + is_packed * shapes.vocab * shapes.width * size + stays_packed * body,
        "teacher's weights": _weight_bytes(*teacher, device) if teacher else 0,
        # A weight, its gradient and Adam's two moments; on the host, also the copies that a rollback needs.
        "adapters and optimiser": step.agents * shapes.adapter * (32 if on_host else 16),
        "scores and hidden states": new_tokens * (_DECISION_BYTES + on_host * 2 * shapes.width * size),
        "kept from sampling": min(reuse, reusable) * step.samples_here,
        "cache, kept if there is room": cache * keeps_cache,
        "vLLM, asleep": _VLLM_ASLEEP_BYTES * step.takes_turns,
    }
    phases = {
        "vLLM, awake, at least": _vllm_awake(shapes, step) * step.takes_turns,
        "sampling": cache * (not keeps_cache) + decoding + (is_packed - stays_packed) * body * step.samples_here,
        "backward pass": _backward(shapes, settings, step, device),
        "critics": min(new_tokens, shapes.micro_batch) * shapes.width * 32 * step.has_critics,
    }
    largest = max(phases.values())
    parts = lasting | phases | {"allocator's slack": _CPU_SLACK * largest * on_host}
    parts["total"] = sum(parts.values()) - sum(phases.values()) + largest
    return {part: amount / _GIB for part, amount in parts.items()}


def vllm_memory(name: str, peft_config: PeftConfig, settings: EngineSettings, step: StepSize) -> float:
    """The GiB that vLLM needs on GPUs of its own. It fills whatever else it is given with its cache."""
    shapes, *_ = _measure(name, peft_config, settings, "cuda")
    return (_VLLM_ASLEEP_BYTES + _vllm_awake(shapes, step)) / _GIB


def _measure(
    name: str, peft_config: PeftConfig, settings: EngineSettings, device: str
) -> tuple["_Shapes", torch.dtype, float]:
    """Also gives the precision, and the bytes that may be kept from sampling."""
    model, dtype = _without_weights(name), _dtype(settings, device)
    with torch.device("meta"), explaining_failure(name):
        reuse = reuse_bytes(model, dtype, device, settings)
        return _Shapes(model, peft_config, dtype, micro_batch_tokens(model, dtype, device, settings)), dtype, reuse


def _without_weights(name: str) -> Any:
    config = AutoConfig.for_model(**_KNOWN_CONFIGS[name]) if name in _KNOWN_CONFIGS else load_config(name)
    with torch.device("meta"), explaining_failure(name):
        return model_class(config).from_config(config)


def _dtype(settings: EngineSettings, device: str) -> torch.dtype:
    native = torch.bfloat16 if device == "cuda" else native_dtype(torch.device(device))
    return DTYPES.get(settings.precision) or native


def _body_and_edges(model: Any) -> tuple[int, int]:
    """The numbers of values. The edges are the embeddings and the head, which are never quantised."""
    edges = {model.get_input_embeddings().weight, model.get_output_embeddings().weight}
    in_edges = sum(weight.numel() for weight in edges)
    return sum(weight.numel() for weight in model.parameters() if weight not in edges), in_edges


def _body_bytes(values: int, size: int, settings: EngineSettings) -> float:
    return values * (0.56 if settings.load_in_4bit else size)


def _weight_bytes(name: str, settings: EngineSettings, device: str) -> float:
    (body, edges), size = _body_and_edges(_without_weights(name)), _dtype(settings, device).itemsize
    return _body_bytes(body, size, settings) + edges * size


class _Shapes:
    """The counts that memory depends on, from a model with no weights. They are of values, unless named bytes."""

    def __init__(self, model: Any, peft_config: PeftConfig, dtype: torch.dtype, micro_batch: int):
        text = model.config.get_text_config(decoder=True)
        self.size, self.micro_batch, self.layers = dtype.itemsize, micro_batch, text.num_hidden_layers
        self.vocab, self.width = model.get_output_embeddings().weight.shape
        self.body, self.edges = _body_and_edges(model)
        self.has_pages = not (model.config.is_encoder_decoder or obstacle_in_config(model))
        widths = (getattr(layer, "out_features", getattr(layer, "nf", 0)) for layer in model.modules())
        self.outputs = sum(widths) - self.vocab  # of the body's linear layers

        heads = getattr(text, "num_attention_heads", 0)  # a recurrent model has none, and no cache
        head_size = getattr(text, "head_dim", None) or getattr(text, "d_kv", self.width // max(heads, 1))
        self.cache_bytes = 2 * self.layers * (getattr(text, "num_key_value_heads", None) or heads) * head_size
        self.cache_bytes *= self.size

        saved = saved_bytes_per_token(model, dtype)
        adapters = Adapters(model)
        adapters.add("probe", peft_config)
        self.adapter = sum(weight.numel() for weight in adapters.parameters["probe"].values())
        adapted = sum(max(w.shape) for w in adapters.parameters["probe"].values() if w.dim() == 2) * self.size
        # Measured: an adapter saves its layer's input, and in half precision the norms still save fp32.
        self.saved_bytes = saved * (0.9 if self.size == 4 else 1.1) + 0.3 * min(adapted, saved)
        if model.config.is_encoder_decoder:  # a token passes through only one of the two
            self.saved_bytes /= 2
            self.outputs = 0


def _sampling(shapes: _Shapes, settings: EngineSettings, step: StepSize, device: str) -> tuple[float, float]:
    """The key-value cache, and apart from it a step's logits with the pass over the prompts."""
    is_small = device == "cpu" and shapes.body + shapes.edges > 2**24
    rows = min(step.rows, settings.generation_batch_rows or (64 if is_small else 256))
    prompts = min(-(-rows // step.samples) + 1, step.prompts * step.agents)
    prompt_tokens = prompts * step.prompt_tokens
    cached = rows * step.completion_tokens + prompt_tokens
    if device == "cuda" and shapes.has_pages:  # elsewhere pages are too small to matter
        page = page_size(device, is_aligned=shapes.size == 2)
        own = 1 + -(-step.completion_tokens // page)  # one more, for where a row forks from its prompt's last page
        cached = page * (rows * own + prompts * (step.prompt_tokens // page))
    cache = min(cached, settings.generation_batch_tokens or cached) * shapes.cache_bytes
    return cache, 6 * rows * shapes.vocab * 4 + prompt_tokens * shapes.saved_bytes / shapes.layers


def _vllm_awake(shapes: _Shapes, step: StepSize) -> float:
    """Its own copy of the model, which is never quantised, the adapters, and a cache for a few answers."""
    weights = (shapes.body + shapes.edges + step.agents * shapes.adapter) * shapes.size
    cache = min(step.rows, _VLLM_ROWS) * (step.prompt_tokens + step.completion_tokens) * shapes.cache_bytes
    return weights + cache + _VLLM_WORK_BYTES


def _backward(shapes: _Shapes, settings: EngineSettings, step: StepSize, device: str) -> float:
    """A micro-batch with a chunk of logits, or the larger batch of a pass with no gradient."""
    new_tokens, one_row = step.rows * step.completion_tokens, step.prompt_tokens + step.completion_tokens
    tokens = new_tokens + step.prompts * step.agents * step.prompt_tokens
    layer = shapes.saved_bytes / shapes.layers
    saved = (
        shapes.layers * shapes.width * shapes.size + layer
        if settings.gradient_checkpointing
        else shapes.saved_bytes
    )
    micro_batch = min(tokens, max(shapes.micro_batch, one_row))
    logits = 7 * min(new_tokens, micro_batch, chunk_rows(shapes.vocab, device)) * shapes.vocab * 4
    forward = min(tokens, max(FORWARD_BATCHES * shapes.micro_batch, one_row)) * layer
    return max(micro_batch * saved + max(logits, micro_batch * layer), forward)
