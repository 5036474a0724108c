"""Sampling when most answers are short and a tenth are ten times as long, with more rows than fit at once.

DICE, transformers' continuous batching and, with --vllm, vLLM each get the same prompts, lengths and number of
places, in a process of their own. docs/results/speed.md gives the figures. Prompts are short and distinct, so
sharing them helps nobody. vLLM's CPU build runs in eager mode.
"""

import argparse
import json
import os
import random
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

# Nothing of DICE is imported up here, as vLLM's interpreter runs this file too.
Work = list[tuple[str, int]]  # prompts, each with the length of its answer
Figures = dict[str, float]
PROMPT_TOKENS = 16


def lengths(rows: int, short: int, draw: random.Random) -> list[int]:
    long = set(draw.sample(range(rows), rows // 10))
    return [round(short * draw.uniform(0.5, 1.5)) * (10 if row in long else 1) for row in range(rows)]


def rate(write: Callable[[Work], list[int]], tokenizer: Any, options: argparse.Namespace) -> Figures:
    """`write` returns the length of each answer. Prompts are short and distinct, so sharing them helps nobody."""
    draw = random.Random(0)
    words = [word for word in map(tokenizer.decode, range(256, 5000)) if word[:1] == " " and word[1:].isalpha()]
    warm_up, work = (
        [("".join(draw.choices(words, k=PROMPT_TOKENS)), length) for length in wanted]
        for wanted in ([3] * options.places, lengths(options.rows, options.short, draw))
    )
    write(warm_up)
    start = time.perf_counter()
    written = write(work)
    seconds = time.perf_counter() - start
    assert written == [length for _, length in work], "an answer has another length than was asked for"
    return {"tokens": sum(written), "tokens_per_second": sum(written) / seconds}


def written_by(engine: Any, work: Work) -> list[int]:
    from dice.engine.records import Request, Sampling

    requests = [Request(prompt, None, Sampling(n, min_tokens=n), seed=i) for i, (prompt, n) in enumerate(work)]
    return [made.completion_tokens for [made] in engine.generate(requests)]


def dice_side(options: argparse.Namespace) -> Figures:
    from dice.engine.local import LocalEngine
    from dice.engine.settings import EngineSettings

    settings = EngineSettings(precision="fp32", generation_batch_rows=options.places)
    engine = LocalEngine(options.model, settings=settings, device="cpu")
    figures = rate(lambda work: written_by(engine, work), engine.codec.tokenizer, options)
    return {**figures, "occupancy": engine.occupancy.places, **bound_by_the_cache()}


def bound_by_the_cache() -> Figures:
    """Long answers in groups of 8, where the cache runs out before the places do.

    Who runs when does not depend on the weights, so a toy model stands in.
    """
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

    from dice.engine.local import LocalEngine
    from dice.engine.settings import EngineSettings

    words = Tokenizer(models.WordLevel({str(i): i for i in range(32)}, unk_token="1"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    sizes: Any = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=32, max_position_embeddings=4096, **sizes))
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=words, eos_token="0")
    engine = LocalEngine(model, tokenizer, EngineSettings(generation_batch_tokens=16384), "cpu")
    written_by(engine, [(f"{row // 8} " * 200, n) for row, n in enumerate(lengths(192, 200, random.Random(0)))])
    return {"cache_occupancy": engine.occupancy.cache, "cache_evictions": engine.occupancy.evictions}


def transformers_side(options: argparse.Namespace) -> Figures:
    """The manager behind `generate_batch`, which itself takes only one length for all prompts."""
    from transformers import AutoModelForCausalLM, AutoTokenizer, ContinuousBatchingConfig, GenerationConfig

    tokenizer = AutoTokenizer.from_pretrained(options.model)
    model: Any = AutoModelForCausalLM.from_pretrained(options.model, dtype="float32")
    sampling = GenerationConfig(do_sample=True, top_k=0, eos_token_id=-1, max_new_tokens=15 * options.short)
    batching = ContinuousBatchingConfig(max_requests_per_batch=options.places, max_memory_percent=0.1)
    with model.continuous_batching_context_manager(sampling, continuous_batching_config=batching) as manager:

        def write(work: Work) -> list[int]:
            names = [manager.add_request(tokenizer.encode(prompt), max_new_tokens=n) for prompt, n in work]
            results = {result.request_id: result for result in (manager.get_result(timeout=600) for _ in work)}
            return [len(results[name].generated_tokens) for name in names]

        return rate(write, tokenizer, options)


def vllm_side(options: argparse.Namespace) -> Figures:
    from vllm import LLM, SamplingParams

    limits = {"max_num_seqs": options.places, "max_model_len": 2 * PROMPT_TOKENS + 15 * options.short}
    model = LLM(options.model, dtype="float32", enforce_eager=True, generation_config="vllm", **limits)

    def write(work: Work) -> list[int]:
        sampling = [SamplingParams(max_tokens=n, ignore_eos=True, detokenize=False) for _, n in work]
        results = model.generate([prompt for prompt, _ in work], sampling, use_tqdm=False)
        return [len(result.outputs[0].token_ids) for result in results]

    return rate(write, model.get_tokenizer(), options)


SIDES = {"dice": dice_side, "transformers": transformers_side, "vllm": vllm_side}


def measure(side: str, options: argparse.Namespace) -> Figures:
    from dice.engine.model.loading import find_file

    python, model, environment = sys.executable, options.model, {"OMP_NUM_THREADS": str(options.threads)}
    if side == "vllm":
        python, model = options.vllm, Path(find_file(model, "config.json") or "").parent
        offline = dict.fromkeys(("VLLM_NO_USAGE_STATS", "DO_NOT_TRACK", "HF_HUB_OFFLINE"), "1")
        loopback = {"VLLM_HOST_IP": "127.0.0.1", "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
        on_cpu = {"VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_CPU_OMP_THREADS_BIND": "nobind", "TORCHDYNAMO_DISABLE": "1"}
        environment |= offline | loopback | on_cpu
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "figures.json")
        flags = [f"--{name}={getattr(options, name)}" for name in ("rows", "short", "places")]
        command = [python, __file__, f"--side={side}", f"--model={model}", f"--result={result}", *flags]
        done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{side} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        figures: Figures = json.loads(result.read_text())
    print(f"{side}: {figures['tokens_per_second']:.0f} tokens a second", file=sys.stderr)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--rows", type=int, default=120)
    parser.add_argument("--short", type=int, default=16, help="the mean length of a short answer")
    parser.add_argument("--places", type=int, default=16, help="the rows that fit at once")
    parser.add_argument("--vllm", metavar="PYTHON", help="the interpreter that has vLLM's CPU build")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--side", choices=SIDES, help=argparse.SUPPRESS)
    parser.add_argument("--result", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.side:
        options.result.write_text(json.dumps(SIDES[options.side](options)))
        return

    figures = measure("dice", options)
    for rival in ("transformers", "vllm") if options.vllm else ("transformers",):
        theirs = figures[f"{rival}_tokens_per_second"] = measure(rival, options)["tokens_per_second"]
        figures[f"speedup_over_{rival}"] = figures["tokens_per_second"] / theirs
    print(json.dumps(figures) if options.json else "\n".join(f"{key}: {n:.2f}" for key, n in figures.items()))


if __name__ == "__main__":
    main()
