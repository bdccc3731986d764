"""Triton kernel of `planar_share`: one program a pair."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.fitting.planar_share.definition import RAMP, SPACING, STEADY, STEPS, USELESS
from dmtorch.ops.image.resize.definition import zoom
from dmtorch.ops.image.sample_at.cuda import between, bilinear

_RAMP, _SPACING, _STEADY, _STEPS, _USELESS = map(tl.constexpr, (RAMP, SPACING, STEADY, STEPS, USELESS))
_BLOCK = tl.constexpr(256)


@triton.jit
def _differences(
    plane: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    zoom_x: tl.tensor,
    zoom_y: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
) -> tl.tuple:
    """From the grid's points (x, y) to the next across and down."""
    rows, columns = between(y * zoom_y, height), between(x * zoom_x, width)
    here = bilinear(plane, rows, columns, width)
    across = bilinear(plane, rows, between((x + _SPACING) * zoom_x, width), width)
    return across - here, bilinear(plane, between((y + _SPACING) * zoom_y, height), columns, width) - here


@kernel
def _share(
    base: tl.tensor,
    start: tl.tensor,
    out: tl.tensor,
    zoom_x: float,
    zoom_y: float,
    height: int,
    width: int,
    start_height: int,
    start_width: int,
) -> None:
    b, columns = program(), tl.maximum(width // _SPACING - 1, 0)
    count = tl.maximum(height // _SPACING - 1, 0) * columns
    before, after = tl.zeros([_BLOCK], tl.float32), tl.zeros([_BLOCK], tl.float32)
    for first in range(0, count, _BLOCK):
        index = first + tl.arange(0, _BLOCK)
        x, y = (index % columns + 0.5) * _SPACING - 0.5, (index // columns + 0.5) * _SPACING - 0.5
        whole, rest = tl.zeros_like(x), tl.zeros_like(x)
        for k in tl.static_range(2):
            planar = _differences(base + (2 * b + k) * height * width, x, y, 1.0, 1.0, height, width)
            plane = start + (2 * b + k) * start_height * start_width
            interpolated = _differences(plane, x, y, zoom_x, zoom_y, start_height, start_width)
            for axis in tl.static_range(2):
                step = interpolated[axis] / (zoom_y if k else zoom_x)
                whole, rest = whole + step * step, rest + (step - planar[axis]) * (step - planar[axis])
        before += tl.where(index < count, tl.sqrt(whole), 0.0)
        after += tl.where(index < count, tl.sqrt(rest), 0.0)
    total = tl.sum(before)
    ramp = tl.minimum(tl.maximum((-tl.sum(after) / tl.maximum(total, _STEADY) + _USELESS) / _RAMP, 0.0), 1.0)
    tl.store(out + b, tl.where(total > count * _STEADY, tl.floor(ramp * _STEPS + 0.5) * (1 / _STEPS), 0.0))


def planar_share(base: Tensor, start: Tensor) -> Tensor:
    out = base.new_empty(len(base))
    whole, coarse = base.shape[2:], start.shape[2:]
    launch(_share, len(out), base, start, out, *zoom(whole, coarse), *whole, *coarse, num_warps=8)
    return out
