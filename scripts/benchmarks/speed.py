"""DICE-FT beside TRL's GRPOTrainer. docs/results/speed.md gives the method and the figures.

Run it on an otherwise idle machine. All cases of the default study take about an hour on two cores, most of it
TRL's. Each case is printed as it ends. The two sides take turns, each in its own process.

agent, conversation  2 questions with 8 rollouts, and turns of at most 24 tokens. DICE-FT's time is that of its
                     second step, since a first could spare work. TRL has micro-batches of 1, which need no padding.
chat                 4 questions with 8 samples of at most 160 tokens. Both sides have their defaults, so DICE-FT
                     runs the reference model and TRL, whose `beta` is 0, does not.
fixed lengths        4 prompts with 8 samples. Both run the reference model, and DICE-FT also trains its critics.
                     The published figures are the median of three steps for DICE-FT and one step for TRL
                     (--slow-steps 2), each after a step to warm up.

On a CPU, DICE asks glibc to keep freed memory (dice/engine/allocator.py), and TRL has glibc's defaults.

    python scripts/benchmarks/speed.py --cases agent conversation
    python scripts/benchmarks/speed.py tokens --model tiny --turns 40   # DICE's token counts alone
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median
from typing import Any

from speed_worker import CHAT_MODEL, GSM8K, Job

Figures = dict[str, Any]

SHAPES = {"short": (128, 32), "long_prompt": (384, 32), "long_completion": (64, 128)}
_NO_RECOMPUTE = {"gradient_checkpointing": False}
TRL_SETTINGS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "whole_batch": _NO_RECOMPUTE,
    "micro_batches_of_8": {**_NO_RECOMPUTE, "per_device_train_batch_size": 8},
    "micro_batches_of_4": {**_NO_RECOMPUTE, "per_device_train_batch_size": 4},
    "micro_batches_of_2": {**_NO_RECOMPUTE, "per_device_train_batch_size": 2},
    "micro_batches_of_1": {**_NO_RECOMPUTE, "per_device_train_batch_size": 1},
    "continuous_batching": {
        **_NO_RECOMPUTE,
        "per_device_train_batch_size": 4,
        "use_transformers_continuous_batching": True,
        "transformers_continuous_batching_config": {"max_memory_percent": 0.05},
    },
}
FASTEST_TRL = "micro_batches_of_2"  # by the `trl-settings` study
TRL_FOR_CONVERSATIONS = "micro_batches_of_1"  # they are long, and one at a time needs no padding
TURNS = {"agent": 6, "conversation": 3}  # of each agent
TARGET_ACCURACY = 0.8


def timed(jobs: Sequence[Job], rounds: int) -> list[Figures]:
    """Run the jobs in turns. For each: its time for a step, its completion tokens a second and its peak memory."""
    runs = [[_announced(job) for job in jobs] for _ in range(rounds)]
    return [_summary(job, own) for job, own in zip(jobs, zip(*runs, strict=True), strict=True)]


def _summary(job: Job, runs: Sequence[Figures]) -> Figures:
    """Steps of fixed lengths give their median after the first, if there are more. Others differ, so all count."""
    peak = max(run["peak_gb"] for run in runs)
    if job.task in TURNS:
        return {**_last_step(runs), "peak_gb": peak}
    if job.task == "fixed":
        seconds = median(each for run in runs for each in run["seconds"][1:] or run["seconds"])
        tokens = runs[0]["tokens"][0]
    else:
        seconds, tokens = (fmean(each for run in runs for each in run[key]) for key in ("seconds", "tokens"))
    return {"seconds": seconds, "tokens": tokens, "tokens_per_second": tokens / seconds, "peak_gb": peak}


def _last_step(runs: Sequence[Figures]) -> Figures:
    """It has no rate of tokens written, because most of a conversation's work is reading."""
    means = {key: fmean(run[key][-1] for run in runs) for key in ("seconds", "tokens", "read", "distinct")}
    return {**means, "read_per_distinct": means["read"] / means["distinct"]}


def _announced(job: Job) -> Figures:
    figures = job.run()
    steps = " ".join(f"{seconds:.1f}" for seconds in figures["seconds"][:6])
    print(f"{job.side}, {job.task}: {steps} s, {figures['peak_gb']:.2f} GiB", file=sys.stderr, flush=True)
    return figures


