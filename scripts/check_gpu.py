"""Does DICE hold on this machine's GPU? Without one, it checks the CPU.

    python scripts/check_gpu.py --model Qwen/Qwen3-0.6B

1. Equality: samples, scores and gradients against plain transformers + PEFT, in each precision.
2. Memory: the estimate of `dice check` against a step's real peak.
3. Speed: a step as users run it, beside TRL's fastest setting.

It exits with 1 if one of the first two fails. The speed is only reported.
"""

import argparse
import copy
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers
from peft import PeftModel
from torch import Tensor

from dice.engine.batching import free_memory, is_out_of_memory
from dice.engine.local import LocalEngine
from dice.engine.memory import StepSize, training_memory
from dice.engine.model.precision import DTYPES, default_device, native_dtype
from dice.engine.records import Completion, Request, Sampling
from dice.engine.settings import EngineSettings
from dice.errors import UserError, first_line

# The benchmarks are scripts too, so they import each other by their bare names.
sys.path.insert(0, str(Path(__file__).with_name("benchmarks")))

from speed import as_trl, compared, timed
from speed_worker import CHAT_MODEL, GSM8K, Job, peft_config

# Long and short samples after long and short prompts, so that every way of attending is used.
QUESTIONS = [("one", "Why is the sky blue?", 1.0, 0.1), ("two", "Count on: " + "1, 2, 3, " * 6, 0.8, 1.0)]
VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "small budgets": {"reuse_memory_gb": 0, "micro_batch_tokens": 64, "generation_batch_rows": 3},
    "checkpointing": {"gradient_checkpointing": True},
    "compiled": {"compile_decoding": True},
}
FP32_ERROR = 2e-3
HALF_ERROR = 3  # times the error of plain transformers in the same precision
MEMORY_RATIOS = 0.8, 1.35  # of the estimate to the peak


class Verdict(NamedTuple):
    name: str
    has_passed: bool | None  # None is no test
    detail: str


class Numbers(NamedTuple):
    logprobs: Tensor
    kl: Tensor
    gradient: Tensor

    def errors(self, exact: "Numbers") -> list[float]:
        return [float((ours - theirs).norm() / theirs.norm()) for ours, theirs in zip(self, exact, strict=True)]


def equality(job: Job, options: argparse.Namespace) -> Iterator[Verdict]:
    precisions: list[Any] = [job.precision, "fp32", *(["fp16"] if job.device == "cuda" else [])]
    variants = [name for name in VARIANTS if name != "compiled" or options.compile or job.device == "cuda"]
    cases = [(precision, "defaults") for precision in dict.fromkeys(precisions)]
    for precision, variant in [*cases, *((job.precision, name) for name in variants[1:])]:
        name = f"equality, {precision}, {variant}"
        try:
            yield Verdict(name, *_compare(job, EngineSettings(precision=precision, **VARIANTS[variant])))
        except UserError as error:  # a model that overflows in fp16 is rightly refused
            yield Verdict(name, None if precision == "fp16" != job.precision else False, str(error))
        free_memory()
    if job.device == "cuda":
        yield Verdict("out of memory is retried", *_run_out_of_memory(job))


def _compare(job: Job, settings: EngineSettings) -> tuple[bool, str]:
    engine = _engine(job, settings)
    with engine.keeping_activations():
        completions = _sample(engine, job)
        ours = _our_numbers(engine, completions)
    if (compiler := getattr(engine.network.runner, "compiler", None)) and compiler.has_failed:
        return False, "the decode step fell back to eager operations"
    sampled = torch.tensor([logprob for completion in completions for logprob in completion.logprobs])
    exact = _plain_numbers(job, engine, completions, torch.float32)
    errors = [ours._replace(logprobs=sampled).errors(exact)[0], *ours.errors(exact)]
    limits = [FP32_ERROR] * len(errors)
    if engine.network.dtype != torch.float32:
        plain = _plain_numbers(job, engine, completions, engine.network.dtype).errors(exact)
        limits = [FP32_ERROR + HALF_ERROR * error for error in (plain[0], *plain)]
    names = "sampling", "scoring", "KL", "gradient"
    detail = ", ".join(f"{n} {e:.0e} (limit {most:.0e})" for n, e, most in zip(names, errors, limits, strict=True))
    return all(error <= limit for error, limit in zip(errors, limits, strict=True)), f"relative errors: {detail}"


