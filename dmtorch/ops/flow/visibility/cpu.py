"""Numba kernel of `visibility`."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, load_some, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.differences import central_differences
from dmtorch.ops.backends.cpu.simd import floor, full, to_int
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.flow.linearize.cpu import landing, sample_index
from dmtorch.ops.flow.visibility.definition import CONVERGENCE, FLOOR, MISMATCH


@kernel
def _visibility(pair: ndarray, flow: ndarray, relative: ndarray, out: ndarray, start: int, stop: int) -> None:
    channels, (_, _, height, width) = pair.shape[1] // 2, flow.shape
    for task in range(start, stop):
        b, y = divmod(task, height)
        for x in range(0, width, LANES):
            u, v, _ = landing(flow[b], y, x)
            u, v = min(max(u, 0), width - 1), min(max(v, 0), height - 1)
            left, top, u, v, squared = to_int(u), to_int(v), u - floor(u), v - floor(v), full(pair, 0)
            for c in range(channels):
                plane, error = pair[b, channels + c], 0 - load_some(pair, (b, c, y, x), width - x)
                for i in range(2):
                    near = gather(plane, sample_index(left, top, i, 0, height, width))
                    far = gather(plane, sample_index(left, top, i, 1, height, width))
                    error += (v if i else 1 - v) * (near + u * (far - near))
                squared += error * error
            divergence = central_differences(relative[b, 0], y, x)[0] + central_differences(relative[b, 1], y, x)[1]
            squeeze, mismatch = min(divergence, 0) * (1 / CONVERGENCE), squared * (1 / (channels * MISMATCH**2))
            store_some(out, (b, 0, y, x), 1 / ((1 + mismatch) * (1 + squeeze * squeeze)) + FLOOR, width - x)


def visibility(pair: Tensor, flow: Tensor, relative: Tensor) -> Tensor:
    batch, _, height, width = flow.shape
    out = empty((batch, 1, height, width), array(flow).dtype)
    parallel(lambda *span: _visibility(*map(array, (pair, flow, relative, out)), *span), batch * height, 16)
    return out
