"""Triton kernel of `pixel_evidence`. Each pixel warps its four neighbours itself, from cached loads."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.confidence.pixel_evidence.definition import FLAT, HALVES, PLANES

_FLAT, _PLANES = tl.constexpr(FLAT), tl.constexpr(PLANES)
_SMALL_MISS, _LARGE_MISS, _SLOPE, _BEND, _SPEED = (tl.constexpr(half) for half in HALVES)


@triton.jit
def _sample(plane: tl.tensor, u: tl.tensor, v: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    u, v = tl.minimum(tl.where(u > 0, u, 0), width - 1), tl.minimum(tl.where(v > 0, v, 0), height - 1)
    left, top = u.to(tl.int32), v.to(tl.int32)
    across, down, first = u - left, v - top, plane + (top * width + left)
    right, below = tl.where(across > 0, 1, 0), tl.where(down > 0, width, 0)
    upper, lower = tl.load(first), tl.load(first + below)
    upper += (tl.load(first + right) - upper) * across
    lower += (tl.load(first + below + right) - lower) * across
    return upper + (lower - upper) * down


@triton.jit
def _corners(plane: tl.tensor, above: tl.tensor, below: tl.tensor, left: tl.tensor, right: tl.tensor) -> tl.tuple:
    upper, lower = plane + above, plane + below
    return tl.load(upper + left), tl.load(upper + right), tl.load(lower + left), tl.load(lower + right)


@triton.jit
def _around(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tl.tuple:
    return ((a + b) + (c + d)) * 0.25, ((b - a) + (d - c)) * 0.25, ((c - a) + (d - b)) * 0.25


@triton.jit
def _against(
    row: tl.tensor, x: tl.tensor, y: tl.tensor, move: tl.tensor, along_x: tl.tensor, along_y: tl.tensor
) -> tl.tuple:
    across, down = tl.load(row), tl.load(row + 1)
    return move - (across * x + down * y + tl.load(row + 2)), along_x - across, along_y - down


@triton.jit
def _squashed(squares: tl.tensor, half: tl.constexpr) -> tl.tensor:
    return tl.sqrt(squares) / (tl.sqrt(squares) + half)


@triton.jit
def _finite(values: tl.tensor) -> tl.tensor:
    return tl.abs(values) < float("inf")


@kernel
def _compare(
    image0: tl.tensor,
    image1: tl.tensor,
    forward: tl.tensor,
    backward: tl.tensor,
    view: tl.tensor,
    out: tl.tensor,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    top, bottom = tl.maximum(y - 1, 0), tl.minimum(y + 1, height - 1)
    left, right = tl.maximum(x - 1, 0), tl.minimum(x + 1, width - 1)
    forward += 2 * b * size
    backward += 2 * b * size

    dx, dy = tl.load(forward + at), tl.load(forward + size + at)
    u, v = x + dx, y + dy
    inside = (u >= -0.5) & (u <= width - 0.5) & (v >= -0.5) & (v <= height - 0.5)
    gap_x, gap_y = dx + _sample(backward, u, v, height, width), dy + _sample(backward + size, u, v, height, width)
    dx0, dx1, dx2, dx3 = _corners(forward, top * width, bottom * width, left, right)
    dy0, dy1, dy2, dy3 = _corners(forward + size, top * width, bottom * width, left, right)
    mean_dx, dx_x, dx_y = _around(dx0, dx1, dx2, dx3)
    mean_dy, dy_x, dy_y = _around(dy0, dy1, dy2, dy3)
    own_x, dx_x, dx_y = _against(view + 6 * b, x, y, dx, dx_x, dx_y)
    own_y, dy_x, dy_y = _against(view + 6 * b + 3, x, y, dy, dy_x, dy_y)
    miss, speed = gap_x * gap_x + gap_y * gap_y, own_x * own_x + own_y * own_y
    slope = dx_x * dx_x + dx_y * dx_y + dy_x * dy_x + dy_y * dy_y
    bend = (mean_dx - dx) * (mean_dx - dx) + (mean_dy - dy) * (mean_dy - dy)

    usable, zero = _finite(dx) & _finite(dy), tl.zeros(y.shape, tl.float32)
    energy, xx, yy, xy, change = zero, zero, zero, zero, zero
    for c in range(channels):
        plane0, plane1 = image0 + (b * channels + c) * size, image1 + (b * channels + c) * size
        corner0, corner1, corner2, corner3 = _corners(plane0, top * width, bottom * width, left, right)
        mean0, x0, y0 = _around(corner0, corner1, corner2, corner3)
        mean1, x1, y1 = _around(
            _sample(plane1, left + dx0, top + dy0, height, width),
            _sample(plane1, right + dx1, top + dy1, height, width),
            _sample(plane1, left + dx2, bottom + dy2, height, width),
            _sample(plane1, right + dx3, bottom + dy3, height, width),
        )
        energy += (x0 * x0 + y0 * y0) + (x1 * x1 + y1 * y1)
        xx, yy, xy = xx + x0 * x1, yy + y0 * y1, xy + (x0 * y1 + y0 * x1) * 0.5
        change += (mean1 - mean0) * (mean1 - mean0)
        usable &= _finite(tl.load(plane0 + at))
    energy, xx, yy, xy, change = energy / channels, xx / channels, yy / channels, xy / channels, change / channels

    seen = usable & inside & _finite(miss + slope + bend + speed + energy + change)
    planes = (
        zero + 1,
        _squashed(miss, _SMALL_MISS),
        _squashed(miss, _LARGE_MISS),
        _squashed(slope, _SLOPE),
        _squashed(bend, _BEND),
        _squashed(speed, _SPEED),
        2 * (xx + yy) / (energy + _FLAT),
        energy,
        xx,
        yy,
        xy,
        change,
    )
    out += b * _PLANES * size + at
    tl.store(out, usable.to(tl.float32), mask=live)
    for i in tl.static_range(_PLANES - 1):
        tl.store(out + (1 + i) * size, tl.where(seen, planes[i], 0), mask=live)


def pixel_evidence(image0: Tensor, image1: Tensor, forward: Tensor, backward: Tensor, view: Tensor) -> Tensor:
    batch, channels, height, width = image0.shape
    out = forward.new_empty(batch, PLANES, height, width)
    launch(_compare, programs(out), image0, image1, forward, backward, view, out, channels, height, width)
    return out
