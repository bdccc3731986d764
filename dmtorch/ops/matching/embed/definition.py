"""Windows of features as quantised unit vectors."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator, spans
from dmtorch.ops.matching.packing.definition import UNIT

TINY = 1e-12  # A window shorter than this is not stretched to unit length.


def _empty(features: Tensor, basis: Tensor) -> Tensor:
    batch, _, height, width = features.shape
    side = basis.shape[-1]
    return features.new_empty(batch, basis.shape[0], height - side + 1, width - side + 1, dtype=torch.int16)


@operator(_empty)
def embed(features: Tensor, basis: Tensor) -> Tensor:
    """Project every k x k window of `features` on `basis`, and scale it to length UNIT.

    Args:
        features: (B, D, H, W) float32.
        basis: (R, D, k, k) float32, with R a multiple of 4 and D k² one of 16.

    Returns:
        (B, R, H - k + 1, W - k + 1) int16; zero where a window is not finite.
    """
    out = _empty(features, basis)
    side = basis.shape[-1]
    # A matrix product, because cuDNN's convolutions round to TF32 by default.
    for span in spans(out.shape[2], len(out) * basis[0].numel() * out.shape[3]):
        vectors = basis.flatten(1) @ F.unfold(features[:, :, span.start : span.stop + side - 1], side)
        unit = F.normalize(vectors, dim=1, eps=TINY).nan_to_num(0.0)
        out[:, :, span] = (unit * UNIT).round().unflatten(2, (-1, out.shape[3]))
    return out
