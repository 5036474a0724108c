"""A Markov chain's expected final value, from time segments that are simulated side by side (chapter 4)."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dice.errors import UserError
from dice.options import Count, Natural, Options, takes_settings
from dice.seeds import derive_seed

# (start states, start times, number of steps, seed) -> end states, each from noise of its own
Segments = Callable[[list[Any], list[int], int, int], Iterable[Any]]


@dataclass(kw_only=True)
class ChainSettings(Options):
    horizon: Count
    """The number of steps in the chain, a multiple of a segment's."""
    window: Count
    """The most steps that may follow one another: one segment, or two of half the length in `two-stage`."""
    runs: Count
    """The number of segments that a stage simulates, at least two per pair of a segment and a state."""
    allocation: Literal["uniform", "two-stage", "recency"] = "uniform"
    """How the runs are shared out. `two-stage` follows a uniform stage with as many runs where they cut the
    variance most, and `recency` favours late segments. `two-stage` needs about ten runs for each pair of a segment
    and a state, and with fewer it is biased. Use `recency` only for a chain that forgets quickly."""
    decay: Annotated[float, Field(lt=-1, allow_inf_nan=False)] = -2.0
    """For `recency`, how fast the chain is taken to forget. It is below -1 (γ in the thesis)."""
    seed: Natural = 0
    """The seed of the simulation's noise."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.allocation == "two-stage" and self.window % 2:
            raise UserError(f"Two stages take half of the window each, so it must be even, not {self.window}.")
        if self.horizon % self.length:
            raise UserError(f"The horizon of {self.horizon} is no multiple of a segment's {self.length} steps.")

    @property
    def length(self) -> int:
        return self.window // 2 if self.allocation == "two-stage" else self.window


class ChainEstimate(NamedTuple):
    mean: float
    standard_error: float


@takes_settings(ChainSettings)
def estimate_chain(
    simulate: Segments,
    states: Iterable[Hashable],
    start: Hashable | Mapping[Any, float],
    value: Callable[[Any], float] = float,
    **settings: Any,
) -> ChainEstimate:
    """Estimate the expected value of a Markov chain's last state, from time segments that run side by side.

    The runs give a transition matrix for each segment, and their product gives the answer. The `standard_error`
    puts those estimated matrices into the thesis's central limit theorem, so it is too small when runs are few.

    Args:
        simulate: `simulate(states, times, steps, seed)` runs one segment from each start state and time, and
            returns the end states.
        states: Every state that the chain can be in.
        start: The first state, or a mapping from states to their chances.
        value: Turns the last state into the number to average.
    """
    given, index = ChainSettings(**settings), {state: i for i, state in enumerate(dict.fromkeys(states))}
    initial, values = _initial(start, index), np.array([value(state) for state in index], dtype=float)
    if not np.isfinite(values).all():
        raise UserError(f"The value of the state {list(index)[np.isfinite(values).argmin()]!r} is not finite.")
    shares = np.ones((given.horizon // given.length, len(index)))
    if given.runs < 2 * shares.size:
        raise UserError(
            f"{len(shares)} segments of {len(index)} states need at least {2 * shares.size} runs, two for each "
            f"pair, not {given.runs}."
        )

    if given.allocation == "recency":
        shares *= np.arange(len(shares), 0, -1)[:, None] ** ((given.decay - 1) / 2)
    runs = 2 + top_up(np.full(shares.shape, 2), shares, given.runs - 2 * shares.size)
    counts = _count_ends(simulate, index, runs, given.length, derive_seed(given.seed, 1))
    if given.allocation == "two-stage":
        # A cell whose few runs all ended alike would look certain and get no more, which biases the estimate and
        # hides its error. So each counts one more run, spread as its state's runs are over all segments.
        pooled = counts.sum(0) / counts.sum((0, 2))[:, None]
        more = top_up(runs, mean_and_weights(counts + pooled, initial, values)[1], given.runs)
        counts += _count_ends(simulate, index, more, given.length, derive_seed(given.seed, 2))
    mean, weights = mean_and_weights(counts, initial, values)
    return ChainEstimate(mean, float(np.sqrt((weights**2 / (counts.sum(2) - 1)).sum())))


def mean_and_weights(counts: np.ndarray, initial: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """From counts [segments, from, to]: the estimate, and each cell's μ·√A, whose square over n is its variance."""
    transitions = counts / counts.sum(2, keepdims=True)
    chances, spreads = [initial], []
    for matrix in transitions[:-1]:
        chances.append(chances[-1] @ matrix)
    for matrix in transitions[::-1]:
        expected = matrix @ values
        spreads.append(np.sqrt((matrix * (values - expected[:, None]) ** 2).sum(1)))
        values = expected
    return float(initial @ values), np.array(chances) * spreads[::-1]


def top_up(runs: np.ndarray, weights: np.ndarray, total: int) -> np.ndarray:
    """`total` more runs, as max(0, λ·weight − runs) rounded: the solution of eq. 4.4."""
    if not total:
        return np.zeros_like(runs)
    weights = weights if weights.any() else np.ones_like(weights)
    gets_more = weights > 0
    while True:
        wanted = (total + runs[gets_more].sum()) * weights / weights[gets_more].sum() - runs
        if (wanted[gets_more] >= 0).all():
            break
        gets_more &= wanted > 0
    # Rounding the running sum keeps the total.
    return np.diff(np.rint((wanted * gets_more).cumsum()), prepend=0).astype(int).reshape(runs.shape)


def _initial(start: Any, index: dict[Hashable, int]) -> np.ndarray:
    chances = start if isinstance(start, Mapping) else {start: 1.0}
    initial = np.array([chances.get(state, 0.0) for state in index], dtype=float)
    if any(state not in index for state in chances) or (initial < 0).any() or not np.isclose(initial.sum(), 1):
        raise UserError(f"The start must be one of the states, or their chances, not {repr(start)[:80]}.")
    return initial


def _count_ends(
    simulate: Segments, index: dict[Hashable, int], runs: np.ndarray, length: int, seed: int
) -> np.ndarray:
    states, cells = list(index), np.repeat(np.arange(runs.size), runs.ravel())
    segments, starts = np.divmod(cells, len(states))
    ends = simulate([states[i] for i in starts.tolist()], (segments * length).tolist(), length, seed)
    try:
        found = [index[end] for end in (ends.tolist() if isinstance(ends, np.ndarray) else ends)]
    except KeyError as error:
        raise UserError(f"A segment ended in {error}, which is not one of the states.") from None
    if len(found) != len(cells):
        raise UserError(f"The simulation returned {len(found)} end states for {len(cells)} segments.")
    return np.bincount(cells * len(states) + found, minlength=runs.size * len(states)).reshape(*runs.shape, -1)
