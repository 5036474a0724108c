"""What grows with a step stays within a budget, and running out of memory changes no result."""

import itertools

import numpy as np
import pytest
import torch
from transformers import LlamaConfig, LlamaForCausalLM

from dice.engine.batching import TokenBudget
from dice.engine.budgets import micro_batch_tokens, reuse_bytes
from dice.engine.records import Request, Sampling, Span
from dice.engine.runners import activations
from dice.engine.runners.attention import Context, TreeAttention
from dice.engine.runners.tree import PrefixTree
from dice.engine.scoring import tokens
from dice.engine.settings import EngineSettings
from dice.team.critic import TokenCritic
from tests import tiny
from tests.training import trainer

CPU = torch.device("cpu")


def spans(prompt, *lengths):
    return [Span(None, (prompt,) * prompt, (2,) * length) for length in lengths]


def run(budget, items, work):
    return budget.run(items, lambda span: (span, len(span.tokens)), work)


@pytest.mark.parametrize("shares_prompts", [False, True])
def test_the_budget_counts_padding(shares_prompts):
    def padded(batch):
        prompts = 1 if shares_prompts else len(batch)
        return 200 * prompts + len(batch) * max(len(span.tokens) for span in batch)

    sizes = run(TokenBudget(8192, shares_prompts, pads=True), spans(200, 4096, *[200] * 9), padded)
    assert sizes == [4296, 2000 if shares_prompts else 3600]


def test_a_batch_ends_between_families_where_that_costs_little():
    items = spans(10, 20, 20, 20) + spans(11, 10, 30, 30)
    assert run(TokenBudget(100), items, len) == [3, 3]
    assert run(TokenBudget(160), items + spans(12, 30), len) == [6, 1]


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError(), RuntimeError("MPS backend out of memory"), RuntimeError("can't allocate memory")],
)
def test_one_error_on_a_small_batch_is_forgotten(error):
    budget, errors = TokenBudget(8192), [error]

    def work(batch):
        if len(batch) == 2 and errors:
            raise errors.pop()
        return len(batch)

    assert run(budget, spans(1, *[400] * 22), work) == [20, 1, 1]
    assert run(budget, spans(1, *[400] * 60), work)[-2] == 20


def test_a_real_limit_is_seldom_tried_again_and_other_errors_pass():
    failures = []

    def work(part):
        if part.stop - part.start > 300:
            failures.append(part)
            raise torch.OutOfMemoryError
        return range(part.start, part.stop)

    parts = TokenBudget(1024).run_slices(256_000, work)
    assert [i for part in parts for i in part] == list(range(256_000))
    assert len(parts) == 1000 and len(failures) <= 10
    with pytest.raises(RuntimeError, match="size"):
        TokenBudget(8).run_slices(9, lambda _: torch.ones(2) + torch.ones(3))


def samples_of(prompt, lengths, device):
    """The tree of a prompt and samples that feed so many tokens each, and the layout of one pass over it."""
    tree = PrefixTree([Span(None, (0,) * prompt, (i,) * (length + 1)) for i, length in enumerate(lengths, 1)])
    return tree, TreeAttention(tree, np.arange(len(tree)), Context(), Context().nodes, device)


@pytest.mark.parametrize("window", [None, 3, 140])
def test_bands_attend_as_separate_sequences_do(window):
    prompt, lengths = 5, [2, 0, 130, 60, 1, 70, 9]
    tree, layout = samples_of(prompt, lengths, CPU)
    torch.manual_seed(0)
    query, key, value = (torch.randn(len(tree), heads, 4) for heads in (4, 2, 2))
    ours, start = layout.attend(None, query, key, value, 0.5, window, None), prompt
    assert len(layout.bands) > 2
    for length in lengths:
        rows = [*range(prompt), *range(start, start + length)]
        scores = 0.5 * torch.einsum("ihd,jhd->hij", query[rows], key[rows].repeat_interleave(2, 1))
        seen = torch.ones(len(rows), len(rows)).tril().triu(1 - (window or len(rows))).bool()
        weights = scores.masked_fill(~seen, -torch.inf).softmax(-1)
        expected = torch.einsum("hij,jhd->ihd", weights, value[rows].repeat_interleave(2, 1))
        torch.testing.assert_close(ours[rows], expected)
        start += length


