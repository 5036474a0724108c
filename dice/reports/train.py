"""The page of a training run, and of several side by side."""

import json
from collections.abc import Mapping, Sequence
from itertools import groupby, zip_longest
from operator import itemgetter
from pathlib import Path
from typing import Any

from dice.reports import curves, supervised, transcripts, verdicts
from dice.reports.page import Page, number
from dice.reports.run import Run
from dice.reports.subject import listed, models
from dice.reports.verdicts import score
from dice.runs.storage import check_version, read_log

_MOMENTS = ("before", "after")
_SCORES = {
    "accuracy": "Accuracy",
    "reward": "Team reward",
    "agreement": "Agents agree",
    "completion_length": "Tokens in an answer",
    "truncated": "Answers cut short",
    "program/failed": "Rollouts whose program failed",
    "program/calls": "Model calls in a rollout",
}
_TOTALS = {
    "calls": "Calls in training",
    "prompt_tokens": "Tokens read",
    "completion_tokens": "Tokens written",
    "truncated": "Replies cut short",
    "unread_tool_calls": "Unreadable tool calls",
}
_ESTIMATES = {
    "coupling": "Coupling",
    "margin": "Uniqueness margin",
    "best_response_gap": "Best-response gap",
    "spectral_radius": "Spectral radius",
}
_TASK_KEYS = (
    "reward",
    "benchmark",
    "benchmark_options",
    "environment",
    "environment_options",
    "program",
    "program_options",
)
_LEARNING = "Judge a run by its reward. The loss need not fall, since each step has new rollouts."
_SHARED_REWARD = (
    "These agents share one reward, so it cannot say which of them fails. The command “dice blame” measures that, "
    "by playing the program again with other replies."
)
_STABILITY = "Dashed lines are the levels that the DICE paper judges a run by."


def fill(page: Page, run: Run) -> None:
    if supervised.is_supervised(run):
        supervised.fill(page, run)
        _held_out_scores(page, run)
    else:
        _fill_with_rollouts(page, run)
    _transcripts(page, run.result.get("transcripts") or {})
    if run.config:
        page.heading("Settings")
        page.transcript("config.yaml", _settings(run.config).items())


def _held_out_scores(page: Page, run: Run) -> None:
    after = run.result.get("after") or {}
    labels = {key: label for key, label in _SCORES.items() if after.get(key) is not None}
    labels |= {key: f"Environment: {key.partition('/')[2]}" for key in after if key.startswith("environment/")}
    labels |= {key: f"Program: {key.partition('/')[2]}" for key in after if key.startswith("metrics/")}
    labels |= {key: f"Exact: {key.partition('/')[2]}" for key in verdicts.exact_scores(run)}
    if rows := [[label, *(score(run, moment, key) for moment in _MOMENTS)] for key, label in labels.items()]:
        page.table(["Held out, greedy", "Before", "After"], rows)


def _fill_with_rollouts(page: Page, run: Run) -> None:
    no_signal, *example = run.result.get("no_signal", "").split("\n")
    readings = verdicts.idle_agents, verdicts.failures, verdicts.alarms, verdicts.stability, verdicts.cost
    undone, kept = ((run.result.get(key) or {}).get("summary") for key in ("undone", "best"))
    page.answer(
        *filter(None, [no_signal, undone, verdicts.improvement(run), kept, *(read(run) for read in readings)])
    )
    if example:
        parts = (line.partition(":") for line in example)
        page.transcript("One of the rollouts", [(a.strip(), b.strip()) for a, _, b in parts], is_open=True)
    page.heading("Learning")
    curves.draw(page, _LEARNING, curves.LEARNING, [run])
    _held_out_scores(page, run)

    if chosen := (run.result.get("defaults") or {}).get("summary"):
        page.heading("What was chosen")
        page.paragraph(chosen)

    page.heading("Stability")
    curves.draw(page, _STABILITY, curves.STABILITY, [run])
    if estimates := run.result.get("stability"):
        page.figures_table(list(_ESTIMATES.values()), [[estimates.get(key) for key in _ESTIMATES]])
        page.paragraph("These are estimates from the game among sampled answers, not certificates.")

    page.heading("The agents")
    is_shared = set(curves.series(run, "program/shared_reward").values()) == {1}
    panels = curves.AGENTS if is_shared else (curves.OWN_REWARDS, *curves.AGENTS)
    curves.draw(page, "What each agent did." if is_shared else "What each agent earned and did.", panels, [run])
    _agents(page, run, is_shared)
    _logged_rollouts(page, run)


