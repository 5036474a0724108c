"""Train on the samples of a real vLLM server, with a tiny random model.

vLLM pins its own torch and transformers, so give it a venv of its own (docs/guides/scaling.md):

    python scripts/check_vllm.py --python .venv-vllm/bin/python

start     The trainer starts vLLM beside itself, has it sleep through each update, and stops it.
json      Replies in JSON come from the server, and a program's later calls from its prefix cache.
learning  A program earns as much with a fused optimiser, and with rollout_lag=1, as without.
speed     With tools that wait as long as the update takes, the lag makes a step at least 1.5 times as fast.

The last three share one server. Time `speed` on an otherwise idle machine.
"""

import argparse
import json
import math
import os
import random
import secrets
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median, variance
from typing import Any

import psutil
import torch
import transformers
from peft import LoraConfig
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from dice.engine.local import LocalEngine
from dice.engine.remote.vllm_launch import KEY_VARIABLE, launched, model_files
from dice.engine.settings import EngineSettings, Server, VLLMLaunch
from dice.trainers import DiceFTConfig, DiceFTTrainer, Episode, Plan

Figures = dict[str, Any]
Outcome = tuple[Figures, dict[str, bool]]  # what was measured, and whether each claim holds

AGENTS = ("writer", "checker")
PROMPT_TOKENS = 300  # past two of the CPU build's cache blocks, so that a stale prefix cache would show
REPLY_TOKENS = 6
LEARNING_RATE = 5e-3
LORA = LoraConfig(r=8, lora_alpha=16, target_modules="all-linear")
FUSED = (lambda weights: torch.optim.AdamW(weights, LEARNING_RATE, weight_decay=0, fused=True), None)


def byte_tokenizer(**keywords: Any) -> Any:
    """An end token, and one token for each byte."""
    pieces = ["<end>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    core = Tokenizer(models.BPE({piece: index for index, piece in enumerate(pieces)}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<end>", **keywords)


def save_tiny_model(folder: Path) -> None:
    """A random two-layer Qwen3."""
    sizes = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 2, "max_position_embeddings": 2048}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 64}
    config = transformers.AutoConfig.for_model(
        "qwen3", vocab_size=257, eos_token_id=0, initializer_range=0.1, **sizes, **heads
    )
    torch.manual_seed(0)
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    byte_tokenizer().save_pretrained(folder)


def ask(client: Any, agent: str, text: str, **options: Any) -> Any:
    return client.chat.completions.create(model=agent, messages=[{"role": "user", "content": text}], **options)


def relay(wait: float = 0.0) -> Callable[..., dict[str, float]]:
    """A program in which the checker reads the writer, after a tool that waits. Each is paid for its letters."""

    def program(row: Mapping[str, str], client: Any) -> dict[str, float]:
        draft = ask(client, "writer", row["prompt"]).choices[0].message.content
        time.sleep(wait)
        verdict = ask(client, "checker", row["prompt"] + draft).choices[0].message.content
        shares = (sum(c.isascii() and c.isalpha() for c in text) / REPLY_TOKENS for text in (draft, verdict))
        return dict(zip(AGENTS, shares, strict=True))

    return program


class WatchedTrainer(DiceFTTrainer):
    """Notes how long each step waited for its rollouts, and the processes that it has started."""

    waits: list[float]
    children: list[psutil.Process]

    def collect_rollouts(self, plan: Plan) -> tuple[list[Episode], dict[str, float]]:
        started = time.perf_counter()
        collected = super().collect_rollouts(plan)
        self.waits.append(time.perf_counter() - started)
        self.children = psutil.Process().children(recursive=True)
        return collected


@dataclass
class Bench:
    model: Path
    vllm: Server | VLLMLaunch
    options: argparse.Namespace

    def train(self, program: Callable[..., Any], optimizers: Any = (None, None), **settings: Any) -> WatchedTrainer:
        rows = [{"prompt": "".join(random.Random(n).choices("0123456789 ", k=PROMPT_TOKENS))} for n in range(2)]
        usual = {
            "agents": [{"name": name} for name in AGENTS],
            "max_completion_length": REPLY_TOKENS,
            "temperature": 0.9,
            "prompts_per_step": 2,
            "max_steps": self.options.steps,
            "learning_rate": LEARNING_RATE,
            "precision": "fp32",
            "use_cpu": not torch.cuda.is_available(),
            "disable_tqdm": True,
        }
        with tempfile.TemporaryDirectory() as folder:
            args = DiceFTConfig(output_dir=folder, vllm=self.vllm, **usual | settings)
            trainer = WatchedTrainer(
                str(self.model), None, args, rows, program=program, peft_config=LORA, optimizers=optimizers
            )
            trainer.waits = []
            trainer.train()
        return trainer

    def is_exact(self, gap: float) -> bool:
        return gap < (1e-3 if self.options.dtype == "float32" else 1)


def column(trainer: DiceFTTrainer, name: str) -> list[float]:
    return [row[name] for row in trainer.state.log_history if name in row]


def start(bench: Bench) -> Outcome:
    before = set(psutil.Process().children(recursive=True))
    trainer = bench.train(relay(), FUSED, max_steps=4)
    started = [process for process in trainer.children if process not in before]
    alive = [each for each in psutil.wait_procs(started, timeout=5)[1] if each.status() != psutil.STATUS_ZOMBIE]
    gap = max(column(trainer, "server/max_logprob_gap"))
    figures = {"max_logprob_gap": gap, "server_processes": len(started), "left_running": len(alive)}
    return figures, {"it is the policy after waking": bench.is_exact(gap), "it stops": bool(started) and not alive}


