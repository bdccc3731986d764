"""Reads matches off a flow, for geometry."""

import torch
from torch import Tensor

from dmtorch._internal.checks import check_flow, kind_of, whole
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.flow.splatting import one_plane
from dmtorch.flow.warping import working_type
from dmtorch.matching.matches import Matches
from dmtorch.ops.image.sampling import bilinear


@takes_tv_tensors
def to_matches(
    flow: Tensor, confidence: Tensor | None = None, points: Tensor | None = None, *, stride: int = 8
) -> Matches:
    """The matches that a flow implies, on a grid or at given points.

    Between pixels, the flow and the confidence are interpolated bilinearly. `keypoints1` has gradients for the flow
    and the points, and `scores` for the confidence and the points.

    Args:
        flow: (B, 2, H, W).
        confidence: (B, 1, H, W) or (B, H, W), which becomes the scores; by default they are 1. A bool mask keeps only
            the points whose flow comes entirely from pixels that are True.
        points: (B, N, 2) positions (x, y) in image0. By default, the middle pixel of each cell of a grid.
        stride: side of those cells in pixels.

    Returns:
        `Matches` with a slot for each point, or for each cell in raster order. A slot is valid if both ends are inside
        the image, the flow is finite, and the score is above 0.
    """
    check_flow("flow", flow)
    stride = whole("stride", stride, 1)
    points = _grid(flow, stride) if points is None else _checked(points, flow)
    dtype = working_type(flow, points)
    scores = torch.ones_like(flow[:, :1]) if confidence is None else one_plane("confidence", confidence, flow)
    planes = torch.cat([flow.to(dtype), scores.to(dtype)], dim=1)
    unusable = ~planes.isfinite().all(1, keepdim=True)
    if scores.dtype == torch.bool:
        unusable = unusable | ~scores

    start = points.to(dtype)
    found = _at(torch.cat([planes.nan_to_num(0, 0, 0), unusable], dim=1), start)
    end, scores = start + found[..., :2], found[..., 2]
    valid = _inside(start, flow) & _inside(end, flow) & (scores > 0) & (found[..., 3] == 0)
    return Matches(start, end, scores.where(valid, 0), valid)


def _at(planes: Tensor, points: Tensor) -> Tensor:
    """`planes` (B, C, H, W) at `points` (B, N, 2), as (B, N, C)."""
    return bilinear(planes, *points.mT[:, :, None].split(1, dim=1))[:, :, 0].mT


def _grid(flow: Tensor, stride: int) -> Tensor:
    """(B, N, 2): the middle pixel of each cell. The last cells may be cut short by the border."""
    y, x = (
        (torch.arange(0, side, stride, device=flow.device) + stride // 2).clamp(max=side - 1) for side in flow.shape[2:]
    )
    return torch.stack(torch.meshgrid(x, y, indexing="xy"), dim=2).flatten(0, 1).expand(len(flow), -1, -1)


def _checked(points: Tensor, flow: Tensor) -> Tensor:
    if not isinstance(points, Tensor):
        raise TypeError(f"points must be a torch.Tensor, got {kind_of(points)}")
    if points.ndim != 3 or points.shape[::2] != (len(flow), 2):
        raise ValueError(f"points must have shape ({len(flow)}, N, 2), got {tuple(points.shape)}")
    if points.device != flow.device:
        raise ValueError(f"points must be on the flow's device, {flow.device}, got {points.device}")
    return points


def _inside(points: Tensor, flow: Tensor) -> Tensor:
    x, y = points.unbind(2)
    return (x >= -0.5) & (x <= flow.shape[3] - 0.5) & (y >= -0.5) & (y <= flow.shape[2] - 0.5)
