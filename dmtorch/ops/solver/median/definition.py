"""A weighted median of flow vectors, guided by the image."""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate_by
from dmtorch.ops.backends.registry import operator, pull_back, spans

SOFTNESS = 1e-3  # Square pixels, added to each squared distance.


class Window(NamedTuple):
    """How a pixel's neighbours are sampled and combined."""

    radius: int  # Samples on each side.
    spacing: int = 2  # Pixels between them.
    steps: int = 5  # Of Weiszfeld's iteration, from the weighted mean towards the geometric median.
    contrast: float = 10.0  # Grey levels of difference at which a sample keeps a quarter of its weight.

    @property
    def reach(self) -> int:
        """In pixels."""
        return self.radius * self.spacing


def _bordered(planes: Tensor, window: Window) -> Tensor:
    return F.pad(planes, (window.reach,) * 4, mode="replicate")


def _bands(planes: Tensor, window: Window) -> list[tuple[slice, slice]]:
    """Rows of the result that fit in memory at once, and the rows of the bordered planes that they read."""
    runs = spans(planes.shape[2], planes[:, :, 0].numel() * (2 * window.radius + 1) ** 2)
    return [(run, slice(run.start, run.stop + 2 * window.reach)) for run in runs]


def _band_median(bordered: Tensor, window: Window) -> Tensor:
    side, spacing = 2 * window.reach + 1, window.spacing
    windows = bordered.unfold(2, side, 1).unfold(3, side, 1)[..., ::spacing, ::spacing].flatten(4)
    flow, trust, guide = windows[:, :2], windows[:, 2:3], windows[:, 3:]
    difference = ((guide - guide[..., guide.shape[4] // 2, None]) ** 2).mean(1, keepdim=True)
    weights = prior = trust / (1 + difference / window.contrast**2) ** 2
    for step in range(window.steps + 1):
        centre = (weights * flow).sum(4, keepdim=True) / weights.sum(4, keepdim=True)
        if step < window.steps:
            weights = prior / (((flow - centre) ** 2).sum(1, keepdim=True) + SOFTNESS).sqrt()
    return centre[..., 0]


def filtered(planes: Tensor, window: Window) -> Tensor:
    """`median`, in any window."""
    bordered = _bordered(planes, window)
    return torch.cat([_band_median(bordered[:, :, rows], window) for _, rows in _bands(planes, window)], dim=2)


def filtered_backward(gradient: Tensor, planes: Tensor, window: Window) -> Tensor:
    """The gradient of `planes`, a band at a time."""
    bordered = _bordered(planes, window)
    total = torch.zeros_like(bordered)
    for run, rows in _bands(planes, window):
        (part,) = pull_back(partial(_band_median, window=window), [bordered[:, :, rows]], gradient[:, :, run])
        total[:, :, rows] += part
    return pull_back(partial(_bordered, window=window), [planes], total)[0]


@operator(lambda planes, radius: planes.new_empty(planes.shape[0], 2, *planes.shape[2:]), kernels=())
def median(planes: Tensor, radius: int) -> Tensor:
    """The filtered flow (B, 2, H, W), over (2 radius + 1)² samples.

    `planes` (B, 3 + C, H, W) holds the flow, each pixel's positive trust, and the image on a 0 to 255 scale.
    """
    return filtered(planes, Window(radius))


@operator(lambda gradient, planes, radius: planes.new_empty(planes.shape), kernels=())
def median_backward(gradient: Tensor, planes: Tensor, radius: int) -> Tensor:
    """The gradient of `planes`."""
    return filtered_backward(gradient, planes, Window(radius))


differentiate_by(median, median_backward)
