"""Whether the policy has settled, is on its way, or goes in circles."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dice.engine.group import EngineGroup
from dice.engine.records import Completion, Span
from dice.trainers.components.batch import Batch

_PROBES = 32
_PROBE_TOKENS = 16
_RECENT = 5  # readings, over which the speed is taken
_READINGS = 9  # a wide circle looks straight over fewer
_SETTLED = 0.05  # the mean change in a move's chance between two readings
_STRAIGHT = 0.5  # the share of the way that must be progress

_WORDS = {
    "settled": "Settled: the chances of the team's moves change by only {speed:.2f} per reading.",
    "moving": "Still moving: the chances of the moves change by {speed:.2f} per reading, mostly in one direction.",
    "circling": "Circling: the chances of the moves change by {speed:.2f} per reading, but only {progress:.0%} of "
    "that is progress. The last step is an arbitrary point on the way.",
}


@dataclass
class CycleDetector:
    """Follows the chances of some moves from the first batch. The reward can stand still while they circle."""

    probes: list[Any] = field(default_factory=list)  # each one's adapter, prompt, tokens, temperature and options
    chances: list[list[float]] = field(default_factory=list)  # [readings, decisions]

    def read(self, batch: Batch, engine: EngineGroup) -> dict[str, Any]:
        """Empty until there are enough readings to tell."""
        if not self.probes:
            mine = [
                (
                    c.span.adapter,
                    c.span.prompt,
                    c.span.tokens[: None if c.options else _PROBE_TOKENS],
                    c.temperature,
                    c.options,
                )
                for c in batch.scored.completions
            ]
            distinct = dict.fromkeys(
                each for part in batch.distributed.gather(list(dict.fromkeys(mine))) for each in part
            )
            self.probes = list(distinct)[:_PROBES]
        completions = [
            Completion(
                "", Span(adapter, tuple(prompt), tuple(tokens)), (), "stop", 0, 0, heat, tuple(map(tuple, options))
            )
            for adapter, prompt, tokens, heat, options in self.probes
        ]
        self.chances = [*self.chances, engine.score(completions).scores.logprobs.exp().tolist()][-_READINGS:]
        return describe_path(np.array(self.chances)) if len(self.chances) >= _RECENT else {}


def describe_path(chances: np.ndarray) -> dict[str, Any]:
    """`chances` is [readings, decisions]."""
    steps = np.abs(np.diff(chances, axis=0)).mean(1)
    speed, progress = (
        float(steps[1 - _RECENT :].mean()),
        float(np.abs(chances[-1] - chances[0]).mean() / (steps.sum() or 1)),
    )
    verdict = "settled" if speed < _SETTLED else "moving" if progress > _STRAIGHT else "circling"
    summary = _WORDS[verdict].format(speed=speed, progress=progress)
    return {"speed": speed, "progress": progress, "verdict": verdict, "summary": summary}
