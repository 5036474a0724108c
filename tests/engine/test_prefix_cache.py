"""The cache that outlives a call: it saves reading, changes no value, and keeps to its budget and its weights."""

import copy
import random

import pytest
import torch

from dice import UserError
from dice.engine.records import Request, Sampling
from dice.engine.scheduler import scheduling
from tests import tiny
from tests.engine.test_batching import cache_sizes, exactly  # noqa: F401
from tests.engine.test_equality import assert_scored_as_in_stock
from tests.engine.test_prefix_tree import passes_of


def words(tokens):
    return " ".join(tiny.WORDS[token] for token in tokens)


def converse(engine, seed, rounds=5):
    """Requests that go on from earlier ones, or from a part of them, some greedy and some with several samples."""
    draw, made = random.Random(seed), []
    for _ in range(rounds):
        requests = []
        for _ in range(4):
            adapter, prompt, reply = draw.choice(made[-8:]).span if made else ("one", (8, 9) * 20, ())
            history = (prompt + reply)[: draw.choice([None, None, draw.randint(1, len(prompt))])]
            text = words([*history, *draw.choices(range(8, 11), k=draw.choice([0, 2, 35]))])
            sampling = Sampling(draw.randint(1, 9), temperature=draw.choice([0, 0.3, 1]))
            adapter = adapter if draw.random() < 0.8 else "two"
            requests.append(Request(text, adapter, sampling, n=draw.choice([1, 1, 3]), seed=draw.getrandbits(30)))
        made += [completion for samples in engine.generate(requests) for completion in samples]
    return made


@pytest.mark.parametrize(
    ("seed", "architecture", "budget"),
    [(0, "llama", 4096), (1, "mistral", 4096), (2, "llama", 416), (3, "gpt2", 480)],
)
def test_random_conversations_get_the_values_of_plain_peft(seed, architecture, budget, cache_sizes, tmp_path):  # noqa: F811
    base = tiny.model(architecture)
    engine = tiny.engine(base, generation_batch_tokens=budget, generation_batch_rows=5)
    with engine.keeping_activations(), scheduling():
        made = converse(engine, seed)
        scored = engine.score(made)
    assert sum(each.cached_tokens for each in made) > sum(each.prompt_tokens for each in made) / 2
    assert max(cache_sizes) * 32 <= budget
    assert_scored_as_in_stock(base, engine, tmp_path, scored)


def test_many_rows_on_one_prompt_get_what_each_would_alone(tmp_path):
    base = tiny.model()
    engine = tiny.engine(base)
    [made] = engine.generate([exactly(3, "a b c " * 15, n=19)])
    assert_scored_as_in_stock(base, engine, tmp_path, engine.score(made))


def test_a_conversation_reads_each_of_its_tokens_once():
    engine = tiny.engine(tiny.model())
    passes, text = passes_of(engine), "a b c"
    with scheduling():
        for _ in range(8):
            [[made]] = engine.generate([exactly(5, text)])
            text = f"{words(made.span.prompt + made.span.tokens)} d e f g"
    assert sum(tokens for tokens, _ in passes) == len(made.span.fed)
    assert made.cached_tokens == made.prompt_tokens - 5


def test_the_pages_that_were_idle_longest_go_first():
    engine = tiny.engine(tiny.model(), generation_batch_tokens=4 * 32)
    with scheduling():
        cached = [engine.generate([exactly(1, f"{word} " * 60)])[0][0].cached_tokens for word in "abacab"]
    assert cached == [0, 0, 60, 0, 60, 0]


def test_nothing_is_kept_between_batches_unless_more_calls_may_come(cache_sizes):  # noqa: F811
    engine = tiny.engine(tiny.model(), generation_batch_rows=1)
    made = engine.generate([exactly(2, f"{word} " * 60) for word in "abcdefgha"])
    assert max(cache_sizes) == 4 and made[-1][0].cached_tokens == 0


@pytest.mark.parametrize("is_busy", [False, True])
@pytest.mark.parametrize("factor", [2, -1])
def test_the_cache_does_not_outlive_its_weights(factor, is_busy, tmp_path):
    """A write through `.data` raises no version, and a change of sign keeps each norm."""
    base = tiny.model()
    engine, request = tiny.engine(base), exactly(4, "a b c d e")
    with scheduling() as caller:
        other = caller.submit(engine, exactly(40 if is_busy else 1, "f g"))
        assert [engine.generate([request])[0][0].cached_tokens for _ in range(2)] == [0, 5]
        assert other.done() != is_busy
        for key, weight in engine.network.adapters.parameters["one"].items():
            weight.data.mul_(factor if "lora_B" in key else 1)
        [[made]] = engine.generate([request])
        assert caller.wait(other)[0].completion_tokens == (40 if is_busy else 1)
    assert made.cached_tokens == 0
    plain = tiny.stock_logits(tiny.stock(copy.deepcopy(base), engine, "one", tmp_path), *made.span[1:])
    assert made.logprobs == pytest.approx(plain.log_softmax(-1)[range(4), made.span.tokens].tolist(), abs=1e-4)


def test_a_request_that_gives_nan_leaves_none_in_the_pages():
    engine, good = tiny.engine(tiny.model(), generation_batch_tokens=4 * 32), exactly(3, "b c")
    expected = engine.generate([good])[0][0].span
    embeddings = engine.network.model.get_input_embeddings().weight
    embeddings.data[tiny.WORDS.index("p")] = torch.nan
    with scheduling():
        with pytest.raises(UserError, match="not finite"):
            engine.generate([exactly(2, "p " * 127)])
        assert engine.generate([good])[0][0].span == expected
