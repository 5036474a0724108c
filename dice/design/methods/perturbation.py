"""The perturbation methods: held, and the paper's on-trajectory and multi-trajectory learning."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from dice.design.failures import DesignError, blaming_world
from dice.design.methods.pilot import pilot
from dice.design.methods.search import Search, SearchStep, mean_cost
from dice.design.worlds.simulator import failure_of
from dice.design.worlds.world import State
from dice.seeds import derive_seed

_RISING_STEPS = 40  # far from the optimum, a short hold points the right way for less


def held(search: Search) -> Iterator[SearchStep]:
    """Hold each perturbation until the state has answered it, then go on from one of the branches."""
    descent, states, fixed = search.descent(), search.fresh(), search.settings.hold
    longest, states = (fixed, states) if fixed else pilot(search, states)
    for step in count():
        hold = fixed or min(longest, 1 + longest * step // _RISING_STEPS)
        points = descent.perturb(_guide(search, states, descent.point))
        if not search.affords(len(points) * hold):
            return
        branches = search.run(states, points, hold, step)
        costs = [search.cost(branch) for branch in branches]
        met_a_wall = descent.learn(costs)
        kept = int(np.argmin(costs)) if met_a_wall else derive_seed(search.seed, step) % len(branches)
        states = [replica.state for replica in branches[kept]]
        yield SearchStep(descent.point, descent.answer, mean_cost(costs), hold)


def on_trajectory(search: Search) -> Iterator[SearchStep]:
    """Algorithm 1: one round at each perturbed design, and one at θ itself to move the chain."""
    descent, states = search.descent(), search.fresh()
    for step in count():
        points = descent.perturb(_guide(search, states, descent.point))
        if not search.affords(len(points) + 1):
            return
        *branches, unperturbed = search.run(states, [*points, descent.point], 1, step)
        descent.learn([search.cost(branch) for branch in branches])
        states = states if failure_of(unperturbed) else [replica.state for replica in unperturbed]
        yield SearchStep(descent.point, descent.answer, search.cost(unperturbed), 1)


def multi_trajectory(search: Search) -> Iterator[SearchStep]:
    """Algorithm 2: each perturbed design gets a whole trajectory, whose last round is scored."""
    descent, horizon = search.descent(), search.horizon(20)
    ends: list[State] = []
    for step in count():
        points = descent.perturb(_guide(search, ends, descent.point))
        if not search.affords(len(points) * horizon):
            return
        branches = search.run(search.fresh(step), points, horizon, step)
        costs = [search.last_cost(branch) for branch in branches]
        descent.learn(costs)
        ends = [replica.state for replica in branches[0]]
        yield SearchStep(descent.point, descent.answer, mean_cost(costs), horizon)


def _guide(search: Search, states: list[State], point: np.ndarray) -> np.ndarray | None:
    """∇θ F(θ; ξ) with the state held still (section 5.1). It takes no query."""
    if not (search.settings.guided and states and states[0].round):
        return None

    def objective(near: np.ndarray) -> float:
        design = search.simulator.constrain(search.space.design(near))
        with blaming_world(design):
            return sum(float(search.world.objective(state, design)) for state in states)

    offsets = np.diag(np.maximum(1e-3, search.space.least_offset(point)))
    spans = np.clip(point + offsets.diagonal(), 0, 1) - np.clip(point - offsets.diagonal(), 0, 1)
    try:
        return np.array([objective(point + offset) - objective(point - offset) for offset in offsets]) / spans
    except DesignError:
        return None
