"""A weighted median of flow vectors, guided by the image."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator, pull_back, spans

SPACING = 2  # Pixels between the window's samples.
STEPS = 5  # Of Weiszfeld's iteration, from the weighted mean towards the geometric median.
SOFTNESS = 1e-3  # Square pixels, added to each squared distance.
CONTRAST = 10.0  # Grey levels of difference at which a sample keeps a quarter of its weight.


def _bordered(planes: Tensor, radius: int) -> Tensor:
    return F.pad(planes, (SPACING * radius,) * 4, mode="replicate")


def _bands(planes: Tensor, radius: int) -> list[tuple[slice, slice]]:
    """Rows of the result that fit in memory at once, and the rows of the bordered planes that they read."""
    runs = spans(planes.shape[2], planes[:, :, 0].numel() * (2 * radius + 1) ** 2)
    return [(run, slice(run.start, run.stop + 2 * SPACING * radius)) for run in runs]


def _band_median(bordered: Tensor, radius: int) -> Tensor:
    side = 2 * SPACING * radius + 1
    windows = bordered.unfold(2, side, 1).unfold(3, side, 1)[..., ::SPACING, ::SPACING].flatten(4)
    flow, trust, guide = windows[:, :2], windows[:, 2:3], windows[:, 3:]
    difference = ((guide - guide[..., guide.shape[4] // 2, None]) ** 2).mean(1, keepdim=True)
    weights = prior = trust / (1 + difference / CONTRAST**2) ** 2
    for step in range(STEPS + 1):
        centre = (weights * flow).sum(4, keepdim=True) / weights.sum(4, keepdim=True)
        if step < STEPS:
            weights = prior / (((flow - centre) ** 2).sum(1, keepdim=True) + SOFTNESS).sqrt()
    return centre[..., 0]


@operator(lambda planes, radius: planes.new_empty(len(planes), 2, *planes.shape[2:]))
def median(planes: Tensor, radius: int) -> Tensor:
    """The filtered flow (B, 2, H, W), over (2 radius + 1)² samples.

    `planes` (B, 3 + C, H, W) holds the flow, each pixel's positive trust, and the image on a 0 to 255 scale.
    """
    bordered = _bordered(planes, radius)
    return torch.cat([_band_median(bordered[:, :, rows], radius) for _, rows in _bands(planes, radius)], dim=2)


@operator(lambda gradient, planes, radius: planes.new_empty(planes.shape), kernels=[])
def median_backward(gradient: Tensor, planes: Tensor, radius: int) -> Tensor:
    """The gradient of `planes`, a band at a time."""
    bordered = _bordered(planes, radius)
    total = torch.zeros_like(bordered)
    for run, rows in _bands(planes, radius):
        (part,) = pull_back(partial(_band_median, radius=radius), [bordered[:, :, rows]], gradient[:, :, run])
        total[:, :, rows] += part
    return pull_back(partial(_bordered, radius=radius), [planes], total)[0]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.radius = inputs[2]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return None, median_backward("torch", gradient, *ctx.saved_tensors, ctx.radius), None


torch.library.register_autograd(median, _backward, setup_context=_save)
