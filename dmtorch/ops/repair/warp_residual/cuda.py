"""Triton kernel of `warp_residual`. A program takes a few cells of a row."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import blocks, kernel, launch, program
from dmtorch.ops.image.sample_at.cuda import between, bilinear
from dmtorch.ops.repair.warp_residual.definition import CAP, CELL, empty_residual
from dmtorch.ops.solver.linearize.cuda import landing

_CAP, _CELL, _ABREAST = map(tl.constexpr, (CAP, CELL, 4))


@triton.jit
def _whole(values: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(values + 0.5, 0.0), 255.0).to(tl.int32)


@kernel
def _residual(
    pair: tl.tensor,
    flow: tl.tensor,
    seen: tl.tensor,
    planes: tl.tensor,
    cells: tl.tensor,
    has_seen: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    rows, columns, size = tl.cdiv(height, _CELL), tl.cdiv(width, _CELL), tl.cast(height, tl.int64) * width
    line, first = program() // tl.cdiv(columns, _ABREAST), program() % tl.cdiv(columns, _ABREAST) * _ABREAST
    b, index = line // rows, tl.arange(0, _ABREAST * _CELL * _CELL)
    y = (line % rows).to(tl.int32) * _CELL + index // (_ABREAST * _CELL)
    x = first.to(tl.int32) * _CELL + index % (_ABREAST * _CELL)
    live = (y < height) & (x < width)
    y, x = tl.minimum(y, height - 1), tl.minimum(x, width - 1)
    u, v = landing(flow + 2 * b * size, y, x, height, width)
    at, zero = y * width + x, tl.zeros_like(u)
    grey0, grey1, warped = zero, zero, zero
    for c in range(channels):
        image1 = pair + ((2 * b + 1) * channels + c) * size
        grey0, grey1 = grey0 + tl.load(image1 - channels * size + at), grey1 + tl.load(image1 + at)
        warped += bilinear(image1, between(v, height), between(u, width), width)
    counts = live & (u >= -0.5) & (u <= width - 0.5) & (v >= -0.5) & (v <= height - 0.5)
    counts &= tl.load(seen + b * size + at, mask=counts & (has_seen > 0), other=1) > 0
    values = _whole(grey0 / channels), _whole(grey1 / channels), _whole(tl.abs(warped - grey0) / channels) * counts
    for k in tl.static_range(3):
        tl.store(planes + (3 * b + k) * size + at, values[k], mask=live)
    sums = tl.sum(tl.sum(tl.reshape(tl.minimum(values[2], _CAP), [_CELL, _ABREAST, _CELL]), 2), 0)
    column = first + tl.arange(0, _ABREAST)
    tl.store(cells + line * columns + column, sums, mask=column < columns)


def warp_residual(pair: Tensor, flow: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
    planes, cells = empty_residual(pair, flow, seen)
    programs = len(cells) * cells.shape[1] * blocks(cells.shape[2], _ABREAST.value)
    inputs = pair, flow, planes if seen is None else seen.view(planes.dtype)
    launch(_residual, programs, *inputs, planes, cells, int(seen is not None), pair.shape[1] // 2, *flow.shape[2:])
    return planes, cells
