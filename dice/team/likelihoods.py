"""Likelihoods by which the agents' answers can be ranked.

A completion's own log-probabilities were taken at its sampling temperature, and a cold agent is sure of anything.
So where the answers of a step were not drawn alike, they are read again at temperature 1.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING

from dice.engine.records import Completion, Span
from dice.engine.remote.server import ServerEngine
from dice.errors import UserError
from dice.team.aggregation import RULES, best_of_n, concatenation, last_word, own_likelihood
from dice.team.episode import Turn
from dice.team.roster import Roster

if TYPE_CHECKING:  # it loads torch
    from dice.engine.local import LocalEngine

logger = logging.getLogger(__name__)

# These leave a model's probabilities as they are. With other values, a server may report the changed ones.
_NEUTRAL = {"top_p": 1, "top_k": 0, "repetition_penalty": 1, "presence_penalty": 0, "frequency_penalty": 0}

NOT_COMPARABLE = (
    "A server's log-probabilities may depend on how each answer was sampled, so they cannot rank answers that "
    "were sampled in different ways."
)


def likelihoods(team: Roster, lineups: Sequence[Sequence[Turn]]) -> list[list[float]]:
    """For each lineup, its turns' mean log-probabilities on one scale. One that cannot be had is -inf."""
    ranked = [lineup for lineup in lineups if _is_ranked(team, lineup)]
    turns = {id(turn.completion): turn for lineup in ranked for turn in lineup}  # lineups may share them
    skews = {key: _skew(team, turn) for key, turn in turns.items() if turn.completion.logprobs}
    uneven = {id(lineup): lineup for lineup in ranked if _is_uneven(team, lineup, skews)}
    skewed = {key: turns[key] for lineup in uneven.values() for key in _keys(lineup) if skews.get(key)}
    if team.aggregate is best_of_n and any(turns[key].completion.text.strip() for key in turns.keys() - skews):
        raise UserError(
            "aggregation=best_of_n ranks by log-probabilities, and a server gave none. Ask for them with "
            "`extra_body: {logprobs: true}`, or choose another aggregation."
        )
    plain = _read_again(team, list(skewed.values()))
    if len(plain) < len(skewed):
        if team.aggregate is best_of_n:
            raise UserError(f"{NOT_COMPARABLE} Have all agents sample at temperature 0 or 1, or replace best_of_n.")
        _warn_once()

    def figure(turn: Turn, is_uneven: bool) -> float:
        key = id(turn.completion)
        return plain.get(key, -math.inf) if is_uneven and key in skewed else own_likelihood(turn)

    return [[figure(turn, id(lineup) in uneven) for turn in lineup] for lineup in lineups]


def _is_ranked(team: Roster, lineup: Sequence[Turn]) -> bool:
    """Whether likelihoods could change the outcome. If not, no pass through the model is spent on them."""
    if team.aggregate not in RULES.values():
        return True
    return team.aggregate not in (concatenation, last_word) and len({turn.completion.text for turn in lineup}) > 1


def _is_uneven(team: Roster, lineup: Sequence[Turn], skews: Mapping[int, str]) -> bool:
    """DICE-PC's controls differ from step to step too, so a local model's answers under them always count."""
    kinds = {skews[key] for key in _keys(lineup) if key in skews}
    return len(kinds) > 1 or all(turn.pick and not _server_of(team, turn) for turn in lineup)


def _keys(lineup: Sequence[Turn]) -> list[int]:
    return [id(turn.completion) for turn in lineup]


def _skew(team: Roster, turn: Turn) -> str:
    """All that may set a turn's log-probabilities apart from its model's own. It is empty if nothing does."""
    server, sampling = _server_of(team, turn), turn.sampling
    used = {name: getattr(sampling, name) for name in _NEUTRAL} | {"temperature": sampling.temperature}
    if server:
        used |= {name: value for name, value in server.server.extra_body.items() if name in used}
    if not used["temperature"]:
        used |= {"temperature": 1, "top_p": 1, "top_k": 0}  # greedy decoding uses none of them
    changed = {name: value for name, value in used.items() if value not in (None, _NEUTRAL.get(name, 1))}
    return repr((server and id(server), changed)) if changed else ""


def _server_of(team: Roster, turn: Turn) -> ServerEngine | None:
    engine = _engine_of(team, turn)
    return engine if isinstance(engine, ServerEngine) else None


def _engine_of(team: Roster, turn: Turn) -> "LocalEngine | ServerEngine":
    """Not its sampler: what vLLM sampled is read by the weights here."""
    model = next(agent.model for agent in team.agents if agent.name == turn.agent)
    return team.engine_of(model)


def _read_again(team: Roster, turns: Sequence[Turn]) -> dict[int, float]:
    """The figures at temperature 1, by the `id` of each completion whose model is here to give them."""
    if turns and (fall_back := getattr(team.sampler, "fall_back", None)):  # vLLM samples, perhaps during an update
        fall_back("comparable likelihoods for agents that sample in different ways")
    spans: dict[LocalEngine, list[tuple[Completion, Span]]] = {}
    for turn in turns:
        engine = _engine_of(team, turn)
        if not isinstance(engine, ServerEngine) and (span := _span_of(turn, engine)):
            spans.setdefault(engine, []).append((turn.completion, span))
    return {key: figure for engine, own in spans.items() for key, figure in _read(engine, own).items()}


def _span_of(turn: Turn, engine: "LocalEngine") -> Span | None:
    """A reply that a journal recalled has lost its prompt. Its request gives that back, but not a thought."""
    made, request = turn.completion, turn.calls[-1].request
    if made.span.prompt:
        return made.span
    if made.completion_tokens > len(made.span.tokens):
        return None
    return Span(engine.route(request)[1].adapter, engine.codec.prompt_of(request), made.span.tokens)


def _read(engine: "LocalEngine", answers: Sequence[tuple[Completion, Span]]) -> dict[int, float]:
    """A pick is one decision, whose chance is its share of all the options' likelihood."""
    import torch

    from dice.engine.scoring.likelihood import token_logprobs

    rivals = [[span._replace(tokens=each) for each in made.options] or [span] for made, span in answers]
    spans = list(dict.fromkeys(span for own in rivals for span in own))
    per_span = token_logprobs(engine.network, spans).cpu().split([len(span.tokens) for span in spans])
    totals = {span: logprobs.sum() for span, logprobs in zip(spans, per_span, strict=True)}
    figures = {}
    for (made, span), own in zip(answers, rivals, strict=True):
        if made.options:
            figures[id(made)] = float(totals[span] - torch.stack([totals[each] for each in own]).logsumexp(0))
        else:
            figures[id(made)] = float(totals[span]) / len(span.tokens)
    return figures


@cache
def _warn_once() -> None:
    logger.warning("%s They are left out of the aggregation.", NOT_COMPARABLE)
