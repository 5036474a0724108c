"""The report of `dice select`."""

from typing import Any

import numpy as np

from dice.reports import move
from dice.reports.page import Page
from dice.reports.plots import threshold
from dice.reports.run import Run

_POLICIES_DRAWN = 8
_LONGEST_LABEL = 41


def fill(page: Page, run: Run) -> None:
    if "teacher" in run.result:
        move.fill(page, run.result)
        return
    result, order = run.result, standings(run.result)
    names, rates, counts = result["policies"], result["win_rates"], result["counts"]
    page.answer(result["summary"], cost_sentence(result), *next_step(result))

    page.heading("Standings")
    best = order[0]
    columns = {
        "Policy": names,
        "Score against the winner": [row[best] for row in rates],
        "Comparisons": [sum(row) for row in counts],
        **({"Mean reward": result["mean_rewards"]} if has_rewards(result) else {}),
        "Standing": [_standing(result, i) for i in range(len(names))],
    }
    page.table(list(columns), [[column[i] for column in columns.values()] for i in order], highlight=0)
    page.paragraph("A win scores 1 and a tie ½. Pairs that matter least meet least, so their figures are rough.")
    drawn = order[:_POLICIES_DRAWN]
    if len(drawn) < len(order):
        page.paragraph(f"The figures show the first {len(drawn)} policies.")
    if any(counts[i][j] for i in drawn[1:] for j in drawn[1:]):  # or it would only repeat the table
        caption = "The row's mean score against the column, and in brackets the comparisons behind it."
        with page.figure(caption, height=1 + 0.35 * len(drawn)) as axes:
            _draw_table(axes, result, drawn)
    caption = "A policy is set aside once the evidence against it reaches the dashed line."
    with page.figure(caption) as axes:
        steps = [0, *(row["step"] for row in run.metrics)]
        for i in drawn:
            axes.plot(
                steps,
                np.clip([0, *(row["evidence"][names[i]] for row in run.metrics)], 0, 1),
                label=_label(names[i]),
            )
        threshold(axes, 1, "set aside")
        axes.set(title="Evidence against each policy", xlabel="comparisons", ylim=(-0.05, 1.1))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    page.heading("The winner" if _standing(result, best) == "winner" else "The leader")
    page.table(
        ["Key", "Value"],
        [
            [key, "none" if value is None else str(value)]
            for key, value in {"name": names[best], **result["winner_keys"]}.items()
        ],
    )
    if made := result.get("proposals"):
        page.transcript("The prompts that GEPA proposed", list(zip(names[1:], made["prompts"], strict=True)))
    page.heading("Some comparisons")
    for example in result["examples"]:
        better, worse, task = example["better"], example["worse"], example["task"]
        turns = [("task", task), *((side["policy"], side["text"]) for side in (better, worse))]
        title = f"'{better['policy']}' beat '{worse['policy']}': {task[:50]}{'…' * (len(task) > 50)}"
        page.transcript(title, turns, is_open=example is result["examples"][0])


def standings(result: dict[str, Any]) -> list[int]:
    """The winner, then the others by their score against it."""
    names = result["policies"]
    best = names.index(result["winner"])
    return sorted(
        range(len(names)),
        key=lambda i: (i != best, -(result["win_rates"][i][best] or 0), names[i] not in result["contenders"]),
    )


def cost_sentence(result: dict[str, Any]) -> str:
    cost = result["cost"]
    judge = f" and the judge {cost['judge_tokens']:,}" if cost["judge_tokens"] else ""
    unreadable = f" {cost['unreadable']} of its replies gave no verdict." if cost["unreadable"] else ""
    most = result.get("exhaustive") or {}
    bought = [
        f"{cost[key]:,} {unit}" + (f" of the {most[key]:,} that the whole file would take" if key in most else "")
        for key, unit in [("answers", "answers"), ("judged", "verdicts")]
        if key == "answers" or not has_rewards(result)  # rewards are compared for nothing
    ]
    proposing = ""
    if made := result.get("proposals"):
        proposing = (
            f" Before that, GEPA took {made['answers']:,} answers, {made['reflections']:,} reflections and "
            f"{made['tokens']:,} tokens."
        )
    return (
        f"Cost: {', and '.join(bought)}; {result['ties']:,} comparisons tied. The policies used "
        f"{cost['prompt_tokens'] + cost['completion_tokens']:,} tokens{judge}.{unreadable}{proposing}"
    )


def next_step(result: dict[str, Any]) -> list[str]:
    lines = [f"The result is about this judge and the {result['rows']:,} rows of the data."] * (result["rows"] > 1)
    if result.get("scope") == "traffic":
        lines = [f"The result is about this judge, and takes the {result['rows']:,} rows for a random sample."]
    elif result.get("scope") == "file" and lines:
        lines[0] += " For a claim about the traffic that they came from, run with scope=traffic."
    if result["outcome"] == "budget_spent":
        left = sum(share < 1 for share in result["evidence"])
        lines.append(f"{left} policies are not yet set aside. Go on with resume=true and a larger budget.")
    return lines


def has_rewards(result: dict[str, Any]) -> bool:
    return any(mean is not None for mean in result["mean_rewards"])


def _standing(result: dict[str, Any], index: int) -> str:
    name = result["policies"][index]
    if name not in result["contenders"]:
        return "shown to lose"
    if name == result["winner"]:
        return "leads" if result["outcome"] in ("budget_spent", "rows_spent") else "winner"
    if result["evidence"][index] < 1:
        return "open"
    if result["outcome"] == "certified" or not result["epsilon"]:
        return "no better than it"
    if result.get("is_accuracy"):
        return f"at most {200 * result['epsilon']:g} points ahead of it"
    return f"at most {0.5 + result['epsilon']:g} against it"


def _draw_table(axes: Any, result: dict[str, Any], drawn: list[int]) -> None:
    rates, counts = (np.array(result[key], dtype=float)[np.ix_(drawn, drawn)] for key in ("win_rates", "counts"))
    axes.imshow(rates, cmap="RdBu", vmin=-0.4, vmax=1.4, aspect="auto", interpolation="none")
    for i, j in np.argwhere(counts):
        axes.text(j, i, f"{rates[i, j]:.2f} ({counts[i, j]:,.0f})", ha="center", va="center")
    places = range(len(drawn))
    axes.set_yticks(places, [f"{_label(result['policies'][i])} [{place + 1}]" for place, i in enumerate(drawn)])
    axes.set_xticks(places, [f"[{place + 1}]" for place in places])
    axes.grid(False)


def _label(name: str) -> str:
    """matplotlib's legend leaves out a label that starts with an underscore."""
    half = _LONGEST_LABEL // 2  # the names of a grid differ at both ends
    short = name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[-half:]}"
    return f" {short}" if short.startswith("_") else short
