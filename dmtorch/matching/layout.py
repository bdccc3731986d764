"""A search's levels and windows, in working pixels and (y, x) order. `ops.pyramid.layout` has their geometry."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.matching.masks import MaskedImage
from dmtorch.ops.pyramid.backtrack.definition import EVERY_ENTRY
from dmtorch.ops.pyramid.layout.definition import lay_out, weigh_children
from dmtorch.ops.pyramid.layout.geometry import TILE_SIDE, grows, map_size, section_sizes, tile_grid
from dmtorch.ops.pyramid.packing.definition import CELL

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
        margin: how far below the best of its map an entry of the top level may lie, and still be followed down, in
            the units of a stored value.
        tile_rows: (B, T) int32, the tile whose maps each tile uses: its own, or an earlier one with its window.
    """

    levels: list[Level]
    usable: Tensor
    tile_origins: Tensor | None = None
    tile_patches: Tensor | None = None
    basis: Tensor | None = None
    prototypes: Tensor | None = None
    margin: int = EVERY_ENTRY
    tile_rows: Tensor | None = None


def count_levels(size: Sequence[int], largest_patch: int) -> int:
    """Levels for an image0 of `size`: patches double while they fit its longer side and `largest_patch`."""
    return min(max((min(max(size), largest_patch) // CELL).bit_length(), 2), MAX_LEVELS)


def reachable_levels(grid: Sequence[int], target: Sequence[int], count: int) -> int:
    """At most `count` levels for a `grid` of patches: a parent needs a child within a `target` of this size."""
    for depth in range(2, count):
        if any(grows(side + 1, depth) and 2**depth > pixels for side, pixels in zip(grid, target, strict=True)):
            return depth
    return count


def plan_layout(
    source: MaskedImage,
    target: MaskedImage,
    depth: int,
    windows: Windows | None = None,
    rows: Tensor | None = None,
    backend: str = "torch",
    usable: Tensor | None = None,
) -> Layout:
    """The layout of a search between features, through at most `depth` levels.

    `usable` is the target's `usable_positions`, if those are known. See `plan_levels` for the rest.
    """
    usable = target.usable_positions() if usable is None else usable
    depth = reachable_levels(source.grid, target.size, depth)
    levels, tile_origins, tile_rows = _unmasked_levels(backend, source.pixels, source.grid, target.size, depth, windows)
    if source.mask is not None:
        levels = _masked(backend, levels, source.usable_patches())
    if rows is not None:
        levels = _sharing(levels, rows)
    if windows is None:
        return Layout(levels, usable)
    tile_patches = _tile_patches(source.grid, windows.shifts.shape[1], source.pixels.device)
    return Layout(levels, usable, tile_origins, tile_patches, tile_rows=tile_rows)


def no_shifts(batch: int, rows: int, columns: int, device: torch.device) -> Tensor:
    """The `Windows.shifts` of tiles that search around their own place."""
    return _zero_shifts(rows, columns, device).expand(batch, -1, -1, -1, -1)


@planned
def _zero_shifts(rows: int, columns: int, device: torch.device) -> Tensor:
    return torch.zeros(1, 1, rows, columns, 2, dtype=torch.int32, device=device)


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
    levels = _unmasked_levels("torch", usable, usable.shape[1:], target, count, windows)[0]
    levels = _masked("torch", levels, usable)
    return levels if rows is None else _sharing(levels, rows)


def _unmasked_levels(
    backend: str, like: Tensor, grid: Sequence[int], target: Sequence[int], count: int, windows: Windows | None
) -> tuple[list[Level], Tensor, Tensor]:
    """The levels for the batch and device of `like`, and the `tile_origins` and `tile_rows` of `Layout`."""
    batch = like.shape[0]
    shifts, radius = windows or (no_shifts(batch, 1, 1, like.device), None)
    sizes = section_sizes(grid, count, shifts.shape[1])
    centres, origins, rows, links = (
        [
            part.view(batch, size, *field.shape[1:])
            for part, size in zip(field.split([batch * s for s in sizes])[::2], sizes[::2], strict=True)
        ]
        for field in lay_out(backend, shifts, list(grid), list(target), count, radius)
    )
    links[1] = links[1][:, :, :0]
    levels = [
        Level(map_size(target, depth), map_size(target, depth, radius), 1 if depth == count - 1 else 2, *tables)
        for depth, tables in enumerate(zip(centres[1:], origins[1:], rows[1:], links[1:], strict=True))
    ]
    return levels, origins[0], rows[0]


def _masked(backend: str, levels: list[Level], usable: Tensor) -> list[Level]:
    """`levels` with each child weighted by the `usable` atomic patches that it covers."""
    weighted, covers = levels[:1], usable.flatten(1).int()
    for level in levels[1:]:
        links, covers = weigh_children(backend, level.links, covers)
        weighted.append(level._replace(links=links))
    return weighted


def _sharing(levels: list[Level], rows: Tensor) -> list[Level]:
    """`levels` with the bottom maps in `rows`."""
    shared = [levels[0]._replace(rows=rows.contiguous())]
    for level in levels[1:]:
        shared.append(level._replace(rows=_share(level.links, shared[-1].rows)))
    return shared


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
