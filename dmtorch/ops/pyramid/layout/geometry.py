"""Which patches a pyramid has, whose children they are, and how each one's window follows its tile's shift.

Everything is in working pixels and (y, x) order. A map has a position at every pixel corner. Atomic patches
are centred on 2, 6, 10, ...; every higher level has a patch on each multiple of 4.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.pyramid.packing.definition import CELL, TOTAL_WEIGHT, pooled_size

TILE_SIDE = 4  # Atomic patches along the side of a tile.
SHARING_LEVELS = 4  # In so many of the lowest levels, a copy of a patch may share the first copy's map.
# The fields of an entry of `plan_axes`. CHILD, SHIFT and COVER each have two, for the child before and the one after.
INDEX, CENTRE, WINDOW, ANCHOR, LIMIT, FIRST, LAST, CHILD, SHIFT, COVER, FIELDS = 0, 1, 2, 3, 4, 5, 6, 7, 9, 11, 13


def tile_grid(grid: Sequence[int]) -> tuple[int, int]:
    """Tiles that cover a grid of atomic patches."""
    return pooled_size(grid[0], TILE_SIDE), pooled_size(grid[1], TILE_SIDE)


def map_size(target: Sequence[int], depth: int, radius: int | None = None) -> tuple[int, int]:
    """Positions that level `depth` searches in a target of `target` pixels."""
    height, width = (pooled_size(side + 1, 2**depth) for side in target)
    if radius is None:
        return height, width
    # A tile's window also spans the centres of its patches.
    cells = pooled_size(radius, 2**depth) + 2 + (0 if depth else CELL * (TILE_SIDE - 1) // 2)
    return min(height, 2 * cells - height % 2), min(width, 2 * cells - width % 2)


def grows(patches: int, depth: int) -> bool:
    """Whether an axis of so many `patches` is long enough for a child on either side of a parent."""
    return 2 * (2**depth // CELL) <= patches


def section_grids(grid: Sequence[int], depth: int) -> list[tuple[int, int]]:
    """Rows and columns of the tiles, and then of each level's patches."""
    return [tile_grid(grid), (grid[0], grid[1]), *[(grid[0] + 1, grid[1] + 1)] * (depth - 1)]


def section_sizes(grid: Sequence[int], depth: int, layers: int) -> list[int]:
    """Rows in each section of the tables: the tiles, then the levels, each followed by a section of padding.

    The padding starts every other section on a multiple of 16 bytes, so that Triton compiles no kernel twice.
    """
    counts = [rows * columns for rows, columns in section_grids(grid, depth)]
    return [size for count in counts for size in (layers * count, -layers * count % 4)]


def split_weight(covers: Tensor) -> Tensor:
    """Whole weights in proportion to `covers` (..., 4) that sum to TOTAL_WEIGHT, and are 0 only where it is."""
    present = (covers > 0).int()
    running = covers.cumsum(-1, dtype=torch.int32)
    spare = TOTAL_WEIGHT - present.sum(-1, keepdim=True, dtype=torch.int32)
    edges = running * spare // running[..., -1:].clamp(min=1)
    return edges - F.pad(edges[..., :-1], (1, 0)) + present


@planned
def plan_axes(
    grid: tuple[int, ...], target: tuple[int, ...], depth: int, radius: int | None, device: torch.device
) -> Tensor:
    """(1 + depth, 2, longer side + 1, FIELDS) int32: an entry for each row and column of the `section_grids`.

    All that is known of a patch follows from the entries of its row and its column, so a plan stays small at any size.
    Along an axis, its window begins at (the shift of tile WINDOW + ANCHOR) >> (level + 1), kept between 0 and LIMIT.
    Its map depends on the tiles from FIRST to LAST. A CHILD outside the grid is -1, and COVER counts the atomic
    patches under it.
    """
    axes = np.zeros((1 + depth, 2, max(grid) + 1, FIELDS), np.int32)
    axes[..., INDEX], axes[..., CHILD:SHIFT] = np.arange(axes.shape[2]), -1
    for axis, side in enumerate(grid):
        cover = np.ones(side, np.int32)
        for level in range(depth):
            own = axes[1 + level, axis, : side + (level > 0)]
            own[:, CENTRE] = CELL * own[:, INDEX] + (0 if level else CELL // 2)
            if radius is not None:
                own[:, WINDOW] = np.minimum(own[:, INDEX] // TILE_SIDE, (side - 1) // TILE_SIDE)
                own[:, ANCHOR] = (own[:, CENTRE] if level else CELL * TILE_SIDE * own[:, WINDOW] + CELL // 2) - radius
                own[:, LIMIT] = (map_size(target, level)[axis] - map_size(target, level, radius)[axis]) // 2
                under = own[:, INDEX, None] + np.array([-(2**level // 2), max(2**level // 2 - 1, 0)])
                own[:, FIRST:CHILD] = under.clip(0, side - 1) // TILE_SIDE
            if level:
                # Along a short axis, patches stop growing: both children are the middle one.
                shifts = np.array([-1, 1]) * (level == 1 or grows(side + 1, level))
                children = own[:, INDEX, None] + (shifts * (2**level // CELL) if level > 1 else [-1, 0])
                exists = (children >= 0) & (children < len(cover))
                own[:, CHILD:SHIFT], own[:, SHIFT:COVER] = np.where(exists, children, -1), shifts
                own[:, COVER:] = cover[children * exists] * exists
                cover = own[:, COVER:].sum(1)
        firsts = axes[1, axis, :side:TILE_SIDE]  # A tile has the window of its first patch.
        axes[0, axis, : len(firsts), CENTRE:CHILD] = firsts[:, CENTRE:CHILD]
    return torch.from_numpy(axes).to(device)


def section_places(grid: Sequence[int], depth: int, layers: int) -> tuple[tuple[int, int, int, int], ...]:
    """For each of the `section_grids`: its first row in one pair's tables, its padding, and its rows and columns."""
    sizes = section_sizes(grid, depth, layers)
    return tuple((sum(sizes[: 2 * i]), sizes[2 * i + 1], *shape) for i, shape in enumerate(section_grids(grid, depth)))
