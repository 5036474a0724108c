"""A model's verdict on its own work."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from dice.baselines.base import Speaker, instructed, text_of
from dice.engine.records import Completion, Sampling
from dice.team.episode import Turn
from dice.team.turns import AgentRequest
from dice.thoughts import after_thinking


def yes_or_no(request: AgentRequest, question: str, notes: str, max_tokens: int = 8) -> AgentRequest:
    """`max_tokens` binds a model's thought, and the verdict too if it is on a server, which writes it."""
    request = replace(instructed(request, question, notes), limit_name="max_verdict_length")
    greedy = Sampling(max_tokens=max_tokens, temperature=0)
    return replace(request, view=replace(request.view, choices=("yes", "no"), max_tokens=None), sampling=greedy)


def chance_of_yes(verdict: Completion) -> float:
    """A local model picks, with a probability. A server writes, and anything but a yes is a no."""
    said_yes = bool(re.match(r"[\W_]*yes(?![^\W_])", after_thinking(verdict.text)[:100], re.IGNORECASE))
    sureness = math.exp(verdict.logprobs[0]) if verdict.options else 1.0
    return sureness if said_yes else 1 - sureness


def verify(
    model: Speaker, requests: Sequence[AgentRequest], turns: Sequence[Turn], by_reward: bool
) -> tuple[list[float], list[list[Turn]]]:
    """How right each answer seems, and the turns spent on finding out. An empty answer is not right."""
    if by_reward:
        return model.consult_oracle(requests, turns), [[] for _ in turns]
    verdicts = model.speak(
        [
            yes_or_no(
                request,
                "Is the proposed answer right?",
                f"Proposed answer: {text_of(turn)}",
                model.settings.max_verdict_length,
            )
            for request, turn in zip(requests, turns, strict=True)
        ]
    )
    chances = [chance_of_yes(v.completion) * bool(text_of(t)) for v, t in zip(verdicts, turns, strict=True)]
    return chances, [[verdict] for verdict in verdicts]