def compared(name: str, ours: Figures, baseline: Figures) -> Figures:
    """The speed-up is in completion tokens a second, where both sides count those, and else in time."""
    rates = [each.get("tokens_per_second", 1 / each["seconds"]) for each in (ours, baseline)]
    return {
        "name": name,
        "speedup": rates[0] / rates[1],
        "memory_ratio": ours["peak_gb"] / baseline["peak_gb"],
        **ours,
        **{f"baseline_{key}": value for key, value in baseline.items()},
    }


def shaped(job: Job, name: str, options: argparse.Namespace) -> Job:
    if name == "chat":  # a step as users run it
        return replace(job, task="chat", model=options.model, completion=160, steps=2, on_defaults=True)
    if name in TURNS:
        # Our second step is the one that counts. In the first, the adapters are still zero, the policy equals its
        # reference, and there is no update to judge, all of which could spare work.
        job = replace(job, task=name, model=options.model, steps=2, on_defaults=True)
        return replace(job, prompts=2, completion=24, turns=options.turns or TURNS[name])
    return replace(job, prompt=SHAPES[name][0], completion=SHAPES[name][1])


def as_trl(job: Job, settings: str, steps: int | None = None) -> Job:
    steps = steps if steps and job.task == "fixed" else job.steps
    return replace(job, side="trl", steps=steps, settings={**TRL_SETTINGS[settings], **job.settings})


def against_trl(name: str, job: Job, options: argparse.Namespace) -> Figures:
    ours = shaped(job, name, options)
    theirs = as_trl(ours, options.trl or FASTEST_TRL, options.slow_steps)
    return compared(name, *timed([ours, theirs], options.rounds))


def turn_by_turn(name: str, job: Job, options: argparse.Namespace) -> Figures:
    """TRL makes one step only. It takes minutes, and its first does the same work as any other."""
    ours = shaped(job, name, options)
    theirs = as_trl(replace(ours, steps=1), options.trl or TRL_FOR_CONVERSATIONS)
    return {**compared(name, *timed([ours, theirs], options.rounds)), "turns": ours.turns}


def ten_times(name: str, job: Job, options: argparse.Namespace) -> Figures:
    """Ten times the prompts in a step, against `short`. A speed-up of 1 is linear time."""
    larger = replace(job, prompts=10 * job.prompts, rows=10 * job.rows, steps=options.slow_steps or 2)
    return compared(name, *timed([larger, job], options.rounds))


def team(name: str, job: Job, options: argparse.Namespace) -> Figures:
    """Three agents, against one with as many samples."""
    jobs = [replace(job, agents=3), replace(job, generations=3 * job.generations)]
    return compared(name, *timed(jobs, options.rounds))


def long_tail(name: str, job: Job, options: argparse.Namespace) -> Figures:
    """Sampling alone, which has a script of its own."""
    script = Path(__file__).with_name("long_tail.py")
    command = [sys.executable, str(script), "--json", f"--threads={job.threads}", *shlex.split(options.long_tail)]
    return {"name": name, **json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)}


CASES: dict[str, Callable[[str, Job, argparse.Namespace], Figures]] = {
    "agent": turn_by_turn,
    "conversation": turn_by_turn,
    "chat": against_trl,
    "long_tail": long_tail,
    "10x_prompts": ten_times,
    **dict.fromkeys(SHAPES, against_trl),
    "team": team,
}


def speed(job: Job, options: argparse.Namespace) -> Iterator[Figures]:
    for name in options.cases:
        yield CASES[name](name, job, options)


def tokens_read(job: Job, options: argparse.Namespace) -> Iterator[Figures]:
    """Our side of the conversations alone. Its counts of tokens need no large model and no idle machine."""
    for name in options.cases:
        if name in TURNS:
            ours = shaped(job, name, options)
            [figures] = timed([ours], options.rounds)
            yield {"name": name, **figures, "turns": ours.turns}


def trl_settings(job: Job, options: argparse.Namespace) -> Iterator[Figures]:
    """TRL under each of its settings, against ours, on the first case in which TRL does its own sampling."""
    job = shaped(job, next((name for name in options.cases if CASES[name] is against_trl), "short"), options)
    [ours] = timed([job], options.rounds)
    for name in TRL_SETTINGS:
        yield compared(name, ours, *timed([as_trl(job, name, options.slow_steps)], options.rounds))


