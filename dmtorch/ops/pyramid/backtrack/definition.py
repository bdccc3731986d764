"""The top-down pass, a level at a time.

A level's `scores` (B, P, h, w) int16 hold, for each entry of its maps, the highest sum of stored values along a
path from the top level, or 0 if no path arrives. `links` and `rows` are those of `aggregate`.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator, spans
from dmtorch.ops.pyramid.aggregate.definition import child_cells
from dmtorch.ops.pyramid.packing.definition import CELL, STORED_ONE, pooled_size, positions_of, values_of

ANY_DISPLACEMENT = 2**31 - 1  # As the `reach` of `backtrack`,
EVERY_ENTRY = STORED_ONE  # and as its `margin`.


def parents_of(links: Tensor, children: int) -> Tensor:
    """(B, children, 4) int32: the patch of which each child is quadrant 0 to 3, or -1."""
    batch, count = links.shape[:2]
    child = torch.where(links[..., 3] > 0, links[..., 0], children).long()
    parent = torch.arange(count, dtype=torch.int32, device=links.device)[:, None].expand(batch, -1, 4)
    return links.new_full((batch, children + 1, 4), -1).scatter_(1, child, parent)[:, :-1].contiguous()


def raise_keys(keys: Tensor, index: Tensor, high: Tensor, low: Tensor) -> None:
    """Raise the int64 `keys` (B, K) at `index` (B, E) to at least high << 32 | low, of two non-negative int32.

    It compares the halves in turn, because MPS has long had no maximum that scatters 64 bits.
    """
    old_high, old_low = (keys >> 32).int(), (keys & 0xFFFFFFFF).int()
    new_high = old_high.scatter_reduce(1, index, high, "amax")
    ties = low * (high == new_high.gather(1, index))
    keys.copy_(new_high.long() << 32 | (old_low * (old_high == new_high)).scatter_reduce(1, index, ties, "amax"))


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


def descend(
    scores: Tensor, maps: Tensor, rows: Tensor, links: Tensor, child_maps: Tensor, child_rows: Tensor, stride: int
) -> Tensor:
    """The children's scores: each entry's value plus the best score among the parents' entries that lead to it.

    `stride` is the one with which the parents' maps were pooled. Both levels lie on one grid, as all but the bottom
    one do. So if c is quadrant q of p, then `links` names p as quadrant 3 - q of c, if only with a weight of 0.
    """
    best = scores.new_zeros(*child_rows.shape, *child_maps.shape[2:], dtype=torch.int32)
    cells = child_maps.shape[2] * child_maps.shape[3]
    for child, cell, _, score in _steps(scores, maps, rows, links, child_maps, child_rows, stride):
        best.flatten(1).scatter_reduce_(1, child * cells + cell, score, "amax")
    return best.short()


def empty_keys(like: Tensor, patches: int, height: int, width: int) -> tuple[Tensor, Tensor]:
    """The keys of `backtrack` for the batch of `like`, not yet filled."""
    cells = like.shape[0], pooled_size(height, CELL), pooled_size(width, CELL)
    return like.new_empty(like.shape[0], patches, dtype=torch.long), like.new_empty(cells, dtype=torch.long)


def select(
    scores: Tensor,
    maps: Tensor,
    rows: Tensor,
    links: Tensor,
    child_maps: Tensor,
    child_rows: Tensor,
    stride: int,
    places: list[Tensor],
    height: int,
    width: int,
    reach: int,
) -> tuple[Tensor, Tensor]:
    """The last step of `descend`, keeping only the best correspondence of each patch and of each target cell."""
    arguments = scores, maps, rows, links, child_maps, child_rows, stride
    by_patch, by_cell = (keys.zero_() for keys in empty_keys(scores, places[0].shape[1], height, width))
    columns = child_maps.shape[3]
    for child, cell, entry, score in _steps(*arguments):
        top, left, centre_y, centre_x = (part.gather(1, child) for part in torch.cat(places, 2).unbind(2))
        y, x = positions_of(entry, top + cell // columns, left + cell % columns, 2)
        counts = (score > 0) & ((y - centre_y) ** 2 + (x - centre_x) ** 2 <= reach)
        target = y // CELL * by_cell.shape[2] + x // CELL
        raise_keys(by_patch, child, score * counts, ((y << 16 | x) * counts).int())
        raise_keys(by_cell.flatten(1), target * counts, score * counts, (child * counts).int())
    return by_patch, by_cell


def near_best(maps: Tensor, margin: int) -> Tensor:
    """`maps` (B, P, h, w) without the entries whose value is more than `margin` below the best of their map."""
    values = values_of(maps)
    return maps * (values >= values.amax((2, 3), keepdim=True) - margin)


def top_scores(maps: Tensor, rows: Tensor, margin: int) -> Tensor:
    """The scores of the top level, which are its values."""
    own = near_best(maps, margin).gather(1, rows[..., None, None].expand(-1, -1, *maps.shape[2:]))
    return own >> 4 & STORED_ONE - 1


def level_by_level(
    top_scores: Callable[[Tensor, Tensor, int], Tensor],
    descend: Callable[..., Tensor],
    select: Callable[..., tuple[Tensor, Tensor]],
    maps: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
    places: list[Tensor],
    height: int,
    width: int,
    reach: int,
    margin: int,
    keep: bool,
) -> list[Tensor]:
    """`backtrack`, from a back end's own three steps."""

    def step(depth: int) -> tuple:
        children, stride = (maps[depth - 1], rows[depth - 1]), 1 if depth == len(maps) - 1 else 2
        return reached[0], maps[depth], rows[depth], links[depth - 1], *children, stride

    reached = [top_scores(maps[-1], rows[-1], margin)]
    for depth in range(len(maps) - 1, 1, -1):
        reached.insert(0, descend(*step(depth)))
    return [*select(*step(1), places, height, width, reach), *(reached if keep else [])]


def _empty(
    maps: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
    origins: Tensor,
    centres: Tensor,
    height: int,
    width: int,
    reach: int,
    margin: int,
    keep: bool,
) -> list[Tensor]:
    reached = [level.new_empty(*own.shape, *level.shape[2:]) for level, own in zip(maps[1:], rows[1:], strict=True)]
    return [*empty_keys(origins, origins.shape[1], height, width), *(reached if keep else [])]


@operator(_empty)
def backtrack(
    maps: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
    origins: Tensor,
    centres: Tensor,
    height: int,
    width: int,
    reach: int,
    margin: int,
    keep: bool,
) -> list[Tensor]:
    """Follow the entries of the top level down to the bottom, and keep the best of each patch and of each target cell.

    Args:
        maps, rows: of every level, bottom first. All but the top one are pooled.
        links: of every level above the bottom.
        origins, centres: (B, N, 2) int32, each atomic patch's window origin (y, x), halved, and its own centre (y, x).
        height, width: positions in the whole target.
        reach: the largest squared displacement that counts.
        margin: how far below the best of its map a top entry's value may lie, and still start a path.
        keep: whether the scores of the levels above the bottom are wanted too.

    Returns:
        Two tensors of int64 keys, 0 where nothing arrives: (B, N) of score << 32 | y << 16 | x, and
        (B, ceil(height / CELL), ceil(width / CELL)) of score << 32 | patch. With `keep`, the scores follow.
    """
    places = [origins, centres]
    return level_by_level(top_scores, descend, select, maps, rows, links, places, height, width, reach, margin, keep)
