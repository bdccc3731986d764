"""Matches as a dense field at one level of the flow's pyramid."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.registry import operator, pull_back

FAINT = 1e-6  # Weight below which a pixel's displacement fades to zero, which keeps its gradient bounded.


def splat_bilinearly(matches: Tensor, scale_x: float, scale_y: float, height: int, width: int) -> Tensor:
    """See `splat`."""
    x, y, u, v, weight = matches.unbind(2)
    x, y = x * scale_x, y * scale_y
    values = torch.stack([weight, weight * (u * scale_x), weight * (v * scale_y)], dim=1)
    sums = matches.new_zeros(len(matches), 3, height * width)
    for row, share_y in ((y.floor(), 1 - y.frac()), (y.floor() + 1, y.frac())):
        for column, share_x in ((x.floor(), 1 - x.frac()), (x.floor() + 1, x.frac())):
            index = row.long().clamp(0, height - 1) * width + column.long().clamp(0, width - 1)
            sums.scatter_add_(2, index[:, None].expand_as(values), values * (share_y * share_x)[:, None])
    return torch.cat([sums[:, :1], sums[:, 1:] / sums[:, :1].clamp(min=FAINT)], dim=1).unflatten(2, (height, width))


def _empty(matches: Tensor, scale_x: float, scale_y: float, height: int, width: int) -> Tensor:
    return matches.new_empty(len(matches), 3, height, width)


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
    return splat_bilinearly(matches, scale_x, scale_y, height, width)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.geometry = inputs[2:]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    (to_matches,) = pull_back(lambda matches: splat_bilinearly(matches, *ctx.geometry), ctx.saved_tensors, gradient)
    return None, to_matches, None, None, None, None


torch.library.register_autograd(splat, _backward, setup_context=_save)
