"""Triton kernel of `subtract_base_backward`. Each pixel works out its four neighbours' slopes again, and gathers."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.differences import neighbour, slopes
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.solver.subtract_base.definition import LEVEL

_LEVEL = tl.constexpr(LEVEL)


@kernel
def _rebase_backward(
    gradient: tl.tensor,
    local: tl.tensor,
    relative: tl.tensor,
    to_local: tl.tensor,
    to_relative: tl.tensor,
    yielding: float,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    gradient, local, relative = gradient + b * size, local + b * size, relative + 2 * b * size
    own = tl.rsqrt(1 + tl.sqrt(slopes(relative, y, x, shape)[1] + _LEVEL) * yielding)
    tl.store(to_local + b * size + at, tl.load(gradient + at) * own, mask=live)
    to_u, to_v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for side in tl.static_range(4):
        row, column, tap = neighbour(y, x, shape, side // 2, side % 2)
        differences, squared = slopes(relative, row, column, shape)
        length = tl.sqrt(squared + _LEVEL)
        factor, there = tl.rsqrt(1 + length * yielding), row * width + column
        scale = tl.load(gradient + there) * tl.load(local + there) * factor * factor * factor * yielding / length
        to_u -= 0.5 * tap * scale * differences[side // 2 * 2]
        to_v -= 0.5 * tap * scale * differences[side // 2 * 2 + 1]
    tl.store(to_relative + 2 * b * size + at, to_u, mask=live)
    tl.store(to_relative + (2 * b + 1) * size + at, to_v, mask=live)


def subtract_base_backward(gradient: Tensor, local: Tensor, relative: Tensor, yielding: float) -> tuple[Tensor, ...]:
    outputs = torch.empty_like(local), torch.empty_like(relative)
    launch(_rebase_backward, programs(local), gradient, local, relative, *outputs, yielding, *local.shape[2:])
    return outputs
