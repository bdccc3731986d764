"""Which patches a pyramid has, whose children they are, and how each one's window follows its tile's shift.

Everything is in working pixels and (y, x) order. A map has a position at every pixel corner. Atomic patches
are centred on 2, 6, 10, ...; every higher level has a patch on each multiple of 4.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.pyramid.packing.definition import CELL, TILE, TOTAL_WEIGHT, pooled_size

TILE_SIDE = 4  # Atomic patches along the side of a tile.
# The columns of the table of patches. ANCHOR, LIMIT and CENTRE each have two, for y and x.
START, COUNT, BELOW, ROW, WINDOW, HALVINGS, ANCHOR, LIMIT, CENTRE, COLUMNS = 0, 1, 2, 3, 4, 5, 6, 8, 10, 12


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


def section_sizes(grid: Sequence[int], depth: int, layers: int) -> list[int]:
    """Rows in each section of the tables: the tiles, then the levels, each followed by a section of padding.

    The padding starts every other section on a multiple of 16 bytes, so that Triton compiles no kernel twice.
    """
    tiles_y, tiles_x = tile_grid(grid)
    counts = [tiles_y * tiles_x, grid[0] * grid[1], *[(grid[0] + 1) * (grid[1] + 1)] * (depth - 1)]
    return [size for count in counts for size in (layers * count, -layers * count % 4)]


def split_weight(covers: Tensor) -> Tensor:
    """Whole weights in proportion to `covers` (..., 4) that sum to TOTAL_WEIGHT, and are 0 only where it is."""
    present = (covers > 0).int()
    running = covers.cumsum(-1, dtype=torch.int32)
    spare = TOTAL_WEIGHT - present.sum(-1, keepdim=True, dtype=torch.int32)
    edges = running * spare // running[..., -1:].clamp(min=1)
    return edges - F.pad(edges[..., :-1], (1, 0)) + present


@planned
def tables(
    grid: tuple[int, ...], target: tuple[int, ...], depth: int, layers: int, radius: int | None, device: torch.device
) -> tuple[Tensor, Tensor]:
    """One pair's patches (Q, COLUMNS) and links (Q, 4, 4), int32, in the sections of `section_sizes`.

    A patch's section begins at row START and has COUNT rows, and its children's begins at BELOW. Its window's origin
    is (shifts[WINDOW] + ANCHOR) >> HALVINGS, kept between 0 and LIMIT. The links are those of a search without windows
    or masks, but give -1 for a child outside the grid.
    """
    sizes = section_sizes(grid, depth, layers)
    patches = torch.zeros(sum(sizes), COLUMNS, dtype=torch.int32, device="cpu")
    links = patches.new_zeros(sum(sizes), 4, 4)
    links[..., 0] = -1
    starts = [sum(sizes[:i]) for i in range(len(sizes))]
    for section, start in zip(patches.split(sizes), starts, strict=True):
        section[:, START], section[:, COUNT] = start, len(section)

    (tiles, *levels), cover = patches.split(sizes)[::2], patches.new_ones(grid)
    for level, (section, own_links) in enumerate(zip(levels, links.split(sizes)[2::2], strict=True)):
        shape = layers, grid[0] + (level > 0), grid[1] + (level > 0)
        _place(section.view(*shape, COLUMNS), grid, target, level, radius)
        if level:
            section[:, BELOW] = starts[2 * level]
            cover = _link(own_links.view(*shape, 4, 4), cover, level)
    # A tile has the window of its first patch.
    tiles[:, WINDOW:] = levels[0].view(layers, *grid, COLUMNS)[:, ::TILE_SIDE, ::TILE_SIDE, WINDOW:].flatten(0, 2)
    return patches.to(device), links.to(device)


def _place(patches: Tensor, grid: Sequence[int], target: Sequence[int], depth: int, radius: int | None) -> None:
    """Fill in the rows, windows and centres of level `depth`'s `patches` (K, rows, columns, COLUMNS)."""
    layer, y, x = torch.meshgrid(*(torch.arange(side, device="cpu") for side in patches.shape[:3]), indexing="ij")
    patches[..., ROW] = (layer * y.shape[1] + y) * y.shape[2] + x
    patches[..., CENTRE:] = CELL * torch.stack([y, x], dim=-1) + (0 if depth else CELL // 2)
    if radius is None:
        return
    tiles_y, tiles_x = tile_grid(grid)
    tile_y, tile_x = (y // TILE_SIDE).clamp(max=tiles_y - 1), (x // TILE_SIDE).clamp(max=tiles_x - 1)
    patches[..., WINDOW], patches[..., HALVINGS] = (layer * tiles_y + tile_y) * tiles_x + tile_x, depth + 1
    if depth == 0:  # The patches of a tile share a window, and their maps lie together.
        patches[..., ROW] = patches[..., WINDOW] * TILE + y % TILE_SIDE * TILE_SIDE + x % TILE_SIDE
    extent, size = map_size(target, depth), map_size(target, depth, radius)
    for axis, tile in enumerate((tile_y, tile_x)):
        anchor = patches[..., CENTRE + axis] if depth else CELL * TILE_SIDE * tile + CELL // 2
        patches[..., ANCHOR + axis], patches[..., LIMIT + axis] = anchor - radius, (extent[axis] - size[axis]) // 2


def _link(links: Tensor, cover: Tensor, depth: int) -> Tensor:
    """Fill in level `depth`'s `links` (K, rows, columns, 4, 4), and give the atomic patches that each patch covers."""
    layers, rows, columns = links.shape[:3]
    # Along a short axis, patches stop growing: both children are the middle one.
    step = 2**depth // CELL
    axes = [
        [(-1, -1), (0, 1)] if depth == 1 else [(-step, -1), (step, 1)] if grows(side, depth) else [(0, 0), (0, 0)]
        for side in (rows, columns)
    ]
    margin = max(step, 1)

    def quadrants(grid: Tensor, outside: int) -> Tensor:
        """(..., rows, columns, 4): the value of `grid` at each child."""
        border = F.pad(grid, (margin,) * 4, value=outside)
        views = [
            border[..., margin + dy : margin + dy + rows, margin + dx : margin + dx + columns]
            for dy, _ in axes[0]
            for dx, _ in axes[1]
        ]
        return torch.stack(views, dim=-1)

    covers = quadrants(cover, 0)
    links[..., 0] = quadrants(torch.arange(layers * cover.numel(), device="cpu").view(layers, *cover.shape), -1)
    links[..., 1:3] = links.new_tensor([(down, across) for _, down in axes[0] for _, across in axes[1]])
    links[..., 3] = split_weight(covers)
    return covers.sum(-1, dtype=torch.int32)
