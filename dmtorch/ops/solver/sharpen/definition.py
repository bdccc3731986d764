"""Moves the flow's edges onto the image's: a mean over neighbours of like colour, where the flow is level."""

from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate, empty_gradients, padded_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.image.filters import squared_slope
from dmtorch.ops.solver.linearize.definition import adaptation_or_paper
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


def side_tap(spacing: int) -> float:
    """Of the linear filter. After the pass with a spacing of 4, that of 2 leaves slopes and curves as they were."""
    return -1 / 12 if spacing == SPACINGS[0] else 1 / 3


def _linear(flow: Tensor, spacing: int) -> Tensor:
    """A separable filter of the same samples. It leaves out those beyond the border, so it is its own transpose."""
    (height, width), tap = flow.shape[2:], side_tap(spacing)
    border, inside = (F.pad(planes, (spacing,) * 4) for planes in (flow, torch.ones_like(flow[:1, :1])))
    total = flow
    for i, j in product(range(3), repeat=2):
        window = ..., slice(i * spacing, i * spacing + height), slice(j * spacing, j * spacing + width)
        weight = (1 - 2 * tap if i == 1 else tap) * (1 - 2 * tap if j == 1 else tap)
        total = total + weight * inside[window] * (border[window] - flow)
    return total


@operator(lambda flow, *others: flow.new_empty(flow.shape))
def sharpen(
    flow: Tensor, image: Tensor, spacing: int, adaptation: Tensor | None = None, base: Tensor | None = None
) -> Tensor:
    """One pass over `flow` (B, 2, H, W), guided by `image` (B, C, H, W) on a 0 to 255 scale.

    With the `adaptation` of `adapt_energy`, it acts as far as the image's edges are the motion's. The rest is a linear
    filter, which only removes noise. A `base` (B, 2, H, W) is added to the result.
    """
    guided = filtered(_planes(flow, image), window_of(spacing))
    flow = guided if adaptation is None else _linear(flow, spacing).lerp(guided, adaptation[:, :1, None, None])
    return flow if base is None else flow + base


@operator(empty_gradients(2))
def sharpen_backward(
    gradient: Tensor, flow: Tensor, image: Tensor, spacing: int, adaptation: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Gradients of `flow` and `image`."""
    share = adaptation_or_paper(adaptation, flow)[:, :1, None, None]
    to_planes = filtered_backward(share * gradient, _planes(flow, image), window_of(spacing))
    to_flow, to_image = pull_back(_planes, [flow, image], to_planes)
    return to_flow + (1 - share) * _linear(gradient, spacing), to_image


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend, flow, image, ctx.spacing, adaptation, base = inputs
    ctx.save_for_backward(flow, image, adaptation)
    ctx.has_base = base is not None


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    flow, image, adaptation = ctx.saved_tensors
    found = sharpen_backward(ctx.backend, gradient, flow, image, ctx.spacing, adaptation)
    return padded_gradients(ctx, None, *found, *([None, None, gradient] if ctx.has_base else []))


differentiate(sharpen, _save, _backward)
