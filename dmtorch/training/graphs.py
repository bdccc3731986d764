"""Replays a model's calls from CUDA graphs, or on the CPU from tapes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import kind_of
from dmtorch._internal.memory import assuming, available_memory
from dmtorch._internal.options import plain_attributes
from dmtorch._internal.readings import Reading, gathered, look_later, raise_for_earlier_calls, watched
from dmtorch._internal.transforms import is_tracked
from dmtorch._internal.trees import layout_of, map_tensors, tensors_in
from dmtorch.matching import DeepMatching
from dmtorch.matching.options import is_invariant
from dmtorch.training.tapes import Tapes


def graphed(model: Callable[..., Any]) -> nn.Module:
    """A module with the results of `model`, which it replays from a CUDA graph, without Python's cost for each launch.

    It captures a graph for each shape of its arguments, on their device, and keeps the last eight. It captures again
    when an option of a module changes. Later calls do not overwrite its results. It calls `model` itself if a gradient
    is needed, inside another capture or `torch.compile`, and for invariant matching with `prune`, which waits for the
    device.

    On a CPU it likewise replays a list of kernels, from the third call of a shape on. That needs a call of up to 256 MB
    to one of dmtorch's own modules or their methods, without weights or hooks. It calls any other `model` itself.

    Args:
        model: a `DeepFlow`, a `DeepMatching`, or any function of tensors that never waits for the device, such as
            `model.bidirectional` or `functools.partial(pseudo_labels, model)`.
    """
    if not callable(model):
        raise TypeError(f"model must be a module or a function, got {kind_of(model)}")
    return Graphed(model)


class _Capture(NamedTuple):
    """A `graph` that reads `inputs`, and writes `results` and its images' `readings`, on a `stream` of its own."""

    graph: torch.cuda.CUDAGraph
    stream: torch.cuda.Stream
    inputs: list[Tensor]
    results: Any
    readings: list[Reading]


class Graphed(nn.Module):
    """What `graphed` returns. It keeps `most` graphs, each of which holds the memory of its call."""

    def __init__(self, model: Callable[..., Any], most: int = 8) -> None:
        super().__init__()
        self.model, self._most, self._lock = model, most, threading.Lock()
        self._captures: OrderedDict[Hashable, _Capture] = OrderedDict()
        self._tapes = Tapes(most)
        self._called: WeakKeyDictionary[nn.Module, None] = WeakKeyDictionary()  # However `model` reaches them.

    def forward(self, *arguments: Any, **named: Any) -> Any:
        tensors = tensors_in((arguments, named))
        if torch.compiler.is_compiling() or not tensors or is_tracked(*tensors):
            return self.model(*arguments, **named)
        if not tensors[0].is_cuda:
            return self._tapes.call(self.model, tensors, arguments, named)
        with self._lock, torch.cuda.device(tensors[0].device):
            if torch.cuda.is_current_stream_capturing():
                return self.model(*arguments, **named)
            if (key := self._key(arguments, named)) not in self._captures:
                return self._call_and_capture(tensors[0].device, arguments, named)
            self._captures.move_to_end(key)
            return _replay(self._captures[key], tensors)

    def _parts(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> list[nn.Module]:
        """Every module that a call is known to use."""
        roots = [*_modules_of(partial(self.model, *arguments, **named)), *self._called]
        return list(dict.fromkeys(part for root in roots for part in root.modules()))

    def _key(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> Hashable:
        """All that decides which kernels a call launches, and on what."""
        parts = self._parts(arguments, named)
        weights = [weight for part in parts for weight in (*part.parameters(False), *part.buffers(False))]
        return (
            layout_of((arguments, named)),
            tuple(map(plain_attributes, parts)),
            tuple((weight.data_ptr(), weight.dtype, is_tracked(weight)) for weight in weights),
            torch.is_autocast_enabled("cuda") and torch.get_autocast_dtype("cuda"),
            torch.is_inference_mode_enabled(),
            torch.is_grad_enabled(),
        )

    def _call_and_capture(self, device: torch.device, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        """The results of a plain call, which compiles and makes the plans, as a capture cannot."""
        with assuming(available_memory(device)):  # So both split the batch alike.
            with watched(self._called):
                results = self.model(*arguments, **named)
            parts = self._parts(arguments, named)
            waits = any(isinstance(part, DeepMatching) and is_invariant(part) and part.prune for part in parts)
            if not waits and not is_tracked(*tensors_in(results)):
                if len(self._captures) == self._most:
                    self._captures.popitem(last=False)[1].stream.synchronize()
                self._captures[self._key(arguments, named)] = _capture(self.model, arguments, named)
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        return graphed, (self.model,)


def _modules_of(function: Any) -> Iterator[nn.Module]:
    """The modules that `function` is, is bound to, or names."""
    if isinstance(function, nn.Module):
        yield function
    elif isinstance(function, MethodType):
        yield from _modules_of(function.__self__)
    elif isinstance(function, partial):
        for held in (function.func, *function.args, *function.keywords.values()):
            yield from _modules_of(held)
    elif isinstance(function, FunctionType):
        named = [function.__globals__.get(name) for name in function.__code__.co_names]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                named.append(cell.cell_contents)
        yield from (value for value in named if isinstance(value, nn.Module))


def _capture(model: Callable[..., Any], *given: Any) -> _Capture:
    arguments, named = map_tensors(lambda tensor: tensor.detach().clone(), given)
    # Torch's default stream for captures lies on whichever device captured first.
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    cached = torch.is_autocast_cache_enabled()
    torch.clear_autocast_cache()  # The graph has to cast the weights itself, since autocast frees its copies of them.
    torch.set_autocast_cache_enabled(False)
    try:
        with (
            torch.cuda.stream(torch.cuda.current_stream()),  # A capture that fails does not restore it.
            gathered(in_graph=True) as readings,
            torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"),  # Others may pin memory.
        ):
            results = model(*arguments, **named)
    finally:
        torch.set_autocast_cache_enabled(cached)
    stream.wait_stream(torch.cuda.current_stream())
    return _Capture(graph, stream, tensors_in((arguments, named)), results, readings)


def _replay(capture: _Capture, tensors: list[Tensor]) -> Any:
    raise_for_earlier_calls()
    # The caller's stream may differ from call to call, so each waits for the last through the graph's own.
    current = torch.cuda.current_stream()
    current.wait_stream(capture.stream)
    for own, given in zip(capture.inputs, tensors, strict=True):
        own.copy_(given.detach())
    capture.graph.replay()
    results = map_tensors(Tensor.clone, capture.results)
    for reading in capture.readings:
        look_later(reading)
    capture.stream.wait_stream(current)
    return results
