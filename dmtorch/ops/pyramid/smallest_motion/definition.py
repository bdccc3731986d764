"""Of motions that fit equally well, the smallest.

On a grid, a fence or stripes, every period is as good a match as the true one, and noise picks among them. So each
tile of 4x4 patches tries every small shift, rigidly and together with the eight tiles around it. A shift fits if it
is nearly as similar as each patch's own best match. The tile's matches take the smallest shift that fits,
unless a tile nearby vouches for their motion: it moves that way, and no smaller shift fits it.
If nothing else fits, the tile does not repeat at this scale, and only the matches that move beyond the shifts change.
A patch that no small shift fits, even with twice the allowance, keeps its match, as on a small object that crosses its
tile.

Similarities are whole multiples of 1 / STORED_ONE, so every back end decides alike. 0 means absent.
"""

from functools import reduce
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.backends.registry import operator, spans
from dmtorch.ops.pyramid.packing.definition import CELL, ONE, STORED_ONE, pooled_size

SIDE = 4  # Patches along a tile.
RADIUS = 15  # Of the shifts that are tried, in working pixels. The outermost only show whether the next is a peak.
SHIFTS = 2 * RADIUS + 1
SIMILARITY_SHIFT = (ONE // STORED_ONE).bit_length() - 1
EDGE = 3  # Positions along the border that see made-up pixels. Like the outermost patches, they are no evidence.
SAME = 1  # Working pixels by which two motions may differ and still be one.
PERIOD = 7  # A pattern that repeats among the shifts also fits at least this far from the smallest.
VOUCHING_TILES = 8  # How far away a tile may vouch for a motion,
VOUCHING_GAP = 3  # and by how many working pixels its own may differ.
ALLOWANCE = 1  # Sixteenths of its contrast that a patch may lose to a smaller shift,
NOISE = 4  # and the similarity that even a flat one may lose.
ALONE_SHIFT = 6  # A tile alone may fall short by 1 / 64 of the contrast around it.
NO_MOTION = 1 << 20


@planned
def shift_lengths(device: torch.device) -> Tensor:
    """(SHIFTS, SHIFTS) int32 lengths of the shifts, in sixteenths of a pixel."""
    squares = torch.arange(-RADIUS, RADIUS + 1, dtype=torch.float32, device=device) ** 2
    return (16 * (squares[:, None] + squares).sqrt()).round().int()


@planned
def shifts_by_length(device: torch.device) -> Tensor:
    """(K, 2) int64: the shifts (dy, dx) that can be chosen, shortest first, and in raster order among equals."""
    steps = range(1 - RADIUS, RADIUS)
    return torch.tensor(sorted(product(steps, steps), key=lambda shift: shift[0] ** 2 + shift[1] ** 2), device=device)


def _in_tiles(values: Tensor, columns: int) -> Tensor:
    """(B, N, ...) as (B, tile rows, tile columns, SIDE * SIDE, ...), filled up with zeros."""
    grid = values.unflatten(1, (-1, columns))
    grid = F.pad(grid, (0, 0) * (grid.ndim - 3) + (0, -columns % SIDE, 0, -grid.shape[1] % SIDE))
    return grid.unflatten(2, (-1, SIDE)).unflatten(1, (-1, SIDE)).transpose(2, 3).flatten(3, 4)


def _without_rim(mask: Tensor, rim: int) -> Tensor:
    y, x = (torch.arange(side, device=mask.device) for side in mask.shape[1:])
    return mask & ((y >= rim) & (y < len(y) - rim))[:, None] & (x >= rim) & (x < len(x) - rim)


def _similarity(products: Tensor) -> Tensor:
    return (products.int() >> SIMILARITY_SHIFT).clamp(min=1)


def _margins(
    patches: Tensor, targets: Tensor, usable: Tensor, positions: Tensor, matched: Tensor, columns: int
) -> tuple[Tensor, Tensor, Tensor]:
    """By how much each shift fits each tile (B, Y, X, SHIFTS, SHIFTS), the tiles' contrast (B, Y, X), and which of
    their patches (B, Y, X, 16) no shift fits.

    A patch's contrast is its best similarity less its mean one. It weighs as much, so that noise has no say.
    """
    batch, rank, height, width = targets.shape
    index = positions[..., 0] * width + positions[..., 1]
    found = targets.flatten(2).gather(2, (index * matched)[:, None].expand(-1, rank, -1)).mT
    found = _similarity((found.int() * patches).sum(2))
    matched = _without_rim(matched.unflatten(1, (-1, columns)), 1).flatten(1)
    tiles, found, matched = (_in_tiles(values, columns) for values in (patches.float(), found, matched))

    step, window = SIDE * CELL, (SIDE - 1) * CELL + SHIFTS
    ends = (
        step * (count - 1) + window + CELL // 2 - RADIUS - size
        for count, size in zip(tiles.shape[2:0:-1], (width, height), strict=True)
    )
    border = [edge for end in ends for edge in (RADIUS - CELL // 2, end)]
    planes = F.pad(torch.cat([targets, _without_rim(usable, EDGE)[:, None].to(targets.dtype)], dim=1), border)
    windows = planes.unfold(2, window, step).unfold(3, window, step).movedim(1, 3)
    corners = [(CELL * i, CELL * j) for i in range(SIDE) for j in range(SIDE)]

    parts = []
    for span in spans(tiles.shape[1], batch * tiles.shape[2] * rank * window**2):
        products = (tiles[:, span] @ windows[:, span, :, :-1].float().flatten(4)).unflatten(4, (window, window))
        values = _similarity(products) * windows[:, span, :, -1:]
        values = torch.stack([values[..., k, y : y + SHIFTS, x : x + SHIFTS] for k, (y, x) in enumerate(corners)], 3)
        present = values > 0
        best = values.amax((4, 5)).maximum(found[:, span])
        contrast = best - (values.sum((4, 5)) // present.sum((4, 5)).clamp(min=1)).int()
        weight = ((contrast >> 5) + 1) * (matched[:, span] & present.flatten(4).any(4))
        enough = best - (contrast * ALLOWANCE >> 4) - NOISE
        margins = weight[..., None, None] * (values - enough[..., None, None]) * present
        unique = (weight > 0) & (values.amax((4, 5)) < 2 * enough - best)
        parts.append((margins.sum(3, dtype=torch.int32), (weight * contrast).sum(3, dtype=torch.int32), unique))
    margins, contrast, unique = (torch.cat(part, dim=1) for part in zip(*parts, strict=True))
    return margins, contrast, unique


def _around(grid: Tensor, dim: int) -> list[Tensor]:
    """The nine views of `grid` that leave out two rows along `dim` and two columns along the next."""
    rows, columns = grid.shape[dim] - 2, grid.shape[dim + 1] - 2
    return [grid.narrow(dim, i, rows).narrow(dim + 1, j, columns) for i in range(3) for j in range(3)]


def _with_neighbours(values: Tensor) -> Tensor:
    return torch.stack(_around(F.pad(values, (0, 0) * (values.ndim - 3) + (1, 1, 1, 1)), 1)).sum(0, dtype=torch.int32)


def _between_pixels(margins: Tensor) -> Tensor:
    """The inner margins, raised by what a peak gains if it lies between whole pixels, which its lean shows.

    A shift that no patch could try has a margin of 0, and gains nothing, so that it never fits.
    """
    _, above, _, left, middle, right, _, below, _ = _around(margins, 3)
    return middle + ((above - below).abs() + (left - right).abs() >> 2) * (middle != 0)


def _smallest_fit(margins: Tensor, contrast: Tensor, reach: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each tile's smallest fitting shift (B, Y, X, 2), and whether it exists, fits the tile alone, and repeats."""
    lengths, shifts = shift_lengths(margins.device), shifts_by_length(margins.device)
    together, contrast = _with_neighbours(margins), _with_neighbours(contrast)
    # A slight cost of length makes the nearest point of a ridge a peak.
    merit = _around(together - ((contrast >> 6)[..., None, None] * lengths >> 6), 3)
    y, x = (shifts + RADIUS - 1).unbind(1)
    good, peak = (_between_pixels(together) > 0)[..., y, x], (merit[4] == reduce(torch.maximum, merit))[..., y, x]
    exists, first = (good & peak & (shifts.square().sum(1) <= reach)).int().max(3)
    alone = _between_pixels(margins)[..., y, x].gather(3, first[..., None])[..., 0] > -(contrast >> ALONE_SHIFT)
    repeats = (good & _differ(shifts[first][..., None, :], shifts, PERIOD - 1)).any(3)
    return shifts[first], exists > 0, (exists > 0) & alone, repeats


def _differ(a: Tensor, b: Tensor, tolerance: int) -> Tensor:
    return ((a[..., 0] - b[..., 0]).abs() > tolerance) | ((a[..., 1] - b[..., 1]).abs() > tolerance)


def _vouched_for(moves: Tensor, shifts: Tensor, motions: Tensor) -> Tensor:
    """Whether `moves` (B, Y, X, 16, 2) are among the `motions` (B, Y, X, 2) nearby that are not the tile's shift."""
    side = 2 * VOUCHING_TILES + 1
    nearby = F.pad(motions.int(), (0, 0, *(VOUCHING_TILES,) * 4), value=NO_MOTION).unfold(1, side, 1).unfold(2, side, 1)
    parts = []
    for span in spans(moves.shape[1], moves[:, 0].numel() * side**2):
        others = nearby[:, span].flatten(4).mT[:, :, :, None]
        agree = ~_differ(moves[:, span, :, :, None].int(), others, VOUCHING_GAP)
        parts.append((agree & _differ(shifts[:, span, :, None, None], others, VOUCHING_GAP)).any(4))
    return torch.cat(parts, dim=1)


def empty_matches(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    positions: Tensor,
    scores: Tensor,
    valid: Tensor,
    columns: int,
    reach: int,
) -> tuple[Tensor, Tensor, Tensor]:
    return positions.new_empty(positions.shape), valid.new_empty(valid.shape), valid.new_empty(valid.shape)


@operator(empty_matches)
def smallest_motion(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    positions: Tensor,
    scores: Tensor,
    valid: Tensor,
    columns: int,
    reach: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Move each match to the smallest motion that fits its surroundings as well.

    Args:
        patches, targets, usable: as for `correlate`. The N patches lie in raster order, in rows of `columns`.
        positions, scores, valid: each patch's match, as (B, N, 2) int64 (y, x), (B, N) float32 and (B, N) bool.
        reach: the largest squared displacement that counts.

    Returns:
        The new positions and validity, and (B, N) bool, True where the match now has its tile's smallest shift.
        A match that moves is valid if it stays in view, and no match that stays and no later one ends in its cell.
    """
    batch, count, _ = patches.shape
    height, width = targets.shape[2:]
    patch = torch.arange(count, device=patches.device)
    y, x = patch // columns, patch % columns
    centres, matched = CELL * torch.stack([y, x], dim=1) + CELL // 2, scores > 0
    margins, contrast, unique = _margins(patches, targets, usable, positions, matched, columns)
    shifts, exists, fits, repeats = _smallest_fit(margins, contrast, reach)

    # Where no small shift fits, a tile moves as its best match does.
    moves, claims = _in_tiles(positions - centres, columns), _in_tiles(scores * valid, columns)
    leader = moves.gather(3, claims.argmax(3)[..., None, None].expand(-1, -1, -1, 1, 2))[:, :, :, 0]
    motions = torch.where(exists[..., None], shifts, torch.where(claims.amax(3)[..., None] > 0, leader, NO_MOTION))
    vouched = (unique | _vouched_for(moves, shifts, motions))[:, y // SIDE, x // SIDE, y % SIDE * SIDE + x % SIDE]
    move, shift, fits = positions - centres, shifts[:, y // SIDE, x // SIDE], fits[:, y // SIDE, x // SIDE] & matched
    apart = _differ(move, shift, SAME)
    moved = fits & apart & (repeats[:, y // SIDE, x // SIDE] | (move.abs().amax(2) >= RADIUS)) & ~vouched

    end_y, end_x = (centres + shift).unbind(2)
    in_view = (end_y >= 0) & (end_y < height) & (end_x >= 0) & (end_x < width)
    arrives = moved & in_view & usable.flatten(1).gather(1, (end_y * width + end_x) * in_view)
    positions, stays = torch.where(arrives[..., None], centres + shift, positions), valid & ~moved
    cell = (positions[..., 0] // CELL * pooled_size(width, CELL) + positions[..., 1] // CELL) * (stays | arrives)
    rank = torch.where(stays, count + 1, (patch + 1) * arrives).int()
    owners = rank.new_zeros(batch, pooled_size(height, CELL) * pooled_size(width, CELL)).scatter_reduce(
        1, cell, rank, "amax"
    )
    return positions, stays | (arrives & (owners.gather(1, cell) == rank)), moved | (fits & ~apart)
