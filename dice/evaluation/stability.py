"""What the games among sampled answers say about a team's equilibrium, in figures and in words."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

from dice.equilibrium.game import Game
from dice.equilibrium.responses import MIN_ALPHA
from dice.team.tasks.sampled_game import SampledGame

Reading = dict[str, float]
Hierarchy = tuple[Sequence[Sequence[int]], float]  # the clusters, and the gate's temperature, which has no effect

_ROUNDING = 1e-9


def read_game(sampled: SampledGame, alphas: Sequence[float], hierarchy: Hierarchy | None = None) -> Reading:
    game, alphas = Game(sampled.payoffs), [max(alpha, MIN_ALPHA) for alpha in alphas]
    reading = {"best_response_gap": fmean(game.regret(sampled.policies))}
    if sum(len(policy) > 1 for policy in sampled.policies) > 1:  # coupling shows only between two who waver
        reading["coupling"], reading["margin"] = game.coupling(), game.margin(alphas)
        reading["spectral_radius"] = game.spectral_radius(sampled.policies, alphas)
        reading["spectral_abscissa"] = game.spectral_abscissa(sampled.policies, alphas)
        if hierarchy:
            reading["hierarchy_margin"] = game.hierarchy_margin(alphas, *hierarchy)
    return reading


def pool(readings: Sequence[Reading]) -> Reading:
    """The worst prompt's coupling, margins and eigenvalues, and the mean gap. NaN where no prompt showed one."""

    def values(name: str) -> list[float]:
        return [reading[name] for reading in readings if name in reading] or [math.nan]

    pooled = {
        "coupling": max(values("coupling")),
        "margin": min(values("margin")),
        "spectral_radius": max(values("spectral_radius")),
        "spectral_abscissa": max(values("spectral_abscissa")),
        "best_response_gap": fmean(values("best_response_gap")),
    }
    if any("hierarchy_margin" in reading for reading in readings):
        pooled["hierarchy_margin"] = min(values("hierarchy_margin"))
    return pooled


def in_words(reading: Mapping[str, float]) -> str:
    coupling, margin, gap = (reading[name] for name in ("coupling", "margin", "best_response_gap"))
    margin = max(margin, reading.get("hierarchy_margin", margin))  # either is enough
    if math.isnan(gap):
        return "No prompt had all its answers scored, so stability could not be read."
    if math.isnan(coupling):
        verdict = "Settled: on no prompt did two agents both vary their answers, so no coupling could be seen."
    elif coupling < _ROUNDING:
        verdict = "Uncoupled: among the sampled answers, no agent's best answer depends on its teammates'."
    elif margin > 0:
        verdict = f"Likely unique: the margin over the estimated coupling of {coupling:.3g} is {margin:.3g}."
    else:
        verdict = (
            f"Coupled: the estimated coupling of {coupling:.3g} is above the temperatures (margin {margin:.3g}), "
            f"so another seed may settle elsewhere. {_locally(reading)}"
        )
    return f"{verdict} Switching alone to its best sampled answer would gain an agent {gap:.3g} on average."


def _locally(reading: Mapping[str, float]) -> str:
    radius = reading["spectral_radius"]
    if radius < 1:
        return f"Near the current policy, small changes die out (radius {radius:.2f})."
    if reading.get("spectral_abscissa", radius) < 1:
        return (
            f"On some prompt the agents chase each other (radius {radius:.2f}): "
            "small steps settle there, and large ones circle."
        )
    return f"On some prompt, small changes grow (radius {radius:.2f}): the team is still between conventions."
