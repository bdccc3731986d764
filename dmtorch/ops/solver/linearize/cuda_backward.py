"""Triton kernels of `linearize_backward`: the steps of `cuda.py`, transposed and in reverse.

All gather but the last, which scatters image1's gradient. Its sums are fixed-point, because floating-point atomics
depend on their order. Their unit follows from the pair's largest share, so they cannot overflow.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import accumulate, clamped, nearest, or_zero, pixels, programs
from dmtorch.ops.image.filters import DERIVATIVE
from dmtorch.ops.solver.linearize.cuda import (
    channel_weight,
    cubic,
    energy_of,
    footprint,
    gradients,
    landing,
    luma_gradient,
    luma_share,
    pixel_weight,
    warp,
)
from dmtorch.ops.solver.linearize.definition import STILL, adaptation_or_paper

_NEAR, _FAR = (tl.constexpr(tap) for tap in DERIVATIVE[3:])
_STILL, _TINY = (tl.constexpr(value) for value in (STILL, torch.finfo(torch.float32).tiny))
# The planes of a channel's adjoints. Luma's _X and _Y follow the last channel's.
_X, _Y, _Z, _XX, _XY, _YY, _XZ, _YZ, _FIELDS = (tl.constexpr(field) for field in range(9))


@triton.jit
def _through_tensor(gradient: tl.tuple, given: tl.tuple, zeta2: tl.tensor, weight: tl.tensor) -> tl.tuple:
    """The adjoint of a spatio-temporal gradient, from that of its tensor."""
    xx, xy, xz, yy, yz, zz = given
    x, y, z = gradient
    norm = 1 / (x * x + y * y + zeta2)
    a, b, c = 2 * xx * x + xy * y + xz * z, xy * x + 2 * yy * y + yz * z, xz * x + yz * y + 2 * zz * z
    shrink, scale = (a * x + b * y + c * z) * norm, weight * norm
    return (a - shrink * x) * scale, (b - shrink * y) * scale, c * scale


@kernel
def _through_terms(
    to_terms: tl.tensor,
    to_local: tl.tensor,
    warped: tl.tensor,
    flow: tl.tensor,
    adaptation: tl.tensor,
    adjoints: tl.tensor,
    to_flow: tl.tensor,
    adaptation_stride: int,
    kappa: float,
    tensors: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    """Also writes the flow's gradient as if every pixel stood still."""
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    warped, adjoints = warped + b * (2 * channels + 1) * size, adjoints + b * (_FIELDS * channels + 2) * size + at
    to_terms += 6 * b * tensors * size + at
    to_gradient = [tl.load(to_terms + i * size) for i in (0, 1, 2, 3, 4, 5)]
    to_colour = [tl.load(to_terms + i * size, mask=tensors > 1, other=0) for i in (6, 7, 8, 9, 10, 11)]
    kappa, zeta2, blown_weight = energy_of(adaptation + adaptation_stride * b, kappa)
    in_view = channel_weight(flow + 2 * b * size, y, x, channels, height, width)
    to_u, to_v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for c in range(channels):
        plain, along_x, along_y = gradients(warped + 2 * c * size, y, x, height, width)
        weight = in_view * pixel_weight(tl.load(warped + 2 * c * size + at), plain[2], blown_weight)
        to_x = _through_tensor(along_x, to_gradient, zeta2, weight)
        to_y = _through_tensor(along_y, to_gradient, zeta2, weight)
        first = _through_tensor(plain, to_colour, zeta2, weight)
        fields = first[0], first[1], first[2], to_x[0], to_x[1] + to_y[0], to_y[1], to_x[2], to_y[2]
        for field in tl.static_range(_FIELDS):
            tl.store(adjoints + (_FIELDS * c + field) * size, fields[field], mask=live)
        to_u += first[2] * plain[0] + to_x[2] * along_x[0] + to_y[2] * along_y[0]
        to_v += first[2] * plain[1] + to_x[2] * along_x[1] + to_y[2] * along_y[1]
    tl.store(to_flow + 2 * b * size + at, to_u, mask=live)
    tl.store(to_flow + (2 * b + 1) * size + at, to_v, mask=live)
    dx, dy, length = luma_gradient(warped + 2 * channels * size, y, x, height, width)
    scale = tl.load(to_local + b * size + at) * tl.exp(-kappa * length) * -kappa / length
    tl.store(adjoints + (_FIELDS * channels + _X) * size, dx * scale, mask=live)
    tl.store(adjoints + (_FIELDS * channels + _Y) * size, dy * scale, mask=live)


