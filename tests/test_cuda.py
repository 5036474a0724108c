"""What only a GPU can show. Each test has a process of its own, as Accelerate fixes the device once."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from dice.engine.local import LocalEngine
from dice.engine.records import Request, Sampling
from dice.engine.settings import EngineSettings
from tests import tiny

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")]


@pytest.mark.parametrize("architecture", ["qwen3", "mistral", "t5"])
def test_cuda_gives_the_cpus_scores_and_gradients(architecture, tmp_path):
    on_cpu = tiny.engine(tiny.model(architecture))
    on_cpu.network.adapters.save("one", tmp_path)
    on_gpu = LocalEngine(tiny.model(architecture), tiny.tokenizer(), EngineSettings(precision="fp32"), "cuda")
    on_gpu.add_adapter("one", tmp_path)
    [completions] = on_gpu.generate([Request("a b c", "one", Sampling(max_tokens=60, min_tokens=30), n=8)])
    results = []
    for engine in (on_cpu, on_gpu):
        review = engine.score(completions)
        review.backward(range(8), lambda at, scores: (scores.logprobs + scores.kl).sum() / 400)
        grads = [weight.grad.flatten() for weight in engine.network.adapters.parameters["one"].values()]
        results.append(torch.cat([review.scores.logprobs, *grads]).cpu())
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)


def test_cuda_graphs_write_what_the_eager_step_does():
    requests = [Request("a b c " * n, None, Sampling(40 * n, 40 * n), n=5 - n, seed=n) for n in (1, 2, 3)]
    eager, compiled = (
        LocalEngine(tiny.model(), tiny.tokenizer(), EngineSettings(precision="fp32", compile_decoding=on), "cuda")
        for on in (False, True)
    )
    spans = [[c.span for made in engine.generate(requests) for c in made] for engine in (eager, compiled)]
    assert spans[0] == spans[1] and not compiled.network.runner.compiler.has_failed


@pytest.mark.parametrize(
    "settings", ["precision='auto'", "precision='fp16'", "precision='auto', load_in_4bit=True"]
)
def test_a_team_learns_on_cuda(settings, tiny_folder):
    if "4bit" in settings:
        pytest.importorskip("bitsandbytes")
    script = (
        f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); from tests.training import *;"
        f"trainer(model={tiny_folder!r}, use_cpu=False, max_steps=20, gradient_checkpointing=True,"
        f"{settings}).train();"
        "assert metrics()[-1]['reward'] > metrics()[0]['reward'] + 0.1"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
