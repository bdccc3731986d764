"""The matching term's weight φ (section 4.3): how far each match is to be trusted."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import has_values
from dmtorch.matching.matches import Matches, check_matches
from dmtorch.ops.backends.filters import DERIVATIVE, gaussian
from dmtorch.ops.matching.convolve.definition import convolve

_IMAGE_SIGMA, _TENSOR_SIGMA = 0.8, 3.0
_SPREAD = 50.0  # σ_M, in grey levels.
_FAINT = 1e-4  # φ of a flat area, rounded up.
_RING = 8  # Pixels between the 3x3 samples that compare a match with standing still.
_NEAR = 3  # Pixels that a match may move unquestioned.
_ROUNDING, _NOISE = 0.4, 2.0  # Grey levels: the least gain that counts, and the largest error that may be noise.
_FLAT = 1e-6  # Under each root, so that flat images have a derivative.


def check_matches_for(matches: Matches, image: Tensor) -> None:
    """Raise unless `matches` can belong to the batch `image`."""
    check_matches(matches)
    if len(matches) != len(image):
        raise ValueError(f"matches must have the images' batch size, {len(image)}, got {len(matches)}")
    if matches.valid.device != image.device:
        raise ValueError(f"matches must be on the images' device, {image.device}, got {matches.valid.device}")
    if image.is_cpu and has_values(image):
        finite = matches.keypoints0.isfinite().all(2) & matches.keypoints1.isfinite().all(2)
        if not (finite | ~matches.valid).all():
            raise ValueError("valid matches must be finite, but these hold NaN or infinity")


def usable_matches(matches: Matches, size: tuple[int, int], dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Both keypoints (B, N, 2), zero in unusable slots, and (B, N) bool: valid, with both ends inside the image."""
    ends = torch.stack([matches.keypoints0, matches.keypoints1]).to(dtype)
    inside = (ends >= -0.5).all(3) & (ends[..., 0] <= size[1] - 0.5) & (ends[..., 1] <= size[0] - 0.5)
    usable = matches.valid & inside.all(0)
    start, end = torch.where(usable[..., None], ends, 0)
    return start, end, usable


class Appearance(NamedTuple):
    """Both smoothed images and their derivatives, each (B, 2 C, H, W), and image0's structure tensor (B, 3, H, W)."""

    smooth: Tensor
    dx: Tensor
    dy: Tensor
    structure: Tensor

    @classmethod
    def of(cls, pair: Tensor, backend: str) -> "Appearance":
        """For both images `pair` (B, 2 C, H, W), on a 0 to 255 scale."""
        smooth = convolve(backend, pair, *2 * [gaussian(_IMAGE_SIGMA, 3)])
        dx, dy = convolve(backend, smooth, list(DERIVATIVE), [1.0]), convolve(backend, smooth, [1.0], list(DERIVATIVE))
        x, y = dx.chunk(2, dim=1)[0], dy.chunk(2, dim=1)[0]
        products = torch.stack([(x * x).sum(1), (x * y).sum(1), (y * y).sum(1)], dim=1)
        return cls(smooth, dx, dy, convolve(backend, products, *2 * [gaussian(_TENSOR_SIGMA, 3)]))


def weigh_matches(appearance: Appearance, matches: Matches) -> Tensor:
    """Rows (B, N, 5) of x, y, dx, dy and φ.

    φ is high where image0 has structure in two directions, and low where the two ends look different. It is the
    authors' program's, 10 √λ / (σ √(2π)) exp(-Δ² / 2σ²), which differs from the printed formula.
    """
    _, planes, height, width = appearance.smooth.shape
    start, end, usable = usable_matches(matches, (height, width), appearance.smooth.dtype)
    copies = 6 / planes  # A grey image counts as three equal channels.
    xx, xy, yy = (sample_at(appearance.structure, start) * copies).unbind(1)
    smallest = (xx + yy) / 2 - (((xx - yy) / 2) ** 2 + xy**2 + _FLAT).sqrt()
    first, second = (
        torch.cat([sample_at(both.chunk(2, dim=1)[image], points) for both in appearance[:3]], dim=1)
        for image, points in enumerate((start, end))
    )
    difference = (first - second).abs().sum(1) * copies
    weight = 10 / (_SPREAD * math.sqrt(2 * math.pi)) * (smallest.clamp(min=0) + _FLAT).sqrt()
    weight = weight * torch.exp(-(difference**2) / (2 * _SPREAD**2)) * usable
    return torch.cat([start.clamp(min=0), end - start, weight[..., None]], dim=2)


def trust_of(appearance: Appearance, rows: Tensor) -> Tensor:
    """(B, N) weights for fitting motions to the `rows` of `weigh_matches`: milder than φ.

    Where an image is flat, or only noise, matches land at random, and no fit would outvote them. So a match gets no
    weight without any structure, or if it moves far where standing still looks as good.
    """
    start, move = rows[..., :2].detach(), rows[..., 2:4].detach()
    steps = _RING * torch.arange(-1, 2, dtype=rows.dtype, device=rows.device)
    around = (start[:, :, None] + torch.cartesian_prod(steps, steps)).flatten(1, 2)
    image0, image1 = appearance.smooth.detach().chunk(2, dim=1)
    first = sample_at(image0, around)
    still, moved = (
        (sample_at(image1, points) - first).abs().unflatten(2, (rows.shape[1], 9)).mean((1, 3))
        for points in (around, around + move.repeat_interleave(9, dim=1))
    )
    evident = (still > (1.2 * moved + _ROUNDING).clamp(max=_NOISE)) | ((move**2).sum(2) < _NEAR**2)
    return (rows[..., 4] + 0.01).sqrt() * (evident & (rows[..., 4] > _FAINT))


def sample_at(planes: Tensor, points: Tensor) -> Tensor:
    """`planes` (B, C, H, W) at `points` (B, N, 2), bilinearly, as (B, C, N)."""
    x, y = points.to(planes.dtype).unbind(2)
    grid = torch.stack([(2 * x + 1) / planes.shape[3], (2 * y + 1) / planes.shape[2]], dim=2)[:, None] - 1
    return F.grid_sample(planes, grid, padding_mode="border", align_corners=False)[:, :, 0]
