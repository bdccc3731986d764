"""Numba kernel of `embed`: four basis vectors by two vectors of positions at a time."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.runtime import array, empty, inline, kernel
from dmtorch.ops.backends.cpu.simd import full, rint, sqrt, to_int, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.matching.embed.definition import TINY
from dmtorch.ops.matching.packing.definition import UNIT


@inline
def _project(basis: ndarray, windows: ndarray, vectors: ndarray) -> None:
    for r in range(0, len(basis), 4):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = full(basis, 0)
        for k in range(basis.shape[1]):
            a, b = load(windows, (k, 0)), load(windows, (k, LANES))
            a0, b0 = a0 + a * item(basis, (r, k)), b0 + b * item(basis, (r, k))
            a1, b1 = a1 + a * item(basis, (r + 1, k)), b1 + b * item(basis, (r + 1, k))
            a2, b2 = a2 + a * item(basis, (r + 2, k)), b2 + b * item(basis, (r + 2, k))
            a3, b3 = a3 + a * item(basis, (r + 3, k)), b3 + b * item(basis, (r + 3, k))
        for i, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
            store(vectors, (r + i, 0), a)
            store(vectors, (r + i, LANES), b)


@kernel
def _embed(
    features: ndarray, basis: ndarray, out: ndarray, windows: ndarray, vectors: ndarray, start: int, stop: int
) -> None:
    _, channels, height, width = features.shape
    _, rank, rows, columns = out.shape
    side = height - rows + 1
    for task in range(start, stop):
        b, y = divmod(task, rows)
        for x in range(0, columns, 2 * LANES):
            for channel in range(channels):
                for dy in range(side):
                    at = ((b * channels + channel) * height + y + dy) * width + x
                    for dx in range(side):
                        k = (channel * side + dy) * side + dx
                        store(windows, (k, 0), load_inside(features, at + dx, False))
                        store(windows, (k, LANES), load_inside(features, at + dx + LANES, False))
            _project(basis, windows, vectors)
            for half in range(0, 2 * LANES, LANES):
                squared = full(basis, 0)
                for r in range(rank):
                    squared += load(vectors, (r, half)) * load(vectors, (r, half))
                scale = UNIT / max(sqrt(squared), TINY)
                for r in range(rank):
                    unit = where(squared < np.inf, rint(load(vectors, (r, half)) * scale), 0.0)
                    store_some(out, (b, r, y, x + half), to_int(unit), columns - x - half)


def embed(features: Tensor, basis: Tensor) -> Tensor:
    batch, _, height, width = features.shape
    rank, side = len(basis), basis.shape[-1]
    out = empty((batch, rank, height - side + 1, width - side + 1), np.int16)

    def work(start: int, stop: int) -> None:
        scratch = (array(empty((count, 2 * LANES), np.float32)) for count in (basis[0].numel(), rank))
        _embed(array(features), array(basis.flatten(1)), array(out), *scratch, start, stop)

    parallel(work, batch * out.shape[2], 4)
    return out