def _run_out_of_memory(job: Job) -> tuple[bool, str]:
    """Allow a backward pass little more than half of what it took, and expect the same gradient."""
    engine = _engine(job, EngineSettings(precision="fp32", reuse_memory_gb=0))
    completions = _sample(engine, job, samples=16)
    free_memory()
    torch.cuda.reset_peak_memory_stats()
    before, expected = torch.cuda.memory_reserved(), _our_numbers(engine, completions)
    allowed = before + 0.6 * (torch.cuda.max_memory_allocated() - before)
    free_memory()
    budget, batches = engine.network.budget, []
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    try:
        error = max(_our_numbers(engine, completions, lambda: batches.append(budget.tokens)).errors(expected))
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    failures = torch.cuda.memory_stats()["num_ooms"]
    return (
        error <= FP32_ERROR and failures > 0,
        f"{failures} errors, down to {min(batches)} tokens; off by {error:.0e}",
    )


def _engine(job: Job, settings: EngineSettings) -> LocalEngine:
    engine, config = LocalEngine(job.model, None, settings, job.device), peft_config(job)
    config.init_lora_weights, config.lora_alpha = False, 1  # a policy that differs from its reference
    torch.manual_seed(0)
    for name, *_ in QUESTIONS:
        engine.add_adapter(name, config)
    return engine


def _sample(engine: LocalEngine, job: Job, samples: int = 2) -> list[Completion]:
    requests = [
        Request([{"role": "user", "content": text}], name, Sampling(count, count, temperature), samples)
        for name, text, temperature, share in QUESTIONS
        for count in [max(2, int(share * job.completion))]
    ]
    return [completion for group in engine.generate(requests) for completion in group]


def _our_numbers(
    engine: LocalEngine, completions: Sequence[Completion], on_loss: Callable[[], None] = lambda: None
) -> Numbers:
    def loss(_: Tensor, scores: Any) -> Tensor:
        on_loss()
        return (scores.logprobs + scores.kl).sum()

    scored, adapters = engine.score(completions), engine.network.adapters.parameters
    logprobs, _, kl = scored.scores
    scored.backward(range(len(completions)), loss)
    weights = [adapters[name][key] for name in adapters for key in sorted(adapters[name])]
    return Numbers(logprobs.cpu(), kl.cpu(), _take_gradient(weights))


def _plain_numbers(job: Job, engine: LocalEngine, completions: Sequence[Completion], dtype: torch.dtype) -> Numbers:
    """One adapter and one row at a time, with no cache, from the adapters' saved files."""
    logprobs, kl, gradients = [], [], []
    base = transformers.AutoModelForCausalLM.from_pretrained(job.model, dtype=dtype).to(job.device)
    for name in engine.network.adapters.parameters:
        with tempfile.TemporaryDirectory() as folder:
            engine.network.adapters.save(name, Path(folder))
            plain = PeftModel.from_pretrained(copy.deepcopy(base), folder, is_trainable=True).eval()
        for completion in (each for each in completions if each.span.adapter == name):
            with torch.no_grad():
                reference = _distribution(base, completion)
            policy, tokens = _distribution(plain, completion), completion.span.tokens
            logprobs.append(policy[range(len(tokens)), tokens])
            kl.append((policy.exp() * (policy - reference)).sum(-1))
            (logprobs[-1] + kl[-1]).sum().backward()
        named = {key: weight for key, weight in plain.named_parameters() if weight.requires_grad}
        gradients.append(_take_gradient([named[key] for key in sorted(named)]))
    return Numbers(*(torch.cat(each).detach().cpu() for each in (logprobs, kl, gradients)))


def _distribution(model: Any, completion: Completion) -> Tensor:
    _, prompt, tokens = completion.span
    logits = model(input_ids=torch.tensor([prompt + tokens], device=model.device), use_cache=False).logits
    return (logits[0, len(prompt) - 1 : -1].float() / completion.temperature).log_softmax(-1)


