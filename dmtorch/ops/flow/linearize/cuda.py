"""Triton kernels of `linearize`: the warp, and then the terms."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, pixels, programs
from dmtorch.ops.backends.filters import DERIVATIVE
from dmtorch.ops.flow.linearize.definition import FLAT, KAPPA, LUMA, TERMS, ZETA2

_NEAR, _FAR = (tl.constexpr(tap) for tap in DERIVATIVE[3:])
_RED, _GREEN, _BLUE = (tl.constexpr(weight) for weight in LUMA)
_ZETA2, _KAPPA, _FLAT, _TERMS = (tl.constexpr(value) for value in (ZETA2, KAPPA, FLAT, TERMS))


@triton.jit
def _cubic(t: tl.tensor) -> tl.tuple:
    first, last, ease = -0.75 * t * (1 - t) * (1 - t), -0.75 * t * t * (1 - t), t * t * (3 - 2 * t)
    return first, 1 - ease - last, ease - first, last


@triton.jit
def _landing(flow: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    return tl.load(flow + y * width + x) + x, tl.load(flow + (height + y) * width + x) + y


@kernel
def _warp(pair: tl.tensor, flow: tl.tensor, out: tl.tensor, channels: int, height: int, width: int) -> None:
    """Writes each channel's mean and change, then luma."""
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    u, v = _landing(flow + 2 * b * size, y, x, height, width)
    u, v = tl.minimum(tl.where(u > -1, u, -1), width), tl.minimum(tl.where(v > -1, v, -1), height)
    left, top = tl.floor(u).to(tl.int32) - 1, tl.floor(v).to(tl.int32) - 1
    across, down = _cubic(u - tl.floor(u)), _cubic(v - tl.floor(v))
    planes, luma = out + b * (2 * channels + 1) * size, tl.zeros(y.shape, tl.float32)
    for c in range(channels):
        first, warped = tl.load(pair + (2 * b * channels + c) * size + at), tl.zeros(y.shape, tl.float32)
        for tap in tl.static_range(16):
            sample = clamped(pair + ((2 * b + 1) * channels + c) * size, top + tap // 4, left + tap % 4, height, width)
            warped += down[tap // 4] * across[tap % 4] * sample
        tl.store(planes + 2 * c * size + at, (first + warped) / 2, mask=live)
        tl.store(planes + (2 * c + 1) * size + at, warped - first, mask=live)
        share = tl.where(c == 0, _RED, tl.where(c == 1, _GREEN, _BLUE))
        luma += first * tl.where(channels == 1, _RED + _GREEN + _BLUE, share)
    tl.store(planes + 2 * channels * size + at, luma, mask=live)


@triton.jit
def _first(
    plane: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor, DOWN: tl.constexpr
) -> tl.tensor:
    """The derivative along y if DOWN is 1, or along x if it is 0, at the nearest pixel of the image."""
    y, x = tl.minimum(tl.maximum(y, 0), height - 1), tl.minimum(tl.maximum(x, 0), width - 1)
    total = tl.zeros(y.shape, tl.float32)
    for i in tl.static_range(1, 3):
        ahead = clamped(plane, y + i * DOWN, x + i * (1 - DOWN), height, width)
        total += (_NEAR if i == 1 else _FAR) * (ahead - clamped(plane, y - i * DOWN, x - i * (1 - DOWN), height, width))
    return total


@triton.jit
def _second(
    plane: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    INNER: tl.constexpr,
    DOWN: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros(y.shape, tl.float32)
    for i in range(1, 3):
        ahead = _first(plane, y + i * DOWN, x + i * (1 - DOWN), height, width, INNER)
        behind = _first(plane, y - i * DOWN, x - i * (1 - DOWN), height, width, INNER)
        total += tl.where(i == 1, _NEAR, _FAR) * (ahead - behind)
    return total


@triton.jit
def _add_tensor(t: tl.tuple, x: tl.tensor, y: tl.tensor, z: tl.tensor) -> tl.tuple:
    norm = 1 / (x * x + y * y + _ZETA2)
    a, b = x * norm, y * norm
    return t[0] + a * x, t[1] + a * y, t[2] + a * z, t[3] + b * y, t[4] + b * z, t[5] + z * norm * z


@kernel
def _terms(warped: tl.tensor, flow: tl.tensor, out: tl.tensor, channels: int, height: int, width: int) -> None:
    b, y, x, live = pixels(height, width)
    size, at, zero = tl.cast(height, tl.int64) * width, y * width + x, tl.zeros(y.shape, tl.float32)
    planes = warped + b * (2 * channels + 1) * size
    colour, gradient = (zero, zero, zero, zero, zero, zero), (zero, zero, zero, zero, zero, zero)
    for c in range(channels):
        mean, change = planes + 2 * c * size, planes + (2 * c + 1) * size
        dx, dy = _first(mean, y, x, height, width, 0), _first(mean, y, x, height, width, 1)
        colour = _add_tensor(colour, dx, dy, tl.load(change + at))
        xy = _second(mean, y, x, height, width, 0, 1)
        gradient = _add_tensor(
            gradient, _second(mean, y, x, height, width, 0, 0), xy, _first(change, y, x, height, width, 0)
        )
        gradient = _add_tensor(
            gradient, xy, _second(mean, y, x, height, width, 1, 1), _first(change, y, x, height, width, 1)
        )
    u, v = _landing(flow + 2 * b * size, y, x, height, width)
    weight = tl.where((u >= -0.5) & (u <= width - 0.5) & (v >= -0.5) & (v <= height - 0.5), 3.0 / channels, 0)
    terms, luma = out + b * _TERMS * size + at, planes + 2 * channels * size
    for i in tl.static_range(6):
        tl.store(terms + i * size, colour[i] * weight, mask=live)
        tl.store(terms + (6 + i) * size, gradient[i] * weight, mask=live)
    dx, dy = _first(luma, y, x, height, width, 0), _first(luma, y, x, height, width, 1)
    tl.store(terms + 12 * size, tl.exp(-tl.sqrt(dx * dx + dy * dy + _FLAT) * _KAPPA), mask=live)


def linearize(pair: Tensor, flow: Tensor) -> Tensor:
    batch, planes, height, width = pair.shape
    warped, out = pair.new_empty(batch, planes + 1, height, width), pair.new_empty(batch, TERMS, height, width)
    launch(_warp, programs(pair), pair, flow, warped, planes // 2, height, width)
    launch(_terms, programs(pair), warped, flow, out, planes // 2, height, width)
    return out
