"""The pyramid's geometry: which patches exist, whose children they are, and where each one searches.

Everything is in working pixels and (y, x) order. A map has a position at every pixel corner. Atomic patches
are centred on 2, 6, 10, ...; every higher level has a patch on each multiple of 4.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.matching.masks import MaskedImage
from dmtorch.ops.matching.packing.definition import CELL, TILE, TOTAL_WEIGHT, pooled_size

TILE_SIDE = 4  # Atomic patches along the side of a tile.
MAX_LEVELS = 8  # The sum of more 12-bit values overflows a 16-bit score.
LARGEST_PATCH = 512  # Input pixels.


class Level(NamedTuple):
    """One level of the pyramid, for B pairs and P patches. `plan_levels` makes them.

    Attributes:
        extent: (H, W) positions of a map that spans the whole target.
        size: (H, W) positions that a patch searches; `extent` unless the search is windowed.
        stride: 2 if the maps are pooled, 1 at the top.
        centres: (B, P, 2) int32 centres of the patches.
        origins: (B, P, 2) int32, half the first position of each window.
        rows: (B, P) int32, the row of the level's maps that holds each patch's map.
        links: (B, P, 4, 4) int32; for each quadrant the child, the shift (dy, dx) of its map, and its weight
            in 256ths. The bottom level has no quadrants.
    """

    extent: tuple[int, int]
    size: tuple[int, int]
    stride: int
    centres: Tensor
    origins: Tensor
    rows: Tensor
    links: Tensor


class Windows(NamedTuple):
    """Where a windowed search looks: `radius` around each of K displacements `shifts` (B, K, ty, tx, 2) a tile."""

    shifts: Tensor
    radius: int


class Layout(NamedTuple):
    """All that one search tells its pyramid, besides the features.

    Attributes:
        levels: bottom first.
        usable: (B, H + 1, W + 1) bool, False at positions of the target that must not match.
        tile_origins: (B, T, 2) int32, half the first position of each tile's window. None without windows.
        tile_patches: (T * 16,) int64, the atomic patch in each row of the bottom maps, or N for none. None without
            windows, when the rows are the N patches in raster order.
        basis: (R, D, 4, 4), on which patches are projected, or None to compare them whole.
        prototypes: (B, N, R) unit vectors that stand in for the atomic patches, or None.
    """

    levels: list[Level]
    usable: Tensor
    tile_origins: Tensor | None = None
    tile_patches: Tensor | None = None
    basis: Tensor | None = None
    prototypes: Tensor | None = None


def count_levels(size: Sequence[int], largest_patch: int) -> int:
    """Levels for an image0 of `size`: patches double while they fit its longer side and `largest_patch`."""
    return min(max((min(max(size), largest_patch) // CELL).bit_length(), 2), MAX_LEVELS)


def reachable_levels(grid: Sequence[int], target: Sequence[int], count: int) -> int:
    """At most `count` levels for a `grid` of patches: a parent needs a child within a `target` of this size."""
    for depth in range(2, count):
        if any(_grows(side + 1, depth) and 2**depth > pixels for side, pixels in zip(grid, target, strict=True)):
            return depth
    return count


def _grows(patches: int, depth: int) -> bool:
    """Whether an axis of so many `patches` is long enough for a child on either side of a parent."""
    return 2 * (2**depth // CELL) <= patches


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


def plan_layout(
    source: MaskedImage, target: MaskedImage, depth: int, windows: Windows | None = None, rows: Tensor | None = None
) -> Layout:
    """The layout of a search between features, through at most `depth` levels. See `plan_levels` for the rest."""
    depth, device = reachable_levels(source.grid, target.size, depth), source.pixels.device
    if source.mask is None and windows is None and rows is None:
        plan, batch = _plain_levels(source.grid, target.size, depth, device), source.pixels.shape[0]
        levels = [Level(*level[:3], *(table.expand(batch, *table.shape[1:]) for table in level[3:])) for level in plan]
    else:
        levels = plan_levels(source.usable_patches(), target.size, depth, windows=windows, rows=rows)
    if windows is None:
        return Layout(levels, target.usable_positions())
    origins = levels[0].origins.unflatten(1, (-1, *source.grid))[:, :, ::TILE_SIDE, ::TILE_SIDE]
    patches = _tile_patches(source.grid, origins.shape[1], device)
    return Layout(levels, target.usable_positions(), origins.flatten(1, 3), patches)


@planned
def _plain_levels(grid: tuple[int, int], target: tuple[int, int], depth: int, device: torch.device) -> list[Level]:
    return plan_levels(torch.ones(1, *grid, dtype=torch.bool, device=device), target, depth)


@planned
def _tile_patches(grid: tuple[int, int], layers: int, device: torch.device) -> Tensor:
    count, (tiles_y, tiles_x) = grid[0] * grid[1], tile_grid(grid)
    border = 0, TILE_SIDE * tiles_x - grid[1], 0, TILE_SIDE * tiles_y - grid[0]
    patches = F.pad(torch.arange(count, device=device).view(grid), border, value=count)
    return patches.view(tiles_y, TILE_SIDE, tiles_x, TILE_SIDE).transpose(1, 2).flatten().repeat(layers)


def plan_levels(
    usable: Tensor, target: Sequence[int], count: int, *, windows: Windows | None = None, rows: Tensor | None = None
) -> list[Level]:
    """Lay out a pyramid, bottom level first.

    Args:
        usable: (B, rows, columns) bool, the atomic patches that take part.
        target: (H, W) of image1's features.
        count: number of levels, at least 2.
        windows: limits the search. With K shifts a tile, every level holds K copies of its grid, in turn.
        rows: (B, N) int32, the bottom map of each atomic patch, if they share maps. Parents then share too.
    """
    batch, *grid = usable.shape
    layers = 1 if windows is None else windows.shifts.shape[1]
    cover = usable.int()
    levels: list[Level] = []
    for depth in range(count):
        y, x = (torch.arange(side + (depth > 0), dtype=torch.int32, device=usable.device) for side in grid)
        centres = CELL * _pairs(y, x) + (0 if depth else CELL // 2)
        extent, size = map_size(target, depth), map_size(target, depth, windows.radius if windows else None)
        own = torch.arange(layers * len(y) * len(x), dtype=torch.int32, device=usable.device).expand(batch, -1)
        if windows is None:
            origins = torch.zeros_like(centres).expand(batch, 1, -1, -1, -1)
        else:
            origins = _place_windows(windows, y, x, depth, extent, size)
        if depth == 0:
            links = own.new_zeros(*own.shape, 0, 4)
            own = rows if rows is not None else own if windows is None else _in_tiles(y, x, layers).expand(batch, -1)
        else:
            links, cover = _link(cover, levels[-1].origins, origins, depth)
            own = own if rows is None else _share(links, levels[-1].rows)
        centres = centres.expand_as(origins).flatten(1, 3)
        stride = 1 if depth == count - 1 else 2
        levels.append(Level(extent, size, stride, centres, origins.flatten(1, 3), own.contiguous(), links))
    return levels


def _pairs(y: Tensor, x: Tensor) -> Tensor:
    return torch.stack(torch.meshgrid(y, x, indexing="ij"), dim=-1)


def _in_tiles(y: Tensor, x: Tensor, layers: int) -> Tensor:
    """(K * N,) rows that put the patches of each tile together."""
    tiles_y, tiles_x = tile_grid((len(y), len(x)))
    layer = torch.arange(layers, dtype=y.dtype, device=y.device)[:, None, None]
    tile = (layer * tiles_y + y[:, None] // TILE_SIDE) * tiles_x + x // TILE_SIDE
    return (tile * TILE + y[:, None] % TILE_SIDE * TILE_SIDE + x % TILE_SIDE).flatten()


def _place_windows(
    windows: Windows, y: Tensor, x: Tensor, depth: int, extent: tuple[int, int], size: tuple[int, int]
) -> Tensor:
    """(B, K, len(y), len(x), 2) origins of windows that lie inside the map."""
    tiles = windows.shifts.shape[2:4]
    tile_y, tile_x = (y // TILE_SIDE).clamp(max=tiles[0] - 1), (x // TILE_SIDE).clamp(max=tiles[1] - 1)
    anchors = CELL * _pairs(y, x) if depth else CELL * TILE_SIDE * _pairs(tile_y, tile_x) + CELL // 2
    origins = (windows.shifts[:, :, tile_y][:, :, :, tile_x] + (anchors - windows.radius)) >> (depth + 1)
    return torch.stack([origins[..., i].clamp(0, (extent[i] - size[i]) // 2) for i in range(2)], dim=-1)


def _link(cover: Tensor, child_origins: Tensor, origins: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """Links (B, K * P, 4, 4) of level `depth`, and how many atomic patches each of its patches covers."""
    batch, layers, rows, columns, _ = origins.shape
    # Along a short axis, patches stop growing: both children are the middle one.
    step = 2**depth // CELL
    axes = [
        [(-1, -1), (0, 1)] if depth == 1 else [(-step, -1), (step, 1)] if _grows(side, depth) else [(0, 0), (0, 0)]
        for side in (rows, columns)
    ]
    margin = max(step, 1)

    def quadrants(grid: Tensor) -> Tensor:
        """(..., rows, columns, 4): the value of `grid` at each child, 0 outside."""
        border = F.pad(grid, (margin,) * 4)
        views = [
            border[..., margin + dy : margin + dy + rows, margin + dx : margin + dx + columns]
            for dy, _ in axes[0]
            for dx, _ in axes[1]
        ]
        return torch.stack(views, dim=-1)

    covers = quadrants(cover)
    child_grid = layers, *cover.shape[1:]
    index = torch.arange(child_origins.shape[1], dtype=torch.int32, device=cover.device).view(child_grid)
    shifts = []
    for axis in range(2):
        offsets = [(down, across)[axis] for _, down in axes[0] for _, across in axes[1]]
        parent = torch.stack([2 * origins[..., axis] + offset for offset in offsets], dim=-1)
        shifts.append(parent - quadrants(child_origins[..., axis].unflatten(1, child_grid)))
    fields = torch.broadcast_tensors(quadrants(index), *shifts, _weigh(covers)[:, None])
    return torch.stack(fields, dim=-1).view(batch, -1, 4, 4), covers.sum(-1, dtype=torch.int32)


def _weigh(covers: Tensor) -> Tensor:
    """Whole weights in proportion to `covers` (..., 4) that sum to TOTAL_WEIGHT, and are 0 only where it is."""
    present = (covers > 0).int()
    running = covers.cumsum(-1, dtype=torch.int32)
    spare = TOTAL_WEIGHT - present.sum(-1, keepdim=True, dtype=torch.int32)
    edges = running * spare // running[..., -1:].clamp(min=1)
    return edges - F.pad(edges[..., :-1], (1, 0)) + present


def _share(links: Tensor, child_rows: Tensor) -> Tensor:
    """(B, P) rows: for each patch, the first one whose children have the same maps."""
    maps = child_rows.gather(1, links[..., 0].flatten(1).long()).view(links.shape[:3]).long()
    children = (maps + 1) * (links[..., 3] > 0)
    first = torch.zeros_like(children[..., 0])
    for quadrant in children.unbind(-1):
        keys = first << 32 | quadrant
        ordered, order = keys.sort(dim=1, stable=True)
        first = order.gather(1, torch.searchsorted(ordered, keys))
    return first.int()
