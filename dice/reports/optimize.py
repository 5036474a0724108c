"""The page of `dice optimize`."""

import math
import re
from typing import Any

import numpy as np

from dice.reports.page import Page, number
from dice.reports.plots import COLOURS, legend, threshold
from dice.reports.run import Run
from dice.reports.subject import subject
from dice.runs.journal import read_journal

Record = dict[str, Any]
_MOST_POINTS, _MOST_PANELS, _MOST_COLUMNS, _MOST_LABELS, _MOST_ROWS = 500, 12, 12, 24, 200
_ON_A_CURVE = re.compile(r"(\w+?)_by_(\w+)\.(-?\d+(?:\.\d+)?)")  # such as effort_by_ability.1.25


def fill(page: Page, run: Run) -> None:
    result = run.result
    if "designs" in result:
        _evaluation(page, result)
    else:
        _search(page, run)
    page.heading("Cost")
    counts = {f"queries: {use}": count for use, count in result["queries"].items()} | result["usage"]
    page.table([name.replace("_", " ") for name in counts], [list(counts.values())])
    _first_replies(page, run)


def compare(page: Page, runs: list[Run]) -> None:
    searches = [run for run in runs if "design" in run.result]
    if searches:
        page.heading("Searches")
        rows = [
            [run.name, run.result["method"], _design(run.result), _interval(run.result["value"]), _spent(run)]
            for run in searches
        ]
        page.table(["run", "method", "design", "objective, 95% interval", "queries searched"], rows)
        with page.figure("The objective that each search saw, as a running mean.") as axes:
            for run in searches:
                axes.plot(*_smoothed(run.metrics), label=f" {run.name}")  # a leading _ would hide the label
            axes.set(xlabel="queries", ylabel="objective")
            legend(axes)
    for run in runs:
        if "designs" in run.result:
            page.part(f"dice optimize: {run.name}", subject(run))
            fill(page, run)


def verdict(result: dict[str, Any]) -> str:
    """Whether a search's answer beats its start."""
    change = result["difference"]
    if not change:
        return "The starting design failed, so there is nothing to compare it with"
    if result["design"] == result["start"]["design"]:
        return "It is the starting design, as the search found none better"
    if change["low"] <= 0 <= change["high"]:
        return "This evaluation cannot tell it from the starting design"
    return f"It is {'better' if (change['mean'] > 0) == result['maximize'] else 'worse'} than the start"


def setbacks(result: dict[str, Any]) -> list[str]:
    """A sentence for the trials that failed, and one for each finalist that was rejected."""
    failed = result.get("failed_trials")
    sentences = [f"Of the search's trials, {failed:,} failed."] if failed else []
    for entry in result.get("rejected", ()):
        fate = entry.get("failure") or f"It lost to the start by {_interval(entry['difference'])}."
        sentences.append(f"The finalist {_design(entry)} was rejected. {fate}")
    return sentences


def _search(page: Page, run: Run) -> None:
    result, start, change = run.result, run.result["start"], run.result["difference"]
    by = f": the objective changes by {_interval(change)} on fresh seeds, and {_goal(result)}" if change else ""
    page.answer(f"The design found is {_design(result)}.", " ".join([f"{verdict(result)}{by}.", *setbacks(result)]))
    scored = {name: entry for name, entry in [("start", start), ("found", result)] if entry["value"]}
    rows = [[name, start["design"][name], value] for name, value in result["design"].items()]
    page.table(["parameter", "start", "found"], rows)
    page.table(
        ["design", "objective", "95% interval from", "to"],
        [[name, *entry["value"].values()] for name, entry in scored.items()],
    )

    tried = [trial for row in run.metrics for trial in row.get("trials", ())]
    _reward_against_cost(page, scored, tried)

    page.heading(f"The search: {result['method']}, {result['steps']:,} steps")
    starts = [[row for row in run.metrics if row["start"] == i] for i in sorted({r["start"] for r in run.metrics})]
    with page.figure(
        "What each step saw at the designs that it tried, and the final evaluation's two means."
    ) as axes:
        for i, rows_of_start in enumerate(starts):
            shown = _thinned(_measured(rows_of_start))
            axes.plot(_queries(shown), [row["objective"] for row in shown], ".", color=COLOURS[0], alpha=0.25)
            axes.plot(*_smoothed(rows_of_start), color=COLOURS[0], label=None if i else "running mean")
        if start["value"]:
            threshold(axes, start["value"]["mean"], "start")
        axes.axhline(result["value"]["mean"], color=COLOURS[1], linestyle="--", linewidth=1, label="found")
        axes.set(title=f"Objective ({_goal(result)})", xlabel="queries")
        legend(axes)
    free = [
        (name, entry)
        for name, entry in result["parameters"].items()
        if isinstance(entry, dict) and len(entry.get("choices", ())) != 1
    ][:_MOST_PANELS]
    columns = min(len(free), 2 if len(free) == 4 or any("choices" in entry for _, entry in free) else 3)
    caption = "Where the search stood, and the answer it would have given, within each parameter's bounds."
    with page.figure(caption, columns, math.ceil(len(free) / columns), height=2.6) as grid:
        panels = np.ravel(grid)
        for axes, (name, entry) in zip(panels, free, strict=False):
            _trace(axes, name, entry, starts)
        legend(panels[0], panels[0].lines[:2], ["search", "answer"])
        for axes in panels[len(free) :]:
            axes.set_visible(False)
    _behaviour(page, scored)


