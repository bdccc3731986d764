"""Replays a model's calls from CUDA graphs."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import kind_of
from dmtorch._internal.options import plain_attributes
from dmtorch._internal.transforms import is_tracked
from dmtorch._internal.trees import layout_of, map_tensors, tensors_in
from dmtorch.matching import DeepMatching
from dmtorch.matching.options import is_invariant

_SHAPES = 8  # Graphs that are kept. Each holds the memory of its call.


def graphed(model: Callable[..., Any]) -> nn.Module:
    """A module with the results of `model`, which it replays from a CUDA graph, without Python's cost for each launch.

    It captures a graph for each shape of its arguments, on their device, and keeps the last eight. Later calls do not
    overwrite its results. It calls `model` itself on a CPU, if a gradient is needed, inside another capture or
    `torch.compile`, and for invariant matching with `prune`, which waits for the device.

    Args:
        model: a `DeepFlow`, a `DeepMatching`, or any function of tensors that never waits for the device, such as
            `functools.partial(pseudo_labels, model)`.
    """
    if not callable(model):
        raise TypeError(f"model must be a module or a function, got {kind_of(model)}")
    return _Graphed(model)


class _Capture(NamedTuple):
    """A `graph` that reads `inputs` and writes `results`, on a `stream` of its own."""

    graph: torch.cuda.CUDAGraph
    stream: torch.cuda.Stream
    inputs: list[Tensor]
    results: Any


class _Graphed(nn.Module):
    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__()
        self.model, self._lock = model, threading.Lock()
        self._captures: OrderedDict[Hashable, _Capture] = OrderedDict()

    def forward(self, *arguments: Any, **named: Any) -> Any:
        tensors, parts = tensors_in((arguments, named)), list(self.modules())[1:]
        weights = [*self.parameters(), *self.buffers()]
        waits = any(isinstance(part, DeepMatching) and is_invariant(part) and part.prune for part in parts)
        if (
            torch.compiler.is_compiling()
            or not tensors
            or not tensors[0].is_cuda
            or waits
            or is_tracked(*tensors, *weights)
        ):
            return self.model(*arguments, **named)
        with self._lock, torch.cuda.device(tensors[0].device), torch.no_grad():
            if torch.cuda.is_current_stream_capturing():
                return self.model(*arguments, **named)
            state = tuple(map(plain_attributes, parts)), tuple(weight.data_ptr() for weight in weights)
            key = (
                layout_of((arguments, named)),
                state,
                torch.is_autocast_enabled("cuda"),
                torch.is_inference_mode_enabled(),
            )
            capture = self._captures.pop(key) if key in self._captures else self._capture(arguments, named)
            self._captures[key] = capture
            if len(self._captures) > _SHAPES:
                self._captures.popitem(last=False)[1].stream.synchronize()
            # The caller's stream may differ from call to call, so each waits for the last through the graph's own.
            current = torch.cuda.current_stream()
            current.wait_stream(capture.stream)
            for own, given in zip(capture.inputs, tensors, strict=True):
                own.copy_(given)
            capture.graph.replay()
            results = map_tensors(Tensor.clone, capture.results)
            capture.stream.wait_stream(current)
        return results

    def _capture(self, *given: Any) -> _Capture:
        arguments, named = map_tensors(Tensor.clone, given)
        self.model(
            *arguments, **named
        )  # It compiles, makes the plans and checks the values, none of which a graph can.
        # Torch's default stream for captures lies on whichever device captured first.
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):  # Others may pin memory.
            results = self.model(*arguments, **named)
        return _Capture(graph, stream, tensors_in((arguments, named)), results)

    def __reduce__(self) -> tuple[Any, ...]:
        return graphed, (self.model,)
