"""Finite games and their heterogeneous quantal response equilibria (HQRE, section 4.1)."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dice.errors import UserError, first_line

Policies = Sequence[Any]  # for each player, the chance of each of its actions
Temperatures = float | Sequence[float]  # one for all players, or one each


class Game:
    """A finite game of N players, and its equilibria under entropy regularisation.

    Args:
        payoffs: `payoffs[i][a_1]...[a_N]` is what player i gets when each player j takes the action a_j.

    Its methods share these arguments:
        policies: For each player, the chance of each of its actions.
        alpha: The temperature α: one for all players, or one each.
        reference: The policies toward which α pulls. `None` stands for uniform ones.
    """

    def __init__(self, payoffs: ArrayLike):
        self.payoffs = _tensor(payoffs, "payoffs")
        if self.payoffs.dim() < 2 or len(self.payoffs) != self.payoffs.dim() - 1 or not self.payoffs.numel():
            raise UserError(
                f"Payoffs of shape {tuple(self.payoffs.shape)} are no game. Give one table a player, each "
                "with one axis per player."
            )
        self.players, self.actions = range(len(self.payoffs)), self.payoffs.shape[1:]

    def logit_response(
        self, policies: Policies, alpha: Temperatures, reference: Policies | None = None
    ) -> list[Tensor]:
        """π_i ∝ reference_i · exp(Q_i / α_i), which is eq. 5 when there is no reference."""
        return self.mirror_step(policies, alpha, 1.0, reference)

    def mirror_step(
        self, policies: Policies, alpha: Temperatures, step_size: float, reference: Policies | None = None
    ) -> list[Tensor]:
        """Eq. 10 in closed form: a geometric mean of each policy and its logit response.

        Args:
            step_size: The weight of the response, above 0 and at most 1.
        """
        if not 0 < step_size <= 1:
            raise UserError(f"The step size must be above 0 and at most 1, not {step_size}.")
        policies = self._policies(policies)
        return _mix(policies, self._logits(policies, self._alphas(alpha), self._policies(reference)), step_size)

    def solve(
        self,
        alpha: Temperatures,
        reference: Policies | None = None,
        start: Policies | None = None,
        tolerance: float = 1e-10,
        max_steps: int = 100_000,
    ) -> list[Tensor]:
        """The HQRE that mirror steps reach. Unless the margin is positive, another `start` may lead to another.

        Args:
            start: The first policies. By default they are the reference.
            tolerance: The steps end once no chance is further than this from its logit response.
            max_steps: After so many steps it gives up, with an error.
        """
        alphas, priors = self._alphas(alpha), self._policies(reference)
        policies = self._policies(reference if start is None else start)
        if any((policy[prior > 0] == 0).any() for policy, prior in zip(policies, priors, strict=True)):
            raise UserError("Mirror steps never revive an action that starts at 0. Give each some chance.")
        # Small enough to damp the cycling of a game such as matching pennies.
        step_size = 1 / (1 + float(torch.linalg.matrix_norm(self._interactions(), 2) / alphas.min()) ** 2)
        for _ in range(max_steps):
            logits = self._logits(policies, alphas, priors)
            if all(
                (x.softmax(0) - policy).abs().max() <= tolerance for x, policy in zip(logits, policies, strict=True)
            ):
                return policies
            policies = _mix(policies, logits, step_size)
        raise UserError(
            f"Mirror steps did not settle in {max_steps:,} steps; the margin is {self.margin(alpha):.3g}. "
            "Raise alpha or max_steps."
        )

    def coupling(self) -> float:
        """An upper bound on L_c of eq. 8: how much the players' choices change each other's preferences.

        It is the largest eigenvalue of (c + cᵀ) / 2, where c[i, j] is a quarter of the most by which player j's
        choice can change what player i gains from switching between two actions.
        """
        return _bound(self._interactions())

    def margin(self, alpha: Temperatures) -> float:
        """If this is positive, the HQRE is unique (theorem 12). If not, it may or may not be."""
        return float(self._alphas(alpha).min()) - self.coupling()

    def hierarchy_margin(
        self, alpha: Temperatures, clusters: Sequence[Sequence[int]], gate_temperature: float | None = None
    ) -> float:
        """The weakest cluster's own margin, less the coupling between clusters. If positive, the HQRE is unique.

        It can exceed `margin` only where the clusters have different temperatures.

        Args:
            alpha: One temperature for all players, or one each.
            clusters: The players of each cluster, by number.
            gate_temperature: Has no effect. Eq. 14 adds it, but it regularises only the gate, and so cannot
                keep the players from having two equilibria.
        """
        if sorted(player for cluster in clusters for player in cluster) != list(self.players):
            raise UserError(f"Put each of the players 0 to {len(self.players) - 1} in exactly one cluster.")
        alphas, between, margins = self._alphas(alpha), self._interactions(), []
        for members in (torch.tensor(list(cluster)) for cluster in clusters if len(cluster)):
            margins.append(float(alphas[members].min()) - _bound(between[members[:, None], members]))
            between[members[:, None], members] = 0
        return min(margins) - _bound(between)

    def spectral_radius(self, policies: Policies, alpha: Temperatures) -> float:
        """How much logit responses magnify a small change in an equilibrium. Below 1 it is locally stable."""
        return float(self._response_eigenvalues(policies, alpha).abs().max())

    def spectral_abscissa(self, policies: Policies, alpha: Temperatures) -> float:
        """That magnification without its rotation. Small mirror steps return below 1, and leave above it."""
        return float(self._response_eigenvalues(policies, alpha).real.max())

    def regret(self, policies: Policies) -> list[float]:
        """What each player would gain in payoff by switching alone to its best action."""
        policies = self._policies(policies)
        return [
            float(q.max() - q @ policy) for q, policy in zip(self._action_values(policies), policies, strict=True)
        ]

    def _response_eigenvalues(self, policies: Policies, alpha: Temperatures) -> Tensor:
        """Of the logit response's Jacobian, at a point where these policies are their own response."""
        policies, alphas = self._policies(policies), self._alphas(alpha)
        slopes = torch.autograd.functional.jacobian(
            lambda flat: torch.cat(self._action_values(list(flat.split(list(self.actions))))), torch.cat(policies)
        )
        softmax = [(torch.diag(p) - torch.outer(p, p)) / a for p, a in zip(policies, alphas, strict=True)]
        return torch.linalg.eigvals(torch.block_diag(*softmax) @ slopes)

    def _action_values(self, policies: list[Tensor]) -> list[Tensor]:
        values = []
        for player in self.players:
            table = self.payoffs[player].movedim(player, 0)
            for other in reversed(self.players):
                if other != player:
                    table = table @ policies[other]
            values.append(table)
        return values

    def _logits(self, policies: list[Tensor], alphas: Tensor, priors: list[Tensor]) -> list[Tensor]:
        values = self._action_values(policies)
        return [prior.log() + q / alpha for prior, q, alpha in zip(priors, values, alphas, strict=True)]

    def _interactions(self) -> Tensor:
        """Entry (i, j): a quarter of the most that j's choice can change i's gain from switching actions."""
        interactions = self.payoffs.new_zeros(len(self.players), len(self.players))
        for i, j in permutations(self.players, 2):
            table = self.payoffs[i].movedim((i, j), (0, 1))
            gains = table[:, None] - table
            interactions[i, j] = (gains.amax(2) - gains.amin(2)).max() / 4
        return interactions

    def _alphas(self, alpha: Temperatures) -> Tensor:
        alphas = _tensor(alpha, "alpha")
        if alphas.shape not in ((), (len(self.players),)) or alphas.min() <= 0:
            raise UserError(f"alpha must be a positive number, or one for each of the {len(self.players)} players.")
        return alphas.expand(len(self.players))

    def _policies(self, policies: Policies | None) -> list[Tensor]:
        """Checked as distributions. None stands for uniform ones."""
        if policies is None:
            return [self.payoffs.new_full((count,), 1 / count) for count in self.actions]
        checked = [_tensor(policy, "a policy") for policy in policies]
        fits = [policy.shape for policy in checked] == [(count,) for count in self.actions]
        if not fits or any(policy.min() < 0 or abs(policy.sum() - 1) > 1e-5 for policy in checked):
            raise UserError(f"Give each player chances that sum to 1, over {list(self.actions)} actions in turn.")
        return checked


def _bound(interactions: Tensor) -> float:
    return float(torch.linalg.eigvalsh((interactions + interactions.T) / 2)[-1])


def _mix(policies: list[Tensor], logits: list[Tensor], step_size: float) -> list[Tensor]:
    pairs = zip(policies, logits, strict=True)
    return [(torch.xlogy(1 - step_size, policy) + step_size * target).softmax(0) for policy, target in pairs]


def _tensor(values: Any, name: str) -> Tensor:
    try:
        if isinstance(values, list | tuple) and values and hasattr(values[0], "shape"):  # arrays or tensors
            values = torch.stack([torch.as_tensor(part, dtype=torch.float64, device="cpu") for part in values])
        tensor = torch.as_tensor(values, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise UserError(f"Cannot read {name} as an array of numbers. ({first_line(error)})") from None
    if not tensor.isfinite().all():
        raise UserError(f"There is a NaN or an infinity in {name}.")
    return tensor
