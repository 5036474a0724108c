"""Pathwise gradients, by automatic differentiation of the simulation itself (appendix 3.D of the thesis)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dice.errors import UserError, blaming

_MEND = "With gradient='pathwise', the points are a torch tensor, and the costs must be computed from it in torch."


def differentiate(
    objective: Callable[[Any, int, int], Any], points: np.ndarray, resolution: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Eq. 3.40 for points `[1, n, d]`: each one's cost `[1, n]`, and its gradient `[1, n, d]`."""
    with torch.inference_mode(False), torch.enable_grad(), blaming("The objective", _MEND):
        given = torch.tensor(points, requires_grad=True)
        costs = objective(given, resolution, seed)
        if not (isinstance(costs, torch.Tensor) and costs.requires_grad):
            raise UserError(f"The objective's costs have no gradient. {_MEND}")
        [gradients] = torch.autograd.grad(costs.sum(), given)  # each cost depends on its own point alone
    return costs.detach().cpu().double().numpy(), gradients.numpy()
