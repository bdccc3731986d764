"""Numba kernel of `aggregate`: two neighbouring positions a lane, so that pooling needs no strided loads."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, padded
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.lookup import look_up, min_pairs
from dmtorch.ops.backends.cpu.simd import any_lane, dot_pairs, full, lanes, to_float, to_int, where, zip_high, zip_low
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.matching.aggregate.definition import GAIN, sum_factors
from dmtorch.ops.matching.packing.cpu import MOVES, entries, pool_across, pool_down
from dmtorch.ops.matching.packing.definition import CENTRE, TOTAL_WEIGHT, pooled_size

_BOTH = 0x10001  # 1 in each half of a lane.
_EQUAL = TOTAL_WEIGHT // 4
_NO_ROW = 4  # The row of `keep` that is zero.


@inline
def _prepare(maps: ndarray, child_rows: ndarray, links: ndarray, quadrant: int, size: tuple, keep: ndarray) -> tuple:
    """A child's (start, first row, rows, weight) as its parent of `size` sees it. Fills `keep` with its columns."""
    rows, columns = maps.shape[2:]
    child, dy, dx, weight = links[quadrant, 0], links[quadrant, 1], links[quadrant, 2], links[quadrant, 3]
    first, end = -dx, min(columns - dx, size[1])
    for x in range(0, keep.shape[1], LANES):
        even = 2 * (lanes() + x)
        low = where((even >= first) & (even < end), full(keep, 0xFFF), 0)
        store(keep, (quadrant, x), low | where((even >= first - 1) & (even < end - 1), full(keep, 0xFFF << 16), 0))
    start = (child_rows[uint64(child)] * rows + dy) * columns + dx
    return start, -dy, uint64(max(min(rows, size[0] + dy), 0) if weight > 0 else 0), weight


@inline
def _tabulate(children: tuple, factors: ndarray, by_presence: ndarray) -> None:
    """The factor for each set of children that are present, which has a bit for each."""
    for present in range(len(by_presence)):
        weight = 0
        for quadrant in range(4):
            weight += children[quadrant][3] * (present >> quadrant & 1)
        by_presence[present] = factors[uint64(weight)]


@inline
def _row(children: tuple, quadrant: int, y: int, pair_start: int, columns: int) -> tuple[int, int]:
    """Where a child's row begins in the maps, and its row of `keep`."""
    start, first, rows, _ = children[quadrant]
    return pair_start + start + y * columns, quadrant if uint64(y - first) < rows else _NO_ROW


@inline
def _rows(children: tuple, y: int, pair_start: int, columns: int) -> tuple:
    return (
        _row(children, 0, y, pair_start, columns),
        _row(children, 1, y, pair_start, columns),
        _row(children, 2, y, pair_start, columns),
        _row(children, 3, y, pair_start, columns),
    )


@inline
def _read(maps: ndarray, keep: ndarray, row: tuple, x: int) -> Vector:
    """A child's values at two positions a lane."""
    return load_inside(maps, row[0] + 2 * x, True) >> 4 & load(keep, (row[1], x))


@inline
def _average(maps: ndarray, keep: ndarray, rows: tuple, x: int, weights: tuple, by_presence: ndarray) -> tuple:
    """Keys of the even and the odd positions, without moves."""
    a, b = _read(maps, keep, rows[0], x), _read(maps, keep, rows[1], x)
    c, d = _read(maps, keep, rows[2], x), _read(maps, keep, rows[3], x)
    wa, wb, wc, wd, plain = weights
    if not any_lane(min_pairs(min_pairs(min_pairs(a, b), min_pairs(c, d)), plain) != _BOTH):
        total = a + b + c + d
        return dot_pairs(total, _EQUAL * GAIN << 4), dot_pairs(total, _EQUAL * GAIN << 20)
    even = dot_pairs(a, wa) + dot_pairs(b, wb) + dot_pairs(c, wc) + dot_pairs(d, wd)
    odd = dot_pairs(a, wa << 16) + dot_pairs(b, wb << 16) + dot_pairs(c, wc << 16) + dot_pairs(d, wd << 16)
    present = min_pairs(a, _BOTH) | min_pairs(b, _BOTH) << 1 | min_pairs(c, _BOTH) << 2 | min_pairs(d, _BOTH) << 3
    even = to_int(to_float(even, by_presence) * look_up(by_presence, present & 15))
    return even << 4, to_int(to_float(odd, by_presence) * look_up(by_presence, present >> 16)) << 4


