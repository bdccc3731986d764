"""Triton kernel of `visibility`."""

import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.differences import central
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, pixels, programs
from dmtorch.ops.flow.linearize.cuda import landing
from dmtorch.ops.flow.visibility.definition import CONVERGENCE, FLOOR, MISMATCH

_CONVERGENCE, _FLOOR, _MISMATCH2 = (tl.constexpr(value) for value in (CONVERGENCE, FLOOR, MISMATCH**2))


@kernel
def _visibility(
    pair: tl.tensor, flow: tl.tensor, relative: tl.tensor, out: tl.tensor, channels: int, height: int, width: int
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    u, v = landing(flow + 2 * b * size, y, x, height, width)
    u, v = tl.minimum(tl.where(u > 0, u, 0), width - 1), tl.minimum(tl.where(v > 0, v, 0), height - 1)
    left, top, squared = u.to(tl.int32), v.to(tl.int32), tl.zeros(y.shape, tl.float32)
    for c in range(channels):
        image0 = pair + (2 * b * channels + c) * size
        near = [clamped(image0 + channels * size, top + k // 2, left + k % 2, height, width) for k in (0, 1, 2, 3)]
        upper, lower = near[0] + (u - left) * (near[1] - near[0]), near[2] + (u - left) * (near[3] - near[2])
        error = upper + (v - top) * (lower - upper) - tl.load(image0 + at)
        squared += error * error
    relative += 2 * b * size
    squeeze = tl.minimum(central(relative, y, x, shape, 0) + central(relative + size, y, x, shape, 1), 0) / _CONVERGENCE
    mismatch = squared / channels / _MISMATCH2
    tl.store(out + b * size + at, 1 / ((1 + mismatch) * (1 + squeeze * squeeze)) + _FLOOR, mask=live)


def visibility(pair: Tensor, flow: Tensor, relative: Tensor) -> Tensor:
    batch, planes, height, width = pair.shape
    out = pair.new_empty(batch, 1, height, width)
    launch(_visibility, programs(out), pair, flow, relative, out, planes // 2, height, width)
    return out
