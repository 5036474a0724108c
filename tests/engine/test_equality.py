"""Every shortcut gives the numbers of plain transformers + PEFT, one adapter and one row at a time."""

import copy
from contextlib import nullcontext

import pytest
import torch
from peft import IA3Config, LoraConfig
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

from dice.engine.records import Request, Sampling
from tests import tiny

REQUESTS = [
    Request("a b c d e f g", "one", Sampling(max_tokens=9), n=4, seed=1),
    Request("h i", "two", Sampling(max_tokens=6, temperature=0.7, top_k=5), n=3, seed=2),
    Request("a b c d e f g", "two", Sampling(max_tokens=1, temperature=1.3), n=2, seed=3),
    Request([{"role": "user", "content": "j k"}], "one", Sampling(max_tokens=5, temperature=0), n=2),
    Request("l m n", "one", Sampling(temperature=0.8), n=5, seed=4, choices=("a", "a b", "c d e")),
    Request("o", "two", n=3, seed=5, choices=("left", "right")),
]


def stock_distribution(plain, completion):
    """Log-probabilities [decisions, alternatives], and the alternatives taken."""
    _, prompt, tokens = completion.span
    if not completion.options:
        return (tiny.stock_logits(plain, prompt, tokens) / completion.temperature).log_softmax(-1), list(tokens)
    totals = [
        tiny.stock_logits(plain, prompt, option).log_softmax(-1)[range(len(option)), option].sum()
        for option in completion.options
    ]
    return (torch.stack(totals)[None] / completion.temperature).log_softmax(-1), [completion.options.index(tokens)]


def assert_equals_stock(base, engine, folder, requests=REQUESTS, reuses=True):
    with engine.keeping_activations() if reuses else nullcontext():
        completions = [completion for group in engine.generate(requests) for completion in group]
        scored = engine.score(completions)
    assert_scored_as_in_stock(base, engine, folder, scored)


def assert_scored_as_in_stock(base, engine, folder, scored):
    """Its scores and gradients, and the log-probabilities of whatever was sampled."""
    completions = scored.completions
    weights = torch.randn(3, len(scored.owner), generator=torch.Generator().manual_seed(0)) / len(scored.owner)
    measured = torch.stack([*scored.scores, scored.reference_logprobs, scored.reference_entropy])
    scored.backward(range(len(completions)), lambda at, scores: (weights[:, at] * torch.stack(scores)).sum())

    for adapter in {completion.span.adapter for completion in completions}:
        plain = tiny.stock(copy.deepcopy(base), engine, adapter, folder)
        for completion, at in zip(completions, scored.positions, strict=True):
            if completion.span.adapter != adapter:
                continue
            policy, taken = stock_distribution(plain, completion)
            with torch.no_grad():
                reference, _ = stock_distribution(base, completion)
            rows = range(len(taken))
            scores = torch.stack(
                [
                    policy[rows, taken],
                    -(policy.exp() * policy).sum(-1),
                    (policy.exp() * (policy - reference)).sum(-1),
                    reference[rows, taken],
                    -(reference.exp() * reference).sum(-1),
                ]
            )
            if completion.logprobs:
                torch.testing.assert_close(torch.tensor(completion.logprobs), scores[0], atol=1e-4, rtol=0)
            torch.testing.assert_close(measured[:, at], scores, atol=1e-4, rtol=0)
            (weights[:, at] * scores[:3]).sum().backward()

        expected = {k: w.grad for k, w in plain.base_model.model.named_parameters() if w.requires_grad}
        ours = engine.network.adapters.parameters[adapter]
        assert len(ours) == len(expected)
        assert max(grad.abs().max() for grad in expected.values()) > 1e-3
        for key, weight in ours.items():
            grad = expected[key.replace(f".{adapter}", ".default")]
            torch.testing.assert_close(
                weight.grad, grad, atol=min(1e-4, 1e-7 + 1e-3 * float(grad.abs().max())), rtol=0
            )


@pytest.mark.parametrize("architecture", tiny.ARCHITECTURES)
def test_architectures(architecture, tmp_path):
    base = tiny.model(architecture)
    assert_equals_stock(base, tiny.engine(base, tiny.lora(architecture)), tmp_path)


@pytest.mark.parametrize("architecture", ["qwen3", "mistral", "t5"])
@pytest.mark.parametrize(
    "settings",
    [
        {"reuse_memory_gb": 0},
        {"micro_batch_tokens": 12},
        {"generation_batch_tokens": 30},
        {"gradient_checkpointing": True},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_memory_settings(architecture, settings, tmp_path):
    base = tiny.model(architecture)
    assert_equals_stock(base, tiny.engine(base, **settings), tmp_path)


@pytest.mark.parametrize(
    "room", [2000, 8000, 60_000], ids=["some logits", "some of the reference's", "some layers"]
)
def test_an_activation_cache_that_holds_a_part(room, tmp_path):
    base = tiny.model("qwen3")
    assert_equals_stock(base, tiny.engine(base, reuse_memory_gb=room / 2**30), tmp_path)


def test_without_an_activation_cache(tmp_path):
    base = tiny.model("gpt2")
    assert_equals_stock(base, tiny.engine(base), tmp_path, reuses=False)


def test_long_completions_of_unequal_length(tmp_path):
    base = tiny.model("qwen3")
    requests = [Request("a b c", "one", Sampling(max_tokens=70, min_tokens=40), n=8)]
    assert_equals_stock(base, tiny.engine(base), tmp_path, requests)


@pytest.mark.parametrize(
    "config",
    [
        tiny.lora(use_rslora=True, rank_pattern={"q_proj": 2}, alpha_pattern={"v_proj": 7}),
        tiny.lora(use_dora=True),
        IA3Config(init_ia3_weights=False),
    ],
    ids=["rslora-with-patterns", "dora", "ia3"],
)
def test_peft_configs(config, tmp_path):
    base = tiny.model()
    assert_equals_stock(base, tiny.engine(base, config), tmp_path)


@pytest.mark.parametrize(
    ("name", "loader"),
    [("distilbert/distilgpt2", AutoModelForCausalLM), ("google/flan-t5-small", AutoModelForSeq2SeqLM)],
)
def test_real_models(name, loader, tmp_path):
    base = loader.from_pretrained(name, dtype=torch.float32)
    config = LoraConfig(r=4, lora_alpha=1, init_lora_weights=False)
    requests = [
        Request("The capital of France is", "one", Sampling(max_tokens=5), n=2),
        Request("Two plus two:", "two", Sampling(max_tokens=4, temperature=0.9), n=2),
    ]
    assert_equals_stock(base, tiny.engine(base, config, AutoTokenizer.from_pretrained(name)), tmp_path, requests)
