"""The breadth-first search of "Tree of Thoughts: Deliberate Problem Solving with Large Language Models"."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from dice.baselines.base import SoloBaseline, Speaker, aside, resting_on, staged, text_of
from dice.baselines.checking import chance_of_yes, yes_or_no
from dice.baselines.thinking import concluding
from dice.options import Count
from dice.team.episode import Turn
from dice.team.turns import AgentRequest

Steps = tuple[str, ...]

_PROPOSE = "Write only the next step towards the answer."
_VALUE = "Are the steps so far right, and do they lead towards the answer?"


@dataclass(kw_only=True)
class TreeOfThoughts(SoloBaseline):
    samples = True
    dial = "num_samples"

    num_samples: Annotated[int, Field(ge=1, le=1024)] = 3
    """The number of next steps that are proposed per kept path."""
    beam_width: Annotated[int, Field(ge=1, le=64)] = 2
    """The number of paths that are kept."""
    depth: Annotated[int, Field(ge=1, le=64)] = 3
    """The number of steps in a path."""
    max_thought_length: Count | None = None
    """The most tokens in a step. `None` uses `max_completion_length`."""

    def answer(self, model: Speaker, requests: Sequence[AgentRequest]) -> list[Turn]:
        beams: list[list[Steps]] = [[()] for _ in requests]
        work: list[list[Turn]] = [[] for _ in requests]
        for level in range(self.depth):
            stems = [(i, steps) for i, beam in enumerate(beams) for steps in beam for _ in range(self.num_samples)]
            proposals = model.speak(
                [aside(staged(requests[i], level), _PROPOSE, _listed(s), self.max_thought_length) for i, s in stems]
            )
            grown = dict[tuple[int, Steps], None]()  # a step that is proposed twice is valued once
            for (i, steps), proposal in zip(stems, proposals, strict=True):
                work[i].append(proposal)
                grown[i, (*steps, text_of(proposal)) if text_of(proposal) else steps] = None

            verdicts = model.speak(
                [
                    yes_or_no(requests[i], _VALUE, _listed(steps), model.settings.max_verdict_length)
                    for i, steps in grown
                ]
            )
            values: list[dict[Steps, float]] = [{} for _ in requests]
            for (i, steps), verdict in zip(grown, verdicts, strict=True):
                work[i].append(verdict)
                values[i][steps] = chance_of_yes(verdict.completion)
            beams = [sorted(each, key=each.__getitem__, reverse=True)[: self.beam_width] for each in values]

        answers = model.speak(
            [concluding(request, "\n".join(beam[0])) for request, beam in zip(requests, beams, strict=True)]
        )
        return list(map(resting_on, answers, work))


def _listed(steps: Steps) -> str:
    return "\n".join(f"Step {number}: {step}" for number, step in enumerate(steps, 1))
