"""The decode step: few operations, and one graph whoever is in the batch."""

import logging
from collections import Counter
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from dice.engine.model import hooks, linear
from dice.engine.model.fusion import lay_side_by_side
from dice.engine.runners.compiled import rounded_up
from tests import tiny
from tests.engine.test_batching import LONG_PROMPT, Script, exactly
from tests.engine.test_equality import assert_equals_stock


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.counts[operation.overloadpacket.__name__] += 1
        return operation(*args, **(kwargs or {}))


def operations_of_a_step(engine):
    counts = []
    for tokens in (3, 4):
        with Operations() as seen:
            engine.generate([exactly(tokens, n=2), exactly(tokens, "c", "two")])
        counts.append(seen.counts)
    return counts[1] - counts[0]


def assert_same(ours, theirs):
    for a, b in zip(sum(ours, []), sum(theirs, []), strict=True):  # noqa: RUF017
        assert a.span == b.span and a.logprobs == pytest.approx(b.logprobs, abs=1e-4)


@pytest.fixture
def compile_with(monkeypatch):
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "handlers", [])  # with pytest's, torch logs at length
    torch.compiler.reset()
    yield lambda backend: monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    torch.compiler.reset()


def test_siblings_that_lie_side_by_side_take_one_product(tmp_path):
    base, moved = (tiny.model("llama", attention_bias=True) for _ in range(2))
    for model in (base, moved):
        model.model.layers[0].self_attn.k_proj.bias.data += 1
    lay_side_by_side(moved)
    engine = tiny.engine(moved)
    counts = operations_of_a_step(engine)
    assert counts["mm"] + counts["addmm"] == 2 * 4 * 3 + 1  # two layers of four groups with their LoRA; the head
    assert_equals_stock(base, engine, tmp_path)
    moved.save_pretrained("moved")
    torch.testing.assert_close(type(base).from_pretrained("moved").state_dict(), base.state_dict())


def test_the_packed_copy_is_gone_for_the_backward_pass(monkeypatch, tmp_path):
    monkeypatch.setattr(linear, "_MIN_ONEDNN_ELEMENTS", 0)
    monkeypatch.setattr(hooks, "_SMALL_COPY_BYTES", 0)
    if not linear._suits_onednn(torch.ones(1), 1):
        pytest.skip("packing is for x86")
    engine = tiny.engine(base := tiny.model())
    products = [group.product for group, _ in engine.network.hooks._members.values()]
    assert operations_of_a_step(engine)["_linear_pointwise"] == 2 * 4 + 1
    assert_equals_stock(base, engine, tmp_path)
    assert all(product.packed is None for product in products)


def test_one_graph_serves_while_rows_come_and_go(compile_with, caplog):
    graphs, shapes = [], []

    def counting(graph, inputs):
        graphs.append(graph)
        return lambda *args: shapes.append(tuple(getattr(x, "shape", x) for x in args)) or graph(*args)

    compile_with(counting)
    one_layer = {"num_hidden_layers": 1}
    eager = tiny.engine(tiny.model("gemma3", **one_layer))
    engine = tiny.engine(tiny.model("gemma3", **one_layer), compile_decoding=True, generation_batch_rows=6)
    first, later = (
        [exactly(70), exactly(5, "c d", n=9)],
        [exactly(40, LONG_PROMPT, "two", n=3), exactly(9, "e", None)],
    )
    feed = Script(engine, first, later, after=13)
    assert_same([made for _, made in feed.results], eager.generate([request for request, _ in feed.results]))
    assert len(shapes) == 69 and len(set(shapes)) <= 10

    for each in (eager, engine):  # an update
        for weight in each.network.adapters.weights():
            weight.data *= 2
    assert_same(engine.generate([exactly(3)]), eager.generate([exactly(3)]))
    assert len(graphs) == 1 and len(shapes) == 71 and "uncompiled" not in caplog.text
    # A CUDA graph cannot wait for the host.
    assert not {"item", "nonzero", "tolist"} & {str(node.target) for node in graphs[0].graph.nodes}


@pytest.mark.parametrize("fault", ["wrong states", "no writing", "no compiler"])
def test_a_compiled_step_that_fails_its_check_is_not_used(fault, monkeypatch, caplog):
    def faulty(step, **_):
        def run(tokens, routes, plan, buffers):
            if fault == "no compiler":
                raise RuntimeError("g++ not found")
            if fault == "no writing":
                return step(tokens, routes, plan, [buffer.clone() for buffer in buffers])
            return step(tokens, routes, plan, buffers) * 1.01

        return run

    monkeypatch.setattr(torch, "compile", faulty)
    engine, requests = tiny.engine(tiny.model(), compile_decoding=True), [exactly(5, n=3)]
    for _ in range(2):
        assert_same(engine.generate(requests), tiny.engine(tiny.model()).generate(requests))
    assert caplog.text.count("uncompiled") == 1


def test_sizes_are_rounded_to_few_values():
    assert sorted(set(map(rounded_up, range(1, 65)))) == [2, 4, 8, 12, 16, 24, 32, 48, 64]
    assert all(rounded_up(size) >= size for size in range(1, 300))
