"""The 4x4 patches of features, as quantised unit vectors."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator, spans
from dmtorch.ops.pyramid.packing.definition import CELL, UNIT

TINY = 1e-12  # A patch shorter than this is not stretched to unit length.


def atomic_patches(features: Tensor) -> Tensor:
    """(B, D * 16, rows, columns): the patches that tile `features` (B, D, H, W)."""
    height, width = (side // CELL * CELL for side in features.shape[2:])
    return F.pixel_unshuffle(features[..., :height, :width], CELL)


def bordered(features: Tensor, extra: int = 0) -> Tensor:
    """`features` with enough replicated border for a patch around every pixel corner, and `extra` more."""
    return F.pad(features, (CELL // 2 + extra,) * 4, mode="replicate")


def empty_vectors(features: Tensor, basis: Tensor, dense: bool, even: bool = False) -> Tensor:
    (batch, _, height, width), rank = features.shape, basis.shape[0]
    shape = (rank, height + 1, width + 1) if dense else ((height // CELL) * (width // CELL), rank)
    return features.new_empty(batch, *shape, dtype=torch.int16)


@operator(empty_vectors)
def project_patches(features: Tensor, basis: Tensor, dense: bool, even: bool = False) -> Tensor:
    """Project patches of `features` on `basis`, and scale them to length UNIT.

    Args:
        features: (B, D, H, W) float32.
        basis: (R, D, 4, 4) float32, with R a multiple of 4.
        dense: take the patch around every pixel corner, and not only the atomic patches.
        even: promises that the features are finite, and no patch is far shorter than its neighbours. A kernel may then
            share products between patches, which changes only how it rounds.

    Returns:
        (B, R, H + 1, W + 1) or, for the N atomic patches, (B, N, R) int16; zero where a patch is not finite.
    """
    vectors = empty_vectors(features, basis, dense)
    out = vectors if dense else vectors.mT.unflatten(2, (features.shape[2] // CELL, -1))
    pixels, side = (bordered(features), CELL) if dense else (atomic_patches(features), 1)
    # A matrix product, because cuDNN's convolutions round to TF32 by default.
    for span in spans(out.shape[2], len(out) * basis[0].numel() * out.shape[3]):
        products = basis.flatten(1) @ F.unfold(pixels[:, :, span.start : span.stop + side - 1], side)
        unit = F.normalize(products, dim=1, eps=TINY).nan_to_num(0.0)
        out[:, :, span] = (unit * UNIT).round().unflatten(2, (-1, out.shape[3]))
    return vectors
