"""Numba kernel of `subtract_base`."""

from torch import Tensor

from dmtorch.ops.backends.cpu.access import load_some, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES


@kernel
def _subtract_base(inputs: tuple, outputs: tuple, start: int, stop: int) -> None:
    (prior, flow, base), (shifted, relative) = inputs, outputs
    _, _, height, width = flow.shape
    for task in range(start, stop):
        b, y = divmod(task, height)
        for x in range(0, width, LANES):
            count = width - x
            for axis in range(2):
                own, offset = load_some(flow, (b, axis, y, x), count), load_some(base, (b, axis, y, x), count)
                store_some(relative, (b, axis, y, x), own - offset, count)
                store_some(shifted, (b, 1 + axis, y, x), load_some(prior, (b, 1 + axis, y, x), count) - offset, count)
            store_some(shifted, (b, 0, y, x), load_some(prior, (b, 0, y, x), count), count)


def subtract_base(prior: Tensor, flow: Tensor, base: Tensor) -> tuple[Tensor, ...]:
    inputs = tuple(map(array, (prior, flow, base)))
    outputs = tuple(empty(planes.shape, planes.dtype) for planes in inputs[:2])
    parallel(lambda *span: _subtract_base(inputs, tuple(map(array, outputs)), *span), len(flow) * flow.shape[2], 32)
    return outputs
