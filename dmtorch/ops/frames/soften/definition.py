"""A Gaussian blur, with widths for each plane."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator
from dmtorch.ops.frames.banks import empty_filtered, folded, repeated

EXTENT, MAX_RADIUS = 2.6, 8  # The taps end after so many deviations, or pixels.
TINY = 1e-6  # Added to a variance, so that a deviation of 0 leaves the one tap in the middle.


def taps_of(sigmas: Tensor) -> Tensor:
    """(..., 2 MAX_RADIUS + 1) for `sigmas` (...)."""
    offsets, sigmas = torch.arange(-MAX_RADIUS, MAX_RADIUS + 1, device=sigmas.device), sigmas[..., None]
    taps = torch.exp(-offsets * offsets / (2 * sigmas * sigmas + TINY)) * (offsets.abs() <= EXTENT * sigmas)
    return taps / taps.sum(-1, keepdim=True)


@operator(empty_filtered)
def soften(planes: Tensor, sigmas: Tensor) -> Tensor:
    """Blur `planes` by `sigmas` (M, Q, 2), in pixels along y and x. Both are repeated as `banks` says.

    The border is mirrored, which makes the blur its own transpose.
    """
    planes, taps = repeated(planes, taps_of(sigmas.to(planes.dtype)))
    for dim in (2, 3):
        size = planes.shape[dim]
        index = torch.arange(-MAX_RADIUS, size + MAX_RADIUS, device=planes.device) % (2 * size)
        padded = planes.index_select(dim, index.minimum(2 * size - 1 - index))
        parts = (
            tap[..., None, None] * padded.narrow(dim, i, size) for i, tap in enumerate(taps[:, :, dim - 2].unbind(2))
        )
        planes = sum(parts, torch.zeros_like(planes))
    return planes


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend, ctx.planes = inputs[0], inputs[1].shape[1]
    ctx.save_for_backward(inputs[2])


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return None, folded(soften(ctx.backend, gradient, *ctx.saved_tensors), ctx.planes), None


differentiate(soften, _save, _backward)
