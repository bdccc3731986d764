"""Numba kernels of `lay_out` and `weigh_children`."""

from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.pyramid.layout.definition import empty_layout, empty_weights
from dmtorch.ops.pyramid.layout.geometry import (
    ANCHOR,
    BELOW,
    CENTRE,
    COUNT,
    HALVINGS,
    LIMIT,
    ROW,
    START,
    WINDOW,
    tables,
)
from dmtorch.ops.pyramid.packing.definition import TOTAL_WEIGHT


@inline
def _origin(shifts: ndarray, patches: ndarray, q: int, axis: int) -> int:
    patch = patches[uint64(q)]
    moved = shifts[uint64(patch[WINDOW]), axis] + patch[ANCHOR + axis] >> patch[HALVINGS]
    return min(max(moved, 0), patch[LIMIT + axis])


@kernel
def _lay_out(
    shifts: ndarray,
    patches: ndarray,
    planned: ndarray,
    centres: ndarray,
    origins: ndarray,
    rows: ndarray,
    links: ndarray,
    start: int,
    stop: int,
) -> None:
    for b in range(len(shifts)):
        for q in range(start, stop):
            patch = patches[uint64(q)]
            slot = uint64((len(shifts) - 1) * patch[START] + b * patch[COUNT] + q)
            rows[slot] = patch[ROW]
            for axis in range(2):
                centres[slot, axis], origins[slot, axis] = patch[CENTRE + axis], _origin(shifts[b], patches, q, axis)
            for quadrant in range(4):
                plan, link = planned[uint64(q), quadrant], links[slot, quadrant]
                link[0], link[3] = max(plan[0], 0), plan[3]
                for axis in range(2):
                    theirs = _origin(shifts[b], patches, patch[BELOW] + plan[0], axis) if plan[0] >= 0 else 0
                    link[1 + axis] = plan[1 + axis] + 2 * origins[slot, axis] - theirs


def lay_out(shifts: Tensor, grid: list[int], target: list[int], depth: int, radius: int | None) -> tuple[Tensor, ...]:
    outputs = empty_layout(shifts, grid, target, depth, radius)
    plan = tables(tuple(grid), tuple(target), depth, shifts.shape[1], radius, shifts.device)
    arrays = [array(tensor) for tensor in (shifts.flatten(1, 3), *plan, *outputs)]
    parallel(lambda *span: _lay_out(*arrays, *span), len(plan[0]), 4096)
    return outputs


@kernel
def _weigh_children(links: ndarray, covers: ndarray, out: ndarray, totals: ndarray) -> None:
    for b in range(links.shape[0]):
        for patch in range(links.shape[1]):
            given, link = links[b, patch], out[b, patch]
            total, spare = 0, TOTAL_WEIGHT
            for quadrant in range(4):
                for field in range(3):
                    link[quadrant, field] = given[quadrant, field]
                link[quadrant, 3] = covers[b, given[quadrant, 0] % covers.shape[1]] if given[quadrant, 3] else 0
                total, spare = total + link[quadrant, 3], spare - (link[quadrant, 3] > 0)
            totals[b, patch] = total
            running = edge = 0
            for quadrant in range(4):
                running += link[quadrant, 3]
                previous, edge = edge, running * spare // max(total, 1)
                link[quadrant, 3] = edge - previous + (link[quadrant, 3] > 0)


def weigh_children(links: Tensor, covers: Tensor) -> tuple[Tensor, Tensor]:
    outputs = empty_weights(links, covers)
    _weigh_children(*(array(tensor) for tensor in (links, covers, *outputs)))
    return outputs
