"""Triton kernel of `convolve_backward`."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import or_zero, pixels, programs
from dmtorch.ops.image.convolve.cuda import on_device
from dmtorch.ops.image.convolve.definition import transposed_taps


@kernel
def _convolve_backward(
    gradient: tl.tensor,
    across: tl.tensor,
    down: tl.tensor,
    out: tl.tensor,
    reach_x: int,
    reach_y: int,
    height: int,
    width: int,
) -> None:
    plane, y, x, live = pixels(height, width)
    start = plane * height * width
    taps_x = across + ((x == 0).to(tl.int32) + 2 * (x == width - 1).to(tl.int32)) * (2 * reach_x + 1) + reach_x
    taps_y = down + ((y == 0).to(tl.int32) + 2 * (y == height - 1).to(tl.int32)) * (2 * reach_y + 1) + reach_y
    total = tl.zeros(y.shape, tl.float32)
    for j in range(-reach_x, reach_x + 1):
        column = tl.zeros(y.shape, tl.float32)
        for i in range(-reach_y, reach_y + 1):
            column += tl.load(taps_y + i) * or_zero(gradient + start, y + i, x + j, height, width)
        total += tl.load(taps_x + j) * column
    tl.store(out + start + y * width + x, total, mask=live)


def convolve_backward(gradient: Tensor, across: list[float], down: list[float]) -> Tensor:
    batch, channels, height, width = gradient.shape
    out = torch.empty_like(gradient)
    taps = (on_device(transposed_taps(axis), gradient.device) for axis in (across, down))
    sizes = len(across) // 2, len(down) // 2, height, width
    launch(_convolve_backward, programs(gradient, batch * channels), gradient, *taps, out, *sizes)
    return out
