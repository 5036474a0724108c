"""The launches and blocking copies of a decoded token, on the test suite's pretend GPU. It needs no real one.

The model has Qwen3-4B's heads and vocabulary. It is narrow, since no count depends on a width, and it has one layer
and then two, since each adds the same. docs/results/speed.md#the-cuda-path gives the figures.

The batch has 8 samples of 8 prompts for each of 3 adapters, of rank 16 on the query and value projections. The
penalties are those for presence, frequency and repetition together. An operation that only makes a view or
allocates is no launch. By PyTorch's source, an attention call may start up to four more kernels than are counted.
"""

import argparse
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from peft import LoraConfig

from dice.engine.local import LocalEngine
from dice.engine.records import Request, Sampling
from dice.engine.scheduler import scheduling
from dice.engine.settings import EngineSettings
from dice.terminal import table

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests import tiny
from tests.pretend.gpu import pretend_gpu

LAYERS, VOCABULARY, ADAPTERS = 36, 151936, ("one", "two", "three")
PENALTIES = {"presence_penalty": 1.5, "frequency_penalty": 0.5, "repetition_penalty": 1.1}
CASES: dict[str, dict[str, Any]] = {"no penalty": {}, "penalties": PENALTIES}
STEPS = 5


def engine_of(layers: int, vocabulary: int, folder: str, **settings: Any) -> LocalEngine:
    """It is loaded by name, as a recipe's model is."""
    shapes = {"num_attention_heads": 32, "num_key_value_heads": 8, "max_position_embeddings": 4096}
    tiny.model("qwen3", num_hidden_layers=layers, vocab_size=vocabulary, **shapes).save_pretrained(folder)
    engine = LocalEngine(folder, tiny.tokenizer(), EngineSettings(**settings), "cuda")
    for name in ADAPTERS:
        engine.add_adapter(name, LoraConfig(r=16, target_modules=["q_proj", "v_proj"]))
    engine.codec.stop_ids = []
    return engine


def steps_of(
    engine: LocalEngine, counts: Counter[str], prompts: int = 8, samples: int = 8, **sampling: Any
) -> list[Counter[str]]:
    """What each of the first decode steps of a training step's rollouts adds to `counts`."""
    requests = [
        Request(f"a b {word}", name, Sampling(2048, **sampling), samples, seed=seed)
        for seed, word in enumerate("cdefghij"[:prompts])
        for name in ADAPTERS
    ]
    so_far: list[Counter[str]] = []

    def on_token(sample: int, tokens: Any) -> None:
        if sample == 0:
            so_far.append(counts.copy())
        if len(so_far) > STEPS:
            caller.leave()

    with engine.keeping_activations(), scheduling(keeps_prefixes=False) as caller:
        with caller.scheduler.together():
            futures = [caller.submit(engine, each, on_token if each is requests[0] else None) for each in requests]
        with suppress(Exception):
            caller.wait(futures[0])
    if not futures[0].cancelled():
        futures[0].result()
    return [after - before for before, after in pairwise(so_far)]


def at_full_depth(one_layer: Counter[str], two_layers: Counter[str]) -> Counter[str]:
    return Counter({key: one_layer[key] + (LAYERS - 1) * (two_layers[key] - one_layer[key]) for key in two_layers})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all-layers", action="store_true", help="run 36 layers, and extrapolate nothing")
    parser.add_argument("--precision", default="auto", help="fp32 shows the path without variable-length attention")
    options = parser.parse_args()
    found: dict[str, list[list[Counter[str]]]] = {case: [] for case in CASES}
    for layers in (LAYERS,) if options.all_layers else (1, 2):
        with tempfile.TemporaryDirectory() as folder, pretend_gpu() as ledger:
            engine = engine_of(layers, VOCABULARY, folder, precision=options.precision)
            for case, sampling in CASES.items():
                found[case].append(steps_of(engine, ledger.counts, **sampling))
    rows = []
    for case, runs in found.items():
        steps = runs[0] if options.all_layers else list(map(at_full_depth, *runs))
        for number, step in enumerate(steps, 1):
            rows.append([case, str(number), str(step["launches"]), str(step["copies"] + step["waits"])])
    print(table([["Sampling", "Step", "Launches", "Blocking copies"], *rows]))


if __name__ == "__main__":
    main()
