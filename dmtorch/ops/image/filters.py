"""Separable filters with replicated borders, as sums of shifted copies.

Unlike a convolution, these give the same bits whatever the batch, the thread count or the TF32 setting.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

CENTRAL = (-0.5, 0.0, 0.5)
DERIVATIVE = (1 / 12, -8 / 12, 0.0, 8 / 12, -1 / 12)  # The five-point stencil.


def gaussian(sigma: float, extent: float = 2.0) -> list[float]:
    """Taps of a Gaussian of standard deviation `sigma`, cut off at `extent` deviations."""
    if sigma < 1e-3:  # Its neighbours' taps would be 0 anyway.
        return [1.0]
    radius = math.ceil(extent * sigma)
    taps = [math.exp(-(i * i) / (2 * sigma * sigma)) for i in range(-radius, radius + 1)]
    return [tap / sum(taps) for tap in taps]


def along(images: Tensor, taps: Sequence[float], dim: int) -> Tensor:
    """Correlate `images` (B, C, H, W) with an odd number of taps along `dim`, -1 or -2."""
    radius, size = len(taps) // 2, images.shape[dim]
    padded = F.pad(images, (radius, radius, 0, 0) if dim == -1 else (0, 0, radius, radius), mode="replicate")
    total = taps[radius] * images
    # Mirrored taps are summed first, so that a derivative of a flat image is exactly zero.
    for i in range(radius):
        near, far = padded.narrow(dim, i, size), padded.narrow(dim, 2 * radius - i, size)
        total = total + taps[i] * (near + far if taps[i] == taps[-1 - i] else near - far)
    return total


def squared_slope(flow: Tensor) -> Tensor:
    """(B, 1, H, W): the sum of the squared central differences of `flow` (B, 2, H, W) along both axes."""
    return (along(flow, CENTRAL, -1) ** 2 + along(flow, CENTRAL, -2) ** 2).sum(1, keepdim=True)


def blur(images: Tensor, taps: Sequence[float]) -> Tensor:
    """Apply symmetric `taps` along both axes of `images` (B, C, H, W)."""
    return along(along(images, taps, -1), taps, -2)


def shrink(images: Tensor, halvings: int) -> Tensor:
    """Average `images` (B, C, H, W) over blocks of 2^halvings, dropping what is left over."""
    for _ in range(halvings):
        height, width = images.shape[-2] // 2 * 2, images.shape[-1] // 2 * 2
        rows = images[..., 0:height:2, :width] + images[..., 1:height:2, :width]
        images = torch.add(rows[..., 0::2], rows[..., 1::2]) * 0.25
    return images
