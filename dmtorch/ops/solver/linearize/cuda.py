"""Triton kernels of `linearize`: the warp, and then the terms."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, pixels, programs
from dmtorch.ops.image.filters import DERIVATIVE
from dmtorch.ops.solver.linearize.definition import CLIPPED, FLAT, LUMA, adaptation_or_paper

_NEAR, _FAR = (tl.constexpr(tap) for tap in DERIVATIVE[3:])
_RED, _GREEN, _BLUE = (tl.constexpr(weight) for weight in LUMA)
_FLAT, _ALMOST_WHITE, _BEYOND_WHITE = (tl.constexpr(value) for value in (FLAT, *CLIPPED))


@triton.jit
def cubic(t: tl.tensor) -> tl.tuple:
    first, last, ease = -0.75 * t * (1 - t) * (1 - t), -0.75 * t * t * (1 - t), t * t * (3 - 2 * t)
    return first, 1 - ease - last, ease - first, last


@triton.jit
def landing(flow: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    return tl.load(flow + y * width + x) + x, tl.load(flow + (height + y) * width + x) + y


@triton.jit
def footprint(u: tl.tensor, v: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """The first of the 4x4 samples around each position, and the position's fractions."""
    u, v = tl.minimum(tl.where(u > -1, u, -1), width), tl.minimum(tl.where(v > -1, v, -1), height)
    return tl.floor(u).to(tl.int32) - 1, tl.floor(v).to(tl.int32) - 1, u - tl.floor(u), v - tl.floor(v)


@triton.jit
def luma_share(channel: tl.tensor, channels: tl.tensor) -> tl.tensor:
    share = tl.where(channel == 0, _RED, tl.where(channel == 1, _GREEN, _BLUE))
    return tl.where(channels == 3, share, 1 / (255.0 * channels))


@triton.jit
def channel_weight(
    flow: tl.tensor, y: tl.tensor, x: tl.tensor, channels: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tl.tensor:
    """Of each channel in the terms; zero where the flow leaves the image."""
    u, v = landing(flow, y, x, height, width)
    return tl.where((u >= -0.5) & (u <= width - 0.5) & (v >= -0.5) & (v <= height - 0.5), 3.0 / channels, 0)


@kernel
def _warp(pair: tl.tensor, flow: tl.tensor, out: tl.tensor, channels: int, height: int, width: int) -> None:
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    u, v = landing(flow + 2 * b * size, y, x, height, width)
    left, top, u, v = footprint(u, v, height, width)
    across, down = cubic(u), cubic(v)
    planes, luma = out + b * (2 * channels + 1) * size, tl.zeros(y.shape, tl.float32)
    for c in range(channels):
        first, warped = tl.load(pair + (2 * b * channels + c) * size + at), tl.zeros(y.shape, tl.float32)
        for tap in tl.static_range(16):
            sample = clamped(pair + ((2 * b + 1) * channels + c) * size, top + tap // 4, left + tap % 4, height, width)
            warped += down[tap // 4] * across[tap % 4] * sample
        tl.store(planes + 2 * c * size + at, (first + warped) / 2, mask=live)
        tl.store(planes + (2 * c + 1) * size + at, warped - first, mask=live)
        luma += first * luma_share(c, channels)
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
def gradients(mean: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """The three spatio-temporal gradients of a channel: of itself, and of its derivatives along x and y."""
    change, xy = mean + height * width, _second(mean, y, x, height, width, 0, 1)
    return (
        (_first(mean, y, x, height, width, 0), _first(mean, y, x, height, width, 1), tl.load(change + y * width + x)),
        (_second(mean, y, x, height, width, 0, 0), xy, _first(change, y, x, height, width, 0)),
        (xy, _second(mean, y, x, height, width, 1, 1), _first(change, y, x, height, width, 1)),
    )


@triton.jit
def luma_gradient(luma: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """Its two components, and its length."""
    dx, dy = _first(luma, y, x, height, width, 0), _first(luma, y, x, height, width, 1)
    return dx, dy, tl.sqrt(dx * dx + dy * dy + _FLAT)


@triton.jit
def energy_of(adaptation: tl.tensor, kappa: tl.tensor) -> tl.tuple:
    """A pair's kappa, ζ² and weight of blown pixels."""
    return kappa * tl.load(adaptation), tl.load(adaptation + 1), tl.load(adaptation + 2)


@triton.jit
def pixel_weight(mean: tl.tensor, change: tl.tensor, blown_weight: tl.tensor) -> tl.tensor:
    brighter = mean + tl.abs(change) / 2
    return tl.where((brighter > _ALMOST_WHITE) & (brighter < _BEYOND_WHITE), blown_weight, 1.0)


@triton.jit
def _add_tensor(t: tl.tuple, gradient: tl.tuple, zeta2: tl.tensor, weight: tl.tensor) -> tl.tuple:
    x, y, z = gradient
    norm = weight / (x * x + y * y + zeta2)
    a, b = x * norm, y * norm
    return t[0] + a * x, t[1] + a * y, t[2] + a * z, t[3] + b * y, t[4] + b * z, t[5] + z * norm * z


@kernel
def _terms(
    warped: tl.tensor,
    flow: tl.tensor,
    adaptation: tl.tensor,
    terms: tl.tensor,
    local: tl.tensor,
    adaptation_stride: int,
    kappa: float,
    tensors: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, zero = tl.cast(height, tl.int64) * width, y * width + x, tl.zeros(y.shape, tl.float32)
    warped += b * (2 * channels + 1) * size
    kappa, zeta2, blown_weight = energy_of(adaptation + adaptation_stride * b, kappa)
    colour, gradient = (zero, zero, zero, zero, zero, zero), (zero, zero, zero, zero, zero, zero)
    for c in range(channels):
        plain, along_x, along_y = gradients(warped + 2 * c * size, y, x, height, width)
        own = pixel_weight(tl.load(warped + 2 * c * size + at), plain[2], blown_weight)
        colour = _add_tensor(colour, plain, zeta2, own)
        gradient = _add_tensor(_add_tensor(gradient, along_x, zeta2, own), along_y, zeta2, own)
    weight = channel_weight(flow + 2 * b * size, y, x, channels, height, width)
    for i in tl.static_range(6):
        out = terms + (6 * b * tensors + i) * size + at
        tl.store(out, gradient[i] * weight, mask=live)
        tl.store(out + 6 * size, colour[i] * weight, mask=live & (tensors > 1))
    length = luma_gradient(warped + 2 * channels * size, y, x, height, width)[2]
    tl.store(local + b * size + at, tl.exp(-kappa * length), mask=live)


def warp(pair: Tensor, flow: Tensor) -> Tensor:
    """(B, 2 C + 1, H, W): each channel's mean and change between the images, then image0's luma."""
    batch, planes, height, width = pair.shape
    warped = pair.new_empty(batch, planes + 1, height, width)
    launch(_warp, programs(pair), pair, flow, warped, planes // 2, height, width)
    return warped


def linearize(
    pair: Tensor, flow: Tensor, kappa: float, colour: bool, adaptation: Tensor | None
) -> tuple[Tensor, Tensor]:
    (batch, planes, height, width), tensors = pair.shape, 1 + int(colour)
    terms, local = pair.new_empty(batch, 6 * tensors, height, width), pair.new_empty(batch, 1, height, width)
    inputs = warp(pair, flow), flow, adaptation_or_paper(adaptation, pair)
    launch(
        _terms,
        programs(pair),
        *inputs,
        terms,
        local,
        3 * (adaptation is not None),
        kappa,
        tensors,
        planes // 2,
        height,
        width,
    )
    return terms, local