def json_and_cache(bench: Bench) -> Outcome:
    schema = {"type": "object", "properties": {"n": {"enum": [0, 1, 2]}}, "required": ["n"]}
    form = {"type": "json_schema", "json_schema": {"name": "n", "schema": schema | {"additionalProperties": False}}}
    texts, cached = [], []

    def program(row: Mapping[str, str], client: Any) -> float:
        ask(client, "writer", row["prompt"])
        ask(client, "checker", row["prompt"])
        reply = ask(client, "writer", row["prompt"] + "?", response_format=form, max_tokens=12)
        texts.append(reply.choices[0].message.content)
        cached.append(reply.usage.prompt_tokens_details.cached_tokens / reply.usage.prompt_tokens)
        return json.loads(texts[-1])["n"] / 2

    trainer = bench.train(program, max_steps=3, rollout_lag=1)
    local = [row for row in trainer.state.log_history[1:] if row.get("server/lag") == 0]  # it would end the lag
    figures = {"replies": sorted(set(texts)), "cached_share": fmean(cached)}
    return figures, {
        "replies fit their schema": set(texts) <= {json.dumps({"n": n}) for n in range(3)},
        "the server wrote them": not local,
        "the prefix cache is in use": fmean(cached) > 0.5,
    }


def learning(bench: Bench) -> Outcome:
    arms: dict[str, dict[str, Any]] = {"plain": {}, "fused": {"optimizers": FUSED}, "lag": {"rollout_lag": 1}}
    figures, claims, ends = {}, {}, {}
    for name, settings in arms.items():
        runs = [bench.train(relay(), seed=seed, **settings) for seed in range(bench.options.seeds)]
        ends[name] = [fmean(column(run, "reward")[-5:]) for run in runs]
        first = fmean(column(run, "reward")[0] for run in runs)
        gap = max(max(column(run, "server/max_logprob_gap")) for run in runs)
        lag = fmean(fmean(column(run, "server/lag")) for run in runs)
        figures[name] = {"first_step": first, "last_5_steps": ends[name], "max_logprob_gap": gap, "lag": lag}
        claims[f"{name} learns"] = fmean(ends[name]) > first + 0.1
        claims[f"{name} samples from the adapters that it should"] = (
            lag > 0.5 if name == "lag" else bench.is_exact(gap)
        )
    for name in ("fused", "lag"):
        error = math.sqrt((variance(ends[name]) + variance(ends["plain"])) / bench.options.seeds)
        difference = fmean(ends[name]) - fmean(ends["plain"])
        figures[name] |= {"less_plain": difference, "standard_error": error}
        claims[f"{name} is within noise of plain"] = abs(difference) < max(3 * error, 0.02)
    return figures, claims


def speed(bench: Bench) -> Outcome:
    """A real model's update outweighs the cost of requests. The tiny one's takes many passes to do so."""
    settings = {"num_iterations": 24, "target_kl": None, "kl_budget": None, "learning_rate": 1e-5}

    def step_seconds(trainer: DiceFTTrainer) -> list[float]:
        return column(trainer, "step_seconds")[1:]  # the first step has no update before it to overlap

    trial = bench.train(relay(), max_steps=4, **settings)
    update = median(step - wait for step, wait in zip(step_seconds(trial), trial.waits[1:], strict=True))
    plain, lagging = (
        median(step_seconds(bench.train(relay(update), max_steps=7, rollout_lag=lag, **settings))) for lag in (0, 1)
    )
    figures = {"update_seconds": update, "sampling_seconds": median(trial.waits[1:]), "step_seconds": plain}
    figures |= {"step_seconds_with_lag": lagging, "speedup": plain / lagging, "load": os.getloadavg()[0]}
    return figures, {"the lag is at least 1.5 times as fast": plain / lagging >= 1.5}


PARTS = {"start": start, "json": json_and_cache, "learning": learning, "speed": speed}


@contextmanager
def shared_server(launch: VLLMLaunch, model: Path) -> Iterator[Server]:
    engine = LocalEngine(str(model), settings=EngineSettings(precision="fp32"), device="cpu")
    for name in AGENTS:
        engine.add_adapter(name, LORA)
    os.environ[KEY_VARIABLE] = key = secrets.token_hex()
    log = model.parent / "vllm.log"
    with model_files(engine, model.parent) as files, launched(launch, engine, files, log, key) as server:
        yield server


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--python", help="the interpreter that has vLLM, if the trainer would not find it")
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--devices", type=int, nargs="+", help="the shared server's GPUs, if not the CPU")
    parser.add_argument("--dtype", default="float32", choices=["float32", "bfloat16"], help="the server's")
    parser.add_argument("--steps", type=int, default=30, help="of each run in `learning`")
    parser.add_argument("--seeds", type=int, default=3, choices=range(2, 21), metavar="N", help="in `learning`")
    options = parser.parse_args()
    torch.set_num_threads(1)
    # The CPU build would take every core, and its threads then wait for the one that shares the trainer's.
    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, (os.cpu_count() or 1) - 1)))
    transformers.utils.logging.disable_progress_bar()

    failed, flags = [], [f"--dtype={options.dtype}"]
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        save_tiny_model(model := Path(scratch, "tiny"))
        bench = Bench(model, VLLMLaunch(python=options.python, args=flags), options)
        for name in (name for name in PARTS if name in options.parts):
            if name != "start" and isinstance(bench.vllm, VLLMLaunch):
                launch = VLLMLaunch(options.devices or "cpu", options.python, args=flags)
                bench.vllm = stack.enter_context(shared_server(launch, model))
            figures, claims = PARTS[name](bench)
            print(json.dumps({name: figures}), flush=True)
            failed += [f"{name}: {claim}" for claim, holds in claims.items() if not holds]
    if failed:
        sys.exit("These do not hold:\n  " + "\n  ".join(failed))


if __name__ == "__main__":
    main()
