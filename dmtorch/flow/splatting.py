"""Forward warping: pushes each pixel to where its flow leads."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_flow, kind_of
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.flow.warping import check_planes, typed_like, working_type
from dmtorch.ops.image.sampling import landing

_SLIVER = 1e-3  # A smaller share of a pixel may be a rounding error, so it neither covers nor hides anything.
_SLIVER_LEAD = 4.0  # The most by which its weight counts as higher than the others'.


@takes_tv_tensors
def splat(image: Tensor, flow: Tensor, weight: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Push each pixel of `image` along `flow`, so that `splat(image0, flow)` looks like image1.

    A pixel is shared bilinearly among the four around its target. Pixels that meet are averaged in proportion to
    exp(`weight`), which is the softmax splatting of Niklaus and Liu (2020). It has gradients for all three arguments.

    Args:
        image: (B, C, H, W), of any type.
        flow: (B, 2, H, W). A pixel whose flow is not finite goes nowhere.
        weight: (B, 1, H, W) or (B, H, W), higher for what is in front. A lead of 10 hides the other pixel, and a
            pixel with -inf goes nowhere. By default all are equal.

    Returns:
        The moved image (B, C, H, W), with the image's type and scale, and (B, 1, H, W) bool, True where something
        landed. The other pixels are 0.
    """
    check_flow("flow", flow)
    check_planes(image, flow)
    height, width = flow.shape[2:]
    if image.shape[2:] != flow.shape[2:]:
        raise ValueError(f"image must have the flow's size, {(height, width)}, got {tuple(image.shape[2:])}")
    dtype = working_type(image, flow)
    x, y, _ = landing(flow.to(dtype), height, width)
    weight = torch.zeros_like(x) if weight is None else one_plane("weight", weight, flow).to(dtype)
    lands = (x > -1) & (x < width) & (y > -1) & (y < height) & (weight > -math.inf)
    x, y, weight, values = (planes.where(lands, 0).flatten(2) for planes in (x, y, weight, image.to(dtype)))

    # The four targets of each pixel, (B, 1, 4, N), on a canvas with a rim for those that lie outside the image.
    left, top, canvas = x.detach().floor(), y.detach().floor(), (height + 2) * (width + 2)
    corner = (top.long() + 1) * (width + 2) + left.long() + 1
    targets = torch.stack([corner + down + right for down in (0, width + 2) for right in (0, 1)], dim=2).flatten(2)
    shares = torch.stack([a * b for a in (top + 1 - y, y - top) for b in (left + 1 - x, x - left)], dim=2)
    shares = (shares * lands.flatten(2)[:, :, None]).flatten(2)

    # Measuring each weight from the highest at its target keeps the exponential finite.
    weight = weight.nan_to_num().repeat(1, 1, 4)
    nobody = weight.new_full((len(flow), 1, canvas), -math.inf)
    front = nobody.scatter_reduce(2, targets, weight.detach().where(shares > _SLIVER, -math.inf), "amax")
    shares = shares * (weight - front.gather(2, targets)).clamp(max=_SLIVER_LEAD).exp()
    sums = _added_at(targets, shares * F.pad(values, (0, 0, 0, 1), value=1).repeat(1, 1, 4), canvas)

    sums, front = (planes.unflatten(2, (height + 2, width + 2))[..., 1:-1, 1:-1] for planes in (sums, front))
    covered = front > -math.inf
    return typed_like(image, (sums[:, :-1] / sums[:, -1:].where(covered, 1)).where(covered, 0)), covered


def one_plane(name: str, plane: Tensor, flow: Tensor) -> Tensor:
    """A value for each pixel of `flow`, given as (B, 1, H, W) or (B, H, W), as (B, 1, H, W)."""
    if not isinstance(plane, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {kind_of(plane)}")
    batch, _, height, width = flow.shape
    if plane.shape not in ((batch, 1, height, width), (batch, height, width)):
        raise ValueError(f"{name} must have shape {(batch, 1, height, width)}, like the flow, got {tuple(plane.shape)}")
    if plane.device != flow.device:
        raise ValueError(f"{name} must be on the flow's device, {flow.device}, got {plane.device}")
    return plane.reshape(batch, 1, height, width)


def _added_at(targets: Tensor, values: Tensor, count: int) -> Tensor:
    """The sums (B, C, `count`) of `values` (B, C, N) by their `targets` (B, 1, N), added in a fixed order."""
    batch, channels, _ = values.shape
    # A scatter adds atomically on CUDA, and indexing does on the CPU.
    if not values.is_cuda:
        return values.new_zeros(batch, channels, count).scatter_add(2, targets.expand_as(values), values)
    return _added_by_indexing(targets, values, count)


def _added_by_indexing(targets: Tensor, values: Tensor, count: int) -> Tensor:
    pairs = torch.arange(len(values), device=values.device)[:, None]
    empty = values.new_zeros(len(values), count, values.shape[1])
    return empty.index_put((pairs, targets[:, 0]), values.mT, accumulate=True).mT