def _take_gradient(weights: Sequence[Any]) -> Tensor:
    gradient = torch.cat([weight.grad.flatten().float().cpu() for weight in weights])
    for weight in weights:
        weight.grad = None
    return gradient


def memory(job: Job, options: argparse.Namespace) -> Iterator[Verdict]:
    at_full_length = {"min_completion_length": job.completion}  # as the estimate assumes
    step = StepSize(job.prompts, job.generations, job.agents, job.prompt, job.completion)
    for name in ("defaults", "checkpointing") if job.device == "cuda" else ("defaults",):
        settings = EngineSettings(precision=job.precision, **VARIANTS[name])
        estimate = training_memory(job.model, peft_config(job), settings, step, job.device)["total"]
        peak = replace(job, settings=VARIANTS[name] | at_full_length).run()["peak_gb"]
        has_passed = MEMORY_RATIOS[0] <= estimate / peak <= MEMORY_RATIOS[1]
        yield Verdict(f"memory, {name}", has_passed, f"estimated {estimate:.2f} GiB, took {peak:.2f}")


def speed(job: Job, options: argparse.Namespace) -> Iterator[Verdict]:
    on_gpu = ["whole_batch", "micro_batches_of_8", "continuous_batching", "defaults"]
    rivals = {}
    for name in on_gpu if job.device == "cuda" else ["micro_batches_of_2"]:
        try:
            [rivals[name]] = timed([as_trl(job, name)], rounds=1)
        except RuntimeError as error:
            reason = "out of memory" if is_out_of_memory(error) else str(error).splitlines()[-1]
            yield Verdict(f"TRL, {name}", None, f"did not run: {reason}")
    [ours] = timed([job], rounds=1)
    detail = f"{ours['tokens_per_second']:.0f} completion tokens a second in {ours['peak_gb']:.2f} GiB"
    if rivals:
        fastest = max(rivals, key=lambda name: rivals[name]["tokens_per_second"])
        case = compared("chat", ours, rivals[fastest])
        detail += (
            f": {case['speedup']:.2f} times TRL's rate ({fastest}), in {case['memory_ratio']:.2f} of its memory"
        )
    yield Verdict("speed", None, detail)


# The parts that start processes come first, while this one holds nothing on the GPU.
PARTS = {"memory": memory, "speed": speed, "equality": equality}


def main() -> None:
    device = default_device()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default=CHAT_MODEL, help="a causal chat model that fits three times in fp32")
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--precision", choices=DTYPES, help="by default the device's own")
    parser.add_argument("--data", default=GSM8K, help="GSM8K, for the speed: a hub id or a file")
    parser.add_argument("--prompts", type=int, default=1 if device.type == "cpu" else 8, help="in a step")
    parser.add_argument("--completion", type=int, default=32 if device.type == "cpu" else 640, help="its tokens")
    parser.add_argument("--compile", action="store_true", help="check the compiled decode step on a CPU too")
    options = parser.parse_args()

    transformers.utils.logging.disable_progress_bar()
    native: Any = next(name for name, dtype in DTYPES.items() if dtype == native_dtype(device))
    job = Job(
        "dice",
        task="chat",
        model=options.model,
        data=options.data,
        completion=options.completion,
        prompts=options.prompts,
        steps=2,
        device=device.type,
        precision=options.precision or native,
        threads=torch.get_num_threads(),
        on_defaults=True,
    )
    place = torch.cuda.get_device_name() if device.type == "cuda" else "the CPU"
    print(f"{job.model} in {job.precision} on {place}; torch {torch.__version__}", flush=True)
    has_failed = False
    for verdict in _verdicts(job, options):
        mark = {True: "pass", False: "FAIL", None: ""}[verdict.has_passed]
        print(f"{mark:4}  {verdict.name}: {verdict.detail}", flush=True)
        has_failed |= verdict.has_passed is False
    sys.exit(int(has_failed))


def _verdicts(job: Job, options: argparse.Namespace) -> Iterator[Verdict]:
    """A part that breaks does not keep the others from running."""
    for name in (name for name in PARTS if name in options.parts):
        try:
            yield from PARTS[name](job, options)
        except Exception as error:
            traceback.print_exc()
            yield Verdict(name, False, first_line(error))


if __name__ == "__main__":
    main()
