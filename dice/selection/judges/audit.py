"""How well a judge agrees with people, and how much the order of the answers sways it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dice.errors import UserError
from dice.intervals import is_pass_or_fail, score_interval
from dice.selection.judges.functions import AutomaticJudge, harden, merge
from dice.selection.judges.labels import Labelled


def audit(judge: AutomaticJudge, batches: Iterable[Sequence[Labelled]]) -> dict[str, Any]:
    """Every pair is shown in both orders. A tie by the judge counts as half an agreement."""
    table, tokens, unreadable = [], 0, 0
    for batch in batches:
        looks = judge.look([*(duel for duel, _ in batch), *(duel.swapped() for duel, _ in batch)])
        for (duel, label), shown, swapped in zip(batch, looks, looks[len(batch) :], strict=False):
            longer = harden(0.5 + len(duel.first.text) - len(duel.second.text))
            table.append(
                [label, harden(shown.score), harden(swapped.score), merge(shown.score, swapped.score), longer]
            )
        tokens += sum(look.details.get("tokens", 0) for look in looks)
        unreadable += sum(look.details.get("unreadable", 0) for look in looks)
    people, shown_first, swapped_first, both, longer = np.array(table).T
    if (decided := people != 0.5).sum() < 2:
        raise UserError("The labels prefer an answer in fewer than two pairs. Give more.")
    one_order = (shown_first + 1 - swapped_first) / 2
    return {
        "pairs": len(people),
        "agreement": _share(_alike(both, people)[decided]),
        "agreement_one_order": _share(_alike(one_order, people)[decided]),
        "prefers_first": _share((shown_first + swapped_first) / 2),
        "consistency": _share(shown_first == 1 - swapped_first),
        "ties": _share(both == 0.5),
        "prefers_longer": _share(_alike(both, longer)),
        "people_prefer_longer": _share(_alike(people, longer)),
        "tokens": tokens,
        "unreadable": unreadable,
    }


def _alike(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one * other + (1 - one) * (1 - other)


def _share(values: np.ndarray) -> dict[str, float]:
    """Ties count as halves. A few pairs, or all ties, show too little spread, so a 0 and a 1 join them."""
    scores = values.astype(float).tolist()
    if is_pass_or_fail(scores) or (len(scores) >= 30 and len(set(scores)) > 1):
        return score_interval(scores, is_rate=True)._asdict()
    _, low, high = score_interval([*scores, 0.0, 1.0], is_rate=True)
    return {"mean": float(np.mean(scores)), "low": low, "high": high}