def compare(page: Page, runs: Sequence[Run]) -> None:
    scored = sorted(
        (run for run in runs if score(run, "after") is not None), key=lambda run: score(run, "after") or 0
    )
    ranking, best = _ranking(scored)
    page.answer(ranking, *(f"{run.name}: {verdicts.improvement(run)}" for run in runs))
    rows = [_summary(run, with_model=len({listed(models(each)) for each in runs}) > 1) for run in runs]
    header = list(dict.fromkeys(key for row in rows for key in row))
    page.figures_table(header, [list(map(row.get, header)) for row in rows], runs.index(best) if best else None)
    page.heading("Learning")
    curves.draw(page, _LEARNING, curves.LEARNING, runs)
    page.heading("Stability")
    curves.draw(page, _STABILITY, curves.STABILITY, runs)
    settings = [_settings(run.config) for run in runs]
    keys = dict.fromkeys(key for each in settings for key in each if key != "output_dir")
    values = [[key, *(each.get(key) for each in settings)] for key in keys]
    if differing := [row for row in values if len(set(row[1:]) - {None}) > 1]:
        page.heading("Settings that differ")
        page.table(["Setting", *(run.name for run in runs)], differing)


def _ranking(scored: Sequence[Run]) -> tuple[str, Run | None]:
    """A sentence, and the run that leads if one does. `scored` has the best run last."""
    if len(scored) < 2:
        return "Fewer than two of these runs have a held-out score, so they are not ranked.", None
    if any(_task(run) != _task(scored[0]) for run in scored):
        return "These runs were scored on different data or rewards, so they are not ranked.", None
    if any(map(verdicts.exact_scores, scored)):
        return "These runs are not ranked by their rewards. Compare them by the environment's exact score.", None
    second, best = scored[-2:]
    low, high = (score(run, "after") or 0.0 for run in (second, best))
    if low == high:
        return f"{second.name} and {best.name} tie for the highest held-out accuracy, {number(high)}.", None
    is_clear = verdicts.differ(verdicts.estimate(second, "after"), verdicts.estimate(best, "after"))
    doubt = {None: "", True: " The gap is beyond noise.", False: " The gap is within noise."}[is_clear]
    leads = f"{best.name} has the highest held-out accuracy, {number(high)}"
    return f"{leads}; {second.name} has {number(low)}.{doubt}", best


def _task(run: Run) -> list[Any]:
    """What a held-out score is a score of."""
    data = run.config.get("data") or {}
    return [
        data.get("eval"),
        data.get("answer"),
        run.result.get("eval_rows"),
        *(run.config.get(key) or None for key in _TASK_KEYS),
    ]


def _summary(run: Run, with_model: bool) -> dict[str, Any]:
    result = run.result
    return {
        "Run": run.name,
        "Model": listed(models(run)) if with_model else None,
        "Method": result.get("method") or run.config.get("method"),
        "Before": score(run, "before"),
        "After": score(run, "after"),
        "Agents agree": score(run, "after", "agreement"),
        "Program failed": score(run, "after", "program/failed"),
        "Margin": (result.get("stability") or {}).get("margin"),
        "Rollbacks": verdicts.rollbacks(run),
        "Steps": result.get("steps"),
        "Time": verdicts.time_taken(run),
        "Tokens written": result.get("completion_tokens"),
    }


