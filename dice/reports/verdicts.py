"""A training run in words: did it improve, is there cause for worry, is it stable, and what did it cost."""

import math
from collections.abc import Sequence
from statistics import correlation, fmean, variance

from scipy.special import stdtrit

from dice.intervals import Estimate, adjusted_rate, differ
from dice.reports.curves import ABR_STOP, KL_ALARM, STEP_KL_ALARM, series
from dice.reports.page import number
from dice.reports.run import Run
from dice.terminal import counted, duration

_MIN_STEPS = 5  # on each side of a comparison of training rewards
_MIN_TREND_STEPS = 4
_FALL = 0.25  # the share of its gain that the reward must lose again, to count as having fallen back
_FEW_FAILURES = 0.05


def score(run: Run, moment: str, key: str = "accuracy") -> float | None:
    """On the evaluation data. `moment` is "before" or "after"."""
    return (run.result.get(moment) or {}).get(key)


def estimate(run: Run, moment: str) -> Estimate | None:
    mean, rows = score(run, moment), run.result.get("eval_rows")
    return adjusted_rate(mean, rows) if mean is not None and rows and 0 <= mean <= 1 else None


def improvement(run: Run) -> str:
    if exact := exact_scores(run):
        changes = [
            f"{key.removeprefix('policy/').replace('_', ' ')} went from {number(score(run, 'before', key))} to "
            f"{number(score(run, 'after', key))}"
            for key in exact
        ]
        return f"By the environment's exact score, {', and '.join(changes)}."
    before, after = score(run, "before"), score(run, "after")
    if before is not None and after is not None:
        rows = run.result.get("eval_rows")
        verdict = _verdict(after - before, differ(estimate(run, "before"), estimate(run, "after")))
        where = f"{rows:,} held-out rows" if rows else "held-out data"
        return f"{verdict}: accuracy on {where} went from {number(before)} to {number(after)}."
    if not (fifths := _fifths(run)):
        return "Too few steps are logged to tell whether the team improved."
    first, last, count = fifths[0], fifths[-1], len(fifths[0])
    verdict = _verdict(fmean(last) - fmean(first), _differ(first, last))
    return (
        f"{verdict} on its training data: mean reward went from {number(fmean(first))} in the first {count} logged "
        f"steps to {number(fmean(last))} in the last {count}. There is no held-out score before and after."
    )


def alarms(run: Run) -> str:
    """The paper's two KL levels, and whether passing them matters in this run. Empty if it logs no KL."""
    kl, within = (list(series(run, key).values()) for key in ("kl", "kl_old"))
    if not kl:
        return ""
    follows = (run.result.get("defaults") or {}).get("chosen", {}).get("reference_rate")
    reference = "reference, which follows the agents," if follows else "reference"
    facts = f"The KL to the {reference} ended at {_against(kl[-1], KL_ALARM, 'alarm')}"
    if large := sum(value > STEP_KL_ALARM for value in within):
        facts += (
            f", and {large:,} of {counted(len(within), 'step')} passed its alarm of {STEP_KL_ALARM} within a step"
        )
    facts += f". Updates rolled back: {rollbacks(run)}."
    if trouble := _trouble(run):
        advice = "A lower learning_rate, or more prompts_per_step, makes training steadier."
        return f"There is cause for worry: {trouble}. {facts} {advice * bool(large or kl[-1] > KL_ALARM)}".strip()
    if not large and kl[-1] <= KL_ALARM:
        return f"No alarm is raised. {facts}"
    if _direction(run) > 0 or _motion(run) == "settled":
        sign = "the reward rose and stayed up" if _direction(run) > 0 else "the team's moves have settled"
        return (
            f"The KL is no cause for worry, as {sign}. {facts} The paper's alarms were set on its own two tasks, "
            "and a team with much to learn must move further. A reward can still be gamed, so read a few answers."
        )
    rewards = list(series(run, "reward").values())
    quarter = len(rewards) // 4 or 1
    start, end = (fmean(part) if part else math.nan for part in (rewards[:quarter], rewards[-quarter:]))
    course = f"The reward went from {number(start)} to {number(end)}"
    if _is_competitive(run):
        doubt = "which says little where the agents compete."
    elif end > start:
        doubt = "but the run is too short, or too noisy, to rule out chance."
    else:
        doubt = "so there is no clear gain in reward. "
        doubt += "If a longer run has none, check the reward and lower learning_rate."
    return f"Watch the KL. {facts} That is harmless in a team that is learning. {course}, {doubt}"


def idle_agents(run: Run) -> str:
    idle = [name for name, own in (run.result.get("agents") or {}).items() if not own["calls"]]
    if not idle:
        return ""
    return (
        f"No rollout called {' or '.join(map(repr, idle))}. An agent that is never called learns nothing: compare "
        "its name, or its match, with what the program sends."
    )


