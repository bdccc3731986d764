"""Bases that shorten a patch of features before it is correlated."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dmtorch._internal.options import has_own_forward
from dmtorch._internal.plans import planned
from dmtorch.matching.stages.descriptor import OrientedGradients, stock_ending
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.principal_components.definition import principal_components

_EVEN_BIAS = 0.05


def patch_basis(descriptor: nn.Module, features: Tensor, rank: int | None) -> Tensor:
    """An orthonormal basis (R, D, 4, 4) for patches of `features` (B, D, H, W), with zero rows up to 4 | R.

    It never depends on the images: a pair's result must not depend on its batch, nor wait for the device.
    """
    stock = stock_ending(descriptor) if features.shape[1] == 9 else None
    settings = None if stock is None else tuple(stock.settings)
    return _basis(settings, features.shape[1], rank, features.device)


def has_even_patches(descriptor: Any) -> bool:
    """Whether all patches of its features have about one length, as the constant of the paper's descriptor ensures."""
    return has_own_forward(descriptor, OrientedGradients) and descriptor.bias >= _EVEN_BIAS


@planned
def _basis(settings: tuple[float, ...] | None, channels: int, rank: int | None, device: torch.device) -> Tensor:
    area = CELL * CELL
    if rank is None or rank >= channels * area:
        basis = torch.eye(channels * area, dtype=torch.float32, device=device)
    elif settings is not None:
        basis = principal_components("torch", torch.empty(0, dtype=torch.float32, device=device), settings, rank)
    else:
        # Nothing is known about another descriptor's channels, but every image has mostly low frequencies.
        frequencies = _cosines(device)[: max(math.ceil(rank / channels), 4)]
        basis = torch.kron(torch.eye(channels, dtype=torch.float32, device=device), frequencies)
    return F.pad(basis, (0, 0, 0, -len(basis) % 4)).view(-1, channels, CELL, CELL)


def _cosines(device: torch.device) -> Tensor:
    """(16, 16): the orthonormal cosine transform of a 4x4 block, lowest frequencies first."""
    x = torch.arange(CELL, dtype=torch.float32, device=device)
    waves = F.normalize(torch.cos(math.pi / CELL * x[:, None] * (x + 0.5)), dim=1)
    order = sorted((i * i + j * j, i, j) for i in range(CELL) for j in range(CELL))
    return torch.stack([torch.outer(waves[i], waves[j]).flatten() for _, i, j in order])
