"""The finite game among the answers that the agents gave to one prompt, scored with no more generation."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import groupby, product

import numpy as np

from dice.tasks.answers import Grouping
from dice.team.aggregation import outcome_of
from dice.team.episode import Episode, Step, Turn
from dice.team.likelihoods import likelihoods
from dice.team.roster import Roster
from dice.team.tasks.dataset import DatasetTask

MAX_READ_OUTCOMES = 32  # for each prompt, in a reading of stability

Answers = list[list[Turn]]  # one agent's turns, equal ones together, the commonest first


@dataclass(frozen=True)
class SampledGame:
    payoffs: np.ndarray  # [player, the first player's answer, ..., the last player's]
    policies: list[np.ndarray]  # how often each player gave each answer


def sampled_games(
    team: Roster, task: DatasetTask, episodes: Sequence[Episode], players: Collection[str]
) -> list[SampledGame]:
    """Each prompt's game among the commonest final answers. Agents that are not `players` give their commonest."""
    if not task.can_rescore:
        return []
    groups, seats = _groups(episodes), [i for i, agent in enumerate(team.agents) if agent.name in players]
    tables = [_trimmed(_answers(group, _final_answers(group[0].steps[0].grouping)), seats) for group in groups]
    lineups = [list(product(*([same[0] for same in answers] for answers in table))) for table in tables]
    games = []
    for table, rewards in zip(tables, _score(team, task, groups, lineups), strict=True):
        counts = [np.array([len(same) for same in table[seat]]) for seat in seats]
        payoffs = rewards.T[seats].reshape(len(seats), *map(len, counts))
        if not np.isnan(payoffs).any():
            games.append(SampledGame(payoffs, [count / count.sum() for count in counts]))
    return games


def recombine(
    team: Roster, task: DatasetTask, episodes: Sequence[Episode], max_outcomes: int, seeds: Sequence[int]
) -> None:
    """Credit each answer with its mean reward against the teammates' samples: same mean, less noise."""
    groups = _groups(episodes)
    plans = [_lineups(group, max_outcomes, seeds[group[0].group]) for group in groups]
    results = _score(team, task, groups, [lineups for lineups, _ in plans])
    for group, (lineups, weights), rewards in zip(groups, plans, results, strict=True):
        for seat in range(len(team.agents)):
            texts = np.array(_as_scored([lineup[seat] for lineup in lineups]), dtype=object)
            for turn in (episode.steps[0].turns[seat] for episode in group):
                met = (texts == _as_scored([turn])[0]) & ~np.isnan(rewards[:, seat])
                turn.credit = float(np.average(rewards[met, seat], weights=weights[met])) if met.any() else math.nan


def _lineups(group: Sequence[Episode], max_outcomes: int, seed: int) -> tuple[list[tuple[Turn, ...]], np.ndarray]:
    """Every outcome with its weight; if there are too many, shuffles in which each sample appears equally often."""
    table = _answers(group, _as_scored)
    if math.prod(map(len, table)) <= max_outcomes:
        outcomes = list(product(*table))
        weights = [math.prod(map(len, outcome)) for outcome in outcomes]
        return [tuple(same[0] for same in outcome) for outcome in outcomes], np.array(weights, dtype=float)
    chance = np.random.default_rng(seed)
    lineups: list[tuple[Turn, ...]] = []
    for _ in range(max(1, max_outcomes // len(group))):
        orders = [chance.permutation(len(group)) for _ in table]
        lineups += zip(
            *([group[i].steps[0].turns[seat] for i in order] for seat, order in enumerate(orders)), strict=True
        )
    return lineups, np.ones(len(lineups))


def _groups(episodes: Sequence[Episode]) -> list[list[Episode]]:
    return [list(group) for _, group in groupby(episodes, key=lambda episode: episode.group)]


def _as_scored(turns: Sequence[Turn]) -> list[str]:
    """Equal for turns that a reward cannot tell apart. It also sees their tool calls."""
    return [repr(turn.exchange or turn.completion.text) for turn in turns]


def _final_answers(grouping: Grouping) -> Callable[[Sequence[Turn]], list[str]]:
    return lambda turns: grouping([turn.completion.text for turn in turns])


def _answers(group: Sequence[Episode], tell_apart: Callable[[Sequence[Turn]], list[str]]) -> list[Answers]:
    table = []
    for turns in zip(*(episode.steps[0].turns for episode in group), strict=True):
        equal: dict[str, list[Turn]] = {}
        for turn, answer in zip(turns, tell_apart(turns), strict=True):
            equal.setdefault(answer, []).append(turn)
        table.append(sorted(equal.values(), key=len, reverse=True))
    return table


def _trimmed(table: list[Answers], seats: Sequence[int]) -> list[Answers]:
    """Let the players in turn keep one more answer, while the outcomes stay few."""
    kept = [1] * len(table)
    for size in range(2, MAX_READ_OUTCOMES + 1):
        for seat in seats:
            if size <= len(table[seat]) and math.prod(kept) // kept[seat] * size <= MAX_READ_OUTCOMES:
                kept[seat] = size
    return [answers[:count] for answers, count in zip(table, kept, strict=True)]


def _score(
    team: Roster,
    task: DatasetTask,
    groups: Sequence[Sequence[Episode]],
    lineups: Sequence[Sequence[Sequence[Turn]]],
) -> list[np.ndarray]:
    """For each group, the rewards `[lineups, agents]`. All go to the reward functions in one call."""
    logprobs = iter(likelihoods(team, [lineup for each in lineups for lineup in each]))

    def step_of(lineup: Sequence[Turn], grouping: Grouping) -> Step:
        outcome = outcome_of(lineup, team.aggregate, grouping, next(logprobs))
        return Step("", [turn.copy() for turn in lineup], outcome)

    steps = [
        [step_of(lineup, group[0].steps[0].grouping) for lineup in each]
        for group, each in zip(groups, lineups, strict=True)
    ]
    task.score(team, [(group[0].row, step) for group, each in zip(groups, steps, strict=True) for step in each])
    task.rewards.take_logged()
    return [np.array([[turn.reward for turn in step.turns] for step in each]) for each in steps]
