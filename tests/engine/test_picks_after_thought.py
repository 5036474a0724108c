"""A pick from a list comes after the model's thought."""

from pathlib import Path

import pytest
import torch
import trl

from dice.engine.local import LocalEngine
from dice.engine.records import Request, Sampling
from tests import scripted, tiny

ASKED = [{"role": "user", "content": "?"}]
OPENING = scripted.PLAIN + "{% if add_generation_prompt %}<think>{% endif %}"
THOUGHT = ["<think>", "A", " is wrong.", "</think>", "\n\n", "B"]


def pick(engine, limit=20, **sampling):
    request = Request(ASKED, sampling=Sampling(limit, temperature=0, **sampling), choices=("A", "B"))
    [[made]] = engine.generate([request])
    return made, engine.codec.tokenizer.decode(made.span.prompt[made.prompt_tokens :])


def thinker(template):
    text = scripted.tokenizer(template, [piece for piece in THOUGHT if len(piece) > 1])
    return LocalEngine(scripted.model(text, ["<|assistant|>", *THOUGHT]), text, device="cpu")


@pytest.mark.parametrize("template", [OPENING, scripted.PLAIN])
def test_the_pick_follows_the_thought_whoever_opens_it(template):
    made, written = pick(thinker(template), stop=("wrong",))
    assert (made.text, made.thought) == ("B", "A is wrong.")
    assert written.removeprefix("<think>") == "A is wrong.</think>\n\n"


def test_a_thought_at_its_limit_is_closed_and_reported(caplog):
    made, written = pick(thinker(OPENING), limit=1)
    assert (made.text, written) == ("B", "A\n</think>\n\n")
    assert "max_completion_length=1 while thinking" in caplog.text


def test_a_channel_is_closed_as_its_template_closes_it():
    template = (Path(trl.__file__).parent / "chat_templates" / "gptoss.jinja").read_text()
    marks = ["<|start|>", "<|channel|>", "<|message|>", "<|end|>", "<|return|>"]
    text = scripted.tokenizer(template, ["assistant", "analysis"], marks)
    model = scripted.model(text, ["assistant", "<|channel|>", "analysis", "<|message|>", "A", "A"])
    _, written = pick(LocalEngine(model, text, device="cpu"), limit=5)
    assert written == "<|channel|>analysis<|message|>AA<|end|><|start|>assistant<|channel|>final<|message|>"


@pytest.mark.parametrize("first", ["<", "\n\n"])
def test_a_reply_that_only_begins_like_a_thought_leaves_the_pick_where_it_was(first):
    text = scripted.tokenizer(pieces=["<think>", "\n\n"])
    made, written = pick(LocalEngine(scripted.model(text, ["<|assistant|>", first, "B"]), text, device="cpu"))
    assert (written, made.completion_tokens) == ("", 1)


def test_scores_and_gradients_are_those_of_the_pick_after_its_own_thought(tmp_path):
    text = scripted.tokenizer(OPENING, ["<think>", "</think>"])
    engine = tiny.engine(scripted.random_model(text), text=text, precision="fp32")
    with engine.keeping_activations():
        [picks] = engine.generate([Request(ASKED, "one", Sampling(4), n=3, choices=("A", "B"))])
        scored = engine.score(picks)
        ours = scored.scores.logprobs.tolist()
        scored.backward(range(3), lambda _, scores: scores.logprobs.sum())

    plain, letters = tiny.stock(scripted.random_model(text), engine, "one", tmp_path), text.encode("AB")
    logits = [tiny.stock_logits(plain, made.span.prompt, made.span.tokens)[0, letters] for made in picks]
    expected = torch.stack([row.log_softmax(0)["AB".index(m.text)] for row, m in zip(logits, picks, strict=True)])
    expected.sum().backward()
    assert len({made.span.prompt for made in picks}) == 3
    assert all(text.decode(made.span.prompt).endswith("</think>\n\n") for made in picks)
    assert ours == pytest.approx(expected.tolist(), abs=1e-4)
    assert [made.logprobs[0] for made in picks] == pytest.approx(ours, abs=1e-4)
    weights = engine.network.adapters.parameters["one"].values(), plain.parameters()
    norms = [sum(float(w.grad.square().sum()) for w in each if w.grad is not None) for each in weights]
    assert norms[0] == pytest.approx(norms[1], rel=1e-3) and norms[0] > 0
