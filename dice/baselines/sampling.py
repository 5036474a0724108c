"""Several chains of thought from one model, and a rule that keeps one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Annotated, Literal

from pydantic import Field

from dice.baselines.base import Speaker, resting_on, text_of
from dice.baselines.checking import verify
from dice.baselines.thinking import ZeroShot
from dice.errors import UserError
from dice.team.aggregation import Candidate, majority_vote
from dice.team.episode import Turn
from dice.team.turns import AgentRequest


@dataclass(kw_only=True)
class SelfConsistency(ZeroShot):
    samples = True
    dial = "num_samples"

    num_samples: Annotated[int, Field(ge=1, le=1024)] = 8
    """The number of chains of thought per task."""

    def answer(self, model: Speaker, requests: Sequence[AgentRequest]) -> list[Turn]:
        size = self.num_samples
        repeated = [request for request in requests for _ in range(size)]
        drawn = self.reason(model, repeated)
        merits, checks = self.appraise(model, repeated, drawn)
        kept = []
        for group in (range(start, start + size) for start in range(0, len(drawn), size)):
            best = max(group, key=merits.__getitem__)
            kept.append(resting_on(drawn[best], [turn for i in group for turn in (drawn[i], *checks[i])]))
        return kept

    def appraise(
        self, model: Speaker, requests: Sequence[AgentRequest], drawn: Sequence[Turn]
    ) -> tuple[Sequence[tuple[float, ...]], list[list[Turn]]]:
        """Each sample's merit within its group, and the turns spent on finding it."""
        candidates = [Candidate(turn.agent, turn.completion.text, _likelihood(turn)) for turn in drawn]
        size = self.num_samples
        starts = range(0, len(drawn), size)
        winners = [
            majority_vote(candidates[start : start + size], requests[start].view.grouping) for start in starts
        ]
        return [(each.text == winners[i // size],) for i, each in enumerate(candidates)], [[] for _ in drawn]


@dataclass(kw_only=True)
class BestOfN(SelfConsistency):
    verifier: Literal["likelihood", "self_check", "reward"] = "likelihood"
    """What ranks the chains: their mean `likelihood`, the model's own `self_check`, or the `reward`, which sees the
    reference answer."""

    @property
    def is_oracle(self) -> bool:
        return self.verifier == "reward"

    def appraise(
        self, model: Speaker, requests: Sequence[AgentRequest], drawn: Sequence[Turn]
    ) -> tuple[Sequence[tuple[float, ...]], list[list[Turn]]]:
        if self.verifier != "likelihood":
            chances, checks = verify(model, requests, drawn, self.is_oracle)
            return list(zip(chances, map(_likelihood, drawn), strict=True)), checks
        if any(map(text_of, drawn)) and not any(turn.completion.logprobs for turn in drawn):
            raise UserError("The server gives no log-probabilities to rank by. Set `verifier: self_check`.")
        return [(bool(text_of(turn)), _likelihood(turn)) for turn in drawn], [[] for _ in drawn]


def _likelihood(turn: Turn) -> float:
    """The mean over the tokens of the reasoning and of the answer."""
    return fmean([logprob for each in turn.completions for logprob in each.logprobs] or [-math.inf])
