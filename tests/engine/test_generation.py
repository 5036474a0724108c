import copy
from collections import Counter

import numpy as np
import pytest
import torch
from peft import LoraConfig, PromptTuningConfig
from transformers import RepetitionPenaltyLogitsProcessor, TopKLogitsWarper, TopPLogitsWarper

from dice import UserError
from dice.engine.batching import TokenBudget
from dice.engine.decoding.sampling import Sampler
from dice.engine.local import LocalEngine
from dice.engine.model.precision import native_dtype
from dice.engine.records import Request, Sampling
from tests import tiny


def flat(groups):
    return [completion for group in groups for completion in group]


@pytest.mark.parametrize("architecture", ["gpt2", "qwen3", "mistral", "t5"])
def test_a_saved_adapter_gives_the_same_greedy_text_in_stock_peft(architecture, tmp_path):
    base = tiny.model(architecture)
    engine = tiny.engine(base, tiny.lora(lora_alpha=16))
    greedy = Sampling(max_tokens=8, temperature=0)
    ours = flat(engine.generate([Request(p, a, greedy) for a in ("one", "two") for p in ("a b c d e", "f")]))
    for completion in ours:
        adapter, prompt, tokens = completion.span
        plain = tiny.stock(copy.deepcopy(base), engine, adapter, tmp_path)
        ids = plain.generate(input_ids=torch.tensor([prompt]), max_new_tokens=8, do_sample=False)[0].tolist()
        assert tuple(ids[1 if architecture == "t5" else len(prompt) :]) == tokens
    on_base = flat(engine.generate([Request(p, None, greedy) for p in ("a b c d e", "f")]))
    assert [c.logprobs for c in on_base] != [c.logprobs for c in ours[:2]]


def test_a_sample_does_not_depend_on_the_rest_of_the_batch():
    engine = tiny.engine(tiny.model())
    mine = Request("a b", "one", Sampling(max_tokens=12), n=6, seed=7)
    other = Request("c d e f g", "two", Sampling(max_tokens=3, top_p=0.5, repetition_penalty=2), n=3)
    alone, among = engine.generate([mine])[0], engine.generate([other, mine, other])[1]
    assert [c.span for c in alone] == [c.span for c in among]
    assert len({c.span for c in alone}) > 1


def test_prompts_are_read_once_and_finished_rows_leave():
    engine = tiny.engine(tiny.model())
    fed, head_rows = [], []
    engine.network.model.get_input_embeddings().register_forward_hook(lambda _, x, out: fed.append(x[0].numel()))
    multiply = engine.network.head.linear.multiply
    engine.network.head.linear.multiply = lambda x, **kw: head_rows.append(len(x)) or multiply(x, **kw)
    engine.network.head_budget = TokenBudget(16)

    completions = flat(engine.generate([Request("a b c d e f g h", "one", Sampling(max_tokens=30), n=8)]))
    lengths = [len(c.span.tokens) for c in completions]
    assert len(set(lengths)) > 2
    assert sum(fed) == 8 + sum(length - 1 for length in lengths)

    fed.clear(), head_rows.clear()
    review = engine.score(completions * 2)
    review.backward(range(16), lambda at, scores: scores.logprobs.sum())
    distinct = len({c.span.tokens[:n] for c in completions for n in range(1, len(c.span.tokens))})
    assert fed == [8 + distinct] * 2  # the reference, then the policy
    assert max(head_rows) <= 16


def test_the_update_reuses_what_sampling_multiplied(monkeypatch):
    from dice.engine.model.linear import FrozenLinear

    engine = tiny.engine(tiny.model())
    with engine.keeping_activations():
        review = engine.score(flat(engine.generate([Request("a b c", "one", Sampling(max_tokens=5), n=4)])))
    assert review.scores.kl.min() > 0
    directions, multiply = Counter(), FrozenLinear.multiply

    def counted(self, x, transposed=False):
        directions["backward" if transposed else "forward"] += 1
        return multiply(self, x, transposed)

    monkeypatch.setattr(FrozenLinear, "multiply", counted)
    review.backward(range(4), lambda at, scores: scores.logprobs.sum())
    assert set(directions) == {"backward"}
    review.forget_sampling()
    review.backward(range(4), lambda at, scores: scores.logprobs.sum())
    assert directions["forward"] > 0


