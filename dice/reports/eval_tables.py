"""An evaluation's result as tables and sentences, for the terminal and the page alike."""

import math
from typing import Any

Result = dict[str, Any]
Table = list[list[str]]  # the first row is the header

_BUDGET_TOLERANCE = 0.2


def measure(result: Result) -> str:
    return "accuracy" if result["pass_or_fail"] else "score"


def label(policy: Result) -> str:
    return policy["name"] + " (oracle)" * policy["oracle"]


def pass_name(result: Result, k: int | str) -> str:
    return f"pass@{k}" if result["pass_or_fail"] else f"best@{k}"


def main_table(result: Result) -> Table:
    k, policies = result["num_generations"], result["policies"]
    columns = {
        "policy": list(map(label, policies)),
        measure(result): [shown(result, p["accuracy"]) for p in policies],
    }
    if len(policies) > 1:
        columns["vs. the first"] = [shown(result, p["difference"], "+") for p in policies]
    if k > 1:
        columns[f"avg@{k}"] = [shown(result, p["avg_at_k"]) for p in policies]
        columns[f"{pass_name(result, k)} (oracle)"] = [shown(result, p["pass_at_k"][str(k)]) for p in policies]
    costs = {"read": "prompt_tokens"} if _has_programs(result) else {"public": "stream_tokens", "rounds": "rounds"}
    for title, key in {"tokens": "generated_tokens", **costs}.items():
        columns[title] = [f"{p[key]:,.1f}" for p in policies]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def metrics_table(result: Result) -> Table:
    """The further metrics of the task. Of a policy and a metric, whichever there are more of gets the rows."""
    policies = result["policies"]
    names = list(dict.fromkeys(name for policy in policies for name in policy["metrics"]))
    table = [["", *names], *([label(p), *(_figure(p["metrics"].get(n), ".3f") for n in names)] for p in policies)]
    return [] if not names else table if len(names) <= len(policies) else list(map(list, zip(*table, strict=True)))


def cross_play_table(result: Result) -> Table:
    rows = [
        [
            each["name"],
            *(_figure(each[key], _spec(result)) for key in ("self_play", "cross_play")),
            shown(result, each["drop"], "+"),
            _figure(each["gap"], "+.0%"),
        ]
        for each in result["cross_play"]
    ]
    return [["policy", "self-play", "cross-play", "self less cross", "gap"], *rows] if rows else []


def verdicts(result: Result) -> list[str]:
    """The first policy against the others, in words."""
    first, *others = result["policies"]
    groups: dict[str, list[str]] = {"is ahead of": [], "is behind": [], "cannot be told apart from": []}
    for policy in others:
        low, high = (policy["difference"][end] or 0.0 for end in ("low", "high"))
        verdict = "is ahead of" if high < 0 else "is behind" if low > 0 else "cannot be told apart from"
        spent = first["generated_tokens"] and policy["generated_tokens"] / first["generated_tokens"]
        groups[verdict].append(label(policy) + f" (which writes {spent:.2f} times as many tokens)" * bool(spent))
    return [f"{label(first)} {verdict} {', '.join(names)}." for verdict, names in groups.items() if names]


def notes(result: Result) -> list[str]:
    policies, budget = result["policies"], result["token_budget"]
    costs = " and tokens read" if _has_programs(result) else ", public-stream tokens and rounds"
    lines = [f"Brackets hold 95% intervals. Tokens generated{costs} are means for a row."]
    if result["num_generations"] > 1 or any(policy["oracle"] for policy in policies):
        lines.append("An oracle used the reference to choose among answers, which no deployed system can.")
    if budget:
        off = [p["name"] for p in policies if abs(p["generated_tokens"] / budget - 1) > _BUDGET_TOLERANCE]
        missed = f" More than {_BUDGET_TOLERANCE:.0%} away from it: {', '.join(off)}." * bool(off)
        lines.append(f"The budget is {budget:,.1f} generated tokens per row.{missed}")
    troubles = {
        "truncated": "Rows on which an answer was cut at the length limit",
        "overflowed": "Rows on which a prompt outgrew the model's context, and got an empty reply",
    }
    for key, trouble in troubles.items():
        if shares := [f"{p['name']} {p[key]:.0%}" for p in policies if p[key]]:
            lines.append(f"{trouble}: {', '.join(shares)}.")
    for policy in policies:
        calls = {
            name.removeprefix("calls of "): n
            for name, n in policy["metrics"].items()
            if name.startswith("calls of ")
        }
        if idle := [name for name, count in calls.items() if not count]:
            lines.append(f"The program of {policy['name']} never called {', '.join(idle)}.")
    if unscored := result["rows"] - min(policy["scored_rows"] for policy in policies):
        lines.append(f"The reward gave no score on up to {unscored:,} rows, which are left out.")
    return lines


def shown(result: Result, interval: Result | None, sign: str = "") -> str:
    if interval is None:
        return ""
    mean, low, high = (_figure(interval[key], sign + _spec(result)) for key in ("mean", "low", "high"))
    return mean if low == "-" else f"{mean} [{low.rstrip('%')}, {high.rstrip('%')}]"


def _has_programs(result: Result) -> bool:
    return any(policy["metrics"].keys() >= {"calls", "failed"} for policy in result["policies"])


def _spec(result: Result) -> str:
    return ".1%" if result["pass_or_fail"] else ".3f"


def _figure(value: float | None, spec: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, spec)
