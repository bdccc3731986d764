"""Triton kernels of `describe`: the pointwise steps, between the filters of `convolve`."""

import math

import torch.nn.functional as F
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, pixels, programs
from dmtorch.ops.matching.convolve.cuda import convolve

_DIAGONAL = tl.constexpr(math.sqrt(0.5))


@kernel
def _project(grey: tl.tensor, out: tl.tensor, height: int, width: int) -> None:
    b, y, x, live = pixels(height, width)
    image, size = grey + b * height * width, tl.cast(height, tl.int64) * width
    dx = clamped(image, y, x + 1, height, width) - clamped(image, y, x - 1, height, width)
    dy = clamped(image, y + 1, x, height, width) - clamped(image, y - 1, x, height, width)
    half_turn = dx, (dx + dy) * _DIAGONAL, dy, (dy - dx) * _DIAGONAL
    for i in tl.static_range(4):
        tl.store(out + (8 * b + i) * size + y * width + x, tl.maximum(half_turn[i], 0), mask=live)
        tl.store(out + (8 * b + i + 4) * size + y * width + x, tl.maximum(-half_turn[i], 0), mask=live)


def describe(
    grey: Tensor, taps1: list[float], taps2: list[float], taps3: list[float], slope: float, bias: float, downscale: int
) -> Tensor:
    batch, _, height, width = grey.shape
    planes = grey.new_empty(batch, 8, height, width)
    launch(_project, programs(grey), convolve(grey, taps1, taps1), planes, height, width)
    capped = convolve(planes, [tap * slope / 2 for tap in taps2], taps2).tanh_()
    return F.pad(F.avg_pool2d(convolve(capped, taps3, taps3), 2**downscale), (0, 0, 0, 0, 0, 1), value=bias)
