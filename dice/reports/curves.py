"""Logged metrics over the steps of training, beside the levels that the paper judges them by."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from statistics import fmean, median
from typing import Any, NamedTuple

from matplotlib.ticker import MaxNLocator

from dice.reports.page import Page
from dice.reports.plots import COLOURS, legend, threshold
from dice.reports.run import Run

KL_ALARM, STEP_KL_ALARM, ABR_STOP = 0.3, 0.05, 0.1  # sections 5.3 and 6.3.2 of the DICE paper
_MAX_LEGEND_ENTRIES = 12
_MAX_MARKED_POINTS = 15  # a longer curve is smoothed instead
_MAX_REACH = 50  # steps on each side of a smoothed point
_SPIKE = 30  # times the median; such a value would flatten the rest of a linear plot
_DASHES = ("-", ":", "-.")


class Panel(NamedTuple):
    title: str
    lines: dict[str, str]  # a metric and its label; a * stands for a name, which becomes the label
    level: tuple[float, str] | None = None
    is_noisy: bool = True  # each step's value comes from that step's samples
    has_spikes: bool = False


def _trained_and_held_out(key: str) -> dict[str, str]:
    return {key: "sampled, in training", f"eval_{key}": "greedy, held out"}


LEARNING = (
    Panel("The environment's exact score", {"policy/*": "*"}, is_noisy=False),
    Panel("Team reward", _trained_and_held_out("reward")),
    Panel("Agents agree", _trained_and_held_out("agreement")),
    Panel("Share of rollouts whose program failed", _trained_and_held_out("program/failed")),
    Panel("Model calls in a rollout", _trained_and_held_out("program/calls")),
    Panel("The program's own metrics", {"metrics/*": "*"}),
    Panel("Loss", {"loss": ""}),
    Panel("Gradient norm, before clipping", {"grad_norm": "", "field_error/optimisation": ""}, has_spikes=True),
)
STABILITY = (
    Panel("KL to the reference", {"kl": "largest agent's"}, (KL_ALARM, "paper's alarm")),
    Panel("KL within a step", {"kl_old": "largest agent's"}, (STEP_KL_ALARM, "paper's alarm")),
    Panel("Best-response gap", {"abr": "ABR", "regularised_gap": "regularised"}, (ABR_STOP, "paper's stop")),
    Panel("Uniqueness margin", {"stability/margin": "estimate"}, (0, "unique above")),
    Panel("Spectral radius of the response", {"stability/spectral_radius": "estimate"}, (1, "stable below")),
    Panel("Evidence of a signal so far, in standard errors", {"signal": ""}, is_noisy=False),
    Panel("Change in the chances of moves", {"stability/speed": "per reading"}, (0.05, "settled below"), False),
    Panel("Entropy per decision", {"entropy": ""}),
    Panel("Critic's loss", {"critic/loss": ""}, has_spikes=True),
)
OWN_REWARDS = Panel("Each agent's reward", {"agents/*/reward": "*"})
AGENTS = (
    Panel("Each agent's KL to the teacher", {"agents/*/teacher_kl": "*"}),
    Panel("The rewards of each agent's single calls", {"agents/*/call_reward": "*"}),
    Panel("Each agent's weight in the mixer", {"agents/*/mixer_weight": "*"}),
    Panel("Controls", {"controls/*": "*"}),
    Panel("Each agent's calls in a rollout", {"agents/*/calls": "*"}),
    Panel("Tokens in an answer", {"completion_length": ""}),
    Panel("Tokens that each agent writes in a rollout", {"agents/*/completion_tokens": "*"}),
    Panel("Share of replies that are cut short", {"agents/*/truncated": "*"}),
    Panel("Share of replies with an unreadable tool call", {"agents/*/unread_tool_calls": "*"}),
)


class Line(NamedTuple):
    label: str
    points: dict[int, float]
    is_smoothed: bool


def series(run: Run, key: str) -> dict[int, float]:
    """A metric by step."""
    return {row["step"]: row[key] for row in run.metrics if isinstance(row.get(key), int | float)}


def smoothed(values: Sequence[float], average: Callable[[Sequence[float]], float] = fmean) -> list[float]:
    """Over a tenth of the run, centred so that it does not lag. At each end the window is cut short."""
    reach = min(max(2, len(values) // 20), _MAX_REACH)
    return [average(values[max(i - reach, 0) : i + reach + 1]) for i in range(len(values))]


def draw(page: Page, caption: str, panels: Sequence[Panel], runs: Sequence[Run]) -> None:
    """Panels in which nothing changes are left out. Of several runs, each shows a panel's first metric."""
    made = [_compared(panel, runs) if len(runs) > 1 else (panel, _lines(panel, runs[0])) for panel in panels]
    filled = [(panel, lines) for panel, lines in made if _changes(lines, are_runs=len(runs) > 1)]
    if not filled:
        return
    if any(line.is_smoothed for _, lines in filled for line in lines):
        caption += " A bold line is a moving average of the pale one under it."
    with page.figure(caption, columns=2, rows=(len(filled) + 1) // 2, height=2.9) as grid:
        for axes, (panel, lines) in zip(grid.flat, filled, strict=False):
            _plot(axes, panel, lines)
        if len(filled) % 2:
            grid.flat[-1].remove()


def _lines(panel: Panel, run: Run) -> list[Line]:
    logged, lines = dict.fromkeys(key for row in run.metrics for key in row), {}
    for pattern, label in panel.lines.items():
        start, _, end = pattern.partition("*")
        for key in (key for key in logged if fnmatchcase(key, pattern)):
            points = series(run, key)
            is_smoothed = panel.is_noisy and len(points) > _MAX_MARKED_POINTS and not key.startswith("eval_")
            name = label.replace("*", key.removeprefix(start).removesuffix(end))
            lines[name] = Line(name, points, is_smoothed)
    return list(lines.values())


def _changes(lines: list[Line], are_runs: bool) -> bool:
    """Runs that stay apart are worth seeing too, and so is a figure that was taken only once."""
    values = [{round(value, 9) for value in line.points.values()} for line in lines]
    is_single = max((len(line.points) for line in lines), default=0) == 1 and values != [{0}] * len(lines)
    return is_single or any(len(own) > 1 for own in ([set().union(*values)] if are_runs else values))


def _values(lines: list[Line]) -> list[float]:
    return [value for line in lines for value in line.points.values()]


def _compared(panel: Panel, runs: Sequence[Run]) -> tuple[Panel, list[Line]]:
    own = [{line.label: line for line in _lines(panel, run)} for run in runs]
    first = next((label for lines in own for label in lines), "")
    title = f"{panel.title}: {first}" if "*" in panel.lines.values() else panel.title
    lines = [
        each.get(first, Line("", {}, False))._replace(label=run.name) for run, each in zip(runs, own, strict=True)
    ]
    return panel._replace(title=title), lines


def _plot(axes: Any, panel: Panel, lines: list[Line]) -> None:
    named, average = [], median if panel.has_spikes else fmean
    for index, (label, points, is_smoothed) in enumerate(lines):
        steps, values = list(points), list(points.values())
        style = {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)]}
        if is_smoothed:
            axes.plot(steps, values, linewidth=0.8, alpha=0.3, **style)
        if points:
            style |= {"label": label, "marker": "o" if len(points) <= _MAX_MARKED_POINTS else "None"}
            drawn = axes.plot(steps, smoothed(values, average) if is_smoothed else values, markersize=4, **style)
            named += drawn * bool(label)
    if panel.level:
        threshold(axes, panel.level[0], f"{panel.level[1]}, {panel.level[0]}")
        named.append(axes.lines[-1])
    values = _values(lines)
    if panel.has_spikes and min(values) > 0 and max(values) > _SPIKE * median(values):
        axes.set_yscale("log")
    axes.set(title=panel.title, xlabel="step")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    if 0 < len(named) <= _MAX_LEGEND_ENTRIES:
        legend(axes, named)
