"""The top-down pass, a level at a time.

A level's `scores` (B, P, h, w) int16 hold, for each entry of its maps, the highest sum of stored values along a
path from the top level, or 0 if no path arrives. `links` and `rows` are those of `aggregate`.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator, spans
from dmtorch.ops.matching.aggregate.definition import child_cells
from dmtorch.ops.matching.packing.definition import CELL, pooled_size, positions_of, values_of


def parents_of(links: Tensor, children: int) -> Tensor:
    """(B, children, 4) int32: the patch of which each child is quadrant 0 to 3, or -1."""
    batch, count = links.shape[:2]
    child = torch.where(links[..., 3] > 0, links[..., 0], children).long()
    parent = torch.arange(count, dtype=torch.int32, device=links.device)[:, None].expand(batch, -1, 4)
    return links.new_full((batch, children + 1, 4), -1).scatter_(1, child, parent)[:, :-1].contiguous()


def _steps(
    scores: Tensor, maps: Tensor, rows: Tensor, links: Tensor, child_maps: Tensor, child_rows: Tensor, stride: int
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Follow every entry to its four children. Yields child, cell, entry and score, each (B, steps)."""
    batch, count, height, width = scores.shape
    y, x = torch.arange(height, device=maps.device), torch.arange(width, device=maps.device)
    pair = torch.arange(batch, device=maps.device)[:, None]
    for span in spans(count, batch * 4 * height * width, 1 << 22):
        position = positions_of(maps[pair, rows[:, span], None], y[:, None], x, stride)
        cell, exists = child_cells(links[:, span, :, None, None], *position, child_maps.shape[2:])
        child = links[:, span, :, 0, None, None].long().expand_as(cell).flatten(1)
        entry = child_maps.flatten(2)[pair, child_rows.gather(1, child), cell.flatten(1)]
        above, value = (scores[:, span, None] * exists).flatten(1), values_of(entry)
        yield child, cell.flatten(1), entry, torch.where((above > 0) & (value > 0), above + value, 0)


def _empty_scores(
    scores: Tensor, maps: Tensor, rows: Tensor, links: Tensor, child_maps: Tensor, child_rows: Tensor, stride: int
) -> Tensor:
    return scores.new_empty(*child_rows.shape, *child_maps.shape[2:])


@operator(_empty_scores)
def descend(
    scores: Tensor, maps: Tensor, rows: Tensor, links: Tensor, child_maps: Tensor, child_rows: Tensor, stride: int
) -> Tensor:
    """The children's scores: each entry's value plus the best score among the parents' entries that lead to it.

    `stride` is the one with which the parents' maps were pooled.
    """
    best = _empty_scores(scores, maps, rows, links, child_maps, child_rows, stride).zero_().int()
    cells = child_maps.shape[2] * child_maps.shape[3]
    for child, cell, _, score in _steps(scores, maps, rows, links, child_maps, child_rows, stride):
        best.flatten(1).scatter_reduce_(1, child * cells + cell, score, "amax")
    return best.short()


def _empty_keys(
    scores: Tensor,
    maps: Tensor,
    rows: Tensor,
    links: Tensor,
    child_maps: Tensor,
    child_rows: Tensor,
    stride: int,
    places: Tensor,
    height: int,
    width: int,
    reach: int,
) -> tuple[Tensor, Tensor]:
    cells = len(scores), pooled_size(height, CELL), pooled_size(width, CELL)
    return scores.new_empty(child_rows.shape, dtype=torch.long), scores.new_empty(cells, dtype=torch.long)


@operator(_empty_keys)
def select(
    scores: Tensor,
    maps: Tensor,
    rows: Tensor,
    links: Tensor,
    child_maps: Tensor,
    child_rows: Tensor,
    stride: int,
    places: Tensor,
    height: int,
    width: int,
    reach: int,
) -> tuple[Tensor, Tensor]:
    """The last step of `descend`, keeping only the best correspondence of each patch and of each target cell.

    Args:
        places: (B, N, 4) int32, each atomic patch's window origin (y, x), halved, and its own centre (y, x).
        height, width: positions in the whole target.
        reach: the largest squared displacement that counts.

    Returns:
        int64 keys, 0 where nothing arrives: (B, N) of score << 32 | y << 16 | x, and
        (B, ceil(height / CELL), ceil(width / CELL)) of score << 32 | patch.
    """
    arguments = scores, maps, rows, links, child_maps, child_rows, stride
    by_patch, by_cell = (keys.zero_() for keys in _empty_keys(*arguments, places, height, width, reach))
    columns = child_maps.shape[3]
    for child, cell, entry, score in _steps(*arguments):
        top, left, centre_y, centre_x = (part.gather(1, child) for part in places.unbind(-1))
        y, x = positions_of(entry, top + cell // columns, left + cell % columns, 2)
        counts = (score > 0) & ((y - centre_y) ** 2 + (x - centre_x) ** 2 <= reach)
        key = score.long() << 32
        by_patch.scatter_reduce_(1, child, (key | y << 16 | x) * counts, "amax")
        target = y // CELL * by_cell.shape[2] + x // CELL
        by_cell.flatten(1).scatter_reduce_(1, target * counts, (key | child) * counts, "amax")
    return by_patch, by_cell
