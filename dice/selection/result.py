"""What a selection found, and what its journal says that it cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Literal

from dice.runs.journal import Record
from dice.selection.judges.duel import Question, as_text
from dice.selection.methods.rule import Outcome

_EXAMPLES = 3  # of the winner's wins, and as many of its losses


@dataclass(frozen=True)
class Selection:
    """What a selection found.

    Args:
        outcome: How it ended (docs/guides/selection.md#what-the-result-claims), or "running".
        winner: The best policy. It is only a guess, unless the outcome is "certified" or "within_epsilon".
        guarantee: Whether the claim is "proved", holds "if_features_fit", or is "heuristic". It is `None` if
            nothing is claimed.
        delta: The largest chance that the claim is wrong.
        epsilon: The margin of the outcome "within_epsilon".
        comparisons: The number of verdicts that were counted.
        policies: The policies' names. The two tables have a row and a column for each.
        contenders: The policies not shown to lose to another, likeliest first.
        win_rates: The row's mean score against the column, or `None` if they have not met.
        counts: The number of comparisons behind each of those.
        ties: The number of verdicts that were ties.
        scope: What the claim is about, if each pair met at most once per row.
    """

    outcome: Outcome | Literal["running"]
    winner: str
    guarantee: Literal["proved", "if_features_fit", "heuristic"] | None
    delta: float
    epsilon: float
    comparisons: int
    policies: list[str]
    contenders: list[str]
    win_rates: list[list[float | None]]
    counts: list[list[int]]
    ties: int
    scope: Literal["file", "traffic"] | None = None

    def __str__(self) -> str:
        return self.describe()

    def describe(self, is_accuracy: bool = False) -> str:
        """What to do, then why. With `is_accuracy`, every reward is 0 or 1, so a margin is in points."""
        winner, level = f"'{self.winner}'", f"{100 * (1 - self.delta):.10g}% confidence"
        where = {"file": " on these rows", "traffic": " on the traffic that these rows came from", None: ""}[
            self.scope
        ]
        spent = f"{self.comparisons:,} comparisons"
        near = f"scores more than {0.5 + self.epsilon:.6g} against it"
        if is_accuracy:
            points = f"{200 * self.epsilon:.6g}"
            near = f"is more than {points} point{'s' * (points != '1')} of accuracy ahead of it"
        claim = {
            "certified": f"Use {winner}. It is certified as the best policy{where}, at {level}, after {spent}.",
            "within_epsilon": f"Use {winner}. No policy {near}{where}, at {level}, after {spent}.",
            "budget_spent": f"Raise the budget, or use {winner} as a guess. It leads after {spent}, "
            "but it is not certified.",
            "rows_spent": f"Add rows, or use {winner} as a guess. It leads after {spent}, "
            f"but the rows ran out, and it is not certified{where}.",
            "no_winner": f"Choose on other grounds. No policy beats all others{where}, at {level}, after {spent}. "
            f"{winner} loses least, which is not certified.",
            "running": f"Go on. {winner} leads after {spent}.",
        }[self.outcome]
        caveats = {
            "heuristic": " The threshold is a heuristic, so that confidence has no proof.",
            "if_features_fit": " This holds only if the features explain the verdicts.",
        }
        return claim + caveats.get(str(self.guarantee), "")


def cost_of(records: Sequence[Record]) -> dict[str, int]:
    sides = [duel[side] for record in records for duel in record.get("answers", []) for side in ("first", "second")]
    made = [side for side in sides if not side.get("reused")]
    details = [record.get("details") or {} for record in records if "score" in record]
    return {
        "answers": len(made),
        "prompt_tokens": sum(side["prompt_tokens"] for side in made),
        "completion_tokens": sum(side["completion_tokens"] for side in made),
        "judged": sum(not each.keys() & {"identical", "reused"} for each in details),
        "judge_tokens": sum(each.get("tokens", 0) for each in details),
        "unreadable": sum(each.get("unreadable", 0) for each in details),
    }


def rewards_of(records: Sequence[Record], policies: Sequence[str]) -> list[list[float]]:
    """Of each policy's answers, if the judge is a reward. An answer counts once per draw, however often it met."""
    duels = {duel["id"]: duel for record in records for duel in record.get("answers", [])}
    found: dict[str, dict[int, float]] = {name: {} for name in policies}
    for record in records:
        for side, reward in zip(("first", "second"), record.get("details", {}).get("rewards", []), strict=False):
            duel = duels[record["id"]]
            if reward is not None:
                found[duel[side]["policy"]][duel.get("draw", duel["id"])] = reward
    return [list(rewards.values()) for rewards in found.values()]


def mean_rewards(records: Sequence[Record], policies: Sequence[str]) -> list[float | None]:
    """Policies that were set aside early have answered fewer rows."""
    return [fmean(rewards) if rewards else None for rewards in rewards_of(records, policies)]


def examples_of(records: Sequence[Record], tasks: Sequence[Question], winner: str) -> list[dict[str, Any]]:
    """Its first wins and its first losses, each on another row."""
    scores = {record["id"]: record["score"] for record in records if "score" in record}
    texts: dict[tuple[str, int], str] = {}
    drawn: dict[tuple[str, int | None], str] = {}  # a sampled policy may answer a row anew in another draw
    found: dict[bool, dict[int, dict[str, Any]]] = {True: {}, False: {}}
    for duel in (duel for record in records for duel in record.get("answers", [])):
        index, score, sides = duel["row"], scores.get(duel["id"], 0.5), (duel["first"], duel["second"])
        texts |= {(side["policy"], index): side["text"] for side in sides if "text" in side}
        for name, side in ((side["policy"], side) for side in sides if "draw" in duel):
            texts[name, index] = drawn.setdefault((name, duel["draw"]), side.get("text", texts[name, index]))
        better, worse = (side["policy"] for side in (sides if score > 0.5 else sides[::-1]))
        if score != 0.5 and winner in (better, worse) and len(found[better == winner]) < _EXAMPLES:
            found[better == winner][index] = {
                "task": as_text(tasks[index].prompt),
                "better": {"policy": better, "text": texts[better, index]},
                "worse": {"policy": worse, "text": texts[worse, index]},
            }
    return [*found[True].values(), *found[False].values()]
