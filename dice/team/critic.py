"""Value heads on the frozen model's hidden states."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_PRIOR_DECISIONS = 4  # what the last layers know already weighs as much as so many new ones


def normalise(features: Tensor) -> Tensor:
    return F.layer_norm(features.float(), features.shape[-1:])


class TokenCritic(nn.Module):
    """For each agent, the token critic Q(hidden state, action) and its baseline V(hidden state)."""

    def __init__(self, width: int, num_agents: int, hidden: int = 128):
        super().__init__()
        self.heads: Any = nn.ModuleList(_Head(width, hidden) for _ in range(num_agents))

    def forward(self, agents: Tensor, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Q and V, each `[decisions]`, from agents' indices `[decisions]` and normalised `[decisions, width]`."""
        values = states.new_zeros(len(states), 2)
        for index, head in enumerate(self.heads):
            mine = agents == index
            values[mine] = head(states[mine], actions[mine])
        return values[:, 0], values[:, 1]

    def moments(self, agents: Tensor, states: Tensor, actions: Tensor, returns: Tensor) -> Tensor:
        """For each agent, the products that `solve` needs, summed over decisions, in float64 on the host."""
        sums = []
        for index, head in enumerate(self.heads):
            mine = agents == index
            of_state, of_action = head.features(states[mine], actions[mine])
            own = returns[mine, None]
            columns = torch.cat([of_state, torch.ones_like(own), of_action, own], dim=1).cpu().double()
            sums.append(columns.T @ columns)
        return torch.stack(sums)

    def solve(self, moments: Tensor) -> None:
        """Move the last layers to the least squares of a batch, as far as its evidence outweighs where they are."""
        for head, own in zip(self.heads, moments, strict=True):
            head.solve(own)


class _Head(nn.Module):
    def __init__(self, width: int, hidden: int):
        super().__init__()
        self.state, self.action = nn.Linear(width, hidden), nn.Linear(width, hidden)
        self.baseline, self.gain = nn.Linear(hidden, 1), nn.Linear(hidden, 1, bias=False)
        # Q = V = 0 at first, so an untrained critic adds no noise to the advantage.
        for weight in (self.baseline.weight, self.baseline.bias, self.gain.weight):
            nn.init.zeros_(weight)

    def features(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs of `baseline` and of `gain`."""
        state, action = self.state(states), self.action(actions)
        return F.gelu(state), F.gelu(action + state * action)

    def forward(self, states: Tensor, actions: Tensor) -> Tensor:
        of_state, of_action = self.features(states, actions)
        baseline = self.baseline(of_state)
        return torch.cat([baseline + self.gain(of_action), baseline], dim=1)

    def solve(self, moments: Tensor) -> None:
        """V is fitted first, and then Q − V to what V leaves, so that the state's luck stays out of the gain."""
        layers = self.baseline.weight, self.baseline.bias, self.gain.weight
        weights = torch.cat([layer.flatten() for layer in layers]).cpu().double()
        products, targets, hidden = moments[:-1, :-1], moments[:-1, -1], self.gain.in_features
        if not ((count := products[hidden, hidden]) and moments.isfinite().all()):
            return
        for own in (slice(0, hidden + 1), slice(hidden + 1, len(weights))):
            missed = targets[own] - products[own, : own.stop] @ weights[: own.stop]
            prior = _PRIOR_DECISIONS * products[own, own].trace() / count * torch.eye(len(missed))
            weights[own] += torch.linalg.solve(products[own, own] + prior, missed)
        for layer, solved in zip(layers, weights.split([hidden, 1, hidden]), strict=True):
            layer.copy_(solved.view_as(layer))
