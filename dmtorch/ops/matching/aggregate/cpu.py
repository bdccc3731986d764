"""Numba kernel of `aggregate`: two neighbouring positions a lane, so that pooling needs no strided loads."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.runtime import array, inline, kernel, padded, zeros
from dmtorch.ops.backends.cpu.simd import any_lane, dot_pairs, full, lanes, to_float, to_int, where, zip_high, zip_low
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.matching.aggregate.definition import GAIN, compensation
from dmtorch.ops.matching.packing.cpu import entries, pool_across, pool_down
from dmtorch.ops.matching.packing.definition import CENTRE, pooled_size


@inline
def _prepare(maps: ndarray, child_rows: ndarray, link: ndarray, b: int, width: int, keep: ndarray) -> tuple:
    """A child's (start, first row, end row, weight) as its parent sees it. Fills `keep` with its columns."""
    _, count, rows, columns = maps.shape
    dy, dx = link[1], link[2]
    first, end = -dx, min(columns - dx, width)
    for x in range(0, len(keep), LANES):
        even = 2 * (lanes() + x)
        low = where((even >= first) & (even < end), full(keep, 0xFFF), 0)
        store(keep, x, low | where((even >= first - 1) & (even < end - 1), full(keep, 0xFFF << 16), 0))
    start = ((b * count + child_rows[b, link[0]]) * rows + dy) * columns + dx
    return start, -dy, rows - dy if link[3] > 0 else -dy, full(keep, link[3])


@inline
def _read(maps: ndarray, child: tuple, keep: ndarray, quadrant: int, y: int, x: int) -> Vector:
    """A child's values at two positions a lane. The last row of `keep` is zero."""
    start, first, end, _ = child
    mask = load(keep, (quadrant if (first <= y) & (y < end) else 4, x))
    return load_inside(maps, start + y * maps.shape[3] + 2 * x, True) >> 4 & mask


@inline
def _present(values: Vector) -> Vector:
    """Sets bit 12 of each half that is not zero."""
    return values + 0x0FFF0FFF


@inline
def _average(values: tuple, weights: tuple, factors: ndarray) -> tuple[Vector, Vector]:
    """Keys of the even and the odd positions."""
    (a, b, c, d), (wa, wb, wc, wd) = values, weights
    even = dot_pairs(a, wa) + dot_pairs(b, wb) + dot_pairs(c, wc) + dot_pairs(d, wd)
    odd = dot_pairs(a, wa << 16) + dot_pairs(b, wb << 16) + dot_pairs(c, wc << 16) + dot_pairs(d, wd << 16)
    if not any_lane(_present(a) & _present(b) & _present(c) & _present(d) & 0x10001000 < 0x10001000):
        return even * (GAIN << 4), odd * (GAIN << 4)
    weight = (_present(a) >> 12 & 0x10001) * wa + (_present(b) >> 12 & 0x10001) * wb
    weight += (_present(c) >> 12 & 0x10001) * wc + (_present(d) >> 12 & 0x10001) * wd
    even = to_int(to_float(even, factors) * gather(factors, weight & 0xFFFF))
    return even << 4, to_int(to_float(odd, factors) * gather(factors, weight >> 16)) << 4


@kernel
def _aggregate(
    maps: ndarray,
    child_rows: ndarray,
    links: ndarray,
    rows: ndarray,
    table: ndarray,
    factors: ndarray,
    out: ndarray,
    ring: ndarray,
    keep: ndarray,
    height: int,
    width: int,
    stride: int,
    start: int,
    stop: int,
) -> None:
    columns = (width + 1) // 2
    size = (height + 1) // 2 * columns if stride == 2 else height * width
    zero = full(keep, 0)
    for task in range(start, stop):
        b, patch = divmod(task, links.shape[1])
        if rows[b, patch] != patch:
            continue
        child0 = _prepare(maps, child_rows, links[b, patch, 0], b, width, keep[0])
        child1 = _prepare(maps, child_rows, links[b, patch, 1], b, width, keep[1])
        child2 = _prepare(maps, child_rows, links[b, patch, 2], b, width, keep[2])
        child3 = _prepare(maps, child_rows, links[b, patch, 3], b, width, keep[3])
        end = (task + 1) * size
        for y in range(height):
            before = zero
            for x in range(0, columns, LANES):
                values = (
                    _read(maps, child0, keep, 0, y, x),
                    _read(maps, child1, keep, 1, y, x),
                    _read(maps, child2, keep, 2, y, x),
                    _read(maps, child3, keep, 3, y, x),
                )
                even, odd = _average(values, (child0[3], child1[3], child2[3], child3[3]), factors)
                if stride == 2:
                    store(ring, (0, y & 3, x), pool_across(before, even, odd))
                    before = odd
                else:
                    at = task * size + y * width + 2 * x
                    store_some(out, at, entries(zip_low(even, odd) | CENTRE, table), end - at)
                    if 2 * x + LANES < width:
                        store_some(out, at + LANES, entries(zip_high(even, odd) | CENTRE, table), end - at - LANES)
            if stride == 2:
                pool_down(ring, 0, y, height, table, out, task * size, columns, end)


def aggregate(
    maps: Tensor, child_rows: Tensor, links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> Tensor:
    out = zeros((*rows.shape, pooled_size(height, stride), pooled_size(width, stride)), np.int16)
    tensors = maps, child_rows, links, rows, table, GAIN * compensation(maps.device), out.view(-1)
    inputs = [array(tensor) for tensor in tensors]

    def work(start: int, stop: int) -> None:
        scratch = array(zeros((2, 5, padded(pooled_size(width))), np.int32))
        _aggregate(*inputs, scratch[:1], scratch[1], height, width, stride, start, stop)

    parallel(work, rows.numel(), 64)
    return out
