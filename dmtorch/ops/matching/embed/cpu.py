"""Numba kernel of `embed`: four basis vectors by two vectors of positions at a time."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, item, load, store, store_some
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.runtime import array, empty, inline, kernel
from dmtorch.ops.backends.cpu.simd import full, lanes, rint, sqrt, to_int, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.matching.embed.definition import TINY
from dmtorch.ops.matching.packing.definition import CELL, UNIT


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


@inline
def _cut(plane: ndarray, y: int, x: int, dense: bool, patches: ndarray, lane: int) -> None:
    """Fill a vector of `patches` (16, 2 * LANES), from `lane` on, with those of `plane` from place (y, x) on."""
    height, width = plane.shape
    for dy in range(CELL):
        row = plane[clamp(y + dy - CELL // 2, height) if dense else y * CELL + dy]
        for dx in range(CELL):
            left = x + dx - CELL // 2
            if not dense:
                pixels = gather(row, min((lanes() + x) * CELL + dx, width - 1))
            elif 0 <= left <= width - LANES:
                pixels = load(row, left)
            elif left < width - 1:
                pixels = gather(row, min(max(lanes() + left, 0), width - 1))
            else:
                pixels = item(row, width - 1)
            store(patches, (dy * CELL + dx, lane), pixels)


@kernel
def _embed(
    features: ndarray,
    basis: ndarray,
    out: ndarray,
    dense: bool,
    windows: ndarray,
    vectors: ndarray,
    start: int,
    stop: int,
) -> None:
    _, rank, rows, columns = out.shape
    for task in range(start, stop):
        b, y = divmod(task, rows)
        for x in range(0, columns, 2 * LANES):
            for channel in range(features.shape[1]):
                for half in range(0, 2 * LANES, LANES):
                    _cut(features[b, channel], y, x + half, dense, windows[channel * CELL * CELL :], half)
            _project(basis, windows, vectors)
            for half in range(0, 2 * LANES, LANES):
                squared = full(basis, 0)
                for r in range(rank):
                    squared += load(vectors, (r, half)) * load(vectors, (r, half))
                scale = UNIT / max(sqrt(squared), TINY)
                for r in range(rank):
                    unit = where(squared < np.inf, rint(load(vectors, (r, half)) * scale), 0.0)
                    store_some(out, (b, r, y, x + half), to_int(unit), columns - x - half)


def embed(features: Tensor, basis: Tensor, dense: bool) -> Tensor:
    rank, size = len(basis), (side + 1 if dense else side // CELL for side in features.shape[2:])
    out = empty((len(features), rank, *size), np.int16)

    def work(start: int, stop: int) -> None:
        scratch = (array(empty((count, 2 * LANES), np.float32)) for count in (basis[0].numel(), rank))
        _embed(array(features), array(basis.flatten(1)), array(out), dense, *scratch, start, stop)

    parallel(work, len(out) * out.shape[2], 4)
    return out
