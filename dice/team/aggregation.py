"""From the agents' candidates to the team's answer. A rule gets the candidates only, never a reference."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean

from dice.errors import UserError
from dice.tasks.answers import Grouping, group_answers, group_unseen
from dice.team.episode import Turn


@dataclass(frozen=True)
class Candidate:
    """One agent's answer, as an aggregation rule receives it.

    Args:
        agent: The agent's name.
        text: Its completion.
        logprob: The mean log-probability per token, under that agent, at a temperature that is the same for all
            candidates. It is -inf if a server gave none that can be compared.
        value: The critic's estimate of its reward, when the rule is "critic".
    """

    agent: str
    text: str
    logprob: float
    value: float = 0.0


Aggregation = Callable[[Sequence[Candidate]], str]


def best_of_n(candidates: Sequence[Candidate]) -> str:
    return max(candidates, key=lambda candidate: candidate.logprob).text


def majority_vote(candidates: Sequence[Candidate], grouping: Grouping = group_unseen) -> str:
    """The commonest final answer, in any spelling. Empty answers abstain, and likelihood breaks ties."""
    answers = grouping([candidate.text for candidate in candidates])
    votes = Counter(filter(None, answers))
    return max(zip(candidates, answers, strict=True), key=lambda pair: (votes[pair[1]], pair[0].logprob))[0].text


def critic_scoring(candidates: Sequence[Candidate]) -> str:
    return max(candidates, key=lambda candidate: (candidate.value, candidate.logprob)).text


def concatenation(candidates: Sequence[Candidate]) -> str:
    return "\n".join(candidate.text for candidate in candidates)


def last_word(candidates: Sequence[Candidate]) -> str:
    return candidates[-1].text


def own_likelihood(turn: Turn) -> float:
    """At the temperature that it was sampled at."""
    return fmean(turn.completion.logprobs or [-math.inf])


def outcome_of(
    turns: Sequence[Turn], rule: Aggregation, grouping: Grouping = group_answers, logprobs: Sequence[float] = ()
) -> str:
    """`logprobs` stand in for the turns' own, which are comparable only if all were sampled alike."""
    rule = partial(majority_vote, grouping=grouping) if rule is majority_vote else rule
    figures = zip(turns, logprobs or map(own_likelihood, turns), strict=True)
    outcome = rule([Candidate(turn.agent, turn.completion.text, logprob, turn.value) for turn, logprob in figures])
    if not isinstance(outcome, str):
        raise UserError(f"The aggregation returned {repr(outcome)[:80]}. Return the answer's text.")
    return outcome


RULES: dict[str, Aggregation] = {
    "best_of_n": best_of_n,
    "majority_vote": majority_vote,
    "critic": critic_scoring,
    "concatenation": concatenation,
    "last": last_word,
    "judge": majority_vote,  # until the coordinator overrules it
}
