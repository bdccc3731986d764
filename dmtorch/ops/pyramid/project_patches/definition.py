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


def empty_vectors(features: Tensor, basis: Tensor, dense: bool) -> Tensor:
    size = (side + 1 if dense else side // CELL for side in features.shape[2:])
    return features.new_empty(features.shape[0], basis.shape[0], *size, dtype=torch.int16)


@operator(empty_vectors)
def project_patches(features: Tensor, basis: Tensor, dense: bool) -> Tensor:
    """Project patches of `features` on `basis`, and scale them to length UNIT.

    Args:
        features: (B, D, H, W) float32.
        basis: (R, D, 4, 4) float32, with R a multiple of 4.
        dense: take the patch around every pixel corner, and not only the atomic patches.

    Returns:
        (B, R, H + 1, W + 1) or (B, R, H // 4, W // 4) int16; zero where a patch is not finite.
    """
    out = empty_vectors(features, basis, dense)
    pixels, side = (bordered(features), CELL) if dense else (atomic_patches(features), 1)
    # A matrix product, because cuDNN's convolutions round to TF32 by default.
    for span in spans(out.shape[2], len(out) * basis[0].numel() * out.shape[3]):
        vectors = basis.flatten(1) @ F.unfold(pixels[:, :, span.start : span.stop + side - 1], side)
        unit = F.normalize(vectors, dim=1, eps=TINY).nan_to_num(0.0)
        out[:, :, span] = (unit * UNIT).round().unflatten(2, (-1, out.shape[3]))
    return out
