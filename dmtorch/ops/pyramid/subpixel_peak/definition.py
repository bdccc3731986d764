"""Sub-pixel target positions: the peak of a quadratic through the exact correlations around each match."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate_by, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back, spans
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.project_patches.definition import TINY, atomic_patches, bordered

BLOCK = CELL + 2  # Side of the target's pixels that the 3x3 positions around a match cover.
FLAT = 5e-3  # Added to each curvature, so that noise cannot slide a match along an edge or across a flat area.
MAX_TWIST = 0.7  # Along an edge the quadratic is a ridge; limiting the cross term keeps the step from sliding down it.
MAX_STEP = 0.95  # Working pixels.


def _refined(source: Tensor, target: Tensor, positions: Tensor, scores: Tensor) -> Tensor:
    batch, channels = source.shape[:2]
    patches = F.normalize(atomic_patches(source).flatten(2), dim=1, eps=TINY).view(batch, channels, CELL, CELL, -1)
    padded = bordered(target, 1)
    reach = torch.arange(BLOCK, device=padded.device)
    block = (reach[:, None] * padded.shape[3] + reach)[..., None]
    corners = (positions[..., 0] * padded.shape[3] + positions[..., 1]) * (scores > 0)

    parts = []
    for span in spans(corners.shape[1], batch * channels * BLOCK**2):
        index = (corners[:, None, None, span] + block).view(batch, 1, -1).expand(-1, channels, -1)
        blocks = padded.flatten(2).gather(2, index).view(batch, channels, BLOCK, BLOCK, -1)
        energy = blocks.square().sum(1)
        similarity = [
            [
                (patches[..., span] * blocks[:, :, i : i + CELL, j : j + CELL]).sum((1, 2, 3))
                * (energy[:, i : i + CELL, j : j + CELL].sum((1, 2)) + TINY).rsqrt()
                for j in range(3)
            ]
            for i in range(3)
        ]
        parts.append(_peak(similarity))
    return positions + torch.cat(parts, dim=1) * (scores[..., None] > 0)


def _peak(c: list[list[Tensor]]) -> Tensor:
    slope_y, slope_x = (c[2][1] - c[0][1]) / 2, (c[1][2] - c[1][0]) / 2
    yy = (2 * c[1][1] - c[2][1] - c[0][1]).clamp(min=0) + FLAT
    xx = (2 * c[1][1] - c[1][2] - c[1][0]).clamp(min=0) + FLAT
    limit = MAX_TWIST * (yy * xx).sqrt()
    xy = ((c[0][2] + c[2][0] - c[0][0] - c[2][2]) / 4).clamp(-limit, limit)
    step = torch.stack([xx * slope_y - xy * slope_x, yy * slope_x - xy * slope_y], dim=-1)
    return (step / (yy * xx - xy * xy)[..., None]).clamp(-MAX_STEP, MAX_STEP)


@operator(lambda source, target, positions, scores: source.new_empty(positions.shape))
def subpixel_peak(source: Tensor, target: Tensor, positions: Tensor, scores: Tensor) -> Tensor:
    """Move each match, by less than one working pixel, to its correlation's peak. Both features get gradients.

    Args:
        source, target: (B, D, H0, W0) and (B, D, H1, W1) float32 features.
        positions: (B, N, 2) int64, the pixel corner (y, x) of the target that each atomic patch matched.
        scores: (B, N) float32. A position whose score is 0 stays, and may lie outside the target.

    Returns:
        (B, N, 2) float32 positions.
    """
    return _refined(source, target, positions, scores)


@operator(empty_gradients(2))
def subpixel_peak_backward(
    gradient: Tensor, source: Tensor, target: Tensor, positions: Tensor, scores: Tensor
) -> tuple[Tensor, Tensor]:
    """Gradients of `source` and `target`, given that of `subpixel_peak`'s positions."""
    to_source, to_target = pull_back(partial(_refined, positions=positions, scores=scores), (source, target), gradient)
    return to_source, to_target


differentiate_by(subpixel_peak, subpixel_peak_backward)
