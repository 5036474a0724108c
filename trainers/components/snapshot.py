"""Trainable weights and their optimiser state as one flat mapping, for rollbacks and checkpoints."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.optim import Optimizer

from dice.errors import UserError

Snapshot = dict[str, Tensor]


def host_copy(tensor: Tensor) -> Tensor:
    """One that training cannot change, and that safetensors can store."""
    return tensor.detach().to("cpu", copy=True).contiguous()


def copy_of(weights: Mapping[str, Tensor]) -> Snapshot:
    return {key: host_copy(weight) for key, weight in weights.items()}


def capture(weights: Mapping[str, Tensor], optimizer: Optimizer) -> Snapshot:
    """A key ends in # if the optimiser keeps a plain number there."""
    return {
        f"{name}/{part}" + "#" * (not torch.is_tensor(value)): host_copy(torch.as_tensor(value))
        for name, weight in weights.items()
        for part, value in {"value": weight, **optimizer.state.get(weight, {})}.items()
        if value is not None
    }


@torch.no_grad()
def restore(snapshot: Snapshot, weights: Mapping[str, Tensor], optimizer: Optimizer) -> None:
    parts: dict[str, dict[str, Tensor]] = {}
    for key, tensor in snapshot.items():
        name, _, part = key.rpartition("/")
        parts.setdefault(name, {})[part] = tensor
    if {name: saved["value"].shape for name, saved in parts.items()} != {k: w.shape for k, w in weights.items()}:
        raise UserError("The checkpoint has other agents or adapters. Resume with the settings in its config.yaml.")
    optimizer.state.clear()
    # Adam keeps its step count on the host, unless its kernel is fused or can be captured in a graph.
    groups = [group for group in optimizer.param_groups if group.get("fused") or group.get("capturable")]
    counts_on_device = {weight for group in groups for weight in group["params"]}
    for name, weight in weights.items():
        weight.copy_(parts[name].pop("value"))
        if parts[name]:
            step_device = weight.device if weight in counts_on_device else "cpu"
            optimizer.state[weight] = {
                part.rstrip("#"): tensor.item()
                if "#" in part
                else tensor.to(step_device if part == "step" else weight.device, copy=True)
                for part, tensor in parts[name].items()
            }
