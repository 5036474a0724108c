"""Kill each kind of run at random times, resume it, and compare with a run that was left alone.

    python scripts/check_crashes.py [--kills 20] [--seed 0] [--signal KILL]

The killed runs are forked after the imports, so that a kill falls in the work and not in the start of Python.
"""

import argparse
import json
import multiprocessing
import os
import random
import runpy
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil
import torch
import yaml

from dice.recipes import cli
from dice.runs.folder import RunFolder
from dice.runs.storage import read_log, read_record

SAVE_STEPS = 3
TASK = {
    "model": "tiny",
    "data": {"train": "train.jsonl", "eval": "eval.jsonl"},
    "reward": "reward.py:letters",
    "coordinator": False,
    "max_completion_length": 4,
}
RECIPES: dict[str, dict[str, Any]] = {
    "train": {
        "num_agents": 2,
        "max_steps": 12,
        "save_steps": SAVE_STEPS,
        "save_total_limit": 2,
        "prompts_per_step": 4,
        "num_generations": 4,
        "learning_rate": 1e-2,
        "use_cpu": True,
    },
    "eval": {
        "policies": ["fixed_team", "debate", {"baseline": "self_consistency", "max_thought_length": 4}],
        "num_generations": 3,
        "rows_per_batch": 2,
    },
    "select": {"grid": {"temperature": [0.7, 1.0, 1.3]}, "epsilon": 0.01, "budget": 400},
    "optimize": {
        "world": "team",
        "num_agents": 2,
        "parameters": {"answer_temperature": {"low": 0.2, "high": 2.0, "start": 1.0}},
        "budget": 400,
        "prompts_per_round": 4,
    },
}
RECIPES["program"] = RECIPES["train"] | {"program": "reward.py:solve"}
RECIPES["sft"] = RECIPES["program"] | {"method": "sft", "teacher": "reward.py:teach", "min_reward": 0}
COMMANDS = {name: name for name in RECIPES} | {"program": "train", "sft": "train"}
REWARD = """
def letters(completions, **_):
    return [sum(word in "abcdefgh" for word in text.split()) / 4 for text in completions]

def teach(body):
    return body["messages"][-1]["content"]

async def solve(row, client):
    text = row["prompt"]
    for agent in ("agent_0", "agent_1"):
        reply = await client.chat.completions.create(model=agent, messages=[{"role": "user", "content": text}])
        text = reply.choices[0].message.content
    return text
"""


def prepare() -> None:
    tiny = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "tiny.py"))
    tiny["model"]().save_pretrained("tiny")
    tiny["tokenizer"]().save_pretrained("tiny")
    Path("reward.py").write_text(REWARD)
    for name, firsts in {"train": "abcd", "eval": "efgh"}.items():
        rows = [{"prompt": f"{first} {second}"} for first in firsts for second in "ijkl"]
        Path(f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    for command, keys in RECIPES.items():
        Path(f"{command}.yaml").write_text(yaml.safe_dump(TASK | keys))
    for module in ("dice.trainers.dice_ft", "dice.reports.writing", "matplotlib.backends.backend_svg"):
        import_module(module)


def arguments(command: str, folder: str) -> list[str]:
    return [COMMANDS[command], f"{command}.yaml", f"output_dir={folder}", "resume=true"]


def run(command: str, folder: str, kill_after: float = float("inf"), number: int = signal.SIGKILL) -> bool:
    """Whether it was cut short. `kill_after` is in CPU seconds, so that a busy machine does not hasten it."""

    def work() -> None:
        with Path("output.txt").open("w") as output:
            os.dup2(output.fileno(), 1)
            os.dup2(output.fileno(), 2)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell turns it off for a background job
        torch.set_num_threads(1)  # else the threads that load a model race to remake torch's pool after the fork
        sys.exit(cli.main(arguments(command, folder)))

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    watched, is_sent = psutil.Process(child.pid), False
    while child.is_alive() and not is_sent:
        if is_sent := sum(watched.cpu_times()[:2]) >= kill_after:
            watched.send_signal(number)
        time.sleep(0.02)
    child.join()
    output = Path("output.txt").read_text()
    if "Traceback" in output or child.exitcode not in ((0, 1, -number) if is_sent else (0,)):
        sys.exit(f"dice {command} ended with status {child.exitcode}:\n{output}")
    return child.exitcode != 0


def untimed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: untimed(inner) for key, inner in value.items() if "seconds" not in key}
    return [untimed(inner) for inner in value] if isinstance(value, list) else value