@kernel
def _aggregate(
    links: ndarray,
    rows: ndarray,
    table: ndarray,
    factors: ndarray,
    out: ndarray,
    above: ndarray,
    keep: ndarray,
    by_presence: ndarray,
    size: tuple[int, int],
    stride: int,
    maps: ndarray,
    child_rows: ndarray,
    start: int,
    stop: int,
) -> None:
    """Lanes past the end of a row or a map fall on the next, which is written later."""
    (height, width), (_, count, child_height, child_width), zero = size, maps.shape, full(keep, 0)
    columns, tabulated = (width + 1) // 2, -1
    area = (height + 1) // 2 * columns if stride == 2 else height * width
    b, patch = divmod(start, links.shape[1])
    for task in range(start, stop):
        if patch == links.shape[1]:
            b, patch = b + 1, 0
        own, theirs, shared, patch = links[b, patch], child_rows[b], rows[b, patch] != patch, patch + 1
        if shared:
            for at in range(task * area, (task + 1) * area, LANES):
                store_some(out, at, zero, stop * area - at)
            continue
        children = (
            _prepare(maps, theirs, own, 0, size, keep),
            _prepare(maps, theirs, own, 1, size, keep),
            _prepare(maps, theirs, own, 2, size, keep),
            _prepare(maps, theirs, own, 3, size, keep),
        )
        wa, wb, wc, wd = children[0][3], children[1][3], children[2][3], children[3][3]
        if tabulated != wa | wb << 9 | wc << 18 | wd << 27:
            tabulated = wa | wb << 9 | wc << 18 | wd << 27
            _tabulate(children, factors, by_presence)
        # Where all four children are present and weigh the same, a plain sum will do.
        plain = full(keep, _BOTH if wa == wb == wc == wd == _EQUAL else 0)
        weights = full(keep, wa), full(keep, wb), full(keep, wc), full(keep, wd), plain
        pair_start = b * count * child_height * child_width
        for y in range(0, height, stride):
            upper, lower = _rows(children, y, pair_start, child_width), _rows(children, y + 1, pair_start, child_width)
            before = zero
            for x in range(0, columns, LANES):
                even, odd = _average(maps, keep, upper, x, weights, by_presence)
                if stride == 2:
                    below = _average(maps, keep, lower, x, weights, by_presence)
                    even, odd = pool_down(
                        above, 2 * x, (even | MOVES[0], odd | MOVES[1], below[0] | MOVES[2], below[1])
                    )
                    at, keys, before = task * area + y // 2 * columns + x, pool_across(before, even, odd), odd
                else:
                    at, keys = task * area + y * width + 2 * x, zip_low(even, odd) | CENTRE
                    if 2 * x + LANES < width:
                        rest = entries(zip_high(even, odd) | CENTRE, table)
                        store_some(out, at + LANES, rest, stop * area - at - LANES)
                store_some(out, at, entries(keys, table), stop * area - at)
        for at in range(0, len(above), LANES):
            store(above, at, zero)


def patch_aggregator(
    links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> tuple[Tensor, Callable[[], Callable[[ndarray, ndarray, int, int], None]]]:
    """A level's maps, and what makes a thread's function (maps, child_rows, start, stop) to fill those patches'."""
    out = empty((*rows.shape, pooled_size(height, stride), pooled_size(width, stride)), np.int16)
    inputs = *(array(tensor) for tensor in (links, rows, table, sum_factors(links.device))), array(out).ravel()

    def aggregator() -> partial[None]:
        lines = cleared((2 + _NO_ROW + 1, padded(pooled_size(width))), np.int32)
        buffers = lines[:2].ravel(), lines[2:], np.empty(16, np.float32)
        return partial(_aggregate, *inputs, *buffers, (height, width), stride)

    return out, aggregator


def aggregate(
    maps: Tensor, child_rows: Tensor, links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> Tensor:
    (out, aggregator), children = (
        patch_aggregator(links, rows, table, height, width, stride),
        (array(maps), array(child_rows)),
    )
    parallel(lambda *span: aggregator()(*children, *span), rows.numel(), 64)
    return out
