"""What a pretend GPU sees of each operation: where its tensors are, and what it would cost."""

import traceback
from collections import Counter
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

GPU, HOST = "cuda", "cpu"

_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "set_"}
_READ_BACK = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount", "_unique2"}
_INDEXED = {"index", "index_put", "index_put_", "_index_put_impl_"}
_storage_of = torch._C.TensorBase.untyped_storage


def side_of(tensor):
    """Views share it, as it is noted on the memory. It is None for what C++ has made from nothing."""
    return _storage_of(tensor).__dict__.get("side")


def place(tensor, side):
    _storage_of(tensor).side = side
    return tensor


def tensors_in(values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


class Ledger(TorchDispatchMode):
    """An operation on the device is one launch, unless it only makes a view or allocates.

    Attributes:
        counts: Of "launches", "copies" between host and device, "waits" for a result, and "recordings" of graphs.
        launches: By the operation's name.
        faults: What CUDA would refuse, each with the line of ours that did it.
        tape: While a graph is recorded, its operations.
    """

    def __init__(self):
        super().__init__()
        self.counts, self.launches, self.faults = Counter(), Counter(), []
        self.tape, self._is_counting = None, True

    def fault(self, what):
        ours = [frame for frame in traceback.extract_stack() if "-packages" not in frame.filename]
        line = next(frame for frame in reversed(ours) if "pretend" not in frame.filename.split("/")[-2:-1])
        self.faults.append(f"{what} at {line.filename}:{line.lineno}")

    def launch(self, name):
        if self._is_counting:
            self.counts["launches"] += 1
            self.launches[name] += 1

    def block(self, kind):
        if self._is_counting:
            self.counts[kind] += 1
            if self.tape is not None:
                self.fault("a graph cannot wait for the host")

    @contextmanager
    def uncounted(self):
        was_counting, self._is_counting = self._is_counting, False
        try:
            yield
        finally:
            self._is_counting = was_counting

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation.is_view:
            return operation(*args, **kwargs)
        name, given = operation.overloadpacket.__name__, tensors_in((*args, *kwargs.values()))
        sides = [side_of(tensor) for tensor in given]
        if GPU in sides:
            self._charge(operation, name, args, [t for t, side in zip(given, sides, strict=True) if side == HOST])
        if operation is torch.ops.aten.bmm.dtype:  # CUDA's alone
            operation, args, kwargs = _wide_bmm, args[:2], {}
        was_counting, self._is_counting = self._is_counting, False  # it may be written in Python
        try:
            out = operation(*args, **kwargs)
        finally:
            self._is_counting = was_counting
        side = GPU if GPU in sides else HOST if any(t.dim() for t in given if side_of(t)) else None
        for tensor in tensors_in([out]):
            if side and not side_of(tensor):
                place(tensor, side)
        if self.tape is not None and name not in _ALLOCATIONS:
            self.tape.append((operation, args, kwargs, out))
        return out

    def _charge(self, operation, name, args, on_host):
        if name in _ALLOCATIONS:
            return None
        # A number on the host may meet any tensor, but a fused optimiser reads its step counts on the device.
        strays = [tensor for tensor in on_host if tensor.dim() or name.startswith("_fused_")]
        if name == "copy_" and strays:
            return self.block("copies")
        if name in _INDEXED:
            for index in tensors_in(args[1]):
                if side_of(index) != GPU or index.dtype == torch.bool:
                    self.block("waits" if side_of(index) == GPU else "copies")
                strays = [tensor for tensor in strays if tensor is not index]
        if strays:
            self.fault(f"{name} mixes the host and the device")
        if name in _READ_BACK or operation is torch.ops.aten.repeat_interleave.Tensor:
            return self.block("waits")
        return self.launch(name)


def _wide_bmm(left, right):
    return torch.bmm(left.float(), right.float())
