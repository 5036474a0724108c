"""A baseline is a few team settings or, for one model alone, a way from an agent's request to a turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

from dice.options import Options
from dice.seeds import derive_seed
from dice.team.episode import Turn
from dice.team.settings import TeamSettings
from dice.team.tools import Tools
from dice.team.turns import AgentRequest
from dice.thoughts import after_thinking, unfinished_thought


class Speaker(Protocol):
    """The one model that a solo baseline prompts. `Solo` is one."""

    settings: TeamSettings
    tools: Tools

    def speak(self, requests: Sequence[AgentRequest]) -> list[Turn]: ...

    def consult_oracle(self, requests: Sequence[AgentRequest], turns: Sequence[Turn]) -> list[float]: ...


@dataclass(kw_only=True)
class Baseline(Options):
    """Its fields are keys of its policy in a recipe."""

    team_settings: ClassVar[dict[str, Any]] = {}  # what makes it this baseline
    samples: ClassVar[bool] = False  # it needs answers that differ, so it does not decode greedily
    dial: ClassVar[str | None] = None  # the key that is turned to meet a token budget

    @property
    def is_oracle(self) -> bool:
        """Whether it consults the reward, and so the reference answer, to choose what it says."""
        return False


@dataclass(kw_only=True)
class SoloBaseline(Baseline):
    team_settings: ClassVar[dict[str, Any]] = {
        "coordinator": False,
        "protocol": "one_shot",
        "aggregation": "majority_vote",
    }

    def answer(self, model: Speaker, requests: Sequence[AgentRequest]) -> list[Turn]:
        """A turn for each request. All that was written on the way to it is in its `earlier`."""
        raise NotImplementedError


def instructed(request: AgentRequest, instruction: str, notes: str = "") -> AgentRequest:
    """The request with notes before its task, an instruction after it, and a seed of its own."""
    view = request.view.noting(notes).reworded(f"{{prompt}}\n\n{instruction}")
    return replace(request, view=view, seed=derive_seed(request.seed, instruction))


def aside(request: AgentRequest, instruction: str, notes: str, max_tokens: int | None) -> AgentRequest:
    """The same for text that is no answer, so that the answer's list of choices and length do not bind it."""
    request = instructed(request, instruction, notes)
    return replace(request, view=replace(request.view, choices=None, max_tokens=max_tokens), may_use_tools=False)


def staged(request: AgentRequest, stage: int) -> AgentRequest:
    return replace(request, seed=derive_seed(request.seed, "stage", stage))


def resting_on(turn: Turn, work: Sequence[Turn]) -> Turn:
    """The turn, billed for all the work that led to it."""
    earlier = [call for done in work if done is not turn for call in done.calls]
    return replace(turn, calls=[*earlier, *turn.calls])


def text_of(turn: Turn) -> str:
    """What it said. A thought that was cut off is kept, for a later call to build on."""
    return after_thinking(turn.completion.text).strip() or unfinished_thought(turn.completion.text).strip()
