"""A pretend GPU. The arithmetic is the CPU's, but tensors say that they are on CUDA, so its branches run."""

from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace
from unittest import mock

import accelerate
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention.bias import CausalBias, causal_lower_right
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import _disable_current_modes

from dice.engine.model import merging
from dice.engine.runners import attention as our_attention
from tests.pretend import flash
from tests.pretend.ledger import GPU, HOST, Ledger, place, side_of, tensors_in

DEVICE, CPU, _Base = torch.device("cuda", 0), torch.device("cpu"), torch._C.TensorBase
_FROM_DATA = ("tensor", "as_tensor", "new_tensor")
_FACTORIES = {
    torch: "tensor as_tensor from_numpy frombuffer empty zeros ones full arange linspace eye rand randn randint "
    "randperm empty_like zeros_like ones_like full_like",
    Tensor: "new_tensor new_empty new_zeros new_ones new_full",
}
_device_constructors()  # torch lists its factories once, and must not list ours


def _side_named(device):
    return GPU if isinstance(device, int) else torch.device(device).type


class _Tensors:
    """What Python asks of a tensor about its device."""

    def __init__(self, ledger):
        self.ledger = ledger

    def patches(self):
        yield Tensor, "device", property(lambda x: DEVICE if side_of(x) == GPU else _Base.device.__get__(x))
        yield Tensor, "is_cuda", property(lambda x: side_of(x) == GPU)
        yield Tensor, "is_cpu", property(lambda x: x.device == CPU)
        yield Tensor, "to", lambda x, *args, **kwargs: self.to(x, *args, **kwargs)
        yield Tensor, "cpu", lambda x: self.to(x, CPU)
        yield Tensor, "tolist", lambda x: self.tolist(x)
        yield Tensor, "numpy", lambda x, **kwargs: self.numpy(x, **kwargs)
        yield Tensor, "__deepcopy__", self._keeping_side(Tensor.__deepcopy__)
        for owner, names in _FACTORIES.items():
            for name in names.split():
                yield owner, name, self._factory(name, getattr(owner, name))

    def to(self, tensor, *args, **kwargs):
        copy = kwargs.pop("copy", False)
        if args and isinstance(args[0], Tensor):
            args = args[0].device, args[0].dtype
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if tensor.is_meta or (device and device.type == "meta"):
            return _Base.to(tensor, *args, **kwargs)
        tensor = _Base.to(tensor, dtype or tensor.dtype, copy=copy)
        if device is None or (device.type == GPU) == (side_of(tensor) == GPU):
            return tensor
        return _Crossing.apply(tensor, device.type, self.ledger)

    def tolist(self, tensor):
        if side_of(tensor) == GPU:
            self.ledger.block("copies")
        return _Base.tolist(tensor)

    def numpy(self, tensor, **kwargs):
        if side_of(tensor) == GPU:
            self.ledger.fault("NumPy cannot read the device")
        return _Base.numpy(tensor, **kwargs)

    def _keeping_side(self, make):
        return lambda tensor, memo: place(make(tensor, memo), side_of(tensor))

    def _factory(self, name, make):
        def factory(*args, **kwargs):
            device, like = kwargs.get("device"), args[0] if args and isinstance(args[0], Tensor) else None
            if name == "as_tensor" and like is not None:
                return self.to(like, device=device, dtype=kwargs.get("dtype"))
            side = _side_named(device) if device is not None else HOST if like is None else side_of(like)
            with self.ledger.uncounted():
                made = make(*args, **({**kwargs, "device": CPU} if side == GPU else kwargs))
            if side == GPU and name in _FROM_DATA:
                self.ledger.block("copies")
            elif side == GPU and "empty" not in name:
                self.ledger.launch(name)
            return place(made, side)

        return factory


class _Crossing(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, side, ledger):
        ctx.way_back = HOST if side == GPU else GPU, ledger
        ledger.block("copies")
        with ledger.uncounted():
            return place(tensor.clone(), side)

    @staticmethod
    def backward(ctx, gradient):
        return _Crossing.apply(gradient, *ctx.way_back), None, None