@pytest.mark.parametrize(("prompt", "lengths"), [(200, [4096] + [400] * 7), (900, [9] * 200), (3000, [700] * 7)])
def test_attention_saves_in_proportion_to_the_tokens(prompt, lengths):
    tree, layout = samples_of(prompt, lengths, torch.device("meta"))
    assert sum(band.size for band in layout.bands) == len(tree)
    assert sum(len(band.nodes) for band in layout.bands) <= 2 * len(tree)


@pytest.mark.parametrize("room", [0, 1000, 6000, 60_000])
def test_the_activation_cache_stays_within_reuse_memory(room):
    engine = tiny.engine(tiny.model(), reuse_memory_gb=room / 2**30)
    with engine.keeping_activations():
        [completions] = engine.generate([Request("a b c", "one", Sampling(9, 9), n=4)])
        scored = engine.score(completions)
    sampled = torch.tensor([logprob for completion in completions for logprob in completion.logprobs])
    torch.testing.assert_close(scored.scores.logprobs, sampled, atol=1e-4, rtol=0)
    cache, reference = scored._texts.activations, scored._texts.reference_logits
    kept = [cache.logits._table, reference._table, *(cache.layers.buffers.values() if cache.layers else [])]
    assert room / 10 <= sum(tensor.nbytes for tensor in kept if tensor is not None) <= room
    assert scored.release() == bool(room) and not scored.release()


@pytest.mark.parametrize(
    ("owner", "name"),
    [(TokenCritic, "forward"), (tokens, "measures"), (tokens, "score"), (activations, "scratch")],
)
def test_a_step_that_runs_out_of_memory_anywhere_ends_the_same(owner, name, monkeypatch):
    def step():
        made = trainer(group_weight=0.5, prompts_per_step=2)
        made.training_step()
        return torch.cat([weight.flatten() for weight in made._safeguard.weights.values()])

    def now_and_then(*args, **kwargs):
        is_on_host = "device" in kwargs
        if not is_on_host and next(calls) in (0, 1, 5):
            raise torch.OutOfMemoryError
        return original(*args, **kwargs)

    expected, original, calls = step(), getattr(owner, name), itertools.count()
    monkeypatch.setattr(owner, name, now_and_then)
    assert (step() - expected).norm() < 1e-3 * expected.norm()
    assert next(calls) > 2


def test_the_critics_see_a_micro_batch_at_a_time_and_learn_the_same():
    def fit(**settings):
        made, rows = trainer(group_weight=0.5, **settings), []
        made.team.critic.register_forward_pre_hook(lambda _, inputs: rows.append(len(inputs[0])))
        values, metrics = made._critics.fit(made._collect_and_judge()[0], made.optimizer)
        return max(rows), torch.cat([values.q, values.v, values.weights]), metrics

    (most, *whole), (bounded, *chunked) = fit(), fit(micro_batch_tokens=16)
    assert bounded == 16 and most > 64
    torch.testing.assert_close(chunked, whole, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("layers", [1, 4, 30])
def test_a_cpu_shares_one_allowance_between_reuse_and_the_backward_pass(layers):
    with torch.device("meta"):
        model = LlamaForCausalLM(
            LlamaConfig(hidden_size=576, intermediate_size=1536, num_attention_heads=9, num_hidden_layers=layers)
        )
    per_token = 4 * layers * (4 * (576 + 576) + 3 * (576 + 1536))  # four square matrices and three of the MLP
    backward = per_token * micro_batch_tokens(model, torch.float32, "cpu", EngineSettings())

    assert backward + reuse_bytes(model, torch.float32, "cpu", EngineSettings()) == pytest.approx(1.1 * 2**30)
    assert reuse_bytes(model, torch.float32, "cpu", EngineSettings(reuse_memory_gb=4)) == 4 * 2**30
