"""How well the detail of one tile predicts that of the other."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.frames.cut_tiles.definition import TILE

CORE, SLACK = 16, 2  # The side of the part that is compared, and how far the second tile's may shift.
START = (TILE - CORE) // 2
FLAT = 0.02  # Added to the energy of the slopes, so that what rounding to 8 bits leaves in a flat tile counts little.


def empty_agreement(tiles: Tensor) -> Tensor:
    return tiles.new_empty(tiles.shape[0], tiles.shape[1] // 2, tiles.shape[3] // TILE)


def _slopes(tiles: Tensor, reach: int) -> Tensor:
    """(..., 2, n, n): Sobel's differences in the core of `tiles` (..., TILE, TILE), and `reach` pixels around it."""
    part = tiles[..., START - reach - 1 : reach + 1 - START, START - reach - 1 : reach + 1 - START]
    down, across = part[..., 2:, :] - part[..., :-2, :], part[..., 2:] - part[..., :-2]
    down = down[..., :-2] + 2 * down[..., 1:-1] + down[..., 2:]
    return torch.stack([down, across[..., :-2, :] + 2 * across[..., 1:-1, :] + across[..., 2:, :]], dim=-3)


@operator(empty_agreement)
def tile_agreement(tiles: Tensor) -> Tensor:
    """(B, V, S): the squared correlation of the slopes in each of V pairs of rows of `tiles` (B, 2 V, TILE, S TILE).

    It is taken at the shift with the largest covariance, and is 0 if that is negative.
    """
    first, second = tiles.unflatten(3, (-1, TILE)).transpose(2, 3).unflatten(1, (-1, 2)).unbind(2)
    own = _slopes(first, 0)[:, :, :, :, None, None]
    shifted = _slopes(second, SLACK).unfold(4, CORE, 1).unfold(5, CORE, 1)
    own, shifted = (slopes - slopes.mean((6, 7), keepdim=True) for slopes in (own, shifted))
    covariance, best = (own * shifted).sum((3, 6, 7)).flatten(3).max(3, keepdim=True)
    energies = [slopes.square().sum((3, 6, 7)).flatten(3) + FLAT for slopes in (own, shifted)]
    return (covariance.clamp(min=0).square() / (energies[0] * energies[1].gather(3, best)))[..., 0]
