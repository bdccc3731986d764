"""The part of a pyramid's layout that depends on the pair: where its windows lie, and what its mask leaves."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.pyramid.layout.geometry import (
    ANCHOR,
    BELOW,
    CENTRE,
    HALVINGS,
    LIMIT,
    ROW,
    WINDOW,
    section_sizes,
    split_weight,
    tables,
)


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

    Args:
        shifts: (B, K, ty, tx, 2) int32, the K displacements around which each tile searches.
        grid, target: rows and columns of atomic patches, and (H, W) of image1's features.
        depth: number of levels.
        radius: of the windows. With None, every patch searches everywhere, and `shifts` is (B, 1, 1, 1, 2).

    Returns:
        The int32 centres (B * Q, 2), origins (B * Q, 2), rows (B * Q,) and links (B * Q, 4, 4) of `Level`. Each
        section of `section_sizes` comes for all pairs before the next one, so that its part is contiguous.
    """
    batch, layers = shifts.shape[:2]
    patches, planned = tables(tuple(grid), tuple(target), depth, layers, radius, shifts.device)
    moved = shifts.flatten(1, 3)[:, patches[:, WINDOW]] + patches[:, ANCHOR : ANCHOR + 2]
    origins = (moved >> patches[:, HALVINGS, None]).clamp(min=0).minimum(patches[:, LIMIT : LIMIT + 2])

    links, child = planned.repeat(batch, 1, 1, 1), planned[..., 0]
    links[..., 0].clamp_(min=0)
    links[..., 1:3] += 2 * origins[:, :, None] - origins[:, patches[:, BELOW, None] + child] * (child[..., None] >= 0)
    fields = patches[:, CENTRE:].expand(batch, -1, -1), origins, patches[:, ROW].expand(batch, -1), links
    sizes = section_sizes(grid, depth, layers)
    centres, origins, rows, links = (torch.cat([part.flatten(0, 1) for part in f.split(sizes, 1)]) for f in fields)
    return centres, origins, rows, links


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
