"""Continuous batching: whoever else is in the batch, a row gets the values of plain transformers."""

from contextlib import suppress

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from dice import UserError
from dice.engine.records import Request, Sampling
from dice.engine.runners import paged
from dice.engine.runners.cache import PrefixCache
from dice.engine.scheduler import scheduling
from tests import tiny
from tests.engine.test_equality import assert_equals_stock
from tests.engine.test_families import DENSE, FAMILIES, SLIDING, logprobs

LONG_PROMPT = "a b c d e f g " * 6  # more than a page


def exactly(tokens, prompt="a b", adapter="one", **more):
    return Request(prompt, adapter, Sampling(tokens, tokens), **more)


def model_of(kind, **settings):
    torch.manual_seed(0)
    return AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **settings)).eval()


class Script:
    """Makes `first` requests, and `later` ones once the very first has so many tokens. It notes what comes back."""

    def __init__(self, engine, first, later=(), after=0, leaves=lambda request, tokens: False):
        self.streamed, self.results, self._futures = {}, [], {}

        def submit(request):
            def on_token(sample, tokens):
                self.streamed.setdefault((id(request), sample), []).append(tokens[-1])
                if request is first[0] and (sample, len(tokens)) == (0, after):
                    list(map(submit, later))
                if leaves(request, tokens):
                    future.cancel()

            future = self._futures[id(request)] = caller.submit(engine, request, on_token)
            future.add_done_callback(
                lambda _: (
                    future.cancelled() or self.results.append((request, future.exception() or future.result()))
                )
            )

        with scheduling(keeps_prefixes=False) as caller:
            list(map(submit, first))
            while unfinished := [future for future in self._futures.values() if not future.done()]:
                with suppress(Exception):
                    caller.wait(unfinished[0])


@pytest.fixture(scope="module")
def engine():
    return tiny.engine(tiny.model())


def test_an_arrival_joins_the_running_batch_and_is_streamed(engine):
    slow, late = exactly(20, n=2), exactly(4, "c d e", "two", n=3, seed=5)
    feed = Script(engine, [slow], [late], after=3)
    assert [request for request, _ in feed.results] == [late, slow] and feed.results[0][0] is late
    for request, made in feed.results:
        assert [c.span for c in made] == [c.span for c in engine.generate([request])[0]]
        assert [tuple(feed.streamed[id(request), i]) for i in range(request.n)] == [c.span.tokens for c in made]


def test_bad_and_cancelled_requests_leave_the_others_alone():
    engine = tiny.engine(tiny.model(), generation_batch_rows=3)
    good, left, pick = exactly(8), exactly(8, "c", n=4), Request("a", choices=("left", "right"))
    bad = [exactly(8, "a " * 600), exactly(8, adapter="three"), Request("a", choices=("x", "y"))]
    feed = Script(
        engine, [good, left], [*bad, pick], 1, lambda request, tokens: request is left and len(tokens) == 3
    )
    assert [request for request, result in feed.results if isinstance(result, UserError)] == bad
    assert [request for request, result in feed.results if isinstance(result, list)] == [pick, good]
    assert [len(feed.streamed.get((id(left), sample), [])) for sample in range(4)] == [3, 3, 0, 0]
    assert feed.results[-1][1][0].span == engine.generate([good])[0][0].span


@pytest.mark.parametrize("kind", [UserError, ValueError])
def test_a_grammar_that_fails_takes_only_its_own_request(kind, engine, monkeypatch):
    class OnlyRight:
        steps = 0

        def allowed(self):
            if self.steps == 2:
                raise kind("stuck")
            return torch.arange(len(tiny.WORDS)) == 4

        def advance(self, token):
            self.steps += 1

    monkeypatch.setattr(engine.codec, "grammar", lambda request: OnlyRight() if request.schema else None)
    short, stuck = (Request("a", None, Sampling(n), n=2, schema={"type": "object"}) for n in (2, 5))
    feed = Script(engine, [short, stuck, exactly(5)])
    (_, held), (_, error), (_, free) = feed.results
    assert held[1].span.tokens == (4, 4) and str(error) == "stuck" and len(free[0].span.tokens) == 5
    torch.testing.assert_close(torch.tensor(held[1].logprobs), logprobs(tiny.model(), held[1]).detach())


def test_alternatives_are_the_models_likeliest_tokens(engine):
    asked = [Request("a b", None, Sampling(4, 4, temperature=0.5), top_logprobs=count) for count in (3, 0, 99)]
    [three], [none], [every] = engine.generate(asked)
    top = (tiny.stock_logits(tiny.model(), *three.span[1:]) / 0.5).log_softmax(-1).topk(3)
    found = torch.tensor(three.alternatives)
    assert found[..., 0].tolist() == top.indices.tolist()
    torch.testing.assert_close(found[..., 1], top.values.detach(), atol=1e-4, rtol=0)
    assert none.alternatives == () and len(every.alternatives[0]) == len(tiny.WORDS)


