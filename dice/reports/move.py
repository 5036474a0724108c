"""The page of `dice select` with a teacher."""

from dice.reports import move_tables as tables
from dice.reports import transcripts
from dice.reports.move_tables import Result
from dice.reports.page import Page, number
from dice.reports.plots import COLOURS, legend, or_nan

_COLOURS = {"within_margin": COLOURS[2], "not_within_margin": COLOURS[1], "undecided": COLOURS[7]}


def fill(page: Page, result: Result) -> None:
    page.answer(result["summary"], *tables.warnings(result))
    page.heading("The teams that were tried")
    header, *rows = tables.verdict_table(result)
    moved = [team["moved"] for team in result["teams"]]
    page.table(header, rows, highlight=moved.index(result["can_move"]) if result["can_move"] else None)
    _draw(page, result)
    page.heading("Tokens")
    header, *rows = tables.token_table(result)
    page.table(header, rows)
    page.heading("Notes")
    for note in tables.notes(result):
        page.paragraph(note)
    page.heading("Rows on which the whole team is furthest behind")
    for place, example in enumerate(result["examples"]):
        sides = {
            _title(side, example[side]["reward"]): [("reply", example[side]["text"])]
            for side in ("team", "teacher")
        }
        opening = transcripts.row_of({"row": example["columns"]})
        page.side_by_side(f"Row {example['row'] + 1}", opening, sides, is_open=not place)


def _title(side: str, reward: float | None) -> str:
    return f"The {side} failed" if reward is None else f"The {side}, with a reward of {number(reward)}"


def _draw(page: Page, result: Result) -> None:
    teams = result["teams"]
    caption = "A team is within the margin once its whole interval is to the right of the dashed line."
    with page.figure(caption, height=1.5 + 0.3 * len(teams)) as axes:
        for place, team in enumerate(teams):
            difference, colour = team["difference"], _COLOURS[team["outcome"]]
            axes.plot([difference["low"], difference["high"]], [place, place], color=colour)
            axes.plot(or_nan(difference["mean"]), place, "o", color=colour)
        axes.axvline(0, color="#444444", linewidth=1, label="the teacher")
        axes.axvline(-result["margin"], color="#444444", linestyle="--", linewidth=1, label="the margin")
        axes.set_yticks(range(len(teams)), [tables.label(result, team)[:40] for team in teams])
        axes.set(title="Mean reward less the teacher's, by the agents that moved", ylim=(len(teams) - 0.5, -0.5))
        legend(axes)
