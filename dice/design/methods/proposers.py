"""The baselines in which a language model proposes each design (section 6 of the paper)."""

import math
from collections.abc import Iterator, Mapping
from itertools import count

import numpy as np

from dice.design.methods.search import Search, SearchStep
from dice.design.worlds.acting import ActionRequest
from dice.design.worlds.agents import Action
from dice.design.worlds.prompts import line, spell
from dice.seeds import derive_seed

_TRIALS_SHOWN, _ROUNDS_SHOWN = 12, 3


def llm_solver(search: Search) -> Iterator[SearchStep]:
    """The model sees only numbers: its best and latest trials. The answer is the best trial."""
    horizon, thinks = search.trial_rounds, search.settings.method == "llm-solver-cot"
    names = [f"x{i + 1}" for i in range(len(search.start))]
    trials: list[tuple[float, np.ndarray]] = []
    point = search.start
    for step in count():
        if not search.affords(horizon, queries=1 + thinks):
            return
        if trials:
            best = sorted(trials[:-1], key=lambda trial: trial[0])[: _TRIALS_SHOWN - 1]
            shown = [
                line("Tried", {**dict(zip(names, _values(search, tried), strict=True)), "cost": _or_failed(cost)})
                for cost, tried in [*reversed(best), trials[-1]]
            ]
            text = "\n".join(["You minimise a noisy function. Propose a new point with a lower cost.", *shown])
            point = _propose(search, text, names, point, step, thinks)
        trials.append((search.trial(point, step), point))
        yield SearchStep(point, min(trials, key=lambda trial: trial[0])[1], trials[-1][0], horizon)


def llm_designer(search: Search) -> Iterator[SearchStep]:
    """The model plays the designer on one trajectory, and sees what the agents did. Its last design stands."""
    hold, states, point = search.settings.hold or 1, search.fresh(), search.start
    goal = f"You set the rules of this system. Make its score as {'high' if search.sign < 0 else 'low'} as you can."
    history: list[str] = []
    for step in count():
        if not search.affords(hold, queries=1):
            return
        [replicas] = search.run(states, [point], hold, step)
        states, cost = [replica.state for replica in replicas], search.cost(replicas)
        report = [
            line("You set", dict(zip(search.space.free, _values(search, point), strict=True))),
            *(line(f"{name} chose", action) for name, action in states[0].actions.items() if cost < math.inf),
            f"Score: {spell(_or_failed(search.sign * cost))}.",
        ]
        history = [*history, " ".join(report)][-_ROUNDS_SHOWN:]
        text = "\n\n".join(filter(None, [search.world.description, goal, "\n".join(history)]))
        point = _propose(search, text, list(search.space.free), point, step, thinks=False)
        yield SearchStep(point, point, cost, hold)


def _or_failed(value: float) -> float | str:
    return value if math.isfinite(value) else "none, as it failed"


def _values(search: Search, point: np.ndarray) -> list[float]:
    design = search.space.design(point)
    return [design[name] for name in search.space.free]


def _propose(search: Search, text: str, names: list[str], last: np.ndarray, step: int, thinks: bool) -> np.ndarray:
    assert search.proposer
    seed, free = derive_seed(search.seed, "proposal", step), search.space.numbers
    actions: Mapping[str, Action] = {
        name: Action(f"What should {name.replace('_', ' ')} be next?", parameter.low, parameter.high)
        for name, parameter in zip(names, free.values(), strict=True)
    }
    if thinks:
        thought = search.proposer.think(f"{text}\n\nThink step by step about which point to try next.", seed)
        text = f"{text}\n\nYour reasoning: {thought}"
    fallback = dict(zip(names, _values(search, last), strict=True))
    [chosen] = search.proposer.decide([ActionRequest(text, actions, fallback, seed, with_reason=False)])
    search.ledger.counts["queries"] += 1 + thinks
    return search.space.point({name: chosen[shown] for name, shown in zip(free, names, strict=True)})
