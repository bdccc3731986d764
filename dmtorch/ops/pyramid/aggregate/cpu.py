"""Numba kernel of `aggregate`: two neighbouring positions a lane, so that pooling needs no strided loads."""

from collections.abc import Callable
from functools import partial
from itertools import starmap

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_inside, load_packed, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, padded
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.lookup import look_up, min_pairs
from dmtorch.ops.backends.cpu.shares import evenly
from dmtorch.ops.backends.cpu.simd import any_lane, dot_pairs, full, lanes, to_float, to_int, where, zip_high, zip_low
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.pyramid.aggregate.definition import GAIN, sum_factors
from dmtorch.ops.pyramid.packing.cpu import MOVES, entries, pool_across, pool_down
from dmtorch.ops.pyramid.packing.definition import CENTRE, TOTAL_WEIGHT, pooled_size

_BOTH = 0x10001  # 1 in each half of a lane.
_EQUAL = TOTAL_WEIGHT // 4


@inline
def _prepare(maps: ndarray, row: int, link: ndarray, size: tuple, keep: ndarray, quadrant: int) -> tuple:
    """A child's (start, first row, end row, weight) as its parent of `size` sees it. Fills in its masks of columns."""
    (rows, columns), dy, dx = maps.shape[2:], link[1], link[2]
    first, end = -dx, min(columns - dx, size[1])
    for x in range(len(keep)):
        even = 2 * (lanes() + x * LANES)
        low = where((even >= first) & (even < end), full(keep, 0xFFF), 0)
        high = where((even >= first - 1) & (even < end - 1), full(keep, 0xFFF << 16), 0)
        store(keep, (x, quadrant * LANES), low | high)
    if link[3] == 0 or max(-dy, 0) >= min(rows - dy, size[0]) or max(first, 0) >= end:
        return row * rows * columns, 0, 0, link[3]
    return (row * rows + dy) * columns + dx, -dy, min(rows - dy, size[0]), link[3]


@inline
def _set_aside(flat: ndarray, starts: tuple, spare: ndarray) -> tuple:
    """Copy what is read from each of the `starts` on to a quarter of `spare`, and give the new starts."""
    length = len(spare) // 4
    for quadrant in range(4):
        for i in range(0, length, LANES):
            store(spare, quadrant * length + i, load_inside(flat, starts[quadrant] + i, False))
    return 0, length, 2 * length, 3 * length


@inline
def _tabulate(children: tuple, factors: ndarray, by_presence: ndarray) -> None:
    """The factor for each set of children that are present, which has a bit for each."""
    for present in range(len(by_presence)):
        weight = 0
        for quadrant in range(4):
            weight += children[quadrant][3] * (present >> quadrant & 1)
        by_presence[present] = factors[uint64(weight)]


@inline
def _read(row: tuple, quadrant: int, x: int) -> Vector:
    """A child's values at two positions a lane."""
    source, starts, at, keep, present, y = row
    values = load_packed(source, starts[quadrant] + at + 2 * LANES * x) >> 4
    return values & load(keep, (x, quadrant * LANES)) & item(present, (quadrant, y))


@inline
def _average(row: tuple, x: int, weights: tuple, by_presence: ndarray) -> tuple:
    """Keys of the even and the odd positions, without moves."""
    a, b, c, d = _read(row, 0, x), _read(row, 1, x), _read(row, 2, x), _read(row, 3, x)
    wa, wb, wc, wd, plain, ones = weights
    if not any_lane(min_pairs(min_pairs(min_pairs(a, b), min_pairs(c, d)), plain) != ones):
        total = a + b + c + d
        return dot_pairs(total, _EQUAL * GAIN << 4), dot_pairs(total, _EQUAL * GAIN << 20)
    even = dot_pairs(a, wa) + dot_pairs(b, wb) + dot_pairs(c, wc) + dot_pairs(d, wd)
    odd = dot_pairs(a, wa << 16) + dot_pairs(b, wb << 16) + dot_pairs(c, wc << 16) + dot_pairs(d, wd << 16)
    present = min_pairs(a, ones) | min_pairs(b, ones) << 1 | min_pairs(c, ones) << 2 | min_pairs(d, ones) << 3
    even = to_int(to_float(even, by_presence) * look_up(by_presence, present & 15))
    return even << 4, to_int(to_float(odd, by_presence) * look_up(by_presence, present >> 16)) << 4


