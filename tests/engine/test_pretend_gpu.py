"""The engine's CUDA branches, on a pretend GPU: their values, their costs, and their fallbacks."""

import copy
import runpy
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from dice.engine.batching import TokenBudget
from dice.engine.local import LocalEngine
from dice.engine.model import rotary
from dice.engine.records import Request, Sampling, Span
from dice.engine.runners.attention import Context, TreeAttention
from dice.engine.runners.base import DecodeSequence
from dice.engine.runners.tree import PrefixTree
from dice.engine.scheduler import scheduling
from dice.engine.scoring import compiled
from dice.engine.settings import EngineSettings
from tests import tiny
from tests.engine.test_batching import exactly, model_of
from tests.engine.test_equality import stock_distribution
from tests.engine.test_families import DENSE, FAMILIES
from tests.engine.test_prefix_cache import words
from tests.pretend import flash
from tests.pretend.gpu import DEVICE, pretend_gpu

pytestmark = pytest.mark.layers(1)


def on_gpu(base, **settings):
    """In fp16, whose rounding hides less than bf16's. It shares no memory with `base`, which stays on the host."""
    engine = LocalEngine(copy.deepcopy(base).half(), tiny.tokenizer(), EngineSettings(**settings), "cuda")
    engine.codec.stop_ids = []
    for name in ("one", "two"):
        engine.add_adapter(name, tiny.lora(target_modules=["q_proj", "v_proj"]))
    return engine


def assert_sampled_from(plain, completions):
    for made in completions:
        logprobs, taken = stock_distribution(plain, made)
        assert made.logprobs == pytest.approx(logprobs[range(len(taken)), taken].tolist(), abs=0.02)


def test_the_device_notices_what_cuda_would_refuse_or_wait_for():
    with pytest.raises(AssertionError, match=r"add mixes.*cuDNN"), pretend_gpu() as ledger:
        x = torch.ones(1, 1, 2, 8).to("cuda")
        (x * torch.tensor(2.0))[0].sum().item()
        assert ledger.counts == {"copies": 1, "launches": 2, "waits": 1} and not ledger.faults
        x + torch.ones(8)
        F.scaled_dot_product_attention(x, x, x)
    assert not x.is_cuda


def test_a_decoded_token_keeps_to_its_launches_and_copies(tmp_path):
    """At Qwen3-4B's depth, with penalties."""
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/benchmarks/gpu_counts.py"))
    runs = []
    for layers in (1, 2):
        with pretend_gpu() as ledger:
            engine = script["engine_of"](layers, 512, str(tmp_path / str(layers)))
            runs.append(script["steps_of"](engine, ledger.counts, 1, 2, **script["PENALTIES"]))
    _, *steps = map(script["at_full_depth"], *runs)  # the first also stacks the adapters, once for the batch
    assert [(step["launches"], step["copies"] + step["waits"]) for step in steps] == [(806, 3)] * 4


