"""Finds a grid of sites of one small image again in another, by normalised correlation."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator

PATCH = 16  # The side of a site's patch.
MAX_SITES, MIN_SPACING = 10, 6  # Along each axis.
FLAT = 1e-3  # Added to the energy of a patch, so that a flat one correlates with nothing.
CHANCE, RAMP = 0.4, 0.3  # A site's trust rises from 0 to 1 as its correlation exceeds the one by the other.


def site_grid(height: int, width: int) -> tuple[int, int]:
    """The rows and columns of sites."""
    rows, columns = (max(min((side - PATCH) // MIN_SPACING + 1, MAX_SITES), 1) for side in (height, width))
    return rows, columns


def search_span(height: int, width: int) -> tuple[int, int]:
    """The rows and columns of places that a site tries. They lie around it, as far as the image allows."""
    span = max(round(math.sqrt(height * width) / (3.5 * PATCH)), 2) * PATCH
    return min(span, height - PATCH + 1), min(span, width - PATCH + 1)


def empty_sites(pair: Tensor) -> tuple[Tensor, Tensor]:
    count = math.prod(site_grid(*pair.shape[2:]))
    return pair.new_empty(pair.shape[0], 2, count, 2, dtype=torch.int32), pair.new_empty(pair.shape[0], count)


@operator(empty_sites)
def find_sites(pair: Tensor) -> tuple[Tensor, Tensor]:
    """Search the second plane of `pair` (B, 4, H, W) for patches of the first. Both vary around 0.5.

    The other two planes are another view of the same images, which every second site uses, as on a chessboard.

    Returns:
        corners: (B, 2, S, 2) int32, the top and the left of each site's patch in either plane.
        trust: (B, S), from 0 to 1, how sure it is that they show the same.
    """
    (batch, _, height, width), (corners, trust) = pair.shape, empty_sites(pair)
    (rows, columns), (tall, wide), centred = site_grid(height, width), search_span(height, width), pair - 0.5
    energy = F.avg_pool2d(centred * centred, PATCH, 1, divisor_override=1) + FLAT
    for site in range(rows * columns):
        y = site // columns * (height - PATCH) // max(rows - 1, 1)
        x = site % columns * (width - PATCH) // max(columns - 1, 1)
        top = min(max(y - tall // 2, 0), height - PATCH + 1 - tall)
        left = min(max(x - wide // 2, 0), width - PATCH + 1 - wide)
        own = 2 * ((site // columns + site % columns) % 2)
        window = centred[:, own + 1, top : top + tall + PATCH - 1, left : left + wide + PATCH - 1]
        patches = window.unfold(1, PATCH, 1).unfold(2, PATCH, 1)
        products = (patches * centred[:, own, None, None, y : y + PATCH, x : x + PATCH]).sum((3, 4))
        energies = energy[:, own + 1, top : top + tall, left : left + wide] * energy[:, own, None, None, y, x]
        trust[:, site], best = (products / energies.sqrt()).view(batch, -1).max(1)
        corners[:, 0, site, 0], corners[:, 0, site, 1] = y, x
        corners[:, 1, site] = torch.stack([top + best // wide, left + best % wide], dim=1)
    return corners, ((trust - CHANCE) / RAMP).clamp(0, 1)
