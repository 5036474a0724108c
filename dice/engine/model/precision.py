"""Which device and number format to compute in."""

import torch

from dice.errors import UserError

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def default_device() -> torch.device:
    """Other accelerators, Apple's among them, are untested, so they are not chosen unasked."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def choose_device(asked: torch.device | str | None, use_mps: bool = False) -> torch.device:
    try:
        device = torch.device(asked or ("mps" if use_mps else default_device()))
    except RuntimeError:
        raise UserError(f"There is no device '{asked}'. Name one such as cpu, cuda, cuda:1 or mps.") from None
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise UserError("This PyTorch finds no Apple GPU (mps). Leave out use_mps, or choose another device.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise UserError(f"This PyTorch finds no GPU '{device}'. Choose another device.")
    if device.type == "cuda":
        # cuDNN's attention builds a plan for each new shape, and ours seldom repeat. The switch is the process's,
        # so a context would not hold for other threads, nor for a layer that the backward pass runs again.
        torch.backends.cuda.enable_cudnn_sdp(False)
    return device


def is_on_mps(model: object) -> bool:
    return isinstance(model, torch.nn.Module) and any(weight.is_mps for weight in model.parameters())


def check_range(states: torch.Tensor, model: torch.nn.Module, dtype: torch.dtype) -> None:
    """Models that were trained in bf16, such as Gemma 3, hold values beyond fp16's 65,504."""
    if states.isfinite().all():
        return
    if dtype == torch.float16:
        raise UserError(
            f"{type(model).__name__} overflows in fp16: its activations pass 65,504. Set precision=bf16, or fp32 "
            "on a GPU without bf16. A loaded model must be loaded in that format."
        )
    raise UserError(f"{type(model).__name__} gives values that are not finite, so its weights are damaged.")


def agree(ours: torch.Tensor, theirs: torch.Tensor, dtype: torch.dtype) -> bool:
    """Whether two ways to the same values differ by no more than rounding in `dtype` explains."""
    tolerance = 1e-3 if dtype == torch.float32 else 0.15
    return bool((ours.float() - theirs.float()).norm() <= tolerance * theirs.float().norm())


def native_dtype(device: torch.device) -> torch.dtype:
    """The fastest format that the hardware has; emulated bf16 is slower than fp32."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    if device.type == "cpu" and torch.backends.mkldnn.is_available():
        features = torch.cpu.get_capabilities()
        if features.get("avx512_bf16") or features.get("amx_bf16"):
            return torch.bfloat16
    return torch.float32
