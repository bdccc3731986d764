"""Matches and flow in the forms that flow networks take."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import SLACK, check_image, check_mask, number
from dmtorch._internal.ranges import InputRange, check_input_range, declared_range, rescaled, widened
from dmtorch.flow import DeepFlow, EdgeAwareInterpolation
from dmtorch.flow.guidance.masked import without_masked
from dmtorch.flow.guidance.weights import check_matches_for
from dmtorch.flow.reliability import THRESHOLD, confidence
from dmtorch.matching.masks import fill_masked
from dmtorch.matching.matches import Matches, check_matches, rasterize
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
    image0 = widened(image0, input_range := check_input_range(input_range))
    check_image("image0", image0)
    check_matches_for(matches, image0)
    mask0 = usable_pixels(image0, check_mask("mask0", mask0, image0))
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


@torch.no_grad()
def pseudo_labels(
    model: DeepFlow,
    image0: Tensor,
    image1: Tensor,
    *,
    mask0: Tensor | None = None,
    mask1: Tensor | None = None,
    threshold: float = THRESHOLD,
) -> tuple[Tensor, Tensor]:
    """Flow to train a network on, and the pixels at which it can be trusted.

    Args:
        model: computes the flow in both directions.
        image0, image1, mask0, mask1: as `model` takes them.
        threshold: a pixel is confirmed if its `dmtorch.flow.confidence` is above this. The default is 0.85.

    Returns:
        The flow (B, 2, H, W), and (B, 1, H, W) bool, True where it is confirmed.
    """
    if not isinstance(model, DeepFlow):
        raise TypeError(f"pseudo-labels need a DeepFlow, got {type(model).__name__}")
    threshold = number("threshold", threshold, 0, 1)
    forward, backward = model.bidirectional(image0, image1, mask0=mask0, mask1=mask1)
    mask0, mask1 = check_mask("mask0", mask0, image0), check_mask("mask1", mask1, image1)
    input_range = declared_range(model)
    image0, image1 = rescaled([widened(image0, input_range), widened(image1, input_range)], (mask0, mask1), input_range)
    chance = confidence(image0, image1, forward, backward, mask0=mask0, mask1=mask1, backend=model.backend)
    return forward, chance > threshold
