"""Recombined credit for an environment: each step is played again on copies, with the teammates' other moves."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product

from dice.seeds import derive_seed
from dice.team.episode import Episode, Step, Turn

Pools = Mapping[str, Counter[str]]  # for an agent and a prompt, how often each move was sampled


def recombine_steps(
    episodes: Sequence[Episode],
    agents: Sequence[str],
    discount: float,
    max_outcomes: int,
    seeds: Sequence[int],
    gather: Callable[[Pools], list[Pools]],
) -> None:
    """In each agent's credit, replace every step's reward by its mean over the teammates' moves at that step.

    A teammate's other moves are those that it sampled on the same prompt, in any episode of any process. What came
    after the step stays as it was played, so no model is called, and the credit keeps its mean.
    """
    mine: dict[str, Counter[str]] = defaultdict(Counter)
    for turn in (turn for episode in episodes for step in episode.steps for turn in step.turns):
        mine[_situation(turn)][turn.completion.text] += 1
    pools: dict[str, Counter[str]] = defaultdict(Counter)
    for situation, moves in (pair for part in gather(dict(mine)) for pair in part.items()):
        pools[situation] += moves

    sizes = Counter(episode.group for episode in episodes)
    for episode in episodes:
        count = max(1, max_outcomes // (sizes[episode.group] * len(agents)))
        for agent in agents:
            change = 0.0
            for time, step in reversed(list(enumerate(episode.steps))):
                # The rollouts of a prompt meet the same teammates, whose luck then cancels in the advantage.
                chance = random.Random(derive_seed(seeds[episode.group], "recombine", time, agent))
                change = _change(step, agent, pools, count, chance) + discount * change
                for turn in step.turns:
                    turn.credit += change * (turn.agent == agent)


def _change(step: Step, agent: str, pools: Pools, count: int, chance: random.Random) -> float:
    """The agent's mean reward less the one that it got.

    Only the outcomes count in which the same agents move next. A move that ends a game is rewarded now and one that
    goes on is rewarded later, so mixing the two would add noise.
    """
    others = [turn for turn in step.turns if turn.agent != agent]
    if step.replay is None or not others:
        return 0.0
    played = {turn.agent: turn.completion.text for turn in step.turns}
    rewards, next_movers = step.replay(played)
    total = weights = 0.0
    for moves, weight in _lineups([pools[_situation(turn)] for turn in others], count, chance):
        replayed, movers = step.replay(
            played | {turn.agent: move for turn, move in zip(others, moves, strict=True)}
        )
        if movers == next_movers:
            total, weights = total + weight * (replayed[agent] - rewards[agent]), weights + weight
    return total / weights if weights else 0.0


def _lineups(
    pools: Sequence[Counter[str]], count: int, chance: random.Random
) -> Iterator[tuple[tuple[str, ...], int]]:
    """Every combination with its weight, or `count` drawn ones if there are more."""
    if math.prod(map(len, pools)) <= count:
        for moves in product(*map(sorted, pools)):
            yield moves, math.prod(pool[move] for pool, move in zip(pools, moves, strict=True))
    else:
        draws = [chance.choices(sorted(pool), [pool[move] for move in sorted(pool)], k=count) for pool in pools]
        yield from Counter(zip(*draws, strict=True)).items()


def _situation(turn: Turn) -> str:
    made = turn.completion
    shown = made.span.prompt[: made.prompt_tokens]  # a thought before a pick is the agent's own doing
    return repr((turn.agent, turn.prompt, shown, made.options))
