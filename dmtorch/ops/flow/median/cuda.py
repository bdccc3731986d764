"""Triton kernel of `median`. Each step weighs the samples again, since registers cannot hold them."""

import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import nearest, pixels, programs
from dmtorch.ops.flow.median.definition import CONTRAST, SOFTNESS, SPACING, STEPS

_SPACING, _STEPS, _SOFTNESS, _CONTRAST2 = (tl.constexpr(value) for value in (SPACING, STEPS, SOFTNESS, CONTRAST**2))


@kernel
def _median(planes: tl.tensor, out: tl.tensor, radius: int, channels: int, height: int, width: int) -> None:
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    planes += b * (3 + channels) * size
    u, v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for step in range(_STEPS + 1):
        total = tl.zeros(y.shape, tl.float32)
        step_u = tl.zeros(y.shape, tl.float32)
        step_v = tl.zeros(y.shape, tl.float32)
        for i in range(-radius, radius + 1):
            for j in range(-radius, radius + 1):
                sample = planes + nearest(y + i * _SPACING, x + j * _SPACING, height, width)
                difference = tl.zeros(y.shape, tl.float32)
                for c in range(3, 3 + channels):
                    change = tl.load(sample + c * size) - tl.load(planes + c * size + at)
                    difference += change * change
                falloff = 1 + difference / channels / _CONTRAST2
                du = tl.load(sample) - u
                dv = tl.load(sample + size) - v
                weight = tl.load(sample + 2 * size) / (falloff * falloff)
                if step > 0:
                    weight *= tl.rsqrt(du * du + dv * dv + _SOFTNESS)
                total, step_u, step_v = total + weight, step_u + weight * du, step_v + weight * dv
        u, v = u + step_u / total, v + step_v / total
    tl.store(out + 2 * b * size + at, u, mask=live)
    tl.store(out + (2 * b + 1) * size + at, v, mask=live)


def median(planes: Tensor, radius: int) -> Tensor:
    batch, count, height, width = planes.shape
    out = planes.new_empty(batch, 2, height, width)
    launch(_median, programs(planes), planes, out, radius, count - 3, height, width)
    return out
