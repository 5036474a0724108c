"""The page of a `dice eval` run."""

import math
from typing import Any

from matplotlib.ticker import PercentFormatter

from dice.reports import eval_tables as tables
from dice.reports import transcripts
from dice.reports.eval_tables import Result, label, measure, pass_name, shown
from dice.reports.page import Page, number
from dice.reports.plots import COLOURS, legend, or_nan
from dice.reports.run import Run
from dice.runs.journal import Record, read_journal
from dice.runs.storage import to_json

_ROWS_SHOWN = 3
_MARKERS = "osD^v"


def fill(page: Page, run: Run) -> None:
    result = run.result
    best = max((p for p in result["policies"] if not p["oracle"]), key=_mean, default=result["policies"][0])
    aside = ", oracles aside" * any(p["oracle"] and p is not best for p in result["policies"])
    has = "shares" if sum(_mean(p) == _mean(best) for p in result["policies"] if not p["oracle"]) > 1 else "has"
    page.answer(
        f"On {result['rows']:,} rows of {result['task']}, {label(best)} {has} the highest "
        f"{measure(result)}{aside}: {shown(result, best['accuracy'])}.",
        *tables.verdicts(result),
    )
    header, *rows = tables.main_table(result)
    rows = [[name, *(cell.replace(", ", ",\N{NO-BREAK SPACE}") for cell in cells)] for name, *cells in rows]
    page.table(header, rows, highlight=result["policies"].index(best))
    for note in tables.notes(result):
        page.paragraph(note)
    _draw_scores(page, result)
    if result["num_generations"] > 1:
        _draw_samples(page, result)
    for title, table in {
        "Further metrics": tables.metrics_table(result),
        "Self-play against cross-play": tables.cross_play_table(result),
    }.items():
        if table:
            page.heading(title)
            page.table(table[0], table[1:])
    page.heading("The policies")
    page.table(
        ["policy", "keys", "tokens read"],
        [[label(p), _keys(p), round(p["prompt_tokens"])] for p in result["policies"]],
    )
    if run.folder.journal.exists():
        _show_transcripts(page, result, read_journal(run.folder.journal)[1])


def _draw_scores(page: Page, result: Result) -> None:
    policies = result["policies"]
    caption = (
        f"Each policy's {measure(result)} with its 95% interval, and what it cost. An oracle's mark is hollow."
    )
    with page.figure(caption, columns=2, height=max(2.6, 0.8 + 0.3 * len(policies))) as (ranks, costs):
        for place, policy in enumerate(policies):
            mean, low, high = (or_nan(policy["accuracy"][key]) for key in ("mean", "low", "high"))
            style = {**_style(place), "markerfacecolor": "white" if policy["oracle"] else None}
            ranks.plot([low, high], [place, place], color=style["color"])
            ranks.plot(mean, place, **style)
            costs.plot([policy["generated_tokens"]] * 2, [low, high], color=style["color"], alpha=0.4)
            costs.plot(policy["generated_tokens"], mean, **style)
        ranks.set_yticks(range(len(policies)), [label(policy)[:40] for policy in policies])
        ranks.set(xlabel=measure(result), ylim=(len(policies) - 0.5, -0.5))
        costs.set(xlabel="tokens generated for a row", ylabel=measure(result))
        costs.update_datalim([(0, or_nan(policies[0]["accuracy"]["mean"]))])
        if result["token_budget"]:
            costs.axvline(result["token_budget"], color="#444444", linestyle="--", linewidth=1, label="budget")
            legend(costs)
        if result["pass_or_fail"]:
            ranks.xaxis.set_major_formatter(PercentFormatter(1))
            costs.yaxis.set_major_formatter(PercentFormatter(1))


def _draw_samples(page: Page, result: Result) -> None:
    policies, k = result["policies"], result["num_generations"]
    page.heading(f"{k} sampled attempts at each row")
    page.table(
        ["policy", f"avg@{k}", "vs. the first"],
        [[label(p), shown(result, p["avg_at_k"]), shown(result, p["avg_at_k_difference"], "+")] for p in policies],
    )
    with page.figure("What the best of k attempts scores, if an oracle picks it.") as axes:
        sizes = list(map(int, policies[0]["pass_at_k"]))
        lines = [
            axes.plot(sizes, [or_nan(each["mean"]) for each in policy["pass_at_k"].values()], **_style(place))[0]
            for place, policy in enumerate(policies)
        ]
        axes.set_xscale("log", base=2)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set(xlabel="k", ylabel=f"{pass_name(result, 'k')} (oracle)")
        if result["pass_or_fail"]:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.legend(lines, [label(policy)[:40] for policy in policies], loc="upper left", bbox_to_anchor=(1, 1))


def _show_transcripts(page: Page, result: Result, records: list[Record]) -> None:
    names = [policy["name"] for policy in result["policies"]]
    by_row: dict[int, dict[str, Record]] = {}
    for record in records:
        if record.get("attempt") == 0 and record["policy"] in names:
            by_row.setdefault(record["row"], {})[record["policy"]] = record
    page.heading("Transcripts")
    page.paragraph("A few rows, first those on which the policies' scores differ. journal.jsonl holds them all.")
    agreed = {row: len({each["score"] for each in made.values()}) == 1 for row, made in by_row.items()}
    for row in sorted(by_row, key=lambda row: (agreed[row], row))[:_ROWS_SHOWN]:
        for name in filter(by_row[row].__contains__, names):
            record = by_row[row][name]
            lines = [*transcripts.opening(record["transcript"]), *transcripts.play(record["transcript"])]
            page.transcript(f"Row {row}, {name}: {number(record['score'])}", lines)


def _keys(policy: Result) -> str:
    return ", ".join(f"{k}: {v if isinstance(v, str) else to_json(v)}"[:120] for k, v in policy["keys"].items())


def _style(place: int) -> dict[str, Any]:
    return {"color": COLOURS[place % len(COLOURS)], "marker": _MARKERS[place // len(COLOURS) % len(_MARKERS)]}


def _mean(policy: Result) -> float:
    return -math.inf if policy["accuracy"]["mean"] is None else policy["accuracy"]["mean"]
