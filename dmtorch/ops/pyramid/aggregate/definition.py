"""An upper level: aggregation, pooling and rectification in one pass.

The pyramid's geometry is data. `links` (B, P, 4, 4) int32 gives, for each patch and each of its quadrants, the
child's index, a shift (dy, dx) and a weight: the parent's position q reads that child's pooled map at
q + shift. A weight of 0 means no child. `rows` (B, P) int32 gives the row of the maps that holds each patch's
map, so that patches can share one.
"""

import torch
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.backends.registry import operator, spans
from dmtorch.ops.pyramid.packing.definition import ONE, STORED_ONE, TOTAL_WEIGHT, pool_and_pack, pooled_size, values_of

GAIN = ONE // (STORED_ONE * TOTAL_WEIGHT)  # From a weighted sum of stored values to units of 1 / ONE.


def compensation(device: torch.device) -> Tensor:
    """(TOTAL_WEIGHT + 1,) factors for a weighted sum, by the weight of the children that are present.

    The exponent is below 1, so that a parent which loses children scores slightly less than a whole one.
    """
    return (torch.arange(TOTAL_WEIGHT + 1, dtype=torch.float32, device=device).clamp(min=1) / TOTAL_WEIGHT) ** -0.9


@planned
def sum_factors(device: torch.device) -> Tensor:
    """`compensation`, from a weighted sum of stored values to units of 1 / ONE."""
    return GAIN * compensation(device)


def child_cells(links: Tensor, y: Tensor, x: Tensor, size: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The flat cell of a child's map of `size` that the parent's position (y, x) reads, and whether it exists.

    `links` is (..., 4) and broadcasts with y and x. Cells that do not exist are given as 0.
    """
    y, x = y + links[..., 1], x + links[..., 2]
    exists = (links[..., 3] > 0) & (y >= 0) & (y < size[0]) & (x >= 0) & (x < size[1])
    return (y * size[1] + x).long() * exists, exists


def read_children(maps: Tensor, rows: Tensor, links: Tensor, height: int, width: int) -> Tensor:
    """(B, P, 4, height, width): each child's map as its parent sees it, 0 where there is none."""
    y, x = torch.arange(height, device=maps.device), torch.arange(width, device=maps.device)
    cells, exists = child_cells(links[..., None, None, :], y[:, None], x, maps.shape[2:])
    row = rows.gather(1, links[..., 0].flatten(1).long()).view(*links.shape[:3], 1, 1)
    index = row.long() * (maps.shape[2] * maps.shape[3]) + cells
    return maps.flatten(1).gather(1, index.flatten(1)).view(index.shape) * exists


def _empty(
    maps: Tensor, child_rows: Tensor, links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> Tensor:
    return maps.new_empty(*rows.shape, pooled_size(height, stride), pooled_size(width, stride))


@operator(_empty)
def aggregate(
    maps: Tensor, child_rows: Tensor, links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> Tensor:
    """Compute a level's maps from its children's.

    Args:
        maps, child_rows: the children's entries (B, M, h, w) int16, and their rows (B, C).
        links, rows: of this level's P patches. A patch that shares another's row gets zeros in its own.
        table: the rectification, from `fit_table`.
        height, width: size of this level's maps before pooling.
        stride: 2 to pool them, or 1 to keep every position, as the top level does.

    Returns:
        (B, P, ceil(height / stride), ceil(width / stride)) int16 entries.
    """
    factors = sum_factors(maps.device)
    parts = []
    for span in spans(links.shape[1], len(maps) * 4 * height * width):
        values = values_of(read_children(maps, child_rows, links[:, span], height, width))
        weights = links[:, span, :, 3, None, None]
        similarity = (weights * values).sum(2) * factors[(weights * (values > 0)).sum(2)]
        parts.append(pool_and_pack(similarity.int(), table, stride))
    own = rows == torch.arange(rows.shape[1], device=rows.device)
    return torch.cat(parts, dim=1).mul_(own[..., None, None])
