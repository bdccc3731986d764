"""Numba kernel of `subtract_base`."""

from torch import Tensor

from dmtorch.ops.backends.cpu.access import load_some, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.differences import central_differences
from dmtorch.ops.backends.cpu.simd import full, rsqrt, sqrt
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.solver.subtract_base.definition import LEVEL


@kernel
def _subtract_base(inputs: tuple, outputs: tuple, yielding: float, start: int, stop: int) -> None:
    (local, prior, flow, base), (softened, shifted, relative) = inputs, outputs
    _, _, height, width = flow.shape
    for task in range(start, stop):
        b, y = divmod(task, height)
        for x in range(0, width, LANES):
            squared, count = full(flow, LEVEL), width - x
            for axis in range(2):
                own, offset = load_some(flow, (b, axis, y, x), count), load_some(base, (b, axis, y, x), count)
                store_some(relative, (b, axis, y, x), own - offset, count)
                store_some(shifted, (b, 1 + axis, y, x), load_some(prior, (b, 1 + axis, y, x), count) - offset, count)
                total, given = central_differences(flow[b, axis], y, x), central_differences(base[b, axis], y, x)
                dx, dy = total[0] - given[0], total[1] - given[1]
                squared += dx * dx + dy * dy
            store_some(shifted, (b, 0, y, x), load_some(prior, (b, 0, y, x), count), count)
            weight = load_some(local, (b, 0, y, x), count) * rsqrt(1 + sqrt(squared) * yielding)
            store_some(softened, (b, 0, y, x), weight, count)


def subtract_base(local: Tensor, prior: Tensor, flow: Tensor, base: Tensor, yielding: float) -> tuple[Tensor, ...]:
    inputs = tuple(map(array, (local, prior, flow, base)))
    outputs = tuple(empty(planes.shape, planes.dtype) for planes in inputs[:3])
    parallel(
        lambda *span: _subtract_base(inputs, tuple(map(array, outputs)), yielding, *span), len(flow) * flow.shape[2], 32
    )
    return outputs
