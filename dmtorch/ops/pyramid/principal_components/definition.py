"""Principal components of the paper's descriptor. An operator, so that tracing sees only their shape."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.backends.registry import operator
from dmtorch.ops.image.filters import gaussian
from dmtorch.ops.pyramid.describe.definition import oriented_gradients
from dmtorch.ops.pyramid.packing.definition import CELL

_SIDE, _DISCS = 256, 1500


def _dead_leaves() -> Tensor:
    """(1, 1, H, W) on a 0 to 255 scale: overlapping discs, whose edges have the statistics of a photograph's."""
    random = np.random.RandomState(0)  # NumPy keeps this generator's stream fixed for good.
    image = np.full((_SIDE, _SIDE), 128, np.float32)
    radii = np.sort(3 / random.uniform(0.002, 1, _DISCS) ** 0.6)[::-1]
    centres, greys = random.uniform(0, _SIDE, (_DISCS, 2)), random.normal(128, 25, _DISCS)
    for radius, (y, x), grey in zip(radii, centres, greys, strict=True):
        rows, columns = (slice(max(int(c - radius), 0), min(int(c + radius) + 1, _SIDE)) for c in (y, x))
        v, u = np.ogrid[rows, columns]
        image[rows, columns][(v - y) ** 2 + (u - x) ** 2 < radius**2] = grey
    return torch.from_numpy(image)[None, None]


@planned
def _components(settings: tuple[float, ...], device: torch.device) -> Tensor:
    *sigmas, slope, bias = settings
    taps1, taps2, taps3 = (gaussian(sigma) for sigma in sigmas)
    features = oriented_gradients(_dead_leaves(), taps1, taps2, taps3, slope, bias, 1)
    patches = F.normalize(F.unfold(features, CELL, stride=2)[0].double(), dim=0)
    return torch.linalg.eigh(patches @ patches.T).eigenvectors.T.flip(0).float().contiguous().to(device)


@operator(lambda like, settings, rank: like.new_empty(rank, 9 * CELL * CELL), kernels=[])
def principal_components(like: Tensor, settings: list[float], rank: int) -> Tensor:
    """(rank, 144) on the device of `like`, for the descriptor's `settings` (ν1, ν2, ν3, ς, μ)."""
    return _components(tuple(settings), like.device)[:rank].clone()
