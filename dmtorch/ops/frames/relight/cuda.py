"""Triton kernel of `relight`."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.frames.relight.definition import DARK

BLOCK = 256
_BLOCK, _DARK = tl.constexpr(BLOCK), tl.constexpr(DARK)


@triton.jit
def grey_surround(surround: tl.tensor, live: tl.tensor, channels: tl.tensor, size: tl.tensor) -> tl.tensor:
    total = tl.zeros([_BLOCK], tl.float32)
    for _ in range(channels):
        total += tl.load(surround, mask=live, other=0)
        surround += size
    return total / channels


@triton.jit
def lift_at(lifts: tl.tensor, value: tl.tensor, knots: tl.tensor) -> tl.tuple:
    """What a curve adds to `value`, and its slope there."""
    position = tl.minimum(tl.maximum(value, 0.0), 1.0) * knots
    below = tl.minimum(position.to(tl.int32), knots - 1)
    low = tl.load(lifts + below)
    rise = tl.load(lifts + below + 1) - low
    return low + (position - below) * rise, tl.where((value >= 0) & (value <= 1), rise * knots, 0.0)


@kernel
def _relight(
    images: tl.tensor,
    surround: tl.tensor,
    softness: tl.tensor,
    lifts: tl.tensor,
    out: tl.tensor,
    rows: int,
    knots: int,
    channels: int,
    size: int,
) -> None:
    n, pixel = block_of(size, _BLOCK)
    at, live, soft = n * channels * size + pixel, pixel < size, tl.load(softness + n % rows)
    mean = grey_surround(surround + at, live & (soft > 0), channels, size)
    for c in range(channels):
        value = tl.load(images + at, mask=live, other=0)
        contrast = 0.5 + 0.5 * (value - mean) / (tl.abs(value - mean) + soft * (tl.abs(mean) + _DARK))
        lift, _ = lift_at(lifts + (n % rows * channels + c) * (knots + 1), value, knots)
        tl.store(out + at, tl.where(soft > 0, contrast, value + lift), mask=live)
        at += size


def relight(images: Tensor, surround: Tensor, softness: Tensor, lifts: Tensor) -> Tensor:
    out, size = torch.empty_like(images), images.shape[2:].numel()
    sizes = len(lifts), lifts.shape[2] - 1, images.shape[1], size
    launch(_relight, len(images) * blocks(size, BLOCK), images, surround, softness, lifts, out, *sizes)
    return out
