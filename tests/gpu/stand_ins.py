"""Stand-ins for CUDA's graphs and streams. They work on CPU tensors, and keep the rules that are easy to break."""

import inspect
import threading
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dmtorch._internal import readings

_WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Graph(TorchDispatchMode):
    """Records operations with the very tensors that they read and write, and runs them again on those."""

    def __init__(self):
        super().__init__()
        self.steps = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        waits = _WAITING_TAGS & set(func.tags)
        if func is torch.ops.aten.index.Tensor:
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        if waits:
            raise RuntimeError(f"{func} waits for the device, which is not permitted when a stream is capturing")
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.steps.append((func, args, kwargs or {}, result))
        return result

    def replay(self):
        with torch.no_grad():
            for func, args, kwargs, result in self.steps:
                for old, new in zip(tree_leaves(result), tree_leaves(func(*args, **kwargs)), strict=True):
                    if isinstance(old, torch.Tensor) and old is not new:
                        old.data.copy_(new)


def install_graphs(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)  # On a CPU, every call reads its inputs to check them.
    monkeypatch.setattr(torch.cuda, "CUDAGraph", Graph)
    monkeypatch.setattr(torch.cuda, "graph", lambda graph, **_: graph)
    monkeypatch.setattr(torch.cuda, "device", nullcontext)
    monkeypatch.setattr(readings, "_unread", [])


def captured(function):
    """`function`, which has run before, as a graph that a user captures. Each call overwrites the result."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = function()
    return lambda: graph.replay() or result


def install_second_gpu(monkeypatch, captures):
    """Makes CPU tensors pass for those of a GPU that is not the current one. A capture elsewhere would miss them."""
    current = []

    @contextmanager
    def device(chosen):
        current.append(chosen)
        yield
        current.pop()

    def new_stream():
        stream = Stream()
        stream.device = current[-1] if current else None
        return stream

    def graph(made, stream=None, **_):
        assert current
        assert stream.device == current[-1]
        captures.append(made)
        return made

    caller = lambda: inspect.currentframe().f_back.f_back.f_code.co_filename  # noqa: E731
    monkeypatch.setattr(torch.Tensor, "is_cuda", property(lambda _: caller().endswith("graphs.py")))
    replaced = {"device": device, "graph": graph, "Stream": new_stream, "current_stream": new_stream}
    replaced["stream"] = nullcontext
    for real in (torch.is_autocast_enabled, torch.get_autocast_dtype):
        monkeypatch.setattr(torch, real.__name__, lambda kind="cpu", real=real: real("cpu"))
    for name, value in (replaced | {"is_current_stream_capturing": lambda: False}).items():
        monkeypatch.setattr(torch.cuda, name, value)


class Stream:
    """Puts off its copies for as long as a real one might: until somebody waits for them. It is its own event."""

    def __init__(self, device=None, priority=0):
        self.copies, self.awaited = [], []

    def record_event(self):
        event = Stream()
        event.copies, self.copies = self.copies, []
        return event

    def synchronize(self):
        while self.copies:
            Tensor.copy_(*self.copies.pop(0))

    def query(self):
        return not self.copies

    def wait_event(self, event):
        event.synchronize()

    def wait_stream(self, stream):
        self.awaited.append(stream)


def install_streams(monkeypatch):
    """Returns a log of the copies, and of the tensors that were marked as used by a second stream."""
    computing, local, log, empty = Stream(), threading.local(), [], torch.empty

    @contextmanager
    def on(stream):
        local.stream = stream
        yield
        del local.stream

    def to(tensor, device, non_blocking=False):
        if not non_blocking:
            log.append("blocking copy")
            return tensor.clone()
        if device == "cpu":
            assert local.stream.awaited.pop() is computing
        else:
            assert tensor.pinned
        local.stream.copies.append((target := torch.full_like(tensor, -1), tensor))
        log.append("download" if device == "cpu" else "upload")
        return target

    def allocate(*size, pin_memory=False, **options):
        tensor = empty(*size, **options)
        tensor.pinned = pin_memory
        return tensor

    monkeypatch.setattr(torch.cuda, "Stream", Stream)
    monkeypatch.setattr(torch.cuda, "stream", on)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: computing)
    monkeypatch.setattr(torch, "empty", allocate)
    monkeypatch.setattr(torch.Tensor, "to", to)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda *_: log.append("marked"))
    return log
