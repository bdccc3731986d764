"""The evidence at each pixel for and against its flow."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.image.sampling import landing, sample_along

# The planes of evidence. All but the first are 0 where a pixel is not seen, so that windows can simply add them up.
PLANES = 13
(
    USABLE,  # 1 if the pixel and its flow are known.
    SEEN,  # 1 if it also lands in image1, and all that is compared for it is known.
    SMALL_MISS,  # How far from its start the backward flow returns it, on a fine scale,
    LARGE_MISS,  # and on a coarse one.
    SLOPE,  # The flow's first derivative.
    BEND,  # The flow's second derivative, which a turn or a zoom does not have.
    SPEED,  # The flow's length.
    VOTE,  # The correlation of the gradients of image0 and of the warped image1.
    ENERGY,  # The sum of the squares of those gradients.
    XX,  # The products of one image's gradient with the other's.
    YY,
    XY,
    CHANGE,  # The squared change of colour.
) = range(PLANES)

# The lengths of SMALL_MISS to SPEED are stored as x / (x + half), with these halves in pixels.
HALVES = 0.3, 3.0, 0.5, 0.1, 30.0
FLAT = (0.25 / 255) ** 2  # Energy below this is no texture, but what rounding to 8 bits leaves of a flat region.
CORNERS = (-1, -1), (-1, 1), (1, -1), (1, 1)  # (dy, dx) of the neighbours from which derivatives are taken.


def _around(planes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean of the four diagonal neighbours, and the derivatives along x and y that they give."""
    (height, width), bordered = planes.shape[2:], F.pad(planes, (1, 1, 1, 1), mode="replicate")
    a, b, c, d = (bordered[..., 1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width] for dy, dx in CORNERS)
    return ((a + b) + (c + d)) / 4, ((b - a) + (d - c)) / 4, ((c - a) + (d - b)) / 4


def _length(*vectors: Tensor) -> Tensor:
    return torch.cat(vectors, dim=1).square().sum(1, keepdim=True).sqrt()


@operator(lambda image0, image1, forward, *others: forward.new_empty(forward.shape[0], PLANES, *forward.shape[2:]))
def pixel_evidence(image0: Tensor, image1: Tensor, forward: Tensor, backward: Tensor, view: Tensor) -> Tensor:
    """The evidence (B, PLANES, H, W) from images (B, C, H, W) in [0, 1] and their flows (B, 2, H, W).

    SLOPE and SPEED are measured against the affine flow `view` (B, 2, 3), whose rows act on (x, y, 1).
    A value that is not finite stands for one that is unknown. The evidence is always finite.
    """
    back, inside = sample_along(backward, forward, sparing=True)
    flow_mean, *flow_slopes = _around(forward)
    miss = _length(forward + back)
    along_x, along_y, shift = view[..., None, None].unbind(2)
    x, y, _ = landing(torch.zeros_like(forward), *forward.shape[2:])
    slope = _length(flow_slopes[0] - along_x, flow_slopes[1] - along_y)
    lengths = miss, miss, slope, _length(flow_mean - forward), _length(forward - (along_x * x + along_y * y + shift))

    (mean0, x0, y0), (mean1, x1, y1) = _around(image0), _around(sample_along(image1, forward, sparing=True)[0])
    products = (
        (x0 * x0 + y0 * y0) + (x1 * x1 + y1 * y1),
        x0 * x1,
        y0 * y1,
        (x0 * y1 + y0 * x1) / 2,
        (mean1 - mean0) ** 2,
    )
    energy, xx, yy, xy, change = (product.mean(1, keepdim=True) for product in products)

    squashed = (length / (length + half) for length, half in zip(lengths, HALVES, strict=True))
    planes = torch.cat([*squashed, 2 * (xx + yy) / (energy + FLAT), energy, xx, yy, xy, change], dim=1)
    usable = torch.cat([image0, forward], dim=1).isfinite().all(1, keepdim=True)
    seen = usable & inside & planes.isfinite().all(1, keepdim=True)
    return torch.cat([usable.to(planes.dtype), seen.to(planes.dtype), torch.where(seen, planes, 0)], dim=1)
