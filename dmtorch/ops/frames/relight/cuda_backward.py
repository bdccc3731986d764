"""Triton kernel of `relight_backward`."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.frames.relight.cuda import BLOCK, grey_surround, lift_at
from dmtorch.ops.frames.relight.definition import DARK

_BLOCK, _DARK = tl.constexpr(BLOCK), tl.constexpr(DARK)


@kernel
def _relight_backward(
    gradient: tl.tensor,
    images: tl.tensor,
    surround: tl.tensor,
    softness: tl.tensor,
    lifts: tl.tensor,
    to_images: tl.tensor,
    to_surround: tl.tensor,
    rows: int,
    knots: int,
    channels: int,
    size: int,
) -> None:
    n, pixel = block_of(size, _BLOCK)
    at, live, soft = n * channels * size + pixel, pixel < size, tl.load(softness + n % rows)
    mean = grey_surround(surround + at, live & (soft > 0), channels, size)
    room, to_mean = soft * (tl.abs(mean) + _DARK), tl.zeros([_BLOCK], tl.float32)
    for c in range(channels):
        value, pull = tl.load(images + at, mask=live, other=0), tl.load(gradient + at, mask=live, other=0)
        spread = tl.abs(value - mean) + room
        scaled = tl.where(soft > 0, 0.5 * pull / (spread * spread), 0.0)
        to_mean -= scaled * (room + (value - mean) * tl.where(mean < 0, -soft, tl.where(mean > 0, soft, 0.0)))
        _, slope = lift_at(lifts + (n % rows * channels + c) * (knots + 1), value, knots)
        tl.store(to_images + at, tl.where(soft > 0, scaled * room, pull + pull * slope), mask=live)
        at += size
    for _c in range(channels):
        at -= size
        tl.store(to_surround + at, to_mean / channels, mask=live)


def relight_backward(
    gradient: Tensor, images: Tensor, surround: Tensor, softness: Tensor, lifts: Tensor
) -> tuple[Tensor, Tensor]:
    out, size = (torch.empty_like(images), torch.empty_like(images)), images.shape[2:].numel()
    arguments = gradient, images, surround, softness, lifts, *out, len(lifts), lifts.shape[2] - 1, images.shape[1], size
    launch(_relight_backward, len(images) * blocks(size, BLOCK), *arguments)
    return out
