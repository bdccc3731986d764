"""Matches as a dense field at one level of the flow's pyramid."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator, pull_back

FAINT = 1e-6  # Weight below which a pixel's displacement fades to zero, which keeps its gradient bounded.


def _shares(matches: Tensor, scale_x: float, scale_y: float, height: int, width: int) -> tuple[Tensor, Tensor]:
    """The flat index of each match's four pixels, and the weight and weighted displacement that each gets.

    Both are (B, 3, 4 N).
    """
    x, y, u, v, weight = matches.unbind(2)
    x, y = x * scale_x, y * scale_y
    rows, columns = (torch.stack([t.long(), t.long() + 1], dim=1).clamp(0, n - 1) for t, n in ((y, height), (x, width)))
    down, across = (torch.stack([1 - t.frac(), t.frac()], dim=1) for t in (y, x))
    values = torch.stack([weight, weight * (u * scale_x), weight * (v * scale_y)], dim=1)
    shares = (values[:, :, None, None] * (down[:, :, None] * across[:, None])[:, None]).flatten(2)
    return (rows[:, :, None] * width + columns[:, None]).flatten(1)[:, None].expand_as(shares), shares


def _empty(matches: Tensor, scale_x: float, scale_y: float, height: int, width: int) -> Tensor:
    return matches.new_empty(matches.shape[0], 3, height, width)


@operator(_empty)
def splat(matches: Tensor, scale_x: float, scale_y: float, height: int, width: int) -> Tensor:
    """Spread each match over its four pixels: weights add up, and displacements are their weighted mean.

    Args:
        matches: (B, N, 5) rows of x, y, dx, dy and weight, in the input's pixels, with x and y inside it.
        scale_x, scale_y: from the input's pixels to this level's.
        height, width: of this level.

    Returns:
        (B, 3, height, width): weight, dx and dy.
    """
    index, shares = _shares(matches, scale_x, scale_y, height, width)
    sums = matches.new_zeros(len(matches), 3, height * width).scatter_add_(2, index, shares)
    return torch.cat([sums[:, :1], sums[:, 1:] / sums[:, :1].clamp(min=FAINT)], dim=1).unflatten(2, (height, width))


@operator(lambda gradient, matches, *others: matches.new_empty(matches.shape))
def splat_backward(gradient: Tensor, matches: Tensor, output: Tensor, scale_x: float, scale_y: float) -> Tensor:
    """The gradient of `matches`, given that of the `output`. It reads only the pixels that they touch."""
    geometry = scale_x, scale_y, output.shape[2], output.shape[3]
    index = _shares(matches, *geometry)[0]
    (weight, mean), (to_weight, to_mean) = (t.flatten(2).gather(2, index).split([1, 2], 1) for t in (output, gradient))
    to_sums = to_mean / weight.clamp(min=FAINT)
    to_shares = torch.cat([to_weight - (to_sums * mean).sum(1, keepdim=True) * (weight >= FAINT), to_sums], dim=1)
    return pull_back(lambda rows: _shares(rows, *geometry)[1], [matches], to_shares)[0]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1], output)
    ctx.backend, ctx.scales = inputs[0], inputs[2:4]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return None, splat_backward(ctx.backend, gradient, *ctx.saved_tensors, *ctx.scales), None, None, None, None


differentiate(splat, _save, _backward)
