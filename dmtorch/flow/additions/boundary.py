"""Smoothness that gives way at motion boundaries. No preset uses it."""

from torch import Tensor

from dmtorch.ops.image.filters import squared_slope

_LEVEL = 1e-6  # Under the root of a squared slope, so that a constant flow has a derivative.


def yielding(weight: Tensor, flow: Tensor, boundary: float) -> Tensor:
    """The `weight` (B, 1, H, W) of smoothness, divided by √(1 + s / `boundary`) where the `flow` has the slope s."""
    return weight * (1 + (squared_slope(flow) + _LEVEL).sqrt() / boundary).rsqrt()