@inline
def _fill_keys(children: tuple, weights: tuple, size: tuple, stride: int, above: ndarray, keys: ndarray) -> None:
    """A patch's keys, row after row. Lanes past the end of one fall on the next, which is written later."""
    (source, starts, columns, keep, present, by_presence), (height, width) = children, size
    for y in range(height if stride == 1 else 0):
        for x in range(len(keep)):
            even, odd = _average((source, starts, y * columns, keep, present, y), x, weights, by_presence)
            store(keys, y * width + 2 * LANES * x, zip_low(even, odd) | CENTRE)
            store(keys, y * width + 2 * LANES * x + LANES, zip_high(even, odd) | CENTRE)
    for at in range(0, len(above), LANES):
        store(above, at, full(above, 0))
    for y in range(0, height if stride == 2 else 0, 2):
        upper, before = (source, starts, y * columns, keep, present, y), full(above, 0)
        lower = source, starts, (y + 1) * columns, keep, present, y + 1
        for x in range(len(keep)):
            a, b = _average(upper, x, weights, by_presence), _average(lower, x, weights, by_presence)
            even, odd = pool_down(above, 2 * LANES * x, (a[0] | MOVES[0], a[1] | MOVES[1], b[0] | MOVES[2], b[1]))
            store(keys, y // 2 * ((width + 1) // 2) + LANES * x, pool_across(before, even, odd))
            before = odd


@kernel
def _aggregate(
    links: ndarray,
    rows: ndarray,
    table: ndarray,
    factors: ndarray,
    out: ndarray,
    size: tuple[int, int],
    stride: int,
    room: tuple,
    maps: ndarray,
    child_rows: ndarray,
    start: int,
    stop: int,
) -> None:
    (above, keep, present, by_presence, keys, spare), flat, tabulated = room, maps.reshape(maps.size), -1
    patches, area = rows.shape[1], out.shape[1]
    for b in range(len(rows)):
        for task in range(max(start, b * patches), min(stop, (b + 1) * patches)):
            if rows[b, task - b * patches] != task - b * patches:
                for at in range(0, area, LANES):
                    store_some(out, (task, at), full(keys, 0), area - at)
                continue
            own, first, theirs = links[task], b * maps.shape[1], child_rows[b]
            children = (
                _prepare(maps, first + theirs[uint64(own[0, 0])], own[0], size, keep, 0),
                _prepare(maps, first + theirs[uint64(own[1, 0])], own[1], size, keep, 1),
                _prepare(maps, first + theirs[uint64(own[2, 0])], own[2], size, keep, 2),
                _prepare(maps, first + theirs[uint64(own[3, 0])], own[3], size, keep, 3),
            )
            for y in range(0, present.shape[1], LANES):
                for quadrant in range(4):
                    inside = (lanes() + y >= children[quadrant][1]) & (lanes() + y < children[quadrant][2])
                    store(present, (quadrant, y), where(inside, full(present, -1), 0))
            source, starts = flat, (children[0][0], children[1][0], children[2][0], children[3][0])
            # Rows are read whole and masked afterwards, which near the ends of the maps takes a copy.
            if min(starts) < 0 or max(starts) + len(spare) // 4 > len(flat):
                source, starts = spare, _set_aside(flat, starts, spare)

            wa, wb, wc, wd = children[0][3], children[1][3], children[2][3], children[3][3]
            if tabulated != wa | wb << 9 | wc << 18 | wd << 27:
                tabulated = wa | wb << 9 | wc << 18 | wd << 27
                _tabulate(children, factors, by_presence)
            # Where all four children are present and weigh the same, a plain sum will do.
            plain = full(keep, _BOTH if wa == wb == wc == wd == _EQUAL else 0)
            # Shown that this is a constant, the compiler would take three instructions for each minimum with it.
            ones = full(keep, _BOTH * min(stride, 1))
            weights = full(keep, wa), full(keep, wb), full(keep, wc), full(keep, wd), plain, ones
            _fill_keys((source, starts, maps.shape[3], keep, present, by_presence), weights, size, stride, above, keys)
            for at in range(0, area, LANES):
                store_some(out, (task, at), entries(load(keys, at), table), area - at)


def patch_aggregator(
    links: Tensor, rows: Tensor, table: Tensor, size: tuple[int, int], stride: int, child_width: int
) -> tuple[Tensor, Callable[[], Callable[[ndarray, ndarray, int, int], None]]]:
    """A level's maps, and what makes a thread's function (maps, child_rows, start, stop) to fill those patches'."""
    out = empty((*rows.shape, pooled_size(size[0], stride), pooled_size(size[1], stride)), np.int16)
    inputs = array(links).reshape(-1, 4, 4), array(rows), array(table), array(sum_factors(links.device))
    outputs, line = array(out).reshape(rows.numel(), -1), 2 * padded(pooled_size(size[1]))
    shapes = (
        ((line,), np.int32),
        ((line // (2 * LANES), 4 * LANES), np.int32),
        ((4, padded(size[0] + 1)), np.int32),
        ((16,), np.float32),
        ((outputs.shape[1] + line,), np.int32),
        ((4 * padded(size[0] * child_width + line),), np.int16),
    )
    # The keys' last vector may have lanes that are never written, and those too index the table.
    return out, lambda: partial(_aggregate, *inputs, outputs, size, stride, tuple(starmap(cleared, shapes)))


def aggregate(
    maps: Tensor, child_rows: Tensor, links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> Tensor:
    out, aggregator = patch_aggregator(links, rows, table, (height, width), stride, maps.shape[3])
    children = array(maps), array(child_rows)
    evenly(lambda: partial(aggregator(), *children), rows.numel(), min(2**16 // (height * width) + 1, 256))
    return out