@pytest.mark.layers(2)
@pytest.mark.parametrize(("architecture", "settings"), [("qwen3", {"micro_batch_tokens": 200}), ("mistral", {})])
def test_pages_and_the_tree_give_the_values_of_plain_peft(architecture, settings, tmp_path, caplog):
    """Prompts fork before the end of a page, at it and after it, in one pass and in a later one."""
    base, stem = tiny.model(architecture), "a b c d e f g h " * 33
    first = [exactly(4, stem[: 2 * size] + "i j", n=2, seed=size) for size in (251, 256, 258)]
    with pretend_gpu() as ledger:
        engine = on_gpu(base, gradient_checkpointing=True, **settings)
        ledger.launches.clear()
        with scheduling():
            made = [each for samples in engine.generate(first) for each in samples]
            made += engine.generate([exactly(3, words(made[1].span.fed[:-1]) + " k l", n=2)])[0]
        scored = engine.score(made)
        measured = scored.scores.kl.cpu()
        scored.backward(range(len(made)), lambda at, scores: (scores.logprobs + scores.kl).sum())
        ours = torch.cat([w.grad.flatten() for w in engine.network.adapters.parameters["one"].values()]).cpu()
    assert ledger.launches["_varlen_attn_backward"] and not any("scaled_dot" in name for name in ledger.launches)
    assert made[-2].cached_tokens >= 255 and "not used" not in caplog.text and "uncompiled" not in caplog.text

    plain, kl = tiny.stock(copy.deepcopy(base), engine, "one", tmp_path), []
    assert_sampled_from(plain, made)
    for each in made:
        (policy, taken), (reference, _) = (stock_distribution(model, each) for model in (plain, base))
        kl.append((policy.exp() * (policy - reference.detach())).sum(-1))
        (policy[range(len(taken)), taken] + kl[-1]).sum().backward()
    expected = torch.cat([weight.grad.flatten() for weight in plain.parameters() if weight.requires_grad])
    torch.testing.assert_close(measured, torch.cat(kl), atol=2e-3, rtol=0.03)
    assert (ours - expected).norm() < 0.02 * expected.norm()


def test_many_short_branches_do_not_each_copy_a_long_prompt():
    for prompt, length, is_one_kernel in ((200, 400, True), (900, 9, False)):
        tree = PrefixTree([Span(None, (0,) * prompt, (i,) * length) for i in range(1, 60)])
        layout = TreeAttention(tree, np.arange(len(tree)), Context(), Context().nodes, torch.device("meta"), True)
        assert bool(layout.sequences) == is_one_kernel
        assert sum(len(band.nodes) for band in layout.bands) <= 2 * len(tree)


def _wrong_pages(real):
    def forward(*args, **options):
        if options.get("block_table") is not None:
            options["block_table"] = options["block_table"].flip(1)
        return real(*args, **options)

    return forward


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("forward", _wrong_pages, "other values"),
        ("backward", lambda real: lambda *a, **k: tuple(x / 2 for x in real(*a, **k)), "other values"),
        ("forward", lambda real: lambda *a, **k: flash.demand(False, "only on Ampere"), "Ampere"),
    ],
)
def test_a_kernel_that_fails_its_trial_is_not_used(name, spoil, cause, monkeypatch, caplog):
    monkeypatch.setattr(flash, name, spoil(getattr(flash, name)))
    with pretend_gpu() as ledger:
        engine = on_gpu(tiny.model())
        ledger.launches.clear()
        made = [each for [each] in engine.generate([exactly(3, text, None) for text in ("a b", "a b c")])]
    assert "variable-length attention is not used" in caplog.text and cause in caplog.text
    assert not ledger.launches["_varlen_attn"]
    assert_sampled_from(tiny.model(), made)


def test_the_joined_rotation_is_exact_and_only_for_models_that_rotate_so():
    layer, other = tiny.model().bfloat16().model.layers[0].self_attn, model_of("cohere", **DENSE)
    x, angles = torch.randn(1, 5, 32).bfloat16() * 99, torch.randn(1, 5, 8).bfloat16()
    inputs = {"hidden_states": x, "position_embeddings": (angles.cos(), angles.sin()), "attention_mask": None}
    assert rotary.with_joined_rotation(layer, dict)(**inputs)[0].equal(layer(**inputs)[0])
    assert rotary.with_joined_rotation(other.model.layers[0].self_attn, dict) is None


@pytest.mark.parametrize("fault", ["values", "gradient"])
def test_compiled_scores_that_fail_their_check_are_not_used(fault, monkeypatch, caplog):
    def results(engine):
        scored = engine.score(made)
        scored.backward([0], lambda at, scores: scores.kl.sum())
        return [*scored.scores, *(weight.grad for weight in engine.network.adapters.parameters["one"].values())]

    def spoiled(logits, reference, tokens):
        if fault == "values":  # which no policy that equals its reference would show
            return formula(logits, logits.detach(), tokens)
        return formula(2 * logits - logits.detach(), reference, tokens)

    formula, engine, plain = compiled._formula, tiny.engine(tiny.model()), tiny.engine(tiny.model())
    [made] = plain.generate([exactly(4)])
    monkeypatch.setattr(compiled, "_formula", spoiled)
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    engine.network.compiled_scores = compiled.CompiledScores(engine.network.head)
    torch.testing.assert_close(results(engine), results(plain))
    assert caplog.text.count("uncompiled") == 1


