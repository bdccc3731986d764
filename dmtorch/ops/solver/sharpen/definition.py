"""Moves the flow's edges onto the image's: a mean over neighbours of like colour, where the flow is level."""

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate_by, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.image.filters import squared_slope
from dmtorch.ops.solver.median.definition import Window, filtered, filtered_backward

SPACINGS = (4, 2, 1)  # Pixels between the 3x3 samples of successive passes.
CONTRAST = 8.0  # Grey levels of difference at which a sample keeps a quarter of its weight.
STEEPNESS = 0.2  # The slope of the flow that halves it. A steep flow is a blend of two motions.
FLOOR = 1e-3  # The trust that is left at any slope.


def window_of(spacing: int) -> Window:
    """With no steps, the median's filter is a weighted mean."""
    return Window(1, spacing, 0, CONTRAST)


def _planes(flow: Tensor, image: Tensor) -> Tensor:
    return torch.cat([flow, 1 / (1 + squared_slope(flow) / STEEPNESS**2) + FLOOR, image], dim=1)


@operator(lambda flow, image, spacing: flow.new_empty(flow.shape))
def sharpen(flow: Tensor, image: Tensor, spacing: int) -> Tensor:
    """One pass over `flow` (B, 2, H, W), guided by `image` (B, C, H, W) on a 0 to 255 scale."""
    return filtered(_planes(flow, image), window_of(spacing))


@operator(empty_gradients(2))
def sharpen_backward(gradient: Tensor, flow: Tensor, image: Tensor, spacing: int) -> tuple[Tensor, Tensor]:
    """Gradients of `flow` and `image`."""
    to_planes = filtered_backward(gradient, _planes(flow, image), window_of(spacing))
    to_flow, to_image = pull_back(_planes, [flow, image], to_planes)
    return to_flow, to_image


differentiate_by(sharpen, sharpen_backward)
