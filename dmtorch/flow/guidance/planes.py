"""The scene's broad motion: a homography fitted around every part of the image.

The smoothness term prefers a constant flow, which is wrong on a road or a wall. Measured against this motion
instead, it prefers the flow of a plane, also where the data term is silent.
"""

import torch
from torch import Tensor

from dmtorch.flow.guidance.geodesic import Cells, agreement
from dmtorch.flow.guidance.weights import usable_matches
from dmtorch.matching.matches import Matches

_STRIDE = 32
# Reach and contrast of two neighbourhoods. The wide one takes over where few of the near matches lie on a plane.
_NEAR, _WIDE = (60.0, 60.0), (150.0, 1000.0)
_SHARPNESS, _WIDE_SHARE = 8, 1e-3
_TOLERANCE, _RELATIVE, _ROUNDS = 2.0, 0.1, 3
_TRUST = 2 * 9 + 2  # The entry of the normal equations that is the sum of the weights.
_RIDGE = 1e-5  # On every parameter but the shift, in units of half the image's longer side.


def planar_motion(image: Tensor, matches: Matches, weights: Tensor) -> Tensor:
    """A smooth flow (B, 2, H, W), for images (B, C, H, W) on a 0 to 255 scale and matches with `weights` (B, N)."""
    size, cells = (image.shape[2], image.shape[3]), Cells.over(image, _STRIDE)
    start, end, usable = usable_matches(matches, size, cells.across.dtype)
    index, unit = cells.locate(start), max(size) / 2
    (x, y), (u, v) = (((p[..., 0] - size[1] / 2) / unit, (p[..., 1] - size[0] / 2) / unit) for p in (start, end))
    # Two linear equations a match, in the homography less the identity; the last column is the right-hand side.
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    first = torch.stack([x, y, one, zero, zero, zero, -x * u, -y * u, u - x], dim=2)
    second = torch.stack([zero, zero, zero, x, y, one, -x * v, -y * v, v - y], dim=2)
    products = (first[..., :8, None] * first[..., None, :] + second[..., :8, None] * second[..., None, :]).flatten(2)
    parameter = torch.arange(8, device=x.device)
    ridge = torch.diag(torch.where(parameter % 3 == 2, _RIDGE**2, _RIDGE)).to(x.dtype)

    trust = given = usable * weights.to(x.dtype)
    tiny = torch.finfo(x.dtype).tiny ** 0.4
    for remaining in reversed(range(_ROUNDS + 1)):
        collected = cells.collect(torch.cat([products * trust[..., None], given[..., None]], dim=2), index)
        near, wide = (cells.spread(collected, *scale) for scale in (_NEAR, _WIDE))
        near_trust, wide_trust = near[:, _TRUST, None] + tiny, wide[:, _TRUST, None] + tiny
        share = (near_trust / (near[:, -1:] + tiny)) ** _SHARPNESS
        sums = (share * near / near_trust + _WIDE_SHARE * wide / wide_trust) / (share + _WIDE_SHARE)
        sums = sums[:, :-1].flatten(2).mT.unflatten(2, (8, 9))
        models = torch.linalg.solve_ex(sums[..., :8] + ridge, sums[..., 8:]).result[..., 0]
        if remaining:
            own, slack = models.gather(1, index[..., None].expand(-1, -1, 8)), 2 ** (remaining - 1)
            predicted = unit * torch.stack(_displacement(own.unbind(2), x, y), dim=2)
            trust = given * agreement(predicted, end - start, slack * _TOLERANCE, slack * _RELATIVE)

    y, x = ((torch.arange(side, dtype=image.dtype, device=x.device) - side / 2) / unit for side in size)
    dense = cells.expand(models.mT.unflatten(2, cells.size).to(image.dtype).contiguous(), size)
    return unit * torch.stack(_displacement(dense.unbind(1), x, y[:, None]), dim=1)


def _displacement(h: tuple[Tensor, ...], x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    depth = (1 + h[6] * x + h[7] * y).clamp(0.5, 2)  # Far from its matches, a plane may reach the horizon.
    return (x + h[0] * x + h[1] * y + h[2]) / depth - x, (y + h[3] * x + h[4] * y + h[5]) / depth - y