def test_a_stop_token_that_is_also_the_pad_token_is_trained_on_and_a_second_one_stops():
    base = tiny.model()
    base.generation_config.eos_token_id = [0, 2]
    engine = tiny.engine(base)
    completions = flat(engine.generate([Request("a", "one", Sampling(max_tokens=40), n=40)]))
    stopped = [c for c in completions if c.finish_reason == "stop"]
    assert {c.span.tokens[-1] for c in stopped} == {0, 2}
    assert not any({0, 2} & set(c.span.tokens[:-1]) or "<end>" in c.text for c in completions)
    assert engine.score(stopped).lengths.tolist() == [len(c.span.tokens) for c in stopped]


def test_the_models_generation_config_does_not_override_the_users():
    request, base = Request("a b", None, Sampling(max_tokens=6), n=8), tiny.model()
    expected = tiny.engine(base).generate([request])
    base.generation_config.update(
        do_sample=True, temperature=0.1, top_k=1, repetition_penalty=3.0, max_new_tokens=1
    )
    assert tiny.engine(base).generate([request]) == expected


@pytest.mark.parametrize("architecture", ["gpt2", "llama", "t5"])
def test_dropout_stays_off_so_a_new_adapter_has_no_kl(architecture):
    engine = tiny.engine(tiny.model(architecture).train(), tiny.lora(init_lora_weights=True))
    review = engine.score(flat(engine.generate([Request("a b c", "one", Sampling(max_tokens=6), n=4)])))
    assert review.scores.kl.abs().max() < 1e-6


def test_stop_strings_and_minimum_length():
    engine = tiny.engine(tiny.model())
    [cut, long] = engine.generate(
        [
            Request("a", None, Sampling(max_tokens=60, min_tokens=60, stop=("right",)), n=8),
            Request("a", None, Sampling(max_tokens=20, min_tokens=20), n=8),
        ]
    )
    stopped = [c for c in cut if c.finish_reason == "stop"]
    assert stopped and all(c.span.tokens[-1] == 4 and "right" not in c.text for c in stopped)
    assert {len(c.span.tokens) for c in long} == {20}


def test_each_row_samples_from_what_transformers_filters_would_leave():
    logits, draws = torch.tensor([[2.0, 1.5, 1.0, -0.5, 0.2, -2.0]]), 2000
    context = torch.tensor([[0, 3]])
    cases = {
        Sampling(temperature=0.5): logits / 0.5,
        Sampling(top_k=2): TopKLogitsWarper(2)(context, logits),
        Sampling(top_k=4, top_p=0.7): TopPLogitsWarper(0.7)(context, TopKLogitsWarper(4)(context, logits)),
        Sampling(repetition_penalty=1.8): RepetitionPenaltyLogitsProcessor(1.8)(context, logits),
        Sampling(temperature=0): logits * 1e4,
    }
    evenly = np.tile(np.arange(draws, dtype=np.float32) / draws, len(cases))
    sampler = Sampler([case for case in cases for _ in range(draws)], evenly, torch.device("cpu"))
    tokens, _ = sampler.draw(logits.expand(len(evenly), -1), seen=torch.isin(torch.arange(6), context))
    for drawn, filtered in zip(tokens.split(draws), cases.values(), strict=True):
        torch.testing.assert_close(drawn.bincount(minlength=6) / draws, filtered.softmax(-1)[0], atol=1e-3, rtol=0)