def _agents(page: Page, run: Run, is_shared: bool) -> None:
    keys = [*(run.result.get("after") or {}), *(key for row in run.metrics[:1] for key in row)]
    names = dict.fromkeys(key.split("/")[1] for key in keys if key.startswith("agents/"))
    totals = run.result.get("agents") or {}
    counts = [[name, *(own.get(key, 0) for key in _TOTALS)] for name, own in totals.items()]
    page.figures_table(["Agent", *_TOTALS.values()], counts)
    rows = [
        [name, *(None if is_shared else score(run, moment, f"agents/{name}/reward") for moment in _MOMENTS)]
        + [_last(run, f"agents/{name}/{key}") for key in ("mixer_weight", "effective_alpha", "kl")]
        for name in names
        if totals.get(name, {}).get("calls", 1)
    ]
    page.figures_table(["Agent", "Reward before", "Reward after", "Mixer weight", "Temperature α", "KL"], rows)
    if is_shared and len(rows) > 1:
        page.paragraph(_SHARED_REWARD)


def _logged_rollouts(page: Page, run: Run) -> None:
    """From the first, the middle and the last step that was logged. The last pair that differs is open."""
    logs = run.folder.rollout_logs()
    shown = dict.fromkeys([*logs[:1], *logs[len(logs) // 2 :][:1], *logs[-1:]])
    pairs = list(filter(None, map(_best_and_worst, shown)))
    telling = [best for best, worst in pairs if best["reward"] > worst["reward"]] or [best for best, _ in pairs]
    page.heading("A good and a bad rollout of one row")
    for best, worst in pairs:
        if best["reward"] > worst["reward"]:
            title = f"rewards {number(best['reward'])} and {number(worst['reward'])}"
            columns = {"The better": transcripts.timeline(best), "The worse": transcripts.timeline(worst)}
        else:
            title = f"reward {number(best['reward'])}, and no row's logged rollouts differ in reward"
            columns = {"One of them": transcripts.timeline(best)}
        page.side_by_side(f"Step {best['step']:,}: {title}", transcripts.row_of(best), columns, best is telling[-1])


def _best_and_worst(log: Path) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Of the row on which they differ most."""
    rollouts = read_log(log)
    for rollout in rollouts:
        check_version(rollout.get("format_version"), log)
    scored = [rollout for rollout in rollouts if rollout["reward"] is not None]
    groups = [sorted(own, key=itemgetter("reward")) for _, own in groupby(scored, itemgetter("group"))]
    group = max(groups, key=lambda own: own[-1]["reward"] - own[0]["reward"], default=None)
    return (group[-1], group[0]) if group else None


def _last(run: Run, key: str) -> float | None:
    return next(reversed(curves.series(run, key).values()), None)


def _transcripts(page: Page, stored: Mapping[str, Any]) -> None:
    page.heading("Before and after")
    for index, pair in enumerate(zip_longest(*(stored.get(moment) or [] for moment in _MOMENTS))):
        lines = [*transcripts.opening(pair[1] or pair[0])]
        prompt, played = lines[0][1], zip(_MOMENTS, pair, strict=True)
        columns = {f"{moment.capitalize()} training": transcripts.play(each) for moment, each in played if each}
        rewards = " → ".join(number((episode or {}).get("reward")) for episode in pair)
        page.side_by_side(
            f"Reward {rewards}: {prompt[:90]}{'…' * (len(prompt) > 90)}", lines, columns, is_open=index < 2
        )


def _settings(config: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Under the dotted keys that a command line takes."""
    flat: dict[str, str] = {}
    for key, value in config.items():
        is_group = value and isinstance(value, dict)
        flat |= _settings(value, f"{prefix}{key}.") if is_group else {f"{prefix}{key}": _shown(value)}
    return flat


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
