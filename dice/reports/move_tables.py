"""The sentences and tables of a certificate, which the terminal and the page share."""

from collections.abc import Sequence
from typing import Any

from dice.reports.page import number
from dice.terminal import counted

Result = dict[str, Any]

VERDICTS = {"within_margin": "within", "not_within_margin": "not within", "undecided": "undecided"}


def summary(result: Result) -> str:
    whole, margin = result["teams"][0], _amount(result, result["margin"])
    sure = f"{_scope(result)}, at {100 * (1 - result['delta']):.10g}% confidence"
    after = f"after {counted(whole['rows'], 'row')}"
    if result["outcome"] == "within_margin":
        return f"The whole team can move. Its mean reward is at most {margin} below the teacher's {sure}, {after}."
    if result["outcome"] == "not_within_margin":
        opening = f"The whole team cannot move. Its mean reward is more than {margin} below the teacher's {sure}."
    else:
        opening = f"It is undecided whether the whole team is within {margin} of the teacher, {after}."
        opening += f" {_rows_wanted(result, whole)}"
    if moved := result["can_move"]:
        stay = result["must_stay"]
        staying = f"{_listed(stay)} stay{'s' * (len(stay) == 1)} with the teacher"
        return (
            f"{opening} {_listed(moved)} can move{' together' * (len(moved) > 1)}, while {staying}. "
            f"That team is at most {margin} below the teacher {sure}."
        )
    return opening + " No agent was certified to move alone." * (len(result["teams"]) > 1)


def label(result: Result, team: Result) -> str:
    return "all" if team is result["teams"][0] else ", ".join(team["moved"])


def verdict_table(result: Result) -> list[list[str]]:
    rows = [["Moved", "Verdict", "Rows", "Reward", "Teacher's", "Difference", "Rows to go"]]
    for team in result["teams"]:
        mean, low, high = (team["difference"][key] for key in ("mean", "low", "high"))
        difference = f"{number(None) if mean is None else _signed(mean)} [{_signed(low)}, {_signed(high)}]"
        figures = [number(team[key]) for key in ("rows", "reward", "teacher_reward")]
        wanted = number(team["more_rows"] and _rough(team["more_rows"]))
        rows.append([label(result, team), VERDICTS[team["outcome"]], *figures, difference, wanted])
    return rows if any(team["more_rows"] for team in result["teams"]) else [row[:-1] for row in rows]


def token_table(result: Result) -> list[list[str]]:
    """The teacher, the whole team, and the mixed team that can move. They played different numbers of rows."""
    shown = {"none": result["teacher"], "all": result["teams"][0]}
    shown |= {label(result, team): team for team in result["teams"] if team["moved"] == result["can_move"]}
    rows = [["Moved", "Agent", "Played by", "Calls a row", "Read a row", "Written a row", "Cost of 1,000 rows"]]
    for name, team in shown.items():
        for place, (agent, own) in enumerate(team["agents"].items()):
            used = [f"{own[key] / team['rows']:,.1f}" for key in ("calls", "prompt_tokens", "completion_tokens")]
            rows.append([name * (not place), agent, own["side"], *used, _per_thousand(own["cost"], team)])
        if len(team["agents"]) > 1 and team["cost"] is not None:
            rows.append(["", "in all", "", "", "", "", _per_thousand(team["cost"], team)])
    is_priced = any(side["cost"] is not None for side in result["spent"].values())
    return rows if is_priced else [row[:-1] for row in rows]


def notes(result: Result) -> list[str]:
    (lowest, highest), teacher, whole = result["reward_range"], result["teacher"], result["teams"][0]
    lines = [
        f"The teacher is {teacher['name']}. The difference is a team's mean reward less the teacher's on the same "
        "rows. The confidence covers all verdicts together, and likewise all lower bounds, and all upper bounds.",
        f"The claim needs every possible reward to lie from {lowest:g} to {highest:g} (reward_range).",
    ]
    if result["scope"] == "file":
        lines[-1] += " It says nothing of new rows; for those, set scope=traffic."
    elif result["rows"]:
        lines[-1] += " It takes the rows for a random sample that the team was neither trained nor chosen on."
    named = {"the teacher": teacher, "the team": whole}
    named |= {f"the team with only {label(result, team)} moved": team for team in result["teams"][1:]}
    for name, team in named.items():
        for key, meaning in (
            ("failed", "failed, and count as the lowest reward"),
            ("unknown", "have no known reward, and count against whatever is claimed"),
        ):
            if count := team[key]["rows"]:
                cause = team[key]["first"].splitlines()[0][:300]
                lines.append(f"{count:,} of {team['rows']:,} rollouts of {name} {meaning}. The first: {cause}")
    if idle := [name for name, own in teacher["agents"].items() if not own["calls"]]:
        lines.append(f"The teacher's rollouts never called {_listed(idle)}.")
    if any(own["calls"] and not own["prompt_tokens"] for own in result["spent"].values()):
        lines.append("A model did not report its tokens, so the tokens and their cost are too low.")
    return [*lines, f"This run: {'; '.join(_spent(side, own) for side, own in result['spent'].items())}."]


def warnings(result: Result) -> list[str]:
    """What may make the verdict mean less than it seems to."""
    teacher, lines = result["teacher"], []
    if cut := teacher["teacher_cut"]:
        lines.append(
            f"In {cut:,} of the teacher's {teacher['rows']:,} rollouts a reply was cut at its limit of tokens, "
            "which may flatter the team. Raise max_completion_length, or the call's max_tokens."
        )
    if teacher["reward"] is not None and teacher["reward"] - result["reward_range"][0] <= result["margin"]:
        lines.append(
            f"The teacher's own mean reward is {number(teacher['reward'])}, so any team would be this near."
        )
    return lines


def _spent(side: str, own: Result) -> str:
    cost = "" if own["cost"] is None else f", which cost {number(own['cost'])}"
    return f"the {side} read {own['prompt_tokens']:,} tokens and wrote {own['completion_tokens']:,}{cost}"


def _scope(result: Result) -> str:
    if result["scope"] == "file":
        return f"on these {result['rows']:,} rows, each played once"
    return "on new rows like these" if result["rows"] else "in new episodes"


def _rows_wanted(result: Result, team: Result) -> str:
    if not team["more_rows"]:
        if team["unknown"]["rows"] or result["teacher"]["unknown"]["rows"]:
            return "More rows may not settle it, since some rewards are not known."
        return "It is so near the margin that more rows may not settle it."
    has_more = not result["rows"] or team["rows"] < result["rows"]
    mend = "go on with resume=true and a larger budget" if has_more else "start a run on a larger file"
    return f"It would take roughly {counted(_rough(team['more_rows']), 'more row')}: {mend}."


def _amount(result: Result, value: float) -> str:
    if tuple(result["reward_range"]) != (0, 1):
        return f"{value:g}"
    points = f"{100 * value:g}"
    return f"{points} point{'s' * (points != '1')}"


def _rough(count: int) -> int:
    return int(float(f"{count:.2g}"))


def _signed(value: float) -> str:
    return f"{round(value, 3) + 0.0:+.3f}"  # adding 0 turns -0 into 0


def _per_thousand(cost: float | None, team: Result) -> str:
    return number(None if cost is None else 1000 * cost / team["rows"])


def _listed(names: Sequence[str]) -> str:
    *others, last = (f"'{name}'" for name in names)
    return f"{', '.join(others)} and {last}" if others else last
