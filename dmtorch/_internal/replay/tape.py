"""Writes down a call's steps as they run: torch's operations by itself, and whatever the back ends report."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from dmtorch._internal.private.of_torch import DispatchMode, writes_in_place
from dmtorch._internal.replay.arena import Arena
from dmtorch._internal.trees import map_tensors, tensors_in

_Function = TypeVar("_Function", bound=Callable[..., Any])
_READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_WRITES_TO_OUT: dict[str, Any] = {
    "add.Tensor": torch.add,
    "sub.Tensor": torch.sub,
    "mul.Tensor": torch.mul,
    "cat": torch.cat,
}


class _Local(threading.local):
    tape: "Tape | None" = None


recording = _Local()


class Tape(DispatchMode):
    """The `steps` of one call, which read and write its `arena`. It is not `faithful` if the call read a value."""

    def __init__(self, device: torch.device, expected: int) -> None:
        super().__init__()
        self.arena, self.faithful = Arena(device, expected), True
        self.steps: list[Callable[[], Any]] = []
        self._kept: list[Any] = []

    def record(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """Call `function` on a copy of its `inputs`. Each later `replay` takes tensors like those in them."""
        with self, _recording(self):
            own = map_tensors(lambda tensor: tensor.clone(memory_format=torch.contiguous_format), inputs)
            self.steps.clear()
            results = function(*own)
        self._inputs, self._results = self.arena.lasting(tensors_in(own)), map_tensors(self.arena.lasting, results)
        return map_tensors(Tensor.clone, results)

    def replay(self, inputs: list[Tensor]) -> Any:
        """The function's results for the tensors of other inputs."""
        for own, given in zip(self._inputs, inputs, strict=True):
            own.copy_(given)
        for step in self.steps:
            step()
        return map_tensors(Tensor.clone, self._results)

    def add(self, function: Callable[..., Any], *arguments: Any, keep: Any = None) -> None:
        """Add a step that has just run. What it reaches through addresses must be given to `keep`."""
        with _recording(None):
            self.steps.append(partial(function, *self.arena.lasting(arguments)))
            self._kept.append(self.arena.lasting(keep))

    def adopt(self, function: Callable[..., Any], arguments: tuple[Any, ...], results: Any) -> Any:
        """Add a step that has just given new `results`, and give their copies in the arena."""
        with _recording(None):
            copies = map_tensors(lambda tensor: self.arena.like(tensor).copy_(tensor), results)
        self.add(_copy_results, function, arguments, tensors_in(copies))
        return copies

    def __torch_dispatch__(self, operation: Any, _: Any, arguments: tuple[Any, ...] = (), named: Any = None) -> Any:
        named, name = named or {}, operation.name().removeprefix("aten::")
        if recording.tape is not self:
            return operation(*arguments, **named)
        with _recording(None):
            results, inputs = operation(*arguments, **named), tensors_in([arguments, named])
            outputs, function = tensors_in(results), partial(operation, **named) if named else operation
            # A tensor among the keywords would not be moved to the arena.
            self.faithful &= _READS_VALUES.isdisjoint(operation.tags) and not tensors_in(named)
            if writes_in_place(operation):
                self.add(function, *arguments)
            elif all(_is_among(output, inputs) for output in outputs):
                pass  # A view.
            elif "empty" in name:
                return self.arena.like(results)
            elif "zeros" in name:
                self.add(Tensor.zero_, results := self.arena.like(results).zero_())
            elif name in _WRITES_TO_OUT:
                results = self.arena.like(results).copy_(results)
                self.add(_into, partial(_WRITES_TO_OUT[name], **named), arguments, results)
            else:
                return self.adopt(function, arguments, results)
        return results


def step(function: Callable[..., Any], *arguments: Any) -> None:
    """Call a `function` that works in place on its arrays, and have a tape that is recording repeat it."""
    function(*arguments)
    if recording.tape is not None:
        recording.tape.add(function, *arguments)


def as_one_step(kernel: _Function) -> _Function:
    """Mark an operator's function whose own steps depend on the data. A tape calls it again as a whole."""

    @wraps(kernel)
    def call(*arguments: Any) -> Any:
        if (tape := recording.tape) is None:
            return kernel(*arguments)
        with _recording(None):
            return tape.adopt(kernel, arguments, kernel(*arguments))

    return cast(_Function, call)


@contextmanager
def _recording(tape: Tape | None) -> Iterator[None]:
    before, recording.tape = recording.tape, tape
    try:
        yield
    finally:
        recording.tape = before


def _is_among(tensor: Tensor, others: list[Tensor]) -> bool:
    return any(tensor.untyped_storage().data_ptr() == other.untyped_storage().data_ptr() for other in others)


def _copy_results(function: Callable[..., Any], arguments: tuple[Any, ...], outputs: list[Tensor]) -> None:
    for output, result in zip(outputs, tensors_in(function(*arguments)), strict=True):
        output.copy_(result)


def _into(function: Callable[..., Any], arguments: tuple[Any, ...], output: Tensor) -> None:
    function(*arguments, out=output)
