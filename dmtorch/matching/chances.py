"""The chance that a match is right, judged from its neighbours and from the pixels around its two ends.

A score cannot tell that. The best of many wrong places scores well, and so does a patch with hardly any texture.
"""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.matching.matches import Matches, rasterize
from dmtorch.ops.fitting.affine.definition import solve2
from dmtorch.ops.image.filters import blur, gaussian
from dmtorch.ops.image.sampling import bilinear, take

_REACH, _WIDE = 3, 8  # Cells on each side of a match that are its neighbours, and that are its region.
_TOLERANCES = 24.0, 10.0, 5.0, 3.0, 3.0  # Pixels by which a neighbour may miss the local motion, in each round.
_RIDGE = 10.0  # Square pixels, by which that motion leans to the match's own turn and zoom.
_SAMPLES, _SPACING = 5, 2.0  # The patches that are compared have so many samples on each side, so far apart.
_SURE, _FEW = 0.2, 5  # The correlation times the support of a sure match, and how many of them half prove an overlap.
_FAINT = (1 / 255) ** 2  # The energy of a difference between samples that is only noise.

# Of the planes of `evidence`, as `python scripts/fit_match_chances.py` prints them.
_WEIGHTS = -2.29, -6.45, -2.02, 0.75, 1.61, 0.68, 5.81, 6.51, -2.45, 0.28, 1.06


def match_chances(matches: Matches, image0: Tensor, image1: Tensor) -> Tensor:
    """(B, N): the chance that each match is within 3 pixels of the truth. The images are (B, C, H, W) in [0, 1]."""
    odds = sum(weight * plane for weight, plane in zip(_WEIGHTS, evidence(matches, image0, image1), strict=True))
    return torch.as_tensor(odds).sigmoid().where(matches.valid, 0)


def evidence(matches: Matches, image0: Tensor, image1: Tensor) -> list[Tensor]:
    """Planes (B, N) between -1 and 1, of which the log odds are a weighted sum."""
    start, end = (
        ends.detach().float().where(matches.valid[..., None], 0) for ends in (matches.keypoints0, matches.keypoints1)
    )
    matches, size = replace(matches.detach(), keypoints0=start, keypoints1=end), (image0.shape[2], image0.shape[3])
    cell = max(int(math.sqrt(math.prod(size) / matches.valid.shape[1])), 1)
    column, row = ((start + 0.5) // cell).long()[:, None, :, None].unbind(4)

    grid = torch.cat(rasterize(matches, torch.cat([start, end], dim=2), size, cell), dim=1)
    across, down = _square(_REACH, start.device)
    near = take(F.pad(grid, (_REACH,) * 4), row + down + _REACH, column + across + _REACH)  # (B, 5, N, neighbours)
    steps = near[:, :4] - torch.cat([start, end], dim=2).mT[..., None]
    slopes, miss, support = _local_motion(steps, near[:, 4] * ((across != 0) | (down != 0)), _turn_and_zoom(matches))
    overall, weakest = _correlations(image0, image1, start, end, slopes)

    own = torch.stack([overall, weakest * support], dim=2)
    cells = torch.cat(rasterize(matches, own, size, cell), dim=1)
    planes = [torch.ones_like(miss), miss / (miss + 2), support, overall, weakest]
    for reach in (1, _WIDE):
        *sums, count = take(F.avg_pool2d(F.pad(cells, (reach,) * 4), 2 * reach + 1, 1), row, column)[..., 0].unbind(1)
        planes += [total / count.clamp(min=1e-6) for total in sums]
    sure = (matches.valid & (own[..., 1] > _SURE)).sum(1, keepdim=True)  # Unrelated pictures have none of these.
    return [*planes, count, (sure / (sure + _FEW)).expand_as(miss)]


def _square(reach: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The x and y of a square's whole points, in raster order."""
    line = torch.arange(-reach, reach + 1, device=device)
    return line.repeat(len(line)), line.repeat_interleave(len(line))


def _turn_and_zoom(matches: Matches) -> tuple[Tensor, Tensor]:
    """How the end (B, 2, N, 1) of each match moves with the x and with the y of its start, as the matcher says."""
    zero = torch.zeros_like(matches.keypoints0[..., 0])
    scales = zero + 1 if matches.scales is None else matches.scales
    angles = zero if matches.angles is None else matches.angles.deg2rad()
    cosine, sine = (scales * angles.cos())[..., None], (scales * angles.sin())[..., None]
    return torch.stack([cosine, -sine], dim=1), torch.stack([sine, cosine], dim=1)


def _local_motion(
    steps: Tensor, present: Tensor, guess: tuple[Tensor, Tensor]
) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor]:
    """Fit an affine motion to the neighbours that move like each match.

    Args:
        steps: (B, 4, N, n), from the two ends of a match to those of its n neighbours.
        present: (B, N, n), 1 where there is a neighbour.
        guess: the slopes to start from.

    Returns:
        The slopes, by how many pixels (B, N) the motion misses the match, and the share (B, N) that follows it.
    """
    x, y, present = steps[:, :1], steps[:, 1:2], present[:, None]
    left = misses = steps[:, 2:] - guess[0] * x - guess[1] * y
    for tolerance in _TOLERANCES:
        weights = present / (1 + misses.square().sum(1, keepdim=True) / tolerance**2).square()
        shares = weights / (weights.sum(3, keepdim=True) + 1e-6)
        dx, dy = (t - (shares * t).sum(3, keepdim=True) for t in (x, y))
        xx, xy, yy, xl, yl = (
            (shares * t).sum(3, keepdim=True) for t in (dx * dx, dx * dy, dy * dy, dx * left, dy * left)
        )
        along_x, along_y = solve2((xx + _RIDGE, xy, yy + _RIDGE), xl, yl)
        misses = left - along_x * x - along_y * y
        shift = (shares * misses).sum(3, keepdim=True)
        misses = misses - shift
    return (guess[0] + along_x, guess[1] + along_y), shift.square().sum((1, 3)).sqrt(), weights.mean((1, 3))


def _correlations(
    image0: Tensor, image1: Tensor, start: Tensor, end: Tensor, slopes: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """(B, N) each: how the gradients around the two ends correlate, overall and in their worst direction."""
    across, down = (_SPACING * t for t in _square(_SAMPLES, start.device))
    ends = end.mT[..., None] + slopes[0] * across + slopes[1] * down
    places = (start[:, None, :, :1] + across, start[:, None, :, 1:] + down), ends.split(1, dim=1)
    gradients = []
    for image, (x, y) in zip((image0, image1), places, strict=True):
        grey = blur(image.detach().float().mean(1, keepdim=True), gaussian(_SPACING / 2))
        patch = bilinear(grey, x, y)[:, 0].unflatten(2, (2 * _SAMPLES + 1, -1))
        across_it, down_it = patch.diff(dim=3), patch.diff(dim=2)
        gradients += [across_it[:, :, 1:] + across_it[:, :, :-1], down_it[..., 1:] + down_it[..., :-1]]
    x0, y0, x1, y1 = (g.flatten(2) - g.mean((2, 3))[..., None] for g in gradients)
    energy = (((x0 * x0 + y0 * y0).mean(2) + _FAINT) * ((x1 * x1 + y1 * y1).mean(2) + _FAINT)).sqrt()
    xx, yy, xy = ((product.mean(2) / energy) for product in (x0 * x1, y0 * y1, (x0 * y1 + y0 * x1) / 2))
    return xx + yy, xx + yy - torch.hypot(xx - yy, 2 * xy)
