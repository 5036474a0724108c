"""Calls that share tokens are scored together, and each gets what plain PEFT gives it alone."""

import random

import pytest
import torch

from dice.engine.records import Completion, Span
from tests import tiny
from tests.engine.test_batching import model_of
from tests.engine.test_equality import assert_scored_as_in_stock
from tests.engine.test_families import FAMILIES


def random_calls(seed, count=12, longest=9):
    """Each goes on from an earlier call: from all of it, from its prompt, or from a history that was rewritten."""
    draw, calls = random.Random(seed), []

    def tokens(least=0):
        return tuple(draw.choices(range(3, 7), k=draw.randint(least, longest)))

    spans = [Span("one", tokens(1), ())]
    for _ in range(count):
        adapter, prompt, reply = draw.choice(spans[-3:])
        history = draw.choice(
            [prompt + reply] * 3 + [prompt, (prompt + reply)[: draw.randint(1, len(prompt + reply))]]
        )
        adapter = adapter if draw.random() < 0.8 else draw.choice(["one", "two"])
        spans.append(Span(adapter, history + draw.choice([(), tokens()]), tokens(1)))
        calls += [Completion("", spans[-1], (), "stop", 0, 0, draw.choice([1.0, 0.7]))] * draw.choice([1, 1, 2])
    return calls


def distinct_tokens(calls):
    return len({(c.span.adapter, c.span.fed[:n]) for c in calls for n in range(1, len(c.span.fed) + 1)})


def passes_of(engine):
    """Each pass's tokens, and whether it has a gradient."""
    passes = []
    engine.network.model.get_input_embeddings().register_forward_hook(
        lambda _, x, out: passes.append((x[0].numel(), torch.is_grad_enabled()))
    )
    return passes


@pytest.mark.parametrize("seed", range(14))
def test_random_trees_under_random_settings(seed, tmp_path):
    architecture = ["llama", "mistral", "gemma3", "gpt2", "gpt-oss", "lfm2", "gemma2"][seed % 7]
    if architecture == "gpt-oss":
        base = model_of("gpt_oss", **{**FAMILIES["gpt-oss"][1], "sliding_window": 6})
    else:
        base = tiny.model(architecture)
    budget = random.Random(seed).choice([5, 11, 24, 1000])
    engine = tiny.engine(base, micro_batch_tokens=budget, gradient_checkpointing=bool(seed % 2))
    assert_scored_as_in_stock(base, engine, tmp_path, engine.score(random_calls(seed)))


@pytest.mark.parametrize("budget", [300, 2000])
def test_a_tree_that_attends_in_several_bands(budget, tmp_path):
    base = tiny.model("qwen3")
    engine, calls = tiny.engine(base, micro_batch_tokens=budget), random_calls(1, count=10, longest=90)
    assert distinct_tokens(calls) > 500
    assert_scored_as_in_stock(base, engine, tmp_path, engine.score(calls))


def test_an_adapter_that_leaves_the_first_keys_alone(tmp_path):
    base = tiny.model()
    engine = tiny.engine(base, tiny.lora(target_modules=["q_proj", "down_proj"]), micro_batch_tokens=7)
    assert_scored_as_in_stock(base, engine, tmp_path, engine.score(random_calls(0)))


@pytest.mark.parametrize("budget", [3, 16, 1000])
def test_each_token_is_read_once_a_pass_and_no_pass_exceeds_the_budget(budget):
    engine = tiny.engine(tiny.model(), micro_batch_tokens=budget)
    calls = [call for seed in range(3) for call in random_calls(seed)]
    passes, size = passes_of(engine), distinct_tokens(calls)
    engine.network.states([call.span for call in calls])
    assert sum(tokens for tokens, _ in passes) == size and max(passes)[0] <= 4 * budget

    scored = engine.score(calls)
    passes.clear()
    scored.backward(range(len(calls)), lambda at, scores: scores.logprobs.sum())
    assert sum(tokens for tokens, has_gradient in passes if has_gradient) == size and max(passes)[0] <= budget
    # The ancestors of a cut are also read ahead of their turn, and never twice.
    assert sum(tokens for tokens, has_gradient in passes if not has_gradient) < (size if size > budget else 1)


def test_a_padded_model_reads_calls_that_extend_each_other_as_one_row():
    engine, history = tiny.engine(tiny.model("lfm2")), tuple(range(3, 23))
    passes = passes_of(engine)
    engine.network.states([Span("one", history[:n], history[n : n + 2]) for n in (18, 3, 8, 13)])
    assert passes == [(19, False)]
