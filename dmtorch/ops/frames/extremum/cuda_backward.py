"""Triton kernels of `extremum_backward`: one shares each gradient among the pixels that tie, and one collects them."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, or_zero, pixels, programs
from dmtorch.ops.frames.banks_cuda import bank_sizes, sources


@kernel
def _hand_back(
    gradient: tl.tensor,
    planes: tl.tensor,
    radii: tl.tensor,
    result: tl.tensor,
    out: tl.tensor,
    given: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
    COLLECT: tl.constexpr,
) -> None:
    plane, y, x, live = pixels(height, width)
    source, setting = sources(plane, given, rows, columns)
    radius, start, at = tl.abs(tl.load(radii + setting)), plane * height * width, y * width + x
    planes, result, gradient = planes + source * height * width, result + start, gradient + start
    own, total = tl.load((planes if COLLECT else result) + at), tl.zeros(y.shape, tl.float32)
    for i in range(-radius, radius + 1):
        for j in range(-radius, radius + 1):
            is_equal = clamped(result if COLLECT else planes, y + i, x + j, height, width) == own
            total += tl.where(is_equal, _weight(gradient, y + i, x + j, height, width, COLLECT), 0.0)
    tl.store(out + start + at, total if COLLECT else tl.load(gradient + at) / tl.maximum(total, 1.0), mask=live)


@triton.jit
def _weight(
    shares: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor, COLLECT: tl.constexpr
) -> tl.tensor:
    if COLLECT:
        return or_zero(shares, y, x, height, width)
    return ((y >= 0) & (y < height) & (x >= 0) & (x < width)).to(tl.float32)


def extremum_backward(gradient: Tensor, planes: Tensor, radii: Tensor, result: Tensor) -> Tensor:
    for collect in (False, True):
        out, grid = torch.empty_like(result), programs(result, result.shape[:2].numel())
        launch(_hand_back, grid, gradient, planes, radii, result, out, *bank_sizes(planes, radii), collect)
        gradient = out
    return gradient