@triton.jit
def _back(plane: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple, DOWN: tl.constexpr) -> tl.tensor:
    """The transpose of the derivative along y if DOWN is 1, or along x if it is 0.

    The first and last pixel also collect the taps that fell beyond them.
    """
    height, width = shape
    near = [or_zero(plane, y + k * DOWN, x + k * (1 - DOWN), height, width) for k in (-2, -1, 0, 1, 2)]
    at, last = (x, y)[DOWN], (width, height)[DOWN] - 1
    total = _NEAR * (near[1] - near[3]) + _FAR * (near[0] - near[4])
    total -= tl.where(at == 0, (_NEAR + _FAR) * near[2] + _FAR * near[3], 0)
    return total + tl.where(at == last, (_NEAR + _FAR) * near[2] + _FAR * near[1], 0)


@kernel
def _through_second_derivatives(adjoints: tl.tensor, channels: int, height: int, width: int) -> None:
    item, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    own = adjoints + (_FIELDS * item + 2 * (item.to(tl.int32) // channels)) * size
    to_x = _back(own + _XX * size, y, x, shape, 0) + _back(own + _XY * size, y, x, shape, 1)
    accumulate(own + _X * size + at, to_x, live)
    accumulate(own + _Y * size + at, _back(own + _YY * size, y, x, shape, 1), live)


@triton.jit
def _cubic_slopes(t: tl.tensor) -> tl.tuple:
    """Derivatives of `cubic`."""
    s = 1 - t
    first, last, ease = -0.75 * s * (s - 2 * t), -0.75 * t * (2 * s - t), 6 * t * s
    return first, -ease - last, ease - first, last


@kernel
def _through_first_derivatives(
    adjoints: tl.tensor,
    pair: tl.tensor,
    flow: tl.tensor,
    to_pair: tl.tensor,
    to_flow: tl.tensor,
    largest: tl.tensor,
    channels: int,
    height: int,
    width: int,
) -> None:
    """Leaves the warped image's gradient in image1's place, and the bits of its largest magnitude in `largest`."""
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    adjoints += b * (_FIELDS * channels + 2) * size
    luma = adjoints + _FIELDS * channels * size
    to_luma = _back(luma + _X * size, y, x, shape, 0) + _back(luma + _Y * size, y, x, shape, 1)
    u, v = landing(flow + 2 * b * size, y, x, height, width)
    left, top, s, t = footprint(u, v, height, width)
    across, down, slope_across, slope_down = cubic(s), cubic(t), _cubic_slopes(s), _cubic_slopes(t)
    to_u, to_v, bits = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.int32)
    du, dv = tl.load(flow + 2 * b * size + at), tl.load(flow + (2 * b + 1) * size + at)
    moves = tl.maximum(tl.abs(du), tl.abs(dv)) >= _STILL
    for c in range(channels):
        own, first = adjoints + _FIELDS * c * size, (2 * b * channels + c) * size
        half_mean = (_back(own + _X * size, y, x, shape, 0) + _back(own + _Y * size, y, x, shape, 1)) / 2
        change = _back(own + _XZ * size, y, x, shape, 0) + _back(own + _YZ * size, y, x, shape, 1)
        change += tl.load(own + _Z * size + at)
        to_warped, second = half_mean + change, first + channels * size
        tl.store(to_pair + first + at, half_mean - change + to_luma * luma_share(c, channels), mask=live)
        tl.store(to_pair + second + at, to_warped, mask=live)
        moves |= tl.load(pair + first + at) != tl.load(pair + second + at)
        bits = tl.maximum(bits, tl.abs(to_warped).to(tl.int32, bitcast=True))
        for tap in tl.static_range(16):
            sample = to_warped * clamped(pair + second, top + tap // 4, left + tap % 4, height, width)
            to_u += sample * down[tap // 4] * slope_across[tap % 4]
            to_v += sample * slope_down[tap // 4] * across[tap % 4]
    tl.store(to_flow + 2 * b * size + at, tl.where((u >= -1) & (u <= width), to_u, 0), mask=live & moves)
    tl.store(to_flow + (2 * b + 1) * size + at, tl.where((v >= -1) & (v <= height), to_v, 0), mask=live & moves)
    tl.atomic_max(largest + b, tl.max(bits), sem="relaxed")


@triton.jit
def _units(largest: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """The largest share, and its fixed-point value. A pixel's 16 weights have magnitudes that sum to less than 2."""
    bound = tl.load(largest).to(tl.float32, bitcast=True)
    return tl.where(bound < _TINY, _TINY, bound), 2.0**61 / (height * width).to(tl.float32)


@kernel
def _scatter(
    to_pair: tl.tensor, flow: tl.tensor, largest: tl.tensor, sums: tl.tensor, channels: int, height: int, width: int
) -> None:
    b, y, x, live = pixels(height, width)
    size = tl.cast(height, tl.int64) * width
    u, v = landing(flow + 2 * b * size, y, x, height, width)
    left, top, u, v = footprint(u, v, height, width)
    across, down = cubic(u), cubic(v)
    bound, whole = _units(largest + b, height, width)
    for c in range(channels):
        given = tl.load(to_pair + ((2 * b + 1) * channels + c) * size + y * width + x) / bound * whole
        for tap in tl.static_range(16):
            share = (given * down[tap // 4] * across[tap % 4]).to(tl.int64)
            to = sums + (b * channels + c) * size + nearest(top + tap // 4, left + tap % 4, height, width)
            tl.atomic_add(to, share, mask=live & (share != 0), sem="relaxed")


@kernel
def _collect(to_pair: tl.tensor, largest: tl.tensor, sums: tl.tensor, channels: int, height: int, width: int) -> None:
    """A share that is not finite makes the whole image's gradient so, as a loss scaler expects."""
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    bound, whole = _units(largest + b, height, width)
    for c in range(channels):
        total = tl.load(sums + (b * channels + c) * size + at).to(tl.float32) / whole * bound
        tl.store(to_pair + ((2 * b + 1) * channels + c) * size + at, total, mask=live)


def linearize_backward(
    to_terms: Tensor, to_local: Tensor, pair: Tensor, flow: Tensor, kappa: float, adaptation: Tensor | None
) -> tuple[Tensor, Tensor]:
    (batch, planes, height, width), grid = pair.shape, programs(pair)
    channels, tensors = planes // 2, to_terms.shape[1] // 6
    shape = channels, height, width
    adjoints = pair.new_empty(batch, _FIELDS.value * channels + 2, height, width)
    to_pair, to_flow = torch.empty_like(pair), torch.empty_like(flow)
    largest, sums = pair.new_zeros(batch, dtype=torch.int32), pair.new_zeros(batch, *shape, dtype=torch.long)
    inputs = warp(pair, flow), flow, adaptation_or_paper(adaptation, pair)
    launch(
        _through_terms,
        grid,
        to_terms,
        to_local,
        *inputs,
        adjoints,
        to_flow,
        3 * (adaptation is not None),
        kappa,
        tensors,
        *shape,
    )
    launch(_through_second_derivatives, grid * channels, adjoints, *shape)
    launch(_through_first_derivatives, grid, adjoints, pair, flow, to_pair, to_flow, largest, *shape)
    launch(_scatter, grid, to_pair, flow, largest, sums, *shape)
    launch(_collect, grid, to_pair, largest, sums, *shape)
    return to_pair, to_flow
