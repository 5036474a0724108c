"""One side of one benchmark, in a process of its own. Takes a `Job` as JSON and prints its figures as JSON."""

import json
import os
import random
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from conversations import QUESTIONS_NEEDED, WORKLOADS, DicePlayer, Player, TRLPlayer

CHAT_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
GSM8K = "openai/gsm8k:main:train"
_GAP = "server/logprob_gap"


@dataclass(frozen=True)
class Job:
    side: str  # "dice", "trl" or "matmul"
    task: str = "fixed"  # a key of TASKS or of WORKLOADS
    model: str = "distilbert/distilgpt2"
    data: str = GSM8K  # for the task "chat" and the WORKLOADS
    prompt: int = 128
    completion: int = 32
    prompts: int = 4
    generations: int = 8
    agents: int = 1
    turns: int = 1  # of each agent, in the WORKLOADS
    rows: int = 64
    steps: int = 4
    target: float | None = None  # stop once three steps in a row average this reward
    device: str = "cpu"
    precision: Literal["fp32", "bf16", "fp16"] = "fp32"
    threads: int = 2
    seed: int = 0
    on_defaults: bool = False  # else both sides run a reference pass and make one update, and ours fits critics
    settings: dict[str, Any] = field(default_factory=dict)  # for the side's own config
    python: str = sys.executable  # TRL's side needs no DICE if `data` is a .jsonl file

    def run(self) -> dict[str, Any]:
        """Start a fresh process for this job, so that no memory or warm cache carries over."""
        done = subprocess.run([self.python, __file__, json.dumps(asdict(self))], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{self} failed:\n{done.stderr[-2000:]}")
        return json.loads(
            [line for line in done.stdout.splitlines() if line.startswith('{"')][-1]
        )  # vLLM logs here


Task = tuple[list[dict[str, str]], Callable[..., list[float]]]


def fixed_lengths(job: Job, tokenizer: Any) -> Task:
    """Distinct prompts of exactly `job.prompt` tokens, and a reward that varies within a group."""
    words = [word for word in map(tokenizer.decode, range(256, 5000)) if word[0] == " " and word[1:].isalpha()]
    draw = random.Random(0)
    rows = [{"prompt": "".join(draw.choices(words, k=job.prompt))} for _ in range(job.rows)]
    assert len(tokenizer.encode(rows[0]["prompt"])) == job.prompt

    def reward(completion_ids: list[list[int]], **_: Any) -> list[float]:
        assert {len(ids) for ids in completion_ids} == {job.completion}
        return [sum(token % 2 for token in ids) / len(ids) for ids in completion_ids]

    return rows, reward


def copy_the_word(job: Job, tokenizer: Any) -> Task:
    """Repeat a noun from a sentence. No prompt comes twice, so a step's reward is accuracy on unseen prompts."""
    from dice.recipes.loading.training import Job as Recipe

    nouns = [row["input"] for row in Recipe("quickstart", []).read_data()[0] or []]
    nouns, draw = [noun for noun in nouns if len(tokenizer.encode(" " + noun)) == 1], random.Random(job.seed)
    pairs = draw.sample([(a, b) for a in nouns for b in nouns if a != b], job.rows)
    rows = [{"prompt": f"Anna has a {a}. Ben has a {b}. Anna has a", "answer": a} for a, b in pairs]

    def reward(completions: list[str], answer: list[str], **_: Any) -> list[float]:
        return [float(text.strip(" .\n") == noun) for text, noun in zip(completions, answer, strict=True)]

    return rows, reward


def questions_of(job: Job, columns: list[str]) -> Any:
    if job.data.endswith(".jsonl"):
        return [json.loads(line) for line in Path(job.data).read_text(encoding="utf-8").splitlines()]
    from dice.data.reading import read_rows

    return read_rows(job.data, columns)


def word_problems(job: Job, tokenizer: Any) -> Task:
    """The first questions of GSM8K as chats. An answer is right if its last number is."""
    rows = [
        {"prompt": [{"role": "user", "content": row["question"]}], "answer": row["answer"].split()[-1]}
        for row in questions_of(job, ["question", "answer"])[: job.prompts * job.steps]
    ]

    def reward(completions: list[Any], answer: list[str], **_: Any) -> list[float]:
        numbers = (re.findall(r"\d[\d,]*(?<!,)", completion[-1]["content"])[-1:] for completion in completions)
        return [float(last == [right]) for last, right in zip(numbers, answer, strict=True)]

    return rows, reward


TASKS = {"fixed": fixed_lengths, "copy": copy_the_word, "chat": word_problems}


def peft_config(job: Job) -> Any:
    from peft import LoraConfig

    layers: Any = {"target_modules": "all-linear"}
    if "gpt2" in job.model:
        layers = {"target_modules": ["c_attn"], "fan_in_fan_out": True}
    return LoraConfig(r=16, lora_alpha=32, task_type="CAUSAL_LM", **layers)


def shared_settings(job: Job, folder: str) -> dict[str, Any]:
    return {
        "output_dir": folder,
        "seed": job.seed,
        "max_steps": job.steps,
        "learning_rate": 1e-5,
        "num_generations": job.generations,
        "max_completion_length": job.completion,
        "use_cpu": job.device == "cpu",
        "disable_tqdm": True,
    }


def make_trainer(job: Job, folder: str, figures: dict[str, Any]) -> Any:
    """Each step adds its mean reward and its completion tokens to `figures`."""
    from datasets import Dataset
    from transformers import AutoTokenizer

    rows, score = TASKS[job.task](job, AutoTokenizer.from_pretrained(job.model))

    def reward(**batch: Any) -> list[Any]:
        if len(batch["completions"]) < job.prompts * job.generations:  # DICE tries a reward before it loads
            return [0.0] * len(batch["completions"])
        scores = score(**batch)
        figures["rewards"].append(fmean(scores))
        figures["tokens"].append(sum(map(len, batch["completion_ids"])))
        return scores

    least = job.completion if job.task == "fixed" else 0
    shared = {**shared_settings(job, folder), "lr_scheduler_type": "constant"}
    parts: dict[str, Any] = {"train_dataset": Dataset.from_list(rows), "peft_config": peft_config(job)}
    if job.side == "dice":
        from dice.trainers import DiceFTConfig, DiceFTTrainer

        ours = {
            "num_agents": job.agents,
            "prompts_per_step": job.prompts,
            "precision": job.precision,
            "coordinator": False,  # so that both sides answer the same prompts
            "min_completion_length": least,
            **({} if job.on_defaults else {"group_weight": "auto", "num_minibatches": 1}),
        }
        return DiceFTTrainer(job.model, reward, DiceFTConfig(**{**shared, **ours, **job.settings}), **parts)

    from trl import GRPOTrainer

    return GRPOTrainer(job.model, reward, trl_config(job, shared, job.prompts * job.generations, least), **parts)


def trl_config(job: Job, shared: dict[str, Any], samples: int, least: int = 0) -> Any:
    """One update on all `samples` of a step, each of `least` tokens or more."""
    from trl import GRPOConfig

    theirs = {
        "per_device_train_batch_size": samples,
        "bf16": job.precision == "bf16",
        "fp16": job.precision == "fp16",
        "model_init_kwargs": {"dtype": {"fp32": "float32", "bf16": "bfloat16", "fp16": "float16"}[job.precision]},
        "generation_kwargs": {"min_new_tokens": least},
        "disable_dropout": True,
        "save_strategy": "no",
        "report_to": "none",
        **({} if job.on_defaults else {"beta": 0.04}),
    }
    config = {**shared, **theirs, **job.settings}
    config["per_device_train_batch_size"] = min(config["per_device_train_batch_size"], samples)
    config["gradient_accumulation_steps"] = samples // config["per_device_train_batch_size"]
    if config.get("use_vllm"):
        config["generation_kwargs"] = {"min_tokens": least}
    if config.get("use_transformers_continuous_batching") and least:  # it ignores a minimum length
        config["generation_kwargs"] = {"eos_token_id": -1}
    return GRPOConfig(**config)


def make_conversation_trainer(job: Job, folder: str, figures: dict[str, Any]) -> Any:
    """Each step adds to `figures` the tokens that it wrote, that it read, and that are distinct.

    Only the last step has the questions that are timed, so that no earlier step can leave them in a cache.
    """
    from datasets import Dataset
    from transformers import AutoTokenizer

    texts = [row["question"] for row in questions_of(job, ["question"])[:QUESTIONS_NEEDED]]
    if len(texts) < QUESTIONS_NEEDED:
        raise ValueError(f"The case {job.task} needs {QUESTIONS_NEEDED} questions, and --data has {len(texts)}.")
    questions, warm_ups = texts[10 : 10 + job.prompts], texts[10 + job.prompts : 10 + 2 * job.prompts]
    workload, tokenizer = WORKLOADS[job.task](texts, job.turns), AutoTokenizer.from_pretrained(job.model)
    shared = shared_settings(job, folder)
    parts: dict[str, Any] = {"peft_config": peft_config(job)}

    if job.side == "dice":
        from dice.trainers import DiceFTConfig, DiceFTTrainer

        ours = DicePlayer(workload, tokenizer, job.completion)

        async def program(row: Mapping[str, str], client: Any) -> float:
            is_last_step = len(figures["seconds"]) == job.steps - 1
            return await ours.play(row["prompt" if is_last_step else "warm_up"], client)

        agents = [{"name": name} for name in workload.systems]
        settings = {**shared, "agents": agents, "prompts_per_step": job.prompts, "precision": job.precision}
        rows = [{"prompt": timed, "warm_up": other} for timed, other in zip(questions, warm_ups, strict=True)]
        parts |= {"train_dataset": rows, "program": program, "callbacks": [token_counter(job, ours, figures)]}
        return DiceFTTrainer(job.model, args=DiceFTConfig(**{**settings, **job.settings}), **parts)

    from trl import GRPOTrainer

    theirs = TRLPlayer(workload, tokenizer, job.completion)
    rows = theirs.rows(questions)
    parts |= {"train_dataset": Dataset.from_list(rows), "callbacks": [token_counter(job, theirs, figures)]}
    config = trl_config(job, shared, samples=len(rows) * job.generations)
    return GRPOTrainer(job.model, theirs.reward, config, rollout_func=theirs.roll_out, **parts)


def token_counter(job: Job, player: Player, figures: dict[str, Any]) -> Any:
    """A callback that counts a step's tokens. One is read each time it passes the embedding, even as padding."""
    import torch
    from transformers import TrainerCallback

    vocabulary = len(player.tokenizer)

    class TokenCounter(TrainerCallback):
        read = 0

        def count(self, module: torch.nn.Module, inputs: tuple[Any, ...]) -> None:
            # Some models have a second, smaller embedding for positions.
            if isinstance(module, torch.nn.Embedding) and module.num_embeddings >= vocabulary:
                self.read += inputs[0].numel()

        def on_step_begin(self, *_: Any, **__: Any) -> None:
            self.read = 0
            player.clear()

        def on_step_end(self, *_: Any, **__: Any) -> None:
            views = job.prompts * job.generations * len(player.workload.systems)
            assert len(player.views) == views, "a step with failed rollouts is too cheap"
            figures["tokens"].append(player.written)
            figures.setdefault("read", []).append(self.read)
            figures.setdefault("distinct", []).append(player.distinct())

    counter = TokenCounter()
    torch.nn.modules.module.register_module_forward_pre_hook(counter.count)
    return counter


class StepsDone(Exception):
    """What a trainer does after its last step is not measured, so it is not waited for."""


def train(job: Job) -> dict[str, Any]:
    """The seconds, reward and completion tokens of each step, and the peak memory of the device."""
    import torch
    from transformers import TrainerCallback

    figures: dict[str, Any] = {"seconds": [], "cpu_seconds": [], "rewards": [], "tokens": []}

    def now() -> tuple[float, float]:
        if job.device == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter(), time.process_time()

    class Clock(TrainerCallback):
        def on_step_begin(self, *_: Any, **__: Any) -> None:
            self.start, self.has_updated = now(), False

        def on_optimizer_step(self, *_: Any, **__: Any) -> None:
            self.has_updated = True

        def on_step_end(self, *_: Any, **__: Any) -> None:
            for name, start, end in zip(("seconds", "cpu_seconds"), self.start, now(), strict=True):
                figures[name].append(end - start)
            # A loss scaler skips its first updates, but only after all of their work.
            assert self.has_updated or job.target or job.precision == "fp16", "a step with no update is too cheap"
            last = figures["rewards"][-3:]
            figures["reached"] = bool(job.target and len(last) == 3 and fmean(last) >= job.target)
            if figures["reached"] or len(figures["seconds"]) == job.steps:
                raise StepsDone

    with tempfile.TemporaryDirectory() as folder, suppress(StepsDone):
        make = make_conversation_trainer if job.task in WORKLOADS else make_trainer
        trainer = make(job, folder, figures)
        trainer.add_callback(Clock())
        trainer.train()
    figures["logprob_gaps"] = [row[_GAP] for row in trainer.state.log_history if _GAP in row]
    peak = torch.cuda.max_memory_allocated() if job.device == "cuda" else peak_resident_bytes()
    return {**figures, "peak_gb": peak / 2**30}


def peak_resident_bytes() -> int:
    """On Linux, `ru_maxrss` starts at the size of the parent process."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def matmul_rate(job: Job) -> dict[str, Any]:
    """GFLOP/s on a large product, through torch's default kernel and through the one that the engine uses."""
    import torch

    from dice.engine.model.linear import FrozenLinear
    from dice.engine.model.precision import DTYPES

    x, weight = (torch.randn(rows, 768).to(DTYPES[job.precision]) for rows in (1024, 3072))
    rates = {}
    for name, pack in (("default", False), ("packed", True)):
        linear, times = FrozenLinear(weight, None, pack), []
        for _ in range(30):
            start = time.perf_counter()
            linear(x)
            times.append(time.perf_counter() - start)
        rates[name] = 2 * len(x) * weight.numel() / min(times) / 1e9
    return rates


def main() -> None:
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # TRL's trainers report their use
    import torch

    job = Job(**json.loads(sys.argv[1]))
    torch.set_num_threads(job.threads)
    with redirect_stdout(sys.stderr):
        figures = matmul_rate(job) if job.side == "matmul" else train(job)
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
