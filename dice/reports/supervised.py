"""The top of a supervised run's page: how well each agent imitates, and what it was given to learn from."""

from collections.abc import Mapping
from typing import Any

from dice.reports import curves, verdicts
from dice.reports.curves import Panel
from dice.reports.page import Page, number
from dice.reports.run import Run
from dice.reports.verdicts import score
from dice.team.examples import REASONS, describe_left_out

_PANELS = (
    Panel("Each agent's loss in training", {"agents/*/loss": "*"}),
    Panel("Each agent's held-out loss", {"eval_agents/*/loss": "*"}, is_noisy=False),
    Panel("Team reward", {"eval_reward": "greedy, held out"}),
    Panel("Gradient norm, before clipping", {"grad_norm": ""}, has_spikes=True),
)
_LOSS = "The loss is in nats per token of the replies. At 0, an agent gives exactly the replies that it was shown."
_NO_REWARD = "A lower loss does not prove that the team does the job. “dice select” compares it with its teacher."


def is_supervised(run: Run) -> bool:
    return "examples" in run.result or run.config.get("method") == "sft"


def describe_teacher(figures: Mapping[str, Any]) -> str:
    reward, tokens = figures["reward"], figures["prompt_tokens"] + figures["completion_tokens"]
    scored = "No reward judged them" if reward is None else f"Its first tries scored {reward:.3f}"
    used = f" It read {figures['prompt_tokens']:,} tokens and wrote {figures['completion_tokens']:,}." * bool(
        tokens
    )
    return (
        f"The teacher played {figures['rollouts']:,} rollouts of {figures['rows']:,} rows. {scored}, and "
        f"{figures['kept']:,} rollouts were kept.{used}"
    )


def fill(page: Page, run: Run) -> None:
    examples, teacher = run.result.get("examples") or {}, run.result.get("teacher")
    sentences = [
        verdicts.improvement(run) if score(run, "after") is not None else None,
        _losses(run),
        (run.result.get("best") or {}).get("summary"),
        teacher and describe_teacher(teacher),
        *describe_left_out(examples.get("left_out", {})),
        _cost(run),
    ]
    page.answer(*filter(None, sentences))
    page.heading("Learning")
    curves.draw(page, _LOSS, _PANELS, [run])
    rows = [
        [
            name,
            own["calls"],
            own["held_out_calls"],
            *(score(run, at, f"agents/{name}/loss") for at in ("before", "after")),
        ]
        for name, own in examples.get("agents", {}).items()
    ]
    page.figures_table(["Agent", "Calls learnt from", "Calls held out", "Held-out loss before", "After"], rows)
    left_out = [
        [data, REASONS.get(reason, reason), own["count"], "; ".join(own["first"])]
        for data, key in {"Training": "left_out", "Evaluation": "left_out_of_evaluation"}.items()
        for reason, own in examples.get(key, {}).items()
    ]
    if left_out:
        page.table(["Data", "Left out as", "Calls", "The first of them"], left_out)


def _losses(run: Run) -> str:
    names, changes, worse = (run.result.get("examples") or {}).get("agents", ()), [], []
    for name in names:
        before, after = (score(run, moment, f"agents/{name}/loss") for moment in ("before", "after"))
        if before is not None and after is not None:
            changes.append(f"from {number(before)} to {number(after)} for {name}")
            worse += [name] * (after > before)
    if not changes:
        return "No call was held out, so there is no held-out loss." if run.result else ""
    advice = f" It rose for {' and '.join(worse)}: train for less long, or on more records." if worse else ""
    unproved = f" {_NO_REWARD}" if score(run, "after") is None else ""
    return f"The held-out loss went {', and '.join(changes)}.{advice}{unproved}"


def _cost(run: Run) -> str:
    return verdicts.cost(run).replace(" and wrote 0.", ".").replace(", read", ", and read")
