"""From a pilot's scores to the two kinds of noise: between prompts, and between rollouts of one prompt."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dice.data.reading import Rows
from dice.errors import UserError, suggest
from dice.intervals import Interval, mean_interval

MIN_PROMPTS = 5
_LARGEST_SCORE = 1e100
_DECIMAL_COMMA = re.compile(r"(?!-?[1-9]\d{0,2},\d{3}$)-?\d+,\d+")  # 1,234 alone could be either

Cell = list[tuple[Any, float]]  # the seeds and scores of one policy on one prompt


@dataclass(frozen=True)
class Pilot:
    """The matrices are covariances of the two policies' scores."""

    policies: tuple[str, str]
    prompts: int
    means: tuple[float, float]
    gap: Interval  # the first's mean less the second's
    between: np.ndarray  # of a prompt's expected scores
    within: np.ndarray  # of rollouts of one prompt that share a seed
    has_repeats: bool  # without them, all noise is taken to come from the prompts


def read_pilot(rows: Rows, policies: Sequence[str] | None, source: str) -> Pilot:
    """Rows have a prompt, a policy, a score and perhaps a seed. Only prompts with both policies count."""
    cells: dict[str, dict[str, Cell]] = defaultdict(lambda: defaultdict(list))
    written = [str(row["score"]).strip() for row in rows]
    has_commas = any(map(_DECIMAL_COMMA.fullmatch, written)) and not any("." in text for text in written)
    for number, (row, text) in enumerate(zip(rows, written, strict=True), 1):
        seed = next((value for key, value in row.items() if key.strip().casefold() == "seed"), None)
        score = _number(text.replace(",", ".") if has_commas else text, f"Record {number} of {source}")
        cells[str(row["policy"]).strip()][str(row["prompt"])].append(
            (None if seed in (None, "") else str(seed), score)
        )
    names = two_of(list(cells), policies, source)
    both = [
        (cell, cells[names[1]][prompt]) for prompt, cell in cells[names[0]].items() if prompt in cells[names[1]]
    ]
    if len(both) < MIN_PROMPTS:
        raise UserError(
            f"{source} has {len(both)} prompts with scores of both policies. Give {MIN_PROMPTS} or more."
        )

    scores = [[np.array([score for _, score in cell]) for cell in pair] for pair in both]
    means, sizes = (np.array([[measure(cell) for cell in pair] for pair in scores]) for measure in (np.mean, len))
    freedom = (sizes - 1).sum(0)
    squares = np.sum([[cell.var() * len(cell) for cell in pair] for pair in scores], axis=0)
    within = np.diag(squares / np.maximum(freedom, 1))
    matched = [_matched(*pair) for pair in both]
    if paired_freedom := sum(len(each) - 1 for each in matched if len(each)):
        products = sum((each - each.mean(0)).prod(1).sum() for each in matched if len(each))
        limit = math.sqrt(within[0, 0] * within[1, 1])
        within[0, 1] = within[1, 0] = np.clip(products / paired_freedom, -limit, limit)
    overlap = np.mean([len(each) for each in matched] / sizes.prod(1))
    blur = within * np.where(np.eye(2), (1 / sizes).mean(0), overlap)  # what rollouts add to the prompts' means
    between = _at_least(np.cov(means.T) - blur, blur * math.sqrt(2 / (len(both) - 1)))
    first, second = means.mean(0).tolist()
    return Pilot(
        names, len(both), (first, second), mean_interval(means @ [1, -1]), between, within, bool(freedom.all())
    )


def two_of(known: Sequence[str], chosen: Sequence[str] | None, source: str) -> tuple[str, str]:
    if unknown := [name for name in chosen or [] if name not in known]:
        raise UserError(f"{source} has no policy '{unknown[0]}'. {suggest(unknown[0], known)}")
    names = list(dict.fromkeys(chosen or known))
    if len(names) != 2:
        raise UserError(f"A plan is for two policies. Name them with --policies, from: {', '.join(known[:20])}.")
    return names[0], names[1]


def _number(text: str, place: str) -> float:
    plain = {"true": "1", "false": "0"}.get(text.lower(), text).replace("−", "-")
    try:
        number = float(plain.removesuffix("%")) / (100 if plain.endswith("%") else 1)
    except ValueError:
        number = math.nan
    if not abs(number) < _LARGEST_SCORE:
        raise UserError(f"{place}: a score must be a number such as 0.5, not {text[:80]!r}.")
    return number


def _matched(one: Cell, other: Cell) -> np.ndarray:
    """[rollouts, 2]: the scores under each seed that both policies used once."""
    uses = Counter(seed for seed, _ in (*one, *other))
    own, theirs = dict(one), dict(other)
    return np.array([(own[s], theirs[s]) for s in own if s is not None and s in theirs and uses[s] == 2])


def _at_least(estimate: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """A variance found by subtraction can come out as nothing, and the plan would then buy a single prompt.

    So in no direction may it fall below `floor`, which is its standard error if the truth is nothing.
    """
    values, vectors = np.linalg.eigh(estimate - floor)
    return floor + (vectors * np.maximum(values, 0)) @ vectors.T
