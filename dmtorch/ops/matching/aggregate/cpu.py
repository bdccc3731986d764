"""Numba kernel of `aggregate`: two neighbouring positions a lane, so that pooling needs no strided loads."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded, zeros
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.lookup import look_up_few, min_pairs
from dmtorch.ops.backends.cpu.simd import any_lane, dot_pairs, full, lanes, to_float, to_int, where, zip_high, zip_low
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.matching.aggregate.definition import GAIN, sum_factors
from dmtorch.ops.matching.packing.cpu import entries, pool_across, pool_down
from dmtorch.ops.matching.packing.definition import CENTRE, pooled_size

_BOTH = 0x10001  # 1 in each half of a lane.


@inline
def _prepare(maps: ndarray, child_rows: ndarray, link: ndarray, b: int, size: tuple, keep: ndarray) -> tuple:
    """A child's (start, first row, end row, weight) as its parent of `size` sees it. Fills `keep` with its columns."""
    _, count, rows, columns = maps.shape
    dy, dx = link[1], link[2]
    first, end = -dx, min(columns - dx, size[1])
    for x in range(0, len(keep), LANES):
        even = 2 * (lanes() + x)
        low = where((even >= first) & (even < end), full(keep, 0xFFF), 0)
        store(keep, x, low | where((even >= first - 1) & (even < end - 1), full(keep, 0xFFF << 16), 0))
    start = ((b * count + child_rows[b, link[0]]) * rows + dy) * columns + dx
    return start, -dy, min(rows - dy, size[0]) if link[3] > 0 else -dy, full(keep, link[3])


@inline
def _tabulate(children: tuple, factors: ndarray, by_presence: ndarray) -> None:
    """The factor for each set of children that are present, which has a bit for each."""
    for first in range(0, len(by_presence), LANES):
        present, weight = lanes() + first, full(lanes(), 0)
        for quadrant in range(4):
            weight += where(present & 1 << quadrant > 0, children[quadrant][3], 0)
        store(by_presence, first, gather(factors, weight))


@inline
def _read(maps: ndarray, child: tuple, keep: ndarray, quadrant: int, y: int, x: int) -> Vector:
    """A child's values at two positions a lane. The last row of `keep` is zero."""
    start, first, end, _ = child
    mask = load(keep, (quadrant if (first <= y) & (y < end) else 4, x))
    return load_inside(maps, start + y * maps.shape[3] + 2 * x, True) >> 4 & mask


@inline
def _average(maps: ndarray, children: tuple, keep: ndarray, by_presence: ndarray, y: int, x: int) -> tuple:
    """Keys of the even and the odd positions."""
    a, b = _read(maps, children[0], keep, 0, y, x), _read(maps, children[1], keep, 1, y, x)
    c, d = _read(maps, children[2], keep, 2, y, x), _read(maps, children[3], keep, 3, y, x)
    wa, wb, wc, wd = children[0][3], children[1][3], children[2][3], children[3][3]
    even = dot_pairs(a, wa) + dot_pairs(b, wb) + dot_pairs(c, wc) + dot_pairs(d, wd)
    odd = dot_pairs(a, wa << 16) + dot_pairs(b, wb << 16) + dot_pairs(c, wc << 16) + dot_pairs(d, wd << 16)
    a, b, c, d = min_pairs(a, _BOTH), min_pairs(b, _BOTH), min_pairs(c, _BOTH), min_pairs(d, _BOTH)
    if not any_lane(a & b & c & d != _BOTH):
        return even * (GAIN << 4), odd * (GAIN << 4)
    present = a | b << 1 | c << 2 | d << 3
    even = to_int(to_float(even, by_presence) * look_up_few(by_presence, present & 15))
    return even << 4, to_int(to_float(odd, by_presence) * look_up_few(by_presence, present >> 16)) << 4


@kernel
def _aggregate(
    maps: ndarray,
    child_rows: ndarray,
    links: ndarray,
    rows: ndarray,
    table: ndarray,
    factors: ndarray,
    out: ndarray,
    above: ndarray,
    keep: ndarray,
    by_presence: ndarray,
    height: int,
    width: int,
    stride: int,
    start: int,
    stop: int,
) -> None:
    """Lanes past the end of a row or a map fall on the next, which is written later."""
    columns, size, zero = (width + 1) // 2, (height, width), full(keep, 0)
    area = (height + 1) // 2 * columns if stride == 2 else height * width
    for task in range(start, stop):
        b, patch = divmod(task, links.shape[1])
        if rows[b, patch] != patch:
            for at in range(task * area, (task + 1) * area, LANES):
                store_some(out, at, zero, stop * area - at)
            continue
        children = (
            _prepare(maps, child_rows, links[b, patch, 0], b, size, keep[0]),
            _prepare(maps, child_rows, links[b, patch, 1], b, size, keep[1]),
            _prepare(maps, child_rows, links[b, patch, 2], b, size, keep[2]),
            _prepare(maps, child_rows, links[b, patch, 3], b, size, keep[3]),
        )
        _tabulate(children, factors, by_presence)
        for at in range(0, len(above), LANES):
            store(above, at, zero)
        for y in range(0, height, stride):
            before = zero
            for x in range(0, columns, LANES):
                even, odd = _average(maps, children, keep, by_presence, y, x)
                if stride == 2:
                    even, odd = pool_down(
                        above, 2 * x, (even, odd), _average(maps, children, keep, by_presence, y + 1, x)
                    )
                    at, keys, before = task * area + y // 2 * columns + x, pool_across(before, even, odd), odd
                else:
                    at, keys = task * area + y * width + 2 * x, zip_low(even, odd) | CENTRE
                    if 2 * x + LANES < width:
                        store_some(
                            out, at + LANES, entries(zip_high(even, odd) | CENTRE, table), stop * area - at - LANES
                        )
                store_some(out, at, entries(keys, table), stop * area - at)


def patch_aggregator(
    links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> tuple[Tensor, Callable[[ndarray, ndarray, int, int], None]]:
    """A level's maps, and a function (maps, child_rows, start, stop) that fills those of these patches of the batch."""
    out = empty((*rows.shape, pooled_size(height, stride), pooled_size(width, stride)), np.int16)
    inputs = [array(tensor) for tensor in (links, rows, table, sum_factors(links.device), out.view(-1))]

    def fill(maps: ndarray, child_rows: ndarray, start: int, stop: int) -> None:
        scratch = array(zeros((7, padded(pooled_size(width))), np.int32))
        buffers = scratch[:2].reshape(-1), scratch[2:], np.empty(16, np.float32)
        _aggregate(maps, child_rows, *inputs, *buffers, height, width, stride, start, stop)

    return out, fill


def aggregate(
    maps: Tensor, child_rows: Tensor, links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> Tensor:
    out, fill = patch_aggregator(links, rows, table, height, width, stride)
    parallel(lambda *span: fill(array(maps), array(child_rows), *span), rows.numel(), 64)
    return out
