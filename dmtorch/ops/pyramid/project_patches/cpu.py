"""Numba kernel of `project_patches`: four basis vectors by three vectors of positions at a time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp, replicate
from dmtorch.ops.backends.cpu.simd import full, rint, sqrt, to_int, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.pyramid.packing.definition import CELL, UNIT
from dmtorch.ops.pyramid.project_patches.definition import TINY

_RUN = 3 * LANES  # Patches that are projected together. With four basis vectors, they fill AVX2's registers.

# Winograd's F(4, 4) down the columns: four rows of patches from 7 products with rows of the features, and not 16.
# It evaluates polynomials at these points, and at infinity.
_POINTS, _PRODUCTS = (1, -1, 2, -2, 0.5, 0), 7
_OF_WEIGHTS, _POWERS = (np.vstack([np.vander(_POINTS, n, True), np.eye(n)[-1]]) for n in (CELL, _PRODUCTS))
_OF_WEIGHTS, _OF_ROWS = _OF_WEIGHTS.astype(np.float32), np.linalg.inv(_POWERS).T.astype(np.float32, order="C")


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
    _, _, rows, columns = out.shape
    step = 1 if dense else columns
    for task in range(start, stop):
        b, y = task // rows, task % rows
        _cut(features[b], y, dense, step, lines)
        for x in range(0, columns, _RUN):
            _project(basis, lines, x, step, vectors)
            _normalise(vectors, out[b], y, x)


@inline
def _normalise(vectors: ndarray, out: ndarray, y: int, x: int) -> None:
    """Write a run of `vectors` (R, _RUN) to `out` (R, rows, columns), from (y, x) on."""
    rank, _, columns = out.shape
    for lane in range(0, min(_RUN, columns - x), LANES):
        squared = full(vectors, 0)
        for r in range(rank):
            component = load(vectors, (r, lane))
            squared += component * component
        scale = UNIT / max(sqrt(squared), TINY)
        for r in range(rank):
            unit = where(squared < np.inf, rint(load(vectors, (r, lane)) * scale), 0.0)
            store_some(out, (r, y, x + lane), to_int(unit), columns - x - lane)


@inline
def _mix_rows(features: ndarray, y: int, lines: ndarray) -> None:
    """Fill `lines` (_PRODUCTS, D, ...) with mixes of the rows under four rows of patches, from `y` on."""
    channels, height, width = features.shape
    flat = features.reshape(features.size)
    for channel in range(channels):
        for x in range(0, width, LANES):
            # From the middle row, so that a flat area gives every patch the same bits.
            middle = _row(flat, channel, y + 1, x, height, width)
            a, b = _row(flat, channel, y - 2, x, height, width), _row(flat, channel, y - 1, x, height, width)
            c, d = _row(flat, channel, y, x, height, width), _row(flat, channel, y + 2, x, height, width)
            e, f = _row(flat, channel, y + 3, x, height, width), _row(flat, channel, y + 4, x, height, width)
            a, b, c, d, e, f = a - middle, b - middle, c - middle, d - middle, e - middle, f - middle
            for p in range(_PRODUCTS):
                w = _OF_ROWS[p]
                mix = a * w[0] + b * w[1] + c * w[2] + d * w[4] + e * w[5] + f * w[6]
                store(lines, (p, channel, x + CELL // 2), mix + middle if p == 0 else mix)
        for p in range(_PRODUCTS):
            replicate(lines[p, channel], CELL // 2, width)


@inline
def _row(flat: ndarray, channel: int, y: int, x: int, height: int, width: int) -> Vector:
    return load_inside(flat, (channel * height + clamp(y, height)) * width + x, False)


@kernel
def _embed_sharing(
    features: ndarray, bases: ndarray, out: ndarray, lines: ndarray, room: ndarray, start: int, stop: int
) -> None:
    """Groups `start:stop` of four rows. `room` holds the products, and then each row's vectors."""
    _, rank, rows, columns = out.shape
    for task in range(start, stop):
        b, group = divmod(task, (rows + CELL - 1) // CELL)
        _mix_rows(features[b], CELL * group, lines)
        for x in range(0, columns, _RUN):
            for p in range(_PRODUCTS):
                _project(bases[p], lines[p], x, 1, room[p])
            for r in range(rank):
                for lane in range(0, _RUN, LANES):
                    one, minus_one, two = load(room, (0, r, lane)), load(room, (1, r, lane)), load(room, (2, r, lane))
                    minus_two, half = load(room, (3, r, lane)), load(room, (4, r, lane))
                    ones, twos = (one + minus_one, one - minus_one), (two + minus_two, two - minus_two)
                    store(room, (0, r, lane), ones[0] + twos[0] + half + load(room, (5, r, lane)))
                    store(room, (1, r, lane), ones[1] + twos[1] * 2 + half * 0.5)
                    store(room, (2, r, lane), ones[0] + twos[0] * 4 + half * 0.25)
                    store(room, (3, r, lane), ones[1] + twos[1] * 8 + half * 0.125 + load(room, (6, r, lane)))
            for i in range(min(CELL, rows - CELL * group)):
                _normalise(room[i], out[b], CELL * group + i, x)


def project_patches(features: Tensor, basis: Tensor, dense: bool, even: bool) -> Tensor:
    (batch, channels, height, width), rank = features.shape, basis.shape[0]
    size = (height + 1, width + 1) if dense else (height // CELL, width // CELL)
    out, length = empty((batch, rank, *size), np.int16), padded(width + CELL + _RUN)
    lines: Sequence[int]
    room: Sequence[int]
    if dense and even:
        bases = np.ascontiguousarray((_OF_WEIGHTS @ array(basis)).transpose(2, 0, 1, 3)).reshape(_PRODUCTS, rank, -1)
        work, count = partial(_embed_sharing, array(features), bases, array(out)), -(-size[0] // CELL)
        lines, room = (_PRODUCTS, channels, length), (_PRODUCTS, rank, _RUN)
    else:
        work, count = partial(_embed, array(features), array(basis).reshape(rank, -1), array(out), dense), size[0]
        lines, room = (CELL * channels, length), (rank, _RUN)
    parallel(lambda *span: work(cleared(lines, np.float32), scratch(room, np.float32), *span), batch * count, 4)
    return out if dense else out.flatten(2).mT.contiguous()