class _Graph:
    """As on CUDA, a replay runs no Python of ours, and reads and writes the memory that was recorded."""

    def __init__(self, ledger):
        self.ledger, self.tape = ledger, []

    def pool(self):
        return None

    @contextmanager
    def recording(self, pool=None, **_):
        self.ledger.counts["recordings"] += 1
        self.ledger.tape = self.tape
        try:
            yield
        finally:
            self.ledger.tape = None

    def replay(self):
        self.ledger.launch("graph")
        with self.ledger.uncounted(), _disable_current_modes():
            for operation, args, kwargs, out in self.tape:
                for recorded, new in zip(tensors_in([out]), tensors_in([operation(*args, **kwargs)]), strict=True):
                    recorded.copy_(new)


def _kernels(ledger):
    """The functions that CUDA runs otherwise than a CPU does."""
    attention, norm, histogram = F.scaled_dot_product_attention, F.rms_norm, torch.histc

    def attend(query, key, value, attn_mask=None, *args, **kwargs):
        if query.is_cuda and torch.backends.cuda.cudnn_sdp_enabled():
            ledger.fault("attention can reach cuDNN")
        if isinstance(attn_mask, CausalBias):
            attn_mask = attn_mask._materialize(query.device)
        return attention(query, key, value, attn_mask, *args, **kwargs)

    def rms_norm(x, *args):
        if x.is_cuda:
            ledger.launch("rms_norm")
        with ledger.uncounted():
            return norm(x, *args)

    def lower_right(queries, keys):
        with _disable_current_modes():  # a subclass of Tensor cannot be made under one
            return causal_lower_right(queries, keys)

    yield our_attention, "causal_lower_right", lower_right
    yield F, "scaled_dot_product_attention", attend
    yield F, "rms_norm", rms_norm
    yield torch, "histc", lambda x, *args, **kwargs: histogram(x.float(), *args, **kwargs).to(x.dtype)
    yield torch, "compile", lambda function, **_: mock.patch("torch.compiler.is_compiling", lambda: True)(function)


def _runtime(ledger, free_bytes):
    load, start_autocast, start_scaler = merging.load_model, torch.autocast.__init__, torch.amp.GradScaler.__init__

    def on_cpu(start):
        def started(self, device_type, *args, **kwargs):
            start(self, "cpu", *args, **kwargs)

        return started

    answers = {
        "device_count": 1,
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "get_device_capability": (9, 0),
        "get_device_properties": SimpleNamespace(major=9, memory_clock_rate=2_600_000, memory_bus_width=5120),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "mem_get_info": (free_bytes, 80 * 2**30),
    }
    for name, answer in answers.items():
        yield torch.cuda, name, lambda *_, answer=answer, **__: answer
    yield torch.cuda, "device", type("device", (nullcontext,), {})
    yield torch.cuda, "CUDAGraph", partial(_Graph, ledger)
    yield torch.cuda, "graph", _Graph.recording
    yield torch.autocast, "__init__", on_cpu(start_autocast)
    yield torch.amp.GradScaler, "__init__", on_cpu(start_scaler)
    yield accelerate.Accelerator, "device", DEVICE
    yield merging, "load_model", lambda name, dtype, device, *rest: load(name, dtype, CPU, *rest).to(device)


@contextmanager
def pretend_gpu(free_gib=70):
    """Within the block, `cuda` is a device. It gives the `Ledger`, and fails at the end if that holds a fault."""
    ledger, had_cudnn = Ledger(), torch.backends.cuda.cudnn_sdp_enabled()
    with ExitStack() as stack:
        for patch in [*_Tensors(ledger).patches(), *_kernels(ledger), *_runtime(ledger, int(free_gib * 2**30))]:
            stack.enter_context(mock.patch.object(*patch))
        kernels = stack.enter_context(torch.library._scoped_library("aten", "IMPL"))
        kernels.impl("_flash_attention_forward", lambda *args, **kwargs: flash.forward(*args, **kwargs), "CPU")
        kernels.impl("_flash_attention_backward", lambda *args, **kwargs: flash.backward(*args, **kwargs), "CPU")
        torch.backends.cuda.enable_cudnn_sdp(True)
        stack.callback(torch.backends.cuda.enable_cudnn_sdp, had_cudnn)
        with ledger:
            yield ledger
    assert not ledger.faults, sorted(set(ledger.faults))
