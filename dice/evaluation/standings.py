"""From the records of attempts to the table of an evaluation."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from statistics import fmean
from typing import Any

from dice.intervals import difference_interval, is_pass_or_fail, score_interval
from dice.runs.journal import Record
from dice.runs.storage import to_json

Scores = Mapping[int, float]  # by row

_BILL = ("generated_tokens", "prompt_tokens", "stream_tokens", "rounds", "truncated", "overflowed")


class Attempts:
    """One policy's. An attempt that no reward function judged has the score None, and is left out."""

    def __init__(self, records: Sequence[Record], samples: int):
        self.records, self.samples = sorted(records, key=lambda each: (each["row"], each["attempt"])), samples
        self.answers = [record for record in self.records if not record["attempt"]]

    @cached_property
    def scores(self) -> Scores:
        return {record["row"]: record["score"] for record in self.answers if record["score"] is not None}

    @cached_property
    def sampled(self) -> dict[int, list[float]]:
        by_row = defaultdict(list)
        for record in self.records:
            if record["attempt"] and record["score"] is not None:
                by_row[record["row"]].append(record["score"])
        return dict(by_row)

    def best_of(self, k: int) -> Scores:
        # Rounded, so that a row which always passes has exactly 1.
        return {row: round(best_of_k(scores, k), 12) for row, scores in self.sampled.items() if len(scores) >= k}


def best_of_k(scores: Sequence[float], k: int) -> float:
    """The mean, over all sets of k of the scores, of a set's best. For scores of 0 and 1, the unbiased pass@k."""
    ranked = enumerate(sorted(scores))
    return math.fsum(math.comb(below, k - 1) / math.comb(len(scores), k) * score for below, score in ranked)


def are_rates(everyone: Mapping[str, Attempts]) -> bool:
    """Whether every attempt passed or failed."""
    scores = [record["score"] for attempts in everyone.values() for record in attempts.records]
    return is_pass_or_fail([score for score in scores if score is not None])


def standing(own: Attempts, first: Attempts, is_rate: bool) -> dict[str, Any]:
    """Differences are this policy's scores less those of `first`, row by row."""
    figures: dict[str, Any] = {
        "accuracy": _estimate(own.scores, is_rate),
        "difference": None if own is first else _difference(own.scores, first.scores, is_rate),
        "scored_rows": len(own.scores),
    }
    if own.samples:
        sizes = sorted({own.samples, *(2**power for power in range(own.samples.bit_length()))})
        figures["avg_at_k"] = _estimate(own.best_of(1), is_rate)
        figures["avg_at_k_difference"] = (
            None if own is first else _difference(own.best_of(1), first.best_of(1), is_rate)
        )
        figures["pass_at_k"] = {str(k): _estimate(own.best_of(k), is_rate) for k in sizes}
    figures |= {name: fmean(record[name] for record in own.answers) for name in _BILL}

    metrics: dict[str, list[float]] = defaultdict(list)
    for record in own.answers:
        for name, value in record["metrics"].items():
            metrics[name] += [] if value is None else [value]
    return figures | {"metrics": {name: fmean(values) if values else None for name, values in metrics.items()}}


def cross_play(everyone: Mapping[str, Attempts], seatings: Mapping[str, Sequence[str]], is_rate: bool) -> list[Any]:
    """For each policy that also sat with others: its mean with them, against its mean with itself."""
    found = []
    for name, alone in everyone.items():
        tables = [everyone[table] for table, seats in seatings.items() if name in seats and len(set(seats)) > 1]
        if tables:
            mixed = {row: fmean(table.scores[row] for table in tables) for row in alone.scores}
            own, cross = fmean(alone.scores.values()), fmean(mixed.values())
            found.append(
                {
                    "name": name,
                    "self_play": own,
                    "cross_play": cross,
                    "drop": _difference(alone.scores, mixed, is_rate),
                    "gap": (own - cross) / abs(own) if own else None,
                }
            )
    return found


def _estimate(scores: Scores, is_rate: bool) -> dict[str, float]:
    return score_interval(list(scores.values()), is_rate)._asdict()


def _difference(own: Scores, other: Scores, is_rate: bool) -> dict[str, float]:
    return difference_interval([own[row] - other[row] for row in own if row in other], is_rate)._asdict()


def score_lines(everyone: Mapping[str, Attempts]) -> str:
    """The table that `dice plan` reads. It has the sampled attempts if there are any."""
    return "".join(
        to_json({"prompt": each["row"], "policy": name, "seed": each["attempt"], "score": each["score"]}) + "\n"
        for name, attempts in everyone.items()
        for each in attempts.records
        if each["score"] is not None and bool(each["attempt"]) == bool(attempts.samples)
    )
