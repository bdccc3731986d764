"""The 4x4 patches of a feature map (B, D, H, W), and the unit vectors that are correlated.

A basis (R, D, 4, 4) shortens each patch to R numbers first; see `projection`.
"""

from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from dmtorch.matching.masks import MaskedImage
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.project_patches.definition import TINY, atomic_patches, bordered, project_patches


class Patches(NamedTuple):
    """What one search compares.

    Attributes:
        source, target: the features (B, D, H, W) of both images, with their masks.
        atomic: (B, N, R) int16 unit vectors of the source's atomic patches, or fewer prototypes of them.
        dense: (B, R, H + 1, W + 1) int16 unit vectors of the target's patch around every pixel corner.
    """

    source: MaskedImage
    target: MaskedImage
    atomic: Tensor
    dense: Tensor


def unit_patches(features: Tensor, basis: Tensor | None) -> Tensor:
    """(B, N, R) unit vectors of the atomic patches. Without a basis, R = D * 16."""
    vectors = atomic_patches(features).flatten(2).mT
    return F.normalize(vectors if basis is None else vectors @ basis.flatten(1).T, dim=2, eps=TINY)


def unit_targets(features: Tensor, basis: Tensor | None) -> Tensor:
    """(B, R, H + 1, W + 1) unit vectors of the patch around every pixel corner."""
    if basis is None:
        vectors = F.unfold(bordered(features), CELL).unflatten(2, (features.shape[2] + 1, -1))
    else:
        vectors = F.conv2d(bordered(features), basis)
    return F.normalize(vectors, dim=1, eps=TINY)


def embed_patches(features: Tensor, basis: Tensor, backend: str) -> Tensor:
    """`unit_patches` as int16, without gradients."""
    return project_patches(backend, features.detach(), basis, False)


def embed_targets(features: Tensor, basis: Tensor, backend: str, even: bool = False) -> Tensor:
    """`unit_targets` as int16, without gradients. See `project_patches` for `even`."""
    return project_patches(backend, features.detach(), basis, True, even)
