"""Numba kernel of `project_patches`: four basis vectors by three vectors of positions at a time."""

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded, scratch, zeros
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp, replicate
from dmtorch.ops.backends.cpu.simd import full, rint, sqrt, to_int, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.pyramid.packing.definition import CELL, UNIT
from dmtorch.ops.pyramid.project_patches.definition import TINY

_RUN = 3 * LANES  # Patches that are projected together. With four basis vectors, they fill AVX2's registers.


@inline
def _cut(features: ndarray, y: int, dense: bool, step: int, lines: ndarray) -> None:
    """Copy the pixels of row y of the patches, so that pixel (dy, dx) of patch x is at [4 D + dy, x + dx * step]."""
    _, height, width = features.shape
    for j in range(len(lines)):
        v = clamp(y + j % CELL - CELL // 2, height) if dense else y * CELL + j % CELL
        row, line = features[j // CELL, v], lines[j]
        if dense:
            for x in range(width):
                line[x + CELL // 2] = row[x]
            replicate(line, CELL // 2, width)
        else:
            for x in range(width // CELL * CELL):
                line[uint64(x % CELL * step + x // CELL)] = row[x]


@inline
def _project(basis: ndarray, lines: ndarray, x: int, step: int, vectors: ndarray) -> None:
    for r in range(0, len(basis), 4):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = full(basis, 0)
        for j in range(len(lines)):
            for dx in range(CELL):
                k, at = j * CELL + dx, x + dx * step
                a, b, c = load(lines, (j, at)), load(lines, (j, at + LANES)), load(lines, (j, at + 2 * LANES))
                w0, w1, w2, w3 = (
                    item(basis, (r, k)),
                    item(basis, (r + 1, k)),
                    item(basis, (r + 2, k)),
                    item(basis, (r + 3, k)),
                )
                a0, b0, c0, a1, b1, c1 = a0 + a * w0, b0 + b * w0, c0 + c * w0, a1 + a * w1, b1 + b * w1, c1 + c * w1
                a2, b2, c2, a3, b3, c3 = a2 + a * w2, b2 + b * w2, c2 + c * w2, a3 + a * w3, b3 + b * w3, c3 + c * w3
        sums = a0, b0, c0, a1, b1, c1, a2, b2, c2, a3, b3, c3
        for i in range(12):
            store(vectors, (r + i // 3, i % 3 * LANES), sums[i])


@kernel
def _embed(
    features: ndarray,
    basis: ndarray,
    out: ndarray,
    dense: bool,
    lines: ndarray,
    vectors: ndarray,
    start: int,
    stop: int,
) -> None:
    _, rank, rows, columns = out.shape
    step = 1 if dense else columns
    for task in range(start, stop):
        b, y = task // rows, task % rows
        _cut(features[b], y, dense, step, lines)
        for x in range(0, columns, _RUN):
            _project(basis, lines, x, step, vectors)
            for lane in range(0, min(_RUN, columns - x), LANES):
                squared = full(basis, 0)
                for r in range(rank):
                    component = load(vectors, (r, lane))
                    squared += component * component
                scale = UNIT / max(sqrt(squared), TINY)
                for r in range(rank):
                    unit = where(squared < np.inf, rint(load(vectors, (r, lane)) * scale), 0.0)
                    store_some(out, (b, r, y, x + lane), to_int(unit), columns - x - lane)


def project_patches(features: Tensor, basis: Tensor, dense: bool) -> Tensor:
    batch, channels, height, width = features.shape
    size = (height + 1, width + 1) if dense else (height // CELL, width // CELL)
    out = empty((batch, len(basis), *size), np.int16)
    inputs = array(features), array(basis.flatten(1)), array(out), dense

    def work(start: int, stop: int) -> None:
        lines = zeros((CELL * channels, padded(width + CELL + _RUN)), np.float32)
        _embed(*inputs, array(lines), scratch((len(basis), _RUN), np.float32), start, stop)

    parallel(work, batch * size[0], 4)
    return out
