"""Triton kernel of `cell_edges`: one warp a cell."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.fitting.cell_edges.definition import NOISE, empty_edges
from dmtorch.ops.image.resize.definition import grey_levels

_NOISE, _WARP = tl.constexpr(NOISE), tl.constexpr(32)


@triton.jit
def _mean(
    plane: tl.tensor, row: tl.tensor, column: tl.tensor, height: tl.tensor, width: tl.tensor, stride: tl.tensor
) -> tl.tensor:
    side = tl.minimum(stride, width - column * stride)
    count, total = side * tl.minimum(stride, height - row * stride), tl.zeros([_WARP], tl.float32)
    for first in range(0, count, _WARP):
        index = first + tl.arange(0, _WARP)
        pixel = (row * stride + index // side) * width + column * stride + index % side
        total += tl.load(plane + pixel, mask=index < count, other=0).to(tl.float32)
    return tl.sum(total) / count


@kernel
def _contrast(
    image: tl.tensor, out: tl.tensor, scale: float, channels: int, height: int, width: int, stride: int
) -> None:
    rows, columns = tl.cdiv(height, stride), tl.cdiv(width, stride)
    b, cell = program() // (rows * columns), (program() % (rows * columns)).to(tl.int32)
    row, column, across, down = cell // columns, cell % columns, 0.0, 0.0
    for channel in range(channels):
        plane = image + (b * channels + channel) * height * width
        own = _mean(plane, row, column, height, width, stride)
        step_x = _mean(plane, row, tl.minimum(column + 1, columns - 1), height, width, stride) - own
        step_y = _mean(plane, tl.minimum(row + 1, rows - 1), column, height, width, stride) - own
        across, down = across + step_x * step_x, down + step_y * step_y
    tl.store(out + 2 * b * rows * columns + cell, tl.maximum(scale * tl.sqrt(across / channels) - _NOISE, 0.0))
    tl.store(out + (2 * b + 1) * rows * columns + cell, tl.maximum(scale * tl.sqrt(down / channels) - _NOISE, 0.0))


def cell_edges(image: Tensor, stride: int) -> Tensor:
    out = empty_edges(image, stride)
    launch(_contrast, out.numel() // 2, image, out, grey_levels(image), *image.shape[1:], stride, num_warps=1)
    return out
