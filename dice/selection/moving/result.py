"""The certificate: each team's verdict, its tokens and their cost, as result.json has them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

from dice.runs.journal import Record
from dice.selection.moving.gap import Outcome
from dice.selection.moving.ledger import COORDINATOR, TEACHER, Ledger, Rollout
from dice.selection.moving.search import Moved

_EXAMPLES = 3
_COUNTS = ("calls", "prompt_tokens", "completion_tokens")


def certificate(ledger: Ledger, outcomes: Mapping[Moved, Outcome], can_move: Moved) -> Record:
    recipe, everyone, taught = ledger.recipe, frozenset(ledger.agents), ledger.rollouts[TEACHER]
    bills = [_bill(ledger, moved) for moved in ledger.rollouts]
    return {
        "outcome": outcomes[everyone],
        "can_move": [name for name in ledger.agents if name in can_move],
        "must_stay": [name for name in ledger.agents if name not in can_move],
        **{key: getattr(recipe, key) for key in ("margin", "delta", "scope", "reward_range", "budget")},
        "teacher": {"reward": _mean(each.reward for each in taught), **_played(ledger, TEACHER)},
        "teams": [_team(ledger, moved, outcome) for moved, outcome in outcomes.items()],
        "spent": {
            side: _total(ledger, side, [each for bill in bills for each in bill.values() if each["side"] == side])
            for side in ("teacher", "team")
        },
    }


def worst_rows(ledger: Ledger) -> list[tuple[int, Record]]:
    """Where the whole team is furthest behind: each row's place in the order of play, and both rollouts."""
    pairs = ledger.pairs(frozenset(ledger.agents))
    behind = {place: ledger.ends(taught)[0] - ledger.ends(own)[1] for place, (own, taught) in enumerate(pairs)}
    places = sorted((place for place in behind if behind[place] > 0), key=lambda place: -behind[place])
    return [
        (place, {side: {"reward": each.reward, "text": each.text} for side, each in sides.items()})
        for place in places[:_EXAMPLES]
        for sides in [dict(zip(("team", "teacher"), pairs[place], strict=True))]
    ]


def _team(ledger: Ledger, moved: Moved, outcome: Outcome) -> Record:
    gap = ledger.gap(moved)
    known = [pair for pair in ledger.pairs(moved) if all(each.status != "unknown" for each in pair)]
    rewards = [(ledger.ends(own)[0], ledger.ends(taught)[0]) for own, taught in known]
    low, high = gap.bounds()
    return {
        "moved": [name for name in ledger.agents if name in moved],
        "outcome": outcome,
        "delta": gap.delta,
        "reward": _mean(own for own, _ in rewards),
        "teacher_reward": _mean(taught for _, taught in rewards),
        "difference": {"mean": _mean(own - taught for own, taught in rewards), "low": low, "high": high},
        "more_rows": gap.more_rows(ledger.recipe.margin) if outcome == "undecided" else None,
        **_played(ledger, moved),
    }


def _played(ledger: Ledger, moved: Moved) -> Record:
    own, bill = ledger.rollouts[moved], _bill(ledger, moved)
    costs = [each["cost"] for each in bill.values()]
    return {
        "rows": len(own),
        "failed": _trouble(own, "failed"),
        "unknown": _trouble(own, "unknown"),
        "teacher_cut": sum(each.is_teacher_cut for each in own),
        "agents": bill,
        "cost": None if None in costs else sum(costs),
    }


def _trouble(rollouts: Sequence[Rollout], status: str) -> Record:
    causes = [each.text for each in rollouts if each.status == status]
    return {"rows": len(causes), "first": next(iter(causes), None)}


def _bill(ledger: Ledger, moved: Moved) -> dict[str, Record]:
    """By agent. The coordinator is the team's as soon as any agent has moved."""
    used: dict[str, list[Record]] = defaultdict(list, {name: [] for name in ledger.agents})
    for rollout in ledger.rollouts[moved]:
        for name, usage in rollout.usage.items():
            used[name].append(usage)
    sides = {name: "team" if name in moved or (moved and name == COORDINATOR) else "teacher" for name in used}
    return {name: {"side": sides[name], **_total(ledger, sides[name], own)} for name, own in used.items()}


def _total(ledger: Ledger, side: str, usages: Sequence[Record]) -> Record:
    total = {key: sum(each[key] for each in usages) for key in _COUNTS}
    price = getattr(ledger.recipe.prices, side)
    cost = price and (total["prompt_tokens"] * price.input + total["completion_tokens"] * price.output) / 1e6
    return {**total, "cost": cost}


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None