def variants(job: Job, options: argparse.Namespace) -> Iterator[Figures]:
    """Our own step with more data and under other settings, against `short`."""
    jobs = {
        "10x_dataset": replace(job, rows=10 * job.rows),
        "two_minibatches": replace(job, settings={"num_minibatches": 2}),
        "no_reuse": replace(job, settings={"reuse_memory_gb": 0}),
    }
    [plain] = timed([job], options.rounds)
    for name, variant in jobs.items():
        [changed] = timed([variant], options.rounds)
        yield compared(name, changed, plain)


def matmul(job: Job, options: argparse.Namespace) -> Iterator[Figures]:
    """The host's GFLOP/s, which bound every case."""
    yield {"name": "gflops", **replace(job, side="matmul").run()}


def learning(job: Job, options: argparse.Namespace) -> Iterator[Figures]:
    """Seconds until three steps in a row average the target accuracy, on copying a word from the prompt."""
    job = replace(job, task="copy", completion=1, steps=30, rows=150, settings={"learning_rate": 1e-3})
    # These prompts are short, so the setting that is fastest on `short` need not be so here.
    trials = {name: min(_announced(as_trl(replace(job, steps=2), name))["seconds"]) for name in TRL_SETTINGS}
    yield {"name": "trl_seconds_a_step", **trials}
    for seed in range(3):
        ours = replace(job, seed=seed, target=TARGET_ACCURACY)
        sides = ours, as_trl(ours, min(trials, key=trials.__getitem__))
        yield compared(f"seed_{seed}", *(_time_to_target(_announced(side)) for side in sides))


def _time_to_target(run: Figures) -> Figures:
    seconds, steps = (sum(run["seconds"]), len(run["seconds"])) if run["reached"] else (float("nan"),) * 2
    return {"seconds": seconds, "steps": steps, "first_reward": run["rewards"][0], "peak_gb": run["peak_gb"]}


STUDIES: dict[str, Callable[[Job, argparse.Namespace], Iterator[Figures]]] = {
    "speed": speed,
    "tokens": tokens_read,
    "trl-settings": trl_settings,
    "variants": variants,
    "learning": learning,
    "matmul": matmul,
}


def in_words(case: Figures) -> str:
    shown = {key: f"{value:.2f}" if isinstance(value, float) else value for key, value in case.items()}
    return f"{shown.pop('name')}: " + ", ".join(f"{key} {value}" for key, value in shown.items())


def save_tiny_model(folder: str) -> str:
    """A random model of one narrow layer, with the chat model's tokenizer. Its times mean nothing."""
    from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, set_seed

    widths = {"hidden_size": 16, "intermediate_size": 16, "head_dim": 8}
    counts = {"num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 1}
    set_seed(0)
    AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(CHAT_MODEL, **widths, **counts)).save_pretrained(
        folder
    )
    AutoTokenizer.from_pretrained(CHAT_MODEL).save_pretrained(folder)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", nargs="?", default="speed", choices=STUDIES)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--precision", default="fp32", choices=["fp32", "bf16"])
    parser.add_argument("--trl", choices=TRL_SETTINGS, help="TRL's settings; by default, small micro-batches")
    parser.add_argument("--steps", type=int, default=3, help="timed steps per run, after one to warm up")
    parser.add_argument("--slow-steps", type=int, help="all steps of TRL on fixed lengths, and of 10x_prompts")
    parser.add_argument("--data", default=GSM8K, help="GSM8K, for the first three cases: a hub id or a file")
    parser.add_argument("--model", default=CHAT_MODEL, help="for the first three cases; `tiny` is a random one")
    parser.add_argument("--turns", type=int, help="of each agent; by default 6 in `agent` and 3 in `conversation`")
    parser.add_argument("--long-tail", default="", metavar="FLAGS", help="for long_tail.py")
    parser.add_argument("--rounds", type=int, default=1, help="how often each side has its turn")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if options.turns is not None and options.turns < 1:
        parser.error("--turns must be at least 1")

    job = Job(
        "dice", data=options.data, steps=options.steps + 1, precision=options.precision, threads=options.threads
    )
    cases = []
    with tempfile.TemporaryDirectory() as folder:
        if options.model == "tiny":
            options.model = save_tiny_model(folder)
        for case in STUDIES[options.study](job, options):
            cases.append(case)
            print(in_words(case), file=sys.stderr if options.json else sys.stdout, flush=True)
    if options.json:
        from dice.runs.storage import to_json

        print(to_json({"cases": cases}))


if __name__ == "__main__":
    main()
