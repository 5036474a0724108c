"""The page of a `dice blame` run."""

from dice.reports import blame_tables as tables
from dice.reports import transcripts
from dice.reports.blame_tables import COLUMNS, Result
from dice.reports.page import Page, number
from dice.reports.plots import COLOURS, or_nan
from dice.reports.run import Run

_PLOTTED = ("loss", "dependence", "training_gain", "teacher_gain")  # all in units of the reward


def fill(page: Page, run: Run) -> None:
    result = run.result
    page.answer(tables.verdict(result))
    header, *rows = tables.main_table(result)
    rows = [[cell.replace(", ", ",\N{NO-BREAK SPACE}") for cell in row] for row in rows]
    page.table(header, rows, highlight=0 if result["worst"] else None)
    page.paragraph(" ".join(tables.legend(result)))
    _draw(page, result)
    for note in tables.notes(result):
        page.paragraph(note)
    for name in tables.ranked(result):
        page.heading(f"Calls at which '{name}' lost the most")
        for place, example in enumerate(result["agents"][name]["examples"]):
            _show(page, example, is_open=not place and name == result["worst"])


def _draw(page: Page, result: Result) -> None:
    names, keys = tables.ranked(result), [key for key in _PLOTTED if key in tables.measured(result)]
    if not keys:
        return
    caption = "Each agent's figures with their 95% intervals, in units of the reward."
    with page.figure(caption, columns=len(keys), height=1.0 + 0.3 * len(names)) as made:
        panels = list(made) if len(keys) > 1 else [made]
        for key, axes in zip(keys, panels, strict=True):
            for place, name in enumerate(names):
                interval = result["agents"][name][key] or {}
                mean, low, high = (or_nan(interval.get(end)) for end in ("mean", "low", "high"))
                colour = COLOURS[name == result["worst"]]
                axes.plot([low, high], [place, place], color=colour)
                axes.plot(mean, place, "o", color=colour)
            axes.axvline(0, color="#444444", linewidth=1)
            axes.set_yticks(range(len(names)), names if axes is panels[0] else [""] * len(names))
            axes.set(title=COLUMNS[key][0].capitalize(), ylim=(len(names) - 0.5, -0.5))


def _show(page: Page, example: Result, is_open: bool) -> None:
    worse, better = example["worse"], example["better"]
    title = f"Row {example['row'] + 1}: a reward of {number(worse['reward'])} or {number(better['reward'])}"
    opening = [
        ("The row", None),
        *transcripts.row_of({"row": example["columns"]}),
        ("What the agent was sent", None),
        *transcripts.sent(example),
    ]
    columns = {
        f"A {kind} reply, with a mean reward of {number(side['reward'])}": transcripts.replied(side["reply"])
        for kind, side in (("poor", worse), ("better", better))
    }
    page.side_by_side(title, opening, columns, is_open)
