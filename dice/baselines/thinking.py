"""Answering at once, and chain of thought with or without examples."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from dice.baselines.base import SoloBaseline, Speaker, aside, instructed, resting_on, text_of
from dice.options import Count, Natural
from dice.tasks.answers import answer_key, enclosed_answer, final_answer
from dice.team.episode import Turn
from dice.team.settings import Texts
from dice.team.turns import AgentRequest
from dice.thoughts import after_thinking

_THINK = "Let's think step by step."
_CONCLUDE = "Give only the final answer, in the form that is asked for."


@dataclass(kw_only=True)
class Direct(SoloBaseline):
    def answer(self, model: Speaker, requests: Sequence[AgentRequest]) -> list[Turn]:
        return model.speak(requests)


@dataclass(kw_only=True)
class ZeroShot(SoloBaseline):
    """The two calls of "Large Language Models are Zero-Shot Reasoners": one to reason, one to state the answer."""

    max_thought_length: Natural | None = None
    """The most tokens of reasoning. `None` uses `max_completion_length`, and with 0 the model answers at once."""

    def answer(self, model: Speaker, requests: Sequence[AgentRequest]) -> list[Turn]:
        return self.reason(model, requests)

    def reason(self, model: Speaker, requests: Sequence[AgentRequest]) -> list[Turn]:
        if self.max_thought_length == 0:
            return model.speak(requests)
        turns = model.speak(
            [
                replace(aside(request, _THINK, "", self.max_thought_length), may_use_tools=True)
                for request in requests
            ]
        )
        unfinished = [
            i for i, request in enumerate(requests) if request.view.choices or not states_answer(text_of(turns[i]))
        ]
        answers = model.speak([concluding(requests[i], text_of(turns[i])) for i in unfinished])
        for i, answer in zip(unfinished, answers, strict=True):
            turns[i] = resting_on(answer, [turns[i]])
        return turns


@dataclass(kw_only=True)
class FewShot(ZeroShot):
    examples: Texts = field(default_factory=list)
    """The worked examples to show. With none, they are rows of `data.train` that are not evaluated, each shown
    with its `solution` or `answer`."""
    num_shots: Count = 4
    """The number of examples to draw."""

    def answer(self, model: Speaker, requests: Sequence[AgentRequest]) -> list[Turn]:
        shown = "\n\n".join(self.examples)
        return self.reason(model, [replace(request, view=request.view.noting(shown)) for request in requests])


def concluding(request: AgentRequest, reasoning: str) -> AgentRequest:
    return replace(instructed(request, _CONCLUDE, f"Reasoning: {reasoning}"), may_use_tools=False)


def states_answer(reasoning: str) -> bool:
    """Whether it gives a final answer of one line in a box or a tag, or after `####` on its last line."""
    said = after_thinking(reasoning).strip()
    is_marked = enclosed_answer(said) is not None or "####" in said.rpartition("\n")[2]
    return is_marked and bool(answer_key(answer := final_answer(said))) and "\n" not in answer
