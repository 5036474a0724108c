"""The result of `dice blame` in words and in a table, for the terminal and the page alike."""

from collections.abc import Mapping
from typing import Any

from dice.reports.page import number
from dice.terminal import counted

Result = Mapping[str, Any]

# Each figure's key, its heading and its meaning.
COLUMNS = {
    "loss": ("loses", "the reward that the team would gain if this agent gave the best of six replies"),
    "dependence": (
        "dependence",
        "the standard deviation of the reward that its replies cause, with the others' luck averaged out",
    ),
    "poor_replies": ("poor replies", "where its replies differ in worth, the share that are the worse ones"),
    "training_gain": ("training gained", "the reward that the team loses when this agent goes back to its start"),
    "teacher_gain": ("teacher gains", "the reward that the team gains with the teacher in this agent's place"),
}
_RARELY_VARIED = 0.1


def ranked(result: Result) -> list[str]:
    """The worst first, and then by their losses."""
    losses = {name: (figures["loss"] or {}).get("mean") or 0 for name, figures in result["agents"].items()}
    return sorted(losses, key=lambda name: (name != result["worst"], -losses[name]))


def losing(result: Result) -> list[str]:
    """The agents whose loss is clearly above 0."""
    return [name for name in ranked(result) if ((result["agents"][name]["loss"] or {}).get("low") or 0) > 0]


def measured(result: Result) -> list[str]:
    return [key for key in COLUMNS if any(figures[key] for figures in result["agents"].values())]


def shown(interval: Result | None) -> str:
    if not interval:
        return number(None)
    mean, low, high = (interval[key] for key in ("mean", "low", "high"))
    size = max(abs(each or 0) for each in (mean, low, high))
    written = [
        number(x) if x is None or not 0.01 <= size < 10 else f"{round(x, 3) + 0.0:.3f}" for x in (mean, low, high)
    ]
    return "{} [{}, {}]".format(*written)


def main_table(result: Result) -> list[list[str]]:
    keys, agents = measured(result), result["agents"]
    rows = [["agent", "calls", *(COLUMNS[key][0] for key in keys)]]
    for name in ranked(result):
        calls = agents[name]["calls"]
        rows.append(
            [name, number(None) if calls is None else f"{calls:.1f}", *(shown(agents[name][k]) for k in keys)]
        )
    if any(result["together"].values()):
        rows.append(
            ["all at once", "", *(shown(result["together"][k]) if k.endswith("_gain") else "" for k in keys)]
        )
    return rows


def verdict(result: Result) -> str:
    agents, worst = result["agents"], result["worst"]
    if result["shown_by"] == "teacher_gain":
        gain = shown(agents[worst]["teacher_gain"])
        return (
            f"'{worst}' is the weak agent. The teacher gains {gain} in its place, clearly more than in any other."
        )
    if worst:
        loss = shown(agents[worst]["loss"])
        return f"'{worst}' is the weak agent. Its poor replies lower the mean reward by {loss}."
    if names := [f"'{name}'" for name in losing(result)]:
        return (
            f"No agent is clearly the weakest, though reward is lost by {', '.join(names)}. To narrow the "
            f"intervals, go on with resume=true budget={4 * result['budget']}."
        )
    has_teacher = "teacher_gain" in measured(result)
    advice = "" if has_teacher else " An error that is made every time shows only beside a `teacher`."
    return f"No agent is clearly the weakest, and none clearly loses reward by poor replies.{advice}"


def notes(result: Result) -> list[str]:
    forks, swaps, agents = result["forks"], result["swaps"], result["agents"]
    lines = [f"It used {result['calls']:,} of {result['budget']:,} calls. The intervals are at 95%."]
    if forks["obstacle"]:
        lines.append(f"The agents' own replies were not compared. {forks['obstacle']}")
    else:
        lines.append(
            f"Replies were compared in {counted(forks['used'], 'rollout')} on {counted(forks['rows'], 'row')}. "
            f"With its agents sampling, as in training, the team's reward is {shown(forks['reward'])}."
        )
        if skipped := forks["rollouts"] - forks["used"]:
            lines.append(f"{counted(skipped, 'more rollout')} had no reward, or could not be replayed.")
    if swaps:
        lines.append(
            f"Stand-ins were tried on {counted(swaps['rows'], 'row')}. Answering as it does when it is served, the "
            f"team's reward is {shown(swaps['reward'])}."
        )
    if forks["failed"]:
        lines.append(f"The program failed in {counted(forks['failed'], 'rollout')}, which count as a low reward.")
    for name, figures in agents.items():
        if figures["calls"] == 0:
            lines.append(f"'{name}' was never called. Check its name and its `match`.")
        elif figures["varied"] is not None and figures["varied"] < _RARELY_VARIED:
            lines.append(
                f"'{name}' nearly always gave the same reply to a call, so only a teacher can show its errors."
            )
    return lines


def legend(result: Result) -> list[str]:
    return [f"{COLUMNS[key][0].capitalize()}: {COLUMNS[key][1]}." for key in measured(result)]