def failures(run: Run) -> str:
    """Of a program's rollouts. Empty if the run has no program."""
    shares = list(series(run, "program/failed").values())
    if not any(shares):
        return "The program failed in no logged rollout." if shares else ""
    late = fmean(shares[-max(1, len(shares) // 5) :])
    verdict = " That is many: look for the first failure in the run's output." * (late > _FEW_FAILURES)
    return (
        f"The program raised, hung or made no call in {fmean(shares):.1%} of the rollouts, and in {late:.1%} over "
        f"the last fifth of the run.{verdict}"
    )


def stability(run: Run) -> str:
    sentences = [
        run.result.get("stopped_early"),
        *((run.result.get(key) or {}).get("summary") for key in ("stability", "motion")),
    ]
    if abr := list(series(run, "abr").values()):
        sentences.append(f"The average best-response gap ended at {_against(abr[-1], ABR_STOP, 'stop')}.")
    return " ".join(filter(None, sentences))


def cost(run: Run) -> str:
    if not run.result:
        step = run.metrics[-1]["step"] if run.metrics else 0
        return f"The run has not finished. Its last logged step is {step:,}."
    steps, read, written = (number(run.result.get(key)) for key in ("steps", "prompt_tokens", "completion_tokens"))
    return (
        f"It took {steps} step{'s' * (steps != '1')} and {time_taken(run)}, read {read} tokens and wrote {written}."
    )


def time_taken(run: Run) -> str:
    seconds = run.result.get("seconds")
    return number(None) if seconds is None else duration(seconds)


def rollbacks(run: Run) -> int:
    return int(run.result.get("rollbacks") or sum(series(run, "rolled_back").values()))


def exact_scores(run: Run) -> list[str]:
    """The keys of the environment's own scores. With those, a game's reward is no measure of the team."""
    return [key for key in run.result.get("after") or {} if key.startswith("policy/")]


def _trouble(run: Run) -> str | None:
    if run.result.get("no_signal"):
        return "training found no signal"
    if run.result.get("stopped_early") and rollbacks(run):
        return "training stopped early, after updates were rolled back"
    if _motion(run) == "circling":
        return "the agents go in circles"
    if _is_competitive(run):
        return None
    if _direction(run) < 0:
        return "the team got worse"
    if fifths := _fifths(run):
        first, best, last = fifths[0], max(fifths, key=fmean), fifths[-1]
        gain, loss = fmean(best) - fmean(first), fmean(best) - fmean(last)
        if _differ(first, best) and _differ(best, last) and loss > _FALL * gain:
            return f"the reward rose to {number(fmean(best))}, and fell back to {number(fmean(last))}"
    return None


def _direction(run: Run) -> int:
    """1 if the team clearly improved, -1 if it clearly got worse, and else 0. Held-out rows speak first."""
    before, after, fifths = estimate(run, "before"), estimate(run, "after"), _fifths(run)
    if _is_competitive(run):
        return 0
    if before and after and differ(before, after):
        return 1 if after[0] > before[0] else -1
    if fifths and _differ(fifths[0], fifths[-1]):
        return 1 if fmean(fifths[-1]) > fmean(fifths[0]) else -1
    return 0 if fifths and fmean(fifths[-1]) <= fmean(fifths[0]) else int(_climbs(run))


def _climbs(run: Run) -> bool:
    """Whether a line through the rewards clearly rises. It tells in a run too short to compare its two ends."""
    points = series(run, "reward")
    if len(points) < _MIN_TREND_STEPS or len(set(points.values())) < 2:
        return False
    fit, freedom = correlation(list(points), list(points.values())), len(points) - 2
    return fit * math.sqrt(freedom) > stdtrit(freedom, 0.975) * math.sqrt(max(1 - fit**2, 0))


def _fifths(run: Run) -> list[list[float]]:
    """The rewards of five stretches, from the run's start to its end. None if it is too short."""
    rewards = list(series(run, "reward").values())
    count = max(_MIN_STEPS, len(rewards) // 5)
    starts = [(len(rewards) - count) * i // 4 for i in range(5)] if len(rewards) >= 2 * count else []
    return [rewards[start : start + count] for start in starts]


def _differ(one: Sequence[float], other: Sequence[float]) -> bool | None:
    return differ(*((fmean(part), variance(part) / len(part)) for part in (one, other)))


def _motion(run: Run) -> str | None:
    return (run.result.get("motion") or {}).get("verdict")


def _is_competitive(run: Run) -> bool:
    """Then the team's reward may fall while every agent learns."""
    return (run.result.get("defaults") or {}).get("kind") == "competitive"


def _verdict(change: float, is_clear: bool | None) -> str:
    if not change:
        return "The team did not change"
    if is_clear is None:
        return "The team scored higher" if change > 0 else "The team scored lower"
    if not is_clear:
        return "The team did not change beyond noise"
    return "The team improved" if change > 0 else "The team got worse"


def _against(value: float, level: float, name: str) -> str:
    return f"{number(value)}, {'above' if value > level else 'below'} the paper's {name} of {level}"