def test_finished_rows_are_replaced_at_once():
    engine, passes = tiny.engine(tiny.model(), generation_batch_rows=4), []
    engine.network.model.get_input_embeddings().register_forward_hook(lambda _, x, out: passes.append(x[0].numel()))
    engine.generate([exactly(31), exactly(4, n=30)])
    assert passes == [2] + [4] * 30  # the prompt once, and no place ever empty
    assert (engine.occupancy.places, engine.occupancy.steps) == (1, 27)


@pytest.fixture
def cache_sizes(monkeypatch):
    """The pages in the buffers before each pass."""
    sizes, settle = [], PrefixCache.settle
    monkeypatch.setattr(
        PrefixCache, "settle", lambda self, **kw: settle(self, **kw) or sizes.append(len(self.slots))
    )
    return sizes


def test_rows_give_way_when_the_cache_is_full_and_go_on_unchanged(engine, cache_sizes, tmp_path):
    requests = [exactly(70, LONG_PROMPT, n=3), exactly(40, "h", "two", n=2), exactly(3, LONG_PROMPT, n=2, seed=1)]
    base = tiny.model()
    tight = tiny.engine(base, generation_batch_tokens=256)
    tokens = [c.span.tokens for group in tight.generate(requests) for c in group]
    assert tight.occupancy.evictions > 0 and max(cache_sizes) == 256 // 32
    assert tokens == [c.span.tokens for group in engine.generate(requests) for c in group]
    assert_equals_stock(base, tight, tmp_path, requests)


def test_the_cache_grows_with_what_is_written(engine, cache_sizes):
    Script(engine, [exactly(500, n=4)], leaves=lambda request, tokens: len(tokens) == 70)
    assert cache_sizes[0] <= 2 * (1 + 4) < 4 * 3 <= cache_sizes[-1] <= 2 * (1 + 4 * 3)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("gemma3_text", {**SLIDING, "sliding_window": 9}),
        ("gpt_oss", {**FAMILIES["gpt-oss"][1], "sliding_window": 36}),
        ("phi3", {**DENSE, "sliding_window": 1024, "partial_rotary_factor": 0.75}),
    ],
)
def test_windows_and_sinks_share_prompts(kind, settings, tmp_path):
    base = model_of(kind, **settings)
    for name, weight in base.named_parameters():
        if name.endswith(("sinks", "norm.weight")):
            weight.data += torch.randn_like(weight) * (2 if name.endswith("sinks") else 0.2)
    engine = tiny.engine(base)
    assert engine.network.runner.shares_prompts
    assert_equals_stock(base, engine, tmp_path, [exactly(40, LONG_PROMPT, n=2), exactly(5, "h i", "two", n=2)])


def test_passing_the_length_at_which_phi_changes_its_frequencies_is_reported(caplog):
    rope = {"rope_type": "longrope", "rope_theta": 1e4, "short_factor": [1.0] * 4, "long_factor": [3.0] * 4}
    engine = tiny.engine(model_of("phi3", **DENSE, rope_parameters=rope, original_max_position_embeddings=8))
    engine.generate([exactly(7)])
    assert "rotary" not in caplog.text
    engine.generate([exactly(8, n=2)])
    assert caplog.text.count("rotary frequencies") == 1


def test_a_window_that_only_the_mask_enforces_is_noticed(caplog):
    base = tiny.model("qwen3", use_sliding_window=True, sliding_window=64, max_window_layers=0)
    base.model.layers[1].self_attn.sliding_window = None
    assert not tiny.engine(base).network.runner.shares_prompts and "sliding window" in caplog.text


def test_the_trial_at_loading_decodes_too(monkeypatch, caplog):
    monkeypatch.setattr(paged, "_scores", lambda queries, keys: -queries @ keys)
    assert not tiny.engine(tiny.model()).network.runner.shares_prompts and "when it decodes" in caplog.text


@pytest.mark.parametrize(("dtype", "bias"), [(torch.bfloat16, 300), (torch.float16, 700)])
def test_large_query_and_key_biases_do_not_part_sampling_from_scoring(dtype, bias):
    """A channel that hardly rotates adds a constant to all scores, as in Qwen2. Softmax must cancel it."""
    rope = {"rope_type": "default", "rope_theta": 1e18}
    base = model_of("qwen2", **{**DENSE, "initializer_range": 0.3}, rope_parameters=rope)
    for layer in (base.model.layers[0].self_attn.q_proj, base.model.layers[0].self_attn.k_proj):
        layer.weight.data[3::4], layer.bias.data[3::8] = 0, bias
    engine = tiny.engine(base.to(dtype))
    [made] = engine.generate([exactly(12, adapter=None, n=4)])
    sampled = torch.tensor([logprob for c in made for logprob in c.logprobs])
    assert engine.network.runner.shares_prompts
    assert (engine.score(made).scores.logprobs - sampled).abs().mean() < 0.05
