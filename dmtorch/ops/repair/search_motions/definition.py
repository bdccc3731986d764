"""At the places that a flow explains worst, the best rigid shift of a small patch."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.repair.warp_residual.definition import CELL

SIDE, SPACING = 9, 2  # A patch is SIDE x SIDE samples, so many pixels apart.
HALF = SIDE // 2 * SPACING
REACH = 96  # The largest shift along each axis.
SHIFTS = 2 * REACH + 1
CAP = 20  # Grey levels that one sample can cost, so that a patch may hang over its object's edge.
WORTH_A_SEARCH = 6 * CELL**2  # The least sum of a cell's residuals.
SUSPECT, USUAL = 4, 2  # A residual is suspect above SUSPECT grey levels plus USUAL times the mean one.
NOTHING = 2**31 - 1


def seed_count(cells: Tensor) -> int:
    """Places that are searched in each image. The work stays a small share of the solver's at any size."""
    return min(max(cells.shape[1] * cells.shape[2] // 48, 4), 24)


def _worst_cells(cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The y and x (B, S) of the worst cells' centres, no two of them adjacent, and whether each is worth a search."""
    (_, rows, columns), found = cells.shape, []
    index, sums = torch.arange(rows * columns, device=cells.device), cells.flatten(1)
    for _ in range(seed_count(cells)):
        worst, at = sums.max(1, keepdim=True)
        near = ((index // columns - at // columns).abs() <= 1) & ((index % columns - at % columns).abs() <= 1)
        sums = sums * ~near
        found.append((at // columns * CELL + CELL // 2, at % columns * CELL + CELL // 2, worst >= WORTH_A_SEARCH))
    y, x, worth = (torch.cat(field, dim=1) for field in zip(*found, strict=True))
    return y, x, worth


def shift_of(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The dx and dy that the `keys` of `search_motions` hold."""
    return (keys & 255) - REACH, (keys >> 8 & 255) - REACH


def empty_seeds(planes: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    return cells.new_empty(cells.shape[0], seed_count(cells), 3), cells.new_empty(cells.shape[0])


@operator(empty_seeds)
def search_motions(planes: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    """Search around the worst `cells` of `warp_residual`, whose `planes` hold the images.

    Returns:
        seeds: (B, S, 3) int32 of x, y and a key. The key orders shifts by their cost and then by their length, and
            `shift_of` reads it. It is NOTHING unless the best shift costs under half as much as the flow does.
        suspect: (B,) int32, the sum of 3x3 residuals that stands out. A change of light raises it.
    """
    (batch, _, height, width), device = planes.shape, planes.device
    y, x, worth = _worst_cells(cells)
    pairs, span = torch.arange(batch, device=device)[:, None, None, None], HALF + REACH

    def window(plane: int, steps: Tensor) -> Tensor:
        rows, columns = ((at[..., None] + steps).clamp(0, side - 1) for at, side in ((y, height), (x, width)))
        return planes[:, plane][pairs, rows[..., None], columns[:, :, None]].short()

    samples, shifts = torch.arange(-HALF, HALF + 1, SPACING, device=device), torch.arange(SHIFTS, device=device)
    patch, around = window(0, samples), window(1, torch.arange(-span, span + 1, device=device))
    costs = patch.new_zeros(*y.shape, SHIFTS, SHIFTS)
    for i in range(SIDE):
        for j in range(SIDE):
            moved = around.narrow(2, i * SPACING, SHIFTS).narrow(3, j * SPACING, SHIFTS)
            costs += (moved - patch[:, :, i, j, None, None]).abs().clamp(max=CAP)

    down, across = (at[..., None] + shifts - REACH for at in (y, x))
    in_view = ((down >= 0) & (down < height))[..., None] & ((across >= 0) & (across < width))[:, :, None]
    better = 2 * costs < window(2, samples).clamp(max=CAP).sum((2, 3), keepdim=True)
    length = (shifts - REACH).abs()
    order = length[:, None].maximum(length) >> 3 << 16 | shifts[:, None] << 8 | shifts
    keys = torch.where(in_view & better & worth[..., None, None], costs.int() << 20 | order.int(), NOTHING)
    suspect = 9 * SUSPECT + 9 * USUAL * (cells.sum((1, 2)) // (cells.shape[1] * cells.shape[2])) // CELL**2
    return torch.stack([x.int() * worth, y.int() * worth, keys.amin((2, 3))], dim=2), suspect.int()
