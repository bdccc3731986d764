"""Triton kernel of `grey`."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.image.grey.definition import empty_grey

_BLOCK = 256


@kernel
def _grey(images: tl.tensor, out: tl.tensor, white: float, channels: int, size: int, BLOCK: tl.constexpr) -> None:
    b, pixel = block_of(size, BLOCK)
    first, live = images + b * channels * size + pixel, pixel < size
    middle = tl.div_rn(tl.load(first + tl.cast(channels // 2, tl.int64) * size, mask=live).to(tl.float32), white)
    total = tl.zeros((BLOCK,), tl.float32)
    for _ in range(channels):
        total += tl.div_rn(tl.load(first, mask=live).to(tl.float32), white) - middle
        first += size
    tl.store(out + b * size + pixel, (middle + tl.div_rn(total, tl.cast(channels, tl.float32))) * 255, mask=live)


def grey(images: Tensor) -> Tensor:
    batch, channels, height, width = images.shape
    out, white = empty_grey(images), 255.0 if images.dtype == torch.uint8 else 1.0
    launch(_grey, batch * blocks(height * width, _BLOCK), images, out, white, channels, height * width, _BLOCK)
    return out