def test_presence_and_frequency_penalties_follow_openais_formula_in_each_row():
    base, cases = tiny.model(), [(0, 0), (1.5, 0), (0, 0.4), (-1, 0.6)]
    requests = [
        Request("a b", None, Sampling(12, 12, temperature=0, presence_penalty=once, frequency_penalty=each))
        for once, each in cases
    ]
    engine = tiny.engine(base)
    spans = [made.span for made in flat(engine.generate(requests))]
    assert len(set(spans)) == len(cases)
    for (once, each), (_, prompt, tokens) in zip(cases, spans, strict=True):
        for place, logits in enumerate(tiny.stock_logits(base, prompt, tokens)):
            counts = torch.tensor(tokens[:place], dtype=torch.long).bincount(minlength=len(logits))
            scores = logits - each * counts - once * (counts > 0)
            scores[engine.codec.stop_ids] = -torch.inf
            assert scores.argmax() == tokens[place]


def test_a_choice_that_begins_another_must_end():
    codec = tiny.engine(tiny.model()).codec
    assert codec.encode_choices("a", ["left", "right"]) == ((3,), (4,))
    assert codec.encode_choices("a", ["left", "left right"]) == ((3, 0), (3, 4, 0))


def test_trained_tokens_are_the_sampled_ones_whatever_the_chat_template_drops():
    text = tiny.tokenizer()
    text.chat_template = tiny.CHAT_TEMPLATE.replace("m.content", "m.content.split('right')[-1]")
    engine = tiny.engine(tiny.model(), text=text)
    chat = [
        {"role": "user", "content": "a"},
        {"role": "assistant", "content": "b right c"},
        {"role": "user", "content": "d"},
    ]
    completions = flat(engine.generate([Request(chat, "one", Sampling(max_tokens=20), n=12)]))
    assert any("right" in c.text for c in completions)
    sampled = torch.tensor([logprob for c in completions for logprob in c.logprobs])
    torch.testing.assert_close(engine.score(completions).scores.logprobs, sampled, atol=1e-4, rtol=0)


def test_a_prompt_too_long_is_reported_and_a_completion_stays_in_the_context():
    engine = tiny.engine(tiny.model("gpt2", n_positions=16))
    [[completion]] = engine.generate([Request("a " * 12, None, Sampling(max_tokens=50, min_tokens=50))])
    assert (len(completion.span.tokens), completion.finish_reason) == (4, "length")
    with pytest.raises(UserError, match=r"20 tokens.*at most 16"):
        engine.generate([Request("a " * 20)])


def test_the_users_model_is_left_alone():
    base, ids = tiny.model(), torch.tensor([[3, 4, 5]])
    before, names = base(ids).logits, list(base.state_dict())
    tiny.engine(base).generate([Request("a", "one", Sampling(max_tokens=2))])
    assert list(base.state_dict()) == names and all(weight.requires_grad for weight in base.parameters())
    assert torch.equal(base(ids).logits, before)


def test_routing_does_not_outlive_an_exception():
    engine = tiny.engine(tiny.model(), gradient_checkpointing=True)
    request = Request("a b", "two", Sampling(max_tokens=3))
    expected = engine.generate([request])
    last_layer = engine.network.model.model.layers[-1].mlp
    with last_layer.register_forward_hook(lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
        engine.generate([Request("a b", "one")])
    assert engine.network.hooks.current is None
    assert engine.generate([request]) == expected


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (LoraConfig(modules_to_save=["lm_head"]), "modules_to_save"),
        (LoraConfig(init_lora_weights="pissa"), "init_lora_weights"),
        (LoraConfig(target_modules=["lm_head"]), "embeddings or the head"),
        (LoraConfig(target_modules=["nothing"]), "nothing"),
        (PromptTuningConfig(num_virtual_tokens=2), "peft_type"),
    ],
)
def test_a_peft_config_that_cannot_work_is_refused(config, cause):
    with pytest.raises(UserError, match=cause):
        tiny.engine(tiny.model(), config)


def test_a_model_that_cannot_share_prompts_says_so(caplog):
    assert tiny.engine(tiny.model("qwen3")).network.runner.shares_prompts and not caplog.messages
    assert not tiny.engine(tiny.model("lfm2")).network.runner.shares_prompts
    assert "conv layers" in caplog.text


