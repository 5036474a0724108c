"""Times a training step of one team, as a program and as an environment (docs/results/speed.md).

The program uses the client that it is given, whose calls pass through the HTTP layers but over no socket.
"""

import json
import logging
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

import torch

from dice import Observation, Transition
from dice.trainers import DiceFTConfig, DiceFTTrainer

ROWS = [{"prompt": f"What is {a} + {a + 3}?"} for a in range(16)]
CHECK = "Is this right? {}"


async def solve(row: Mapping[str, Any], client: Any) -> float:
    async def ask(agent: str, text: str) -> str:
        reply = await client.chat.completions.create(model=agent, messages=[{"role": "user", "content": text}])
        return str(reply.choices[0].message.content)

    return len(await ask("checker", CHECK.format(await ask("solver", row["prompt"])))) % 2


class Solve:
    def reset(self, row: Mapping[str, Any], agents: Sequence[str], seed: int) -> dict[str, Observation]:
        return {"solver": Observation(row["prompt"])}

    def step(self, moves: Mapping[str, str]) -> Transition:
        if "solver" in moves:
            return Transition({"checker": Observation(CHECK.format(moves["solver"]))})
        return Transition(reward=len(moves["checker"]) % 2)


def measure(model: str, tokens: int, steps: int) -> dict[str, Any]:
    """The two take turns, so that a change in the machine's speed meets both. The first step of each warms up."""
    team = {"agents": [{"name": "solver"}, {"name": "checker"}], "coordinator": False, "chat": True}
    sizes = {"prompts_per_step": 8, "num_generations": 8, "max_completion_length": tokens, "max_history_length": 0}
    tasks: dict[str, dict[str, Any]] = {"program": {"program": solve}, "environment": {"environment": Solve}}
    with tempfile.TemporaryDirectory() as folder:
        settings: dict[str, Any] = {**team, **sizes, "output_dir": folder, "eval_episodes": 0, "learning_rate": 0}
        trainers = {
            name: DiceFTTrainer(model, args=DiceFTConfig(**settings), train_dataset=ROWS, **task)
            for name, task in tasks.items()
        }
        seconds: dict[str, list[float]] = {name: [] for name in tasks}
        for step in range(steps + 1):
            for name, trainer in trainers.items():
                trainer.state.global_step, started = step, time.perf_counter()
                trainer.training_step()
                seconds[name].append(round(time.perf_counter() - started, 2))
    return {
        "ratio": round(median(seconds["program"][1:]) / median(seconds["environment"][1:]), 3),
        "seconds": seconds,
        "completion_tokens": {name: trainer.result["completion_tokens"] for name, trainer in trainers.items()},
        "threads": torch.get_num_threads(),
    }


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--tokens", type=int, default=12, help="the most in one reply")
    parser.add_argument("--steps", type=int, default=3)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print(json.dumps(measure(options.model, options.tokens, options.steps)))
