"""Matches in the forms that flow networks take."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import SLACK, check_image, check_mask, plain
from dmtorch._internal.ranges import InputRange, check_input_range, rescaled, widened
from dmtorch.flow import EdgeAwareInterpolation
from dmtorch.matching.masks import fill_masked
from dmtorch.matching.matches import Matches, check_matches, check_matches_for, rasterize, without_masked
from dmtorch.ops.backends.registry import resolve_backend


def match_channels(matches: Matches, size: tuple[int, int], *, stride: int = 1) -> Tensor:
    """Matches as four channels to join to a network's features: dx, dy, confidence and mask.

    Args:
        matches: of B pairs.
        size: (H, W) of image0.
        stride: side of a cell in pixels. The best match that starts in a cell fills it.

    Returns:
        (B, 4, ceil(H / stride), ceil(W / stride)), 0 in empty cells. dx and dy are in input pixels.
    """
    check_matches(matches)
    values = torch.cat([matches.keypoints1 - matches.keypoints0, matches.confidence[..., None]], dim=2)
    return torch.cat(rasterize(matches, values, size, stride), dim=1)


def initial_flow(
    image0: Tensor, matches: Matches, *, mask0: Tensor | None = None, input_range: InputRange = None
) -> Tensor:
    """A dense flow in the form of RAFT's `flow_init`: (B, 2, ceil(H / 8), ceil(W / 8)), in units of 8 pixels.

    Args:
        image0: (B, C, H, W), at whose edges the flow may change abruptly.
        matches: of B pairs.
        mask0: (B, H, W) or (B, 1, H, W) bool, True where image0 is usable. The flow is filled in across the other
            pixels, and across those that are not finite.
        input_range: the matcher's. Without it, an image that lies far outside [0, 1] is stretched as by "auto".
    """
    image0 = widened(plain(image0), input_range := check_input_range(input_range))
    check_image("image0", image0)
    check_matches_for(matches, image0)
    mask0 = usable_pixels(image0, check_mask("mask0", plain(mask0), image0))
    (pixels,) = rescaled([image0], [mask0], input_range)
    if input_range is None and pixels.is_floating_point():
        outside = ((pixels < -SLACK) | (pixels > 1 + SLACK)).flatten(1).any(1)
        pixels = torch.where(outside[:, None, None, None], rescaled([image0], [mask0], "auto")[0], pixels)
    pixels = fill_masked(pixels, mask0, resolve_backend("auto", pixels.device))
    flow = EdgeAwareInterpolation()(pixels, without_masked(matches, mask0, None))
    return F.avg_pool2d(flow, 8, ceil_mode=True) / 8


def usable_pixels(images: Tensor, mask: Tensor | None) -> Tensor | None:
    """The `mask` (B, 1, H, W) of `images`, without the pixels that are not finite."""
    if not images.is_floating_point():
        return mask
    finite = images.isfinite().all(1, keepdim=True)
    return finite if mask is None else finite & mask