def _evaluation(page: Page, result: Record) -> None:
    entries = result["designs"]
    means = [entry["value"]["mean"] for entry in entries]
    best = means.index(max(means) if result["maximize"] else min(means))
    page.answer(
        f"Design {best + 1} has the best mean. With {_design(entries[best])}: {_interval(entries[best]['value'])}.",
        f"Here {_goal(result)}. The best of many means is flattered by luck; score it again with another seed.",
    )
    varied = [name for name in entries[0]["design"] if len({entry["design"][name] for entry in entries}) > 1]
    _draw_designs(page, entries, varied, result)
    changes = ["", *(_interval(entry["difference"]) for entry in entries[1:])]
    rows = [
        [i + 1, *(entry["design"][name] for name in varied), _interval(entry["value"]), changes[i]]
        for i, entry in enumerate(entries[:_MOST_ROWS])
    ]
    page.table(["design", *varied, "objective", "difference from design 1"], rows, highlight=best)
    if same := {name: value for name, value in entries[0]["design"].items() if name not in varied}:
        page.paragraph(f"Every design has {_design({'design': same})}.")
    if len(entries) > _MOST_ROWS:
        page.paragraph(f"result.json has all {len(entries):,} designs.")
    _reward_against_cost(page, {str(i): entry for i, entry in enumerate(entries[:_MOST_ROWS], 1)}, [])
    _behaviour(page, {f"design {i}": entry for i, entry in enumerate(entries[:_MOST_COLUMNS], 1)})


def _draw_designs(page: Page, entries: list[Record], varied: list[str], result: Record) -> None:
    """Along the one number that varies, or else in a row each."""
    means, values = [e["value"]["mean"] for e in entries], [[e["design"][name] for name in varied] for e in entries]
    errors = [entry["value"]["high"] - entry["value"]["mean"] for entry in entries]
    caption, objective = "Each design's objective, with its 95% interval.", f"objective ({_goal(result)})"
    has_axis = len(varied) == 1 and all(type(value) in (int, float) for [value] in values)
    if has_axis or len(entries) > _MOST_LABELS:
        with page.figure(caption) as axes:
            places = [value for [value] in values] if has_axis else range(1, len(entries) + 1)
            axes.errorbar(places, means, errors, fmt="o", capsize=3)
            axes.set(xlabel=varied[0] if has_axis else "design", ylabel=objective)
            axes.locator_params(axis="x", integer=not has_axis)
            if has_axis and (result.get("parameters", {}).get(varied[0]) or {}).get("log"):
                axes.set_xscale("log")
        return
    with page.figure(caption, height=1.1 + 0.3 * len(entries)) as axes:
        axes.errorbar(means, range(len(entries)), xerr=errors, fmt="o", capsize=3)
        labels = [_clipped(", ".join(map(_shown, row)), 48) + f" [{i}]" for i, row in enumerate(values, 1)]
        axes.set_yticks(range(len(entries)), labels)
        axes.set(title=_clipped(", ".join(varied), 70), xlabel=objective, ylim=(len(entries) - 0.5, -0.5))


def _trace(axes: Any, name: str, entry: Record, starts: list[list[Record]]) -> None:
    choices = entry.get("choices")
    for shown in map(_thinned, starts):
        for key, colour, width in [("design", COLOURS[5], 1), ("answer", COLOURS[1], 1.5)]:
            values = [row[key][name] for row in shown]
            if choices:  # a world's `constrain` may have put another value in a choice's place
                values = [choices.index(value) if value in choices else math.nan for value in values]
            style = "steps-post" if choices else "default"
            axes.plot(_queries(shown), values, color=colour, linewidth=width, drawstyle=style)
    axes.set(title=name, xlabel="queries")
    if choices:
        axes.set_yticks(range(len(choices)), [_clipped(_shown(choice), 24) for choice in choices])
        axes.set(ylim=(-0.3, len(choices) - 0.7))
    elif entry.get("log"):
        axes.set(yscale="log", ylim=(entry["low"] / 1.1, entry["high"] * 1.1))
    else:
        margin = 0.03 * (entry["high"] - entry["low"])
        axes.set(ylim=(entry["low"] - margin, entry["high"] + margin))