def test_a_layer_that_mixes_tokens_unannounced_is_found_by_trial(caplog):
    base = tiny.model()
    base.model.layers[0].mlp.register_forward_hook(lambda _, x, out: out.cumsum(1))
    assert not LocalEngine(base, tiny.tokenizer(), device="cpu").network.runner.shares_prompts
    assert "mixes tokens" in caplog.text


def test_a_model_with_unknown_logits_is_refused():
    base = tiny.model()
    base.lm_head.register_forward_hook(lambda _, x, out: out * 2)
    with pytest.raises(UserError, match="changes its logits"):
        LocalEngine(base, tiny.tokenizer(), device="cpu")


@pytest.mark.parametrize(
    ("device", "has_bf16", "expected"),
    [("cuda", True, "bfloat16"), ("cuda", False, "float16"), ("cpu", True, "bfloat16"), ("cpu", False, "float32")],
)
def test_precision_follows_the_device(device, has_bf16, expected, monkeypatch):
    monkeypatch.setattr(
        torch.cuda, "is_bf16_supported", lambda including_emulation: has_bf16 or including_emulation
    )
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx2": True, "avx512_bf16": has_bf16})
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: True)
    assert native_dtype(torch.device(device)) == getattr(torch, expected)


@pytest.mark.parametrize("architecture", ["llama", "t5"])
def test_out_of_memory_halves_the_batch_and_changes_nothing(architecture, caplog):
    def gradients(limit):
        engine = tiny.engine(tiny.model(architecture))

        def ration(_, inputs):
            if inputs[0].shape[:-1].numel() > limit:
                raise torch.OutOfMemoryError

        last = [
            module for name, module in engine.network.model.named_modules() if name.endswith(("mlp", "ReluDense"))
        ]
        last[-1].register_forward_pre_hook(ration)
        requests = [Request(f"{word} b c d e f", "one", Sampling(max_tokens=6), n=3) for word in "abcdef"]
        completions = flat(engine.generate(requests))
        review = engine.score(completions)
        engine.network.budget.tokens = 1024  # so that the backward pass runs out too
        review.backward(range(len(completions)), lambda at, scores: scores.logprobs.sum())
        return torch.cat([w.grad.flatten() for w in engine.network.adapters.parameters["one"].values()])

    torch.testing.assert_close(gradients(limit=15), gradients(limit=10_000), atol=1e-3, rtol=1e-4)
    assert "Out of memory" in caplog.text
    with pytest.raises(UserError, match="does not fit in memory"):
        gradients(limit=2)


def test_decoding_reads_from_the_device_once_a_token(monkeypatch):
    engine, reads = tiny.engine(tiny.model()), []
    for name in ("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "nonzero", "cpu", "numpy"):
        original = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda *a, original=original: reads.append(1) or original(*a))

    def count(tokens):
        reads.clear()
        sampling = Sampling(max_tokens=tokens, min_tokens=tokens, top_p=0.9, repetition_penalty=1.2)
        engine.generate([Request("a b", "one", sampling, n=2), Request("c", "two", sampling)])
        return len(reads)

    assert count(15) - count(5) == 10


def test_four_bit_weights_train(tiny_folder):
    pytest.importorskip("bitsandbytes")
    engine = tiny.engine(tiny_folder, load_in_4bit=True, precision="fp32")
    with engine.keeping_activations():
        [completions] = engine.generate([Request("a b c", "one", Sampling(max_tokens=6), n=4)])
        review = engine.score(completions)
    scored = torch.zeros(len(review.owner))

    def loss(at, scores):
        scored[at] = scores.logprobs.detach()
        return scores.logprobs.sum()

    review.forget_sampling()
    review.backward(range(4), loss)
    assert engine.network.model.model.layers[0].mlp.up_proj.base_layer.weight.dtype == torch.uint8
    torch.testing.assert_close(scored, torch.tensor([p for c in completions for p in c.logprobs]), atol=0.1, rtol=0)
    assert all(weight.grad.abs().max() > 0 for weight in engine.network.adapters.parameters["one"].values())
