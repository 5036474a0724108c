"""The value of given designs on fresh seeds (section 7.3 of the paper)."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from statistics import fmean
from typing import Any

from dice.design.settings import DesignSettings, EvaluationSettings
from dice.design.space import Design, Space
from dice.design.worlds.simulator import Branch, Simulator, Trajectory, failure_of
from dice.design.worlds.world import State, World
from dice.errors import UserError
from dice.intervals import mean_interval
from dice.seeds import derive_seed

MAX_DESIGNS = 10_000
_MOST_BRANCHES = 1024  # in one batch, unless a single design has more


def listed_designs(space: Space, settings: EvaluationSettings) -> list[Design]:
    """Each of `designs` at each point of `sweep`. With neither, the starting design."""
    given, sweep = settings.designs or [{}], settings.sweep
    if (total := len(given) * math.prod(map(len, sweep.values()))) > MAX_DESIGNS:
        raise UserError(f"That makes {total:,} designs, and the limit is {MAX_DESIGNS:,}. Sweep fewer values.")
    points = [dict(zip(sweep, values, strict=True)) for values in product(*sweep.values())]
    return [space.complete({**design, **point}) for design in given for point in points]


def eval_rounds(world: World, settings: DesignSettings) -> int:
    return settings.eval_rounds or (100 if world.has_memory else 4)


def score(
    simulator: Simulator,
    designs: Sequence[Design],
    settings: DesignSettings,
    purpose: str,
    states: Sequence[State] = (),
) -> Iterator[dict[str, Any]]:
    """All designs meet the same seeds, so that each one's `difference` from the first is paired.

    A design that fails in any run has a `failure` and no `value`. Runs begin at `states`, or else afresh.
    """
    seeds = [derive_seed(settings.seed, purpose, run) for run in range(settings.eval_runs)]
    starts = [states[run % len(states)] if states else simulator.start(seed) for run, seed in enumerate(seeds)]
    first, size = None, max(1, _MOST_BRANCHES // len(seeds))
    for batch in (designs[i : i + size] for i in range(0, len(designs), size)):
        branches = [
            Branch(state, design, seed) for design in batch for state, seed in zip(starts, seeds, strict=True)
        ]
        played = iter(simulator.run(branches, eval_rounds(simulator.world, settings), read=True))
        for design in batch:
            runs = [next(played) for _ in seeds]
            values, failure = [simulator.value(run) for run in runs], failure_of(runs)
            first = first or values
            yield {
                "design": simulator.constrain(design),
                "value": _interval(values),
                "difference": _interval([a - b for a, b in zip(values, first, strict=True)]),
                **({"means": {}, "failure": failure} if failure else {"means": _means(simulator, runs)}),
            }


def _interval(values: list[float]) -> dict[str, float] | None:
    return None if any(map(math.isnan, values)) else mean_interval(values)._asdict()


def _means(simulator: Simulator, runs: Sequence[Trajectory]) -> dict[str, float]:
    series = defaultdict(list)
    for reading in (reading for run in runs for reading in simulator.settled(run.readings)):
        for name, value in reading.items():
            series[name].append(value)
    return {name: fmean(values) for name, values in series.items()}
