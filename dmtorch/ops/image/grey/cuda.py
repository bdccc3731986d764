"""Triton kernel of `grey`."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.image.grey.definition import empty_grey

_BLOCK = 256


@kernel
def _grey(
    images: tl.tensor,
    grey_mix: tl.tensor,
    out: tl.tensor,
    white: float,
    has_mix: int,
    channels: int,
    size: int,
    BLOCK: tl.constexpr,
) -> None:
    b, pixel = block_of(size, BLOCK)
    first, live = images + b * channels * size + pixel, pixel < size
    middle = tl.div_rn(tl.load(first + tl.cast(channels // 2, tl.int64) * size, mask=live).to(tl.float32), white)
    total, extra = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    for c in range(channels):
        value = tl.div_rn(tl.load(first, mask=live).to(tl.float32), white)
        total += value - middle
        extra += value * tl.load(grey_mix + b * channels + c, mask=has_mix > 0, other=0)
        first += size
    mean = middle + tl.div_rn(total, tl.cast(channels, tl.float32))
    tl.store(out + b * size + pixel, (mean + extra) * 255, mask=live)


def grey(images: Tensor, grey_mix: Tensor | None) -> Tensor:
    batch, channels, height, width = images.shape
    out, white = empty_grey(images), 255.0 if images.dtype == torch.uint8 else 1.0
    arguments = (
        images,
        out if grey_mix is None else grey_mix,
        out,
        white,
        int(grey_mix is not None),
        channels,
        height * width,
    )
    launch(_grey, batch * blocks(height * width, _BLOCK), *arguments, _BLOCK)
    return out
