"""The loop of "Reflexion: Language Agents with Verbal Reinforcement Learning": try, check, reflect, try again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from dice.baselines.base import Speaker, aside, resting_on, text_of
from dice.baselines.checking import verify
from dice.baselines.thinking import ZeroShot
from dice.team.episode import Turn
from dice.team.turns import AgentRequest

_REFLECT = "That answer was found wrong. Say in a sentence or two why, and what to do differently."
_MEMORY = 3  # reflections kept, as in the paper


@dataclass(kw_only=True)
class Reflexion(ZeroShot):
    dial = "max_trials"

    max_trials: Annotated[int, Field(ge=1, le=64)] = 3
    """The most attempts at one task."""
    verifier: Literal["self_check", "reward"] = "self_check"
    """What judges an attempt: the model's own `self_check`, or the `reward`, which sees the reference answer."""

    @property
    def is_oracle(self) -> bool:
        return self.verifier == "reward"

    def answer(self, model: Speaker, requests: Sequence[AgentRequest]) -> list[Turn]:
        lessons: list[list[str]] = [[] for _ in requests]
        work: list[list[Turn]] = [[] for _ in requests]
        latest: dict[int, Turn] = {}
        active = list(range(len(requests)))
        for trial in range(1, self.max_trials + 1):
            tries = self.reason(
                model, [requests[i].noting("\n".join(lessons[i][-_MEMORY:]), trial) for i in active]
            )
            for i, turn in zip(active, tries, strict=True):
                latest[i] = turn
                work[i].append(turn)
            if trial == self.max_trials:
                break

            chances, checks = verify(model, [requests[i] for i in active], tries, self.is_oracle)
            for i, spent in zip(active, checks, strict=True):
                work[i] += spent
            enough = 1.0 if self.is_oracle else 0.5
            active = [i for i, chance in zip(active, chances, strict=True) if chance < enough]
            if not active:
                break

            said = {i: f"You answered: {text_of(latest[i])}" for i in active}
            length = self.max_thought_length or None
            reflections = model.speak(
                [aside(requests[i].noting("", trial), _REFLECT, said[i], length) for i in active]
            )
            for i, reflection in zip(active, reflections, strict=True):
                work[i].append(reflection)
                lessons[i].append(f"{said[i]}\nThat was wrong. Your reflection: {text_of(reflection)}")
        return [resting_on(latest[i], turns) for i, turns in enumerate(work)]
