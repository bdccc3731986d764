"""The part of a pyramid's layout that depends on the pair: where its windows lie, and what its mask leaves."""

import math
from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.pyramid.layout.geometry import (
    ANCHOR,
    CENTRE,
    CHILD,
    FIRST,
    INDEX,
    LAST,
    LIMIT,
    SHARING_LEVELS,
    TILE_SIDE,
    WINDOW,
    plan_axes,
    section_grids,
    section_sizes,
    split_weight,
)
from dmtorch.ops.pyramid.packing.definition import TILE


def empty_layout(
    shifts: Tensor, grid: list[int], target: list[int], depth: int, radius: Any
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    count = shifts.shape[0] * sum(section_sizes(grid, depth, shifts.shape[1]))
    return (
        shifts.new_empty(count, 2),
        shifts.new_empty(count, 2),
        shifts.new_empty(count),
        shifts.new_empty(count, 4, 4),
    )


@operator(empty_layout)
def lay_out(
    shifts: Tensor, grid: list[int], target: list[int], depth: int, radius: int | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Place the planned windows of every pair and level.

    Most tiles have only one displacement, which they repeat. A copy of a patch or tile that lies wholly on such
    repeats has the row of the first copy. At the top level it has no children, since its paths would be the first's.

    Args:
        shifts: (B, K, ty, tx, 2) int32, the K displacements around which each tile searches.
        grid, target: rows and columns of atomic patches, and (H, W) of image1's features.
        depth: number of levels.
        radius: of the windows. With None, every patch searches everywhere, and `shifts` is (B, 1, 1, 1, 2).

    Returns:
        The int32 centres (B * Q, 2), origins (B * Q, 2), rows (B * Q,) and links (B * Q, 4, 4) of `Level`. Each
        section of `section_sizes` comes for all pairs before the next one, so that its part is contiguous.
    """
    (batch, layers), sections = shifts.shape[:2], list[tuple[Tensor, ...]]()
    axes = plan_axes(tuple(grid), tuple(target), depth, radius, shifts.device)
    layer = torch.arange(layers, dtype=torch.int32, device=shifts.device)[:, None, None]
    for section, (rows, columns) in enumerate(section_grids(grid, depth)):
        y, x = torch.broadcast_tensors(axes[section, 0, None, :rows, None], axes[section, 1, None, None, :columns])
        both = torch.stack([y, x], dim=4).expand(layers, -1, -1, -1, -1)
        window = (layer * shifts.shape[2] + y[..., WINDOW]) * shifts.shape[3] + x[..., WINDOW]
        moved = shifts.flatten(1, 3)[:, window] + both[..., ANCHOR, :]
        origins = (moved >> max(section, 1)).clamp(min=0).minimum(both[..., LIMIT, :])
        repeated = _is_repeated(shifts, y, x) & (section <= SHARING_LEVELS)
        owner = layer * ~repeated
        row = (owner * rows + y[..., INDEX]) * columns + x[..., INDEX]
        if section == 1 and radius is not None:  # The patches of a tile share a window, and their maps lie together.
            tile = (owner * shifts.shape[2] + y[..., WINDOW]) * shifts.shape[3] + x[..., WINDOW]
            row = tile * TILE + y[..., INDEX] % TILE_SIDE * TILE_SIDE + x[..., INDEX] % TILE_SIDE
        links = _links(y, x, layer, origins, sections[-1][1] if section else origins)
        if section == depth:
            links[..., 3] *= (owner == layer)[..., None]
        sections.append((both[..., CENTRE, :].expand_as(origins), origins, row, links))

    def padded(field: Tensor) -> list[Tensor]:
        return [field.flatten(0, 3), field.new_zeros(batch * (-math.prod(field.shape[1:4]) % 4), *field.shape[4:])]

    centres, origins, maps, links = (
        torch.cat([part for field in fields for part in padded(field)]) for fields in zip(*sections, strict=True)
    )
    return centres, origins, maps, links


def _is_repeated(shifts: Tensor, y: Tensor, x: Tensor) -> Tensor:
    """(B, K, rows, columns) bool: whether a patch of at most three tiles a side has the shifts of the first copy."""
    same = (shifts == shifts[:, :1]).all(4)
    down, across = ([(axis[0, ..., FIRST] + i).minimum(axis[0, ..., LAST]) for i in range(3)] for axis in (y, x))
    return torch.stack([same[:, :, v, u] for v in down for u in across]).all(0)


def _links(y: Tensor, x: Tensor, layer: Tensor, origins: Tensor, below: Tensor) -> Tensor:
    """(B, K, rows, columns, 4, 4), from the entries of both axes, and the origins of this level and the one below."""
    y, x = (
        y[..., CHILD:].unflatten(3, (3, 2))[..., [0, 0, 1, 1]],
        x[..., CHILD:].unflatten(3, (3, 2))[..., [0, 1, 0, 1]],
    )
    (row, down, tall), (column, across, wide) = y.unbind(3), x.unbind(3)
    exists = (row >= 0) & (column >= 0)
    child = ((layer[..., None] * below.shape[2] + row) * below.shape[3] + column) * exists
    moves = (
        torch.stack([down, across], dim=4)
        + 2 * origins[..., None, :]
        - below.flatten(1, 3)[:, child] * exists[..., None]
    )
    child, weight = (field[..., None].expand(*moves.shape[:-1], 1) for field in (child, split_weight(tall * wide)))
    return torch.cat([child, moves, weight], dim=5)


def empty_weights(links: Tensor, covers: Tensor) -> tuple[Tensor, Tensor]:
    return links.new_empty(links.shape), links.new_empty(links.shape[:2])


@operator(empty_weights)
def weigh_children(links: Tensor, covers: Tensor) -> tuple[Tensor, Tensor]:
    """Weigh one level's children by the usable atomic patches that they cover.

    Args:
        links: (B, P, 4, 4) int32, with the weights that they have without a mask.
        covers: (B, C) int32, of each child. The copies of a grid may share them: child c has `covers[c % C]`.

    Returns:
        The links with their new weights, and the covers (B, P) int32 of their patches.
    """
    children = (links[..., 0] % covers.shape[1]).flatten(1).long()
    quadrants = covers.gather(1, children).view(links.shape[:3]) * (links[..., 3] > 0)
    return torch.cat([links[..., :3], split_weight(quadrants)[..., None]], dim=3), quadrants.sum(2, dtype=torch.int32)