def _reward_against_cost(page: Page, scored: dict[str, Record], tried: list[Record]) -> None:
    """For a team, whose rounds measure both."""
    if not all({"reward", "tokens"} <= entry["means"].keys() for entry in scored.values()):
        return
    page.heading("Reward against cost")
    caption = "Mean reward, before any price on tokens, against the tokens read and written per prompt."
    if tried := _thinned([trial for trial in tried if {"reward", "tokens"} <= trial.keys()]):
        caption += " Each pale dot is one trial of the search on a few training prompts, so it is noisy."
    points = [*tried, *({**entry["means"], "design": entry["design"]} for entry in scored.values())]
    models = list(dict.fromkeys(point.get("design", {}).get("model") for point in points))
    with page.figure(caption, height=3.4) as axes:
        for i, model in enumerate(models):  # their tokens may differ in price
            colour = COLOURS[i % len(COLOURS)]
            for part, style in (
                (points[: len(tried)], {"alpha": 0.3, "markersize": 4}),
                (points[len(tried) :], {}),
            ):
                own = [point for point in part if point.get("design", {}).get("model") == model]
                [dots] = axes.plot(
                    [p["tokens"] for p in own], [p["reward"] for p in own], "o", color=colour, **style
                )
            dots.set_label(f" {_clipped(str(model), 48)}")
        names: dict[tuple[float, float], list[str]] = {}
        for name, entry in scored.items():
            names.setdefault((entry["means"]["tokens"], entry["means"]["reward"]), []).append(name)
        for place, alike in names.items():
            axes.annotate(_clipped(", ".join(alike), 24), place, xytext=(6, 4), textcoords="offset points")
        axes.margins(0.08)
        axes.set(
            xlabel="tokens per prompt", ylabel="mean reward", xlim=(0, 1.1 * max(p["tokens"] for p in points) or 1)
        )
        if len(models) > 1:
            legend(axes)


def _behaviour(page: Page, entries: dict[str, Record]) -> None:
    if not (names := list(dict.fromkeys(name for entry in entries.values() for name in entry["means"]))):
        return
    page.heading("Means under each design")
    curves: dict[tuple[str, str], dict[float, str]] = {}
    for match in filter(None, map(_ON_A_CURVE.fullmatch, names)):
        curves.setdefault((match[1], match[2]), {})[float(match[3])] = match[0]
    drawn = dict(sorted(curves.items())[:_MOST_PANELS])
    for (measure, cause), places in drawn.items():
        _curve(page, entries, measure.replace("_", " "), cause.replace("_", " "), dict(sorted(places.items())))
    names = [name for name in names if not any(name in places.values() for places in drawn.values())][:_MOST_ROWS]
    page.table(["", *entries], [[name, *(e["means"].get(name) for e in entries.values())] for name in names])


def _curve(page: Page, entries: dict[str, Record], measure: str, cause: str, names: dict[float, str]) -> None:
    with page.figure(f"Mean {measure} against {cause}, under each design. A gap has no observation.") as axes:
        for label, entry in entries.items():
            means = [entry["means"].get(name, math.nan) for name in names.values()]
            axes.plot(list(names), means, "o-", markersize=4, label=label)
        axes.set(xlabel=cause, ylabel=measure)
        legend(axes)


def _first_replies(page: Page, run: Run) -> None:
    records = read_journal(run.folder.journal)[1] if run.folder.journal.exists() else []
    if batches := [record["output"] for record in records if record["kind"] == "replies"][:6]:
        page.heading("Prompts")
        page.transcript("The first query of each of the first batches", [p for b in batches for p in b[0].items()])


def _measured(rows: list[Record]) -> list[Record]:
    """Without the steps in which every trial failed."""
    return [row for row in rows if row["objective"] is not None]


def _smoothed(rows: list[Record]) -> tuple[list[int], list[float]]:
    rows = _measured(rows)
    sums, width = np.cumsum([0, *(row["objective"] for row in rows)]), max(1, len(rows) // 10)
    ends = _thinned(list(range(1, len(rows) + 1)))
    means = [(sums[end] - sums[max(0, end - width)]) / min(end, width) for end in ends]
    return [rows[end - 1]["queries"] for end in ends], means


def _thinned(items: list[Any]) -> list[Any]:
    return items[:: -math.ceil(len(items) / _MOST_POINTS)][::-1] if items else []


def _queries(rows: list[Record]) -> list[int]:
    return [row["queries"] for row in rows]


def _spent(run: Run) -> int:
    return run.result["queries"]["pilot"] + run.result["queries"]["search"]


def _goal(result: Record) -> str:
    return f"{'higher' if result['maximize'] else 'lower'} is better"


def _design(entry: Record) -> str:
    return ", ".join(f"{name} = {_shown(value)}" for name, value in entry["design"].items())


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, int | float) and not isinstance(value, bool) else repr(value)


def _clipped(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length // 2 - 1]}…{text[-length // 2 :]}"


def _interval(value: Record) -> str:
    return f"{number(value['mean'])} [{number(value['low'])},\N{NO-BREAK SPACE}{number(value['high'])}]"