def test_graphs_and_buffers_outlast_an_update_and_nothing_stale_does(tmp_path, caplog):
    requests = [exactly(4, n=2), exactly(4, "c", "two")]
    with pretend_gpu() as ledger:
        engine = on_gpu(tiny.model(), compile_decoding=True)
        engine.generate(requests)
        recordings = ledger.counts["recordings"]
        for weight in engine.network.adapters.weights():
            weight.data *= 2  # as a fused optimiser does, which leaves no mark on the weight
        ledger.launches.clear()
        made, _ = engine.generate(requests)
        assert ledger.counts["recordings"] == recordings > 0 and ledger.launches["graph"] == 2
        engine.add_adapter("three", tiny.lora())
        [later] = engine.generate([exactly(4, adapter="three", n=3)])
    assert made[0].cached_tokens == 0 and "uncompiled" not in caplog.text
    for name, completions in (("one", made), ("three", later)):
        assert_sampled_from(tiny.stock(tiny.model(), engine, name, tmp_path), completions)


def test_the_cache_is_given_up_when_the_update_needs_its_memory():
    def work(part):
        if engine.network.runner.spare._held:
            raise torch.OutOfMemoryError

    with pretend_gpu():
        engine, budget = on_gpu(tiny.model()), TokenBudget(8)
        engine.generate([exactly(2)])
        assert engine.network.runner.spare._held
        budget.run_slices(8, work)
        assert not engine.network.runner.spare._held and budget.tokens == 8
        with mock.patch.object(torch.cuda, "mem_get_info", lambda _: (2**31, 2**33)):
            engine.generate([exactly(2)])
        assert not engine.network.runner.spare._held


def test_a_recurrent_model_starts_as_many_rows_as_memory_holds():
    kind, settings = FAMILIES["Qwen3.5"][:2]
    waiting = [DecodeSequence(Span(None, (i // 8,) * 300, ()), 2048) for i in range(192)]
    with pretend_gpu():
        runner = LocalEngine(model_of(kind, **settings).half(), tiny.tokenizer(), device=DEVICE).network.runner
        config = runner.hooks.model.config.get_text_config()
        token = config.layer_types.count("full_attention") * 2 * config.num_key_value_heads * config.head_dim * 2
        assert runner.decoder(EngineSettings()).admit(waiting, 0) == 192
        with mock.patch.object(torch.cuda, "mem_get_info", lambda _: (100 * 2348 * token / 0.75, 0)):
            assert 60 < runner.decoder(EngineSettings(reuse_memory_gb=0)).admit(waiting, 0) < 100
        assert runner.decoder(EngineSettings(generation_batch_tokens=65536)).admit(waiting, 0) == 27


def test_filters_draw_on_the_device_what_they_draw_on_the_host(caplog):
    requests = [
        Request("a b a", None, Sampling(6, 3, 0.7, 0.9, 5, 1.4, (), 0.5, 0.5), n=2, top_logprobs=2),
        Request("c", None, Sampling(6, temperature=0, frequency_penalty=2)),
        Request("d", None, Sampling(3)),
    ]
    expected = LocalEngine(tiny.model(), tiny.tokenizer(), device="cpu").generate(requests)
    with pretend_gpu():
        found = LocalEngine(tiny.model(), tiny.tokenizer(), EngineSettings(precision="fp32"), "cuda").generate(
            requests
        )
    assert [[c.span for c in made] for made in found] == [[c.span for c in made] for made in expected]
    assert "only bf16 and fp16" in caplog.text
