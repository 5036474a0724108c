"""Draws the manual's picture: the hider's policy at every step of hide and seek, under GRPO and under DICE-FT.

The two runs are those of games.py, with each method's defaults and the study's first seed.
"""

import logging
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from games import train
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from small_games import THINGS, HideAndSeek

from dice import Observation

METHODS = {"grpo": "GRPO", "dice-ft": "DICE-FT"}
CORNERS = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])  # always hiding in one place


def trace(method: str, seed: int) -> tuple[list[list[float]], float]:
    """The hider's chances of the three places after each step, and the exploitability of the saved team."""
    path = []

    class Watched(HideAndSeek):
        @staticmethod
        def score_policy(agents: Sequence[str], chances: Callable[..., list[list[float]]]) -> dict[str, float]:
            path.extend(chances([(agents[0], Observation("go", THINGS[:3]))]))
            return {}

    policy, _ = train(Watched, method, seed, {"stability_steps": 1})
    return path, HideAndSeek.score(policy)


def panel(axes: Any, title: str, path: list[list[float]]) -> LineCollection:
    points = np.array(path) @ CORNERS
    axes.fill(*CORNERS.T, facecolor="#f6f6f6", edgecolor="#999999")
    for (x, y), place, lift in zip(CORNERS, "ABC", (-0.06, -0.06, 0.025), strict=True):
        axes.text(x, y + lift, f"always {place}", ha="center", color="#444444")
    lines = LineCollection(list(np.stack([points[:-1], points[1:]], 1)), cmap="viridis_r", capstyle="round", lw=2)
    lines.set_array(np.arange(2, len(points) + 1))
    axes.add_collection(lines)
    axes.plot(*CORNERS.mean(0), "+", color="crimson", ms=14, mew=2, label="equilibrium: each place equally often")
    axes.plot(*points[-1], "o", color="black", mec="white", ms=8, label="end of training")
    axes.set(aspect="equal", xlim=(-0.12, 1.12), ylim=(-0.08, 0.95))
    axes.set_title(title)
    axes.set_axis_off()
    return lines


def draw(runs: dict[str, tuple[list[list[float]], float]], output: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, len(runs))
    for axes, (method, (path, _)) in zip(panels, runs.items(), strict=True):
        lines = panel(axes, METHODS[method], path)
    figure.colorbar(lines, ax=panels, label="training step", shrink=0.7)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(output, dpi=120)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[2] / "docs/images/hide-and-seek.png")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    runs = {method: trace(method, options.seed) for method in METHODS}
    draw(runs, options.output)
    for method, (_, exploitability) in runs.items():
        print(f"{METHODS[method]}: the saved team's exploitability is {exploitability:.3f}")