def outcome(name: str) -> dict[str, Any]:
    """Every file's name, and what the result, the logs and the weights hold."""
    found: dict[str, Any] = {}
    for path in (path for path in Path(name).rglob("*") if path.is_file() and path.name != ".lock"):
        content: Any = None
        if path.suffix == ".safetensors":
            content = sha256(path.read_bytes()).hexdigest()
        elif path == RunFolder(name).teacher_calls:  # in the order of arrival, and each only once
            content = sorted(map(json.dumps, read_log(path)))
        elif path.suffix == ".jsonl":
            content = untimed(read_log(path))
        elif path.name == "result.json":
            content = untimed(read_record(path))
        found[str(path.relative_to(name))] = content
    return found


def differences(name: str, expected: dict[str, Any]) -> list[str]:
    found = outcome(name)
    return [f"{key} differs" for key in sorted(found | expected) if found.get(key, 0) != expected.get(key, 0)]


def saved_work(folder: RunFolder) -> list[dict[str, Any]]:
    """The journal's lines, or those of the steps that a checkpoint covers. Their times would change if redone."""
    if folder.journal.exists():
        return read_log(folder.journal)
    steps = [read_record(path / "trainer.json")["step"] for path in folder.checkpoints()]
    return [row for row in folder.read_metrics() if row["step"] <= max(steps, default=0)]


def trial(command: str, name: str, seconds: float, number: int, draws: random.Random) -> tuple[str, list[str]]:
    """Kill a run and resume it. Returns where the kill fell, and the faults."""
    folder = RunFolder(name)
    while not run(command, name, moment := draws.uniform(0, seconds), number):
        folder.path.rename(tempfile.mkdtemp(dir="."))  # it ended first, which is no kill
    kept, faults = saved_work(folder), []
    if COMMANDS[command] == "train" and len(folder.read_metrics()) - len(kept) > SAVE_STEPS * (
        number == signal.SIGKILL
    ):
        faults.append("too many steps were lost")
    run(command, name)
    if saved_work(folder)[: len(kept)] != kept:
        faults.append("saved work was done again")
    return f"at {moment / seconds:4.0%}, with {len(kept):4} of {len(saved_work(folder)):4} lines saved", faults


def check(command: str, kills: int, number: int, draws: random.Random) -> int:
    """Returns the number of kills that did harm."""
    import_module(f"dice.recipes.{cli.COMMANDS[COMMANDS[command]][0]}")
    whole = [sys.executable, "-m", cli.__name__, *arguments(command, f"{command}-whole")]
    if (ended := subprocess.run(whole, capture_output=True, text=True)).returncode:
        sys.exit(ended.stderr)
    expected, start = outcome(f"{command}-whole"), sum(os.times()[2:4])
    run(command, f"{command}-timed")
    seconds, harmed = sum(os.times()[2:4]) - start, 0
    for name in (f"{command}-{index}" for index in range(kills)):
        place, faults = trial(command, name, seconds, number, draws)
        faults += differences(name, expected)
        print(f"{command:8} stopped {place}: {'; '.join(faults) or 'the same end'}", flush=True)
        harmed += bool(faults)
    return harmed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20, help="in all, shared by the commands")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--signal", choices=("KILL", "TERM", "INT"), default="KILL")
    parser.add_argument("--commands", nargs="+", choices=RECIPES, default=list(RECIPES))
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # sums depend on the number of threads, and a fork copies only one
    torch.set_num_threads(1)
    number, draws, commands = getattr(signal, f"SIG{options.signal}"), random.Random(options.seed), options.commands
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        prepare()
        shares = [len(range(index, options.kills, len(commands))) for index in range(len(commands))]
        harmed = sum(check(command, kills, number, draws) for command, kills in zip(commands, shares, strict=True))
    print(f"{options.kills - harmed} of {options.kills} runs ended as if they had been left alone.")
    sys.exit(bool(harmed))


if __name__ == "__main__":
    main()
