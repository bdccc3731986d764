"""The CPU's counterpart of a CUDA graph: writes down a call's steps, and runs them again without the Python between."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch._internal.private.of_torch import DispatchMode, writes_in_place
from dmtorch._internal.trees import map_tensors, tensors_in
from dmtorch.ops.backends.cpu.arena import Arena
from dmtorch.ops.backends.cpu.atomics import count_up, give_way, observe
from dmtorch.ops.backends.cpu.calls import Call, agenda, run_record
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.threads import run_together
from dmtorch.ops.backends.registry import RUNNERS

_CAPACITY = 1 << 28  # Bytes. In a call that needs more, Python takes little of the time.
# The operators whose CPU functions touch data only in kernels or a `step`, and take the zeros that they add to from
# `cleared`. A tape keeps just those steps. It calls any other operator again, and copies its results.
_SEEN_THROUGH = {
    *("cell_edges", "grey", "halve", "image_statistics", "resize", "resize_together", "sample_at", "smooth"),
    *("aggregate", "backtrack", "correlate", "describe", "lay_out", "project_patches", "reciprocal_matches"),
    *("search_windows", "smallest_motion", "subpixel_peak"),
    *("agree_affine", "agree_planes", "bin_matches", "local_moments", "match_weights", "planar_flow", "solve_affine"),
    *("plane_variables", "solve_planes", "stay_in_view", "verify_matches"),
    *("adapt_energy", "linearize", "relax", "sharpen", "splat"),
    *("adopt_motions", "search_motions", "warp_residual"),
}
_WRITES_TO_OUT: dict[str, Any] = {"add.Tensor": torch.add, "mul.Tensor": torch.mul, "cat": torch.cat}
_Stage = list[list[int]]  # The addresses of the calls in each part. The parts may run at the same time.


class BranchError(Exception):
    """A test of the data came out otherwise than when the tape was recorded."""


class Tape(DispatchMode):
    """The steps of one call, for inputs of the same shapes and the same number of threads."""

    def __init__(self) -> None:
        super().__init__()
        self._arena, self._kept = Arena(_CAPACITY), list[Any]()
        self._steps: list[Any] = []

    def record(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """Call `function` on a copy of its `inputs`.

        Raises:
            OverflowError: if the call needs too much memory.
            NotImplementedError: if it reads a value that is no mere test.
        """
        own = map_tensors(lambda tensor: self._arena.like(tensor.new_empty(tensor.shape)).copy_(tensor), inputs)
        with self, _recording(self):
            results = function(*own)
        self._inputs, self._results = self._arena.lasting(tensors_in(own)), map_tensors(self._arena.lasting, results)
        runs = groupby(self._steps, callable)
        self._steps = [step for in_python, run in runs for step in (run if in_python else [_joined(list(run))])]
        return map_tensors(Tensor.clone, results)

    def replay(self, inputs: Sequence[Tensor]) -> Any:
        """The function's results for the tensors of other inputs. Raises a `BranchError` if they need other steps."""
        for own, given in zip(self._inputs, inputs, strict=True):
            own.copy_(given)
        for step in self._steps:
            step()
        return map_tensors(Tensor.clone, self._results)

    def allocate(self, size: int, clear: bool) -> ndarray:
        """So many bytes, which are zero at this point of every replay if they are to be `clear`."""
        block = self._arena.lend(size)
        if clear:
            (call := _clear.prepare(block.view(np.int64))).run()
            self.add_calls([[call]])
        return block

    def add_calls(self, parts: Sequence[Sequence[Call]]) -> None:
        """Add kernels that have just run, each part on one thread."""
        self._kept += [(call.record, self._arena.lasting(call.arguments)) for part in parts for call in part]
        stage, last = [[call.address for call in part] for part in parts], self._steps[-1] if self._steps else None
        if len(stage) == 1 and isinstance(last, list) and len(last) == 1:
            last[0] += stage[0]
        else:
            self._steps.append(stage)

    def add(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Add a step in Python that has just run."""
        with _recording(None):
            self._steps.append(partial(function, *self._arena.lasting(arguments)))

    def __torch_dispatch__(self, operation: Any, _: Any, arguments: tuple[Any, ...] = (), named: Any = None) -> Any:
        if agenda.tape is not self:
            return operation(*arguments, **named or {})
        family, _, name = operation.name().partition("::")
        if family == "dmtorch" and name in _SEEN_THROUGH and arguments[0] == "numba":
            with self:
                return RUNNERS[name](*arguments)
        function = RUNNERS[name] if family == "dmtorch" else partial(operation, **named or {})
        with _recording(None):
            return self._adopted(operation, function, arguments, named or {})

    def _adopted(self, operation: Any, function: Any, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        """Run one operation and add it. Its new results are moved to the arena."""
        results, name = function(*arguments), operation.name().removeprefix("aten::")
        outputs, storages = tensors_in(results), {t.untyped_storage().data_ptr() for t in tensors_in(arguments)}
        if not outputs and not storages:  # Such as the promotion of two types.
            return results
        if isinstance(results, bool):
            self.add(_expect, function, arguments, results)
        elif not outputs or tensors_in(named) or torch.Tag.dynamic_output_shape in operation.tags:
            raise NotImplementedError(f"{name} cannot be replayed")
        elif writes_in_place(operation):
            self.add(function, *arguments)
        elif "empty" in name:
            return self._arena.like(results)
        elif not all(output.untyped_storage().data_ptr() in storages for output in outputs):  # Else it is a view.
            results = map_tensors(lambda tensor: self._arena.like(tensor).copy_(tensor), results)
            if name in _WRITES_TO_OUT:
                self.add(_into, partial(_WRITES_TO_OUT[name], **named), arguments, results)
            else:
                self.add(_copy_results, function, arguments, tensors_in(results))
        return results


@contextmanager
def _recording(tape: Tape | None) -> Iterator[None]:
    before, agenda.tape = agenda.tape, tape
    try:
        yield
    finally:
        agenda.tape = before


def _expect(function: Callable[..., bool], arguments: tuple[Any, ...], outcome: bool) -> None:
    if function(*arguments) != outcome:
        raise BranchError


def _copy_results(function: Callable[..., Any], arguments: tuple[Any, ...], outputs: list[Tensor]) -> None:
    for output, result in zip(outputs, tensors_in(function(*arguments)), strict=True):
        output.copy_(result)


def _into(function: Callable[..., Any], arguments: tuple[Any, ...], output: Tensor) -> None:
    function(*arguments, out=output)


def _joined(stages: list[_Stage]) -> Callable[[], None]:
    """One step, in which the threads stay together through all `stages`."""
    parts = [part for stage in stages for part in stage]
    addresses = np.array([address for part in parts for address in part], np.int64)
    bounds, ends = np.cumsum([0, *map(len, parts)]), np.cumsum([*map(len, stages)])
    firsts, counters = np.repeat(ends - [*map(len, stages)], [*map(len, stages)]), np.zeros(16, np.int64)
    team = _take_stages.prepare(addresses, bounds, firsts, counters)
    threads = torch.get_num_threads() if len(parts) > len(stages) else 1

    def run() -> None:
        counters.fill(0)
        run_together(team, threads)

    return run


@kernel
def _take_stages(addresses: ndarray, bounds: ndarray, firsts: ndarray, counters: ndarray) -> None:
    """Part i waits until `firsts[i]` parts are done. Counter 0 has the parts that are taken, and 8 those done."""
    part = count_up(counters, 0)
    while part < len(firsts):
        while observe(counters, 8) < firsts[part]:
            give_way()
        for call in range(bounds[part], bounds[part + 1]):
            run_record(addresses[call])
        count_up(counters, 8)
        part = count_up(counters, 0)


@kernel
def _clear(words: ndarray) -> None:
    for i in range(len(words)):
        words[i] = 0
