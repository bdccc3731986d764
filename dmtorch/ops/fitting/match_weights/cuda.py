"""Triton kernels of `match_weights`. Only the gradient's products are planes; all else is computed at the matches."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.backends.cuda import planes
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, nearest, pixels
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.fitting.bin_matches.cuda import usable_ends
from dmtorch.ops.fitting.match_weights import definition
from dmtorch.ops.image.filters import DERIVATIVE
from dmtorch.ops.image.sample_at.cuda import between, bilinear

_INNER, _OUTER = map(tl.constexpr, DERIVATIVE[3:])
_RADIUS, _RING = tl.constexpr(len(definition.WINDOW) // 2), tl.constexpr(definition.RING)
_SPREAD, _PEAK, _FLAT = map(tl.constexpr, (definition.SPREAD, definition.PEAK, definition.FLAT))
_FAINT, _NEAR = map(tl.constexpr, (definition.FAINT, definition.NEAR))
_FLOOR, _POWER = map(tl.constexpr, (definition.FLOOR, definition.POWER))
_GAIN, _ROUNDING, _NOISE = map(tl.constexpr, (definition.GAIN, definition.ROUNDING, definition.NOISE))


@triton.jit
def _slopes(plane: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """The derivatives along x and y at whole pixels."""
    dx = (clamped(plane, y, x + 1, height, width) - clamped(plane, y, x - 1, height, width)) * _INNER
    dx += (clamped(plane, y, x + 2, height, width) - clamped(plane, y, x - 2, height, width)) * _OUTER
    dy = (clamped(plane, y + 1, x, height, width) - clamped(plane, y - 1, x, height, width)) * _INNER
    dy += (clamped(plane, y + 2, x, height, width) - clamped(plane, y - 2, x, height, width)) * _OUTER
    return dx, dy


@kernel
def _multiply(smooth: tl.tensor, products: tl.tensor, channels: int, height: int, width: int) -> None:
    b, y, x, live = pixels(height, width)
    xx, xy, yy = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for channel in range(channels):
        dx, dy = _slopes(smooth + (2 * b * channels + channel) * height * width, y, x, height, width)
        xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
    sums = xx, xy, yy
    for k in tl.static_range(3):
        tl.store(products + ((3 * b + k) * height + y) * width + x, sums[k], mask=live)


@triton.jit
def _structure(
    products: tl.tensor, taps: tl.tensor, x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tl.tuple:
    """xx, xy and yy of the structure tensor. Between two pixels, the window is a blend of theirs."""
    top, _, down = between(y, height)
    left, _, across = between(x, width)
    xx, xy, yy, area = tl.zeros_like(x), tl.zeros_like(x), tl.zeros_like(x), tl.cast(height, tl.int64) * width
    for i in range(2 * _RADIUS + 2):
        row_tap = (1 - down) * tl.load(taps + i + 1) + down * tl.load(taps + i)
        for j in tl.range(2 * _RADIUS + 2, loop_unroll_factor=4):
            tap = row_tap * ((1 - across) * tl.load(taps + j + 1) + across * tl.load(taps + j))
            pixel = products + nearest(top + i - _RADIUS, left + j - _RADIUS, height, width)
            xx += tap * tl.load(pixel)
            xy += tap * tl.load(pixel + area)
            yy += tap * tl.load(pixel + 2 * area)
    return xx, xy, yy


@triton.jit
def _look(plane: tl.tensor, x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """The value and both derivatives of `plane` at (x, y)."""
    rows, columns = between(y, height), between(x, width)
    dx, dy = tl.zeros_like(x), tl.zeros_like(x)
    for corner in range(4):
        lower, right = corner >= 2, corner % 2 == 1
        share = tl.where(lower, rows[2], 1 - rows[2]) * tl.where(right, columns[2], 1 - columns[2])
        row, column = tl.where(lower, rows[1], rows[0]), tl.where(right, columns[1], columns[0])
        along_x, along_y = _slopes(plane, row, column, height, width)
        dx, dy = dx + share * along_x, dy + share * along_y
    return bilinear(plane, rows, columns, width), dx, dy


@kernel
def _match_weights(
    smooth: tl.tensor,
    products: tl.tensor,
    taps: tl.tensor,
    keypoints0: tl.tensor,
    keypoints1: tl.tensor,
    valid: tl.tensor,
    rows: tl.tensor,
    trust: tl.tensor,
    usable: tl.tensor,
    count: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, n, live = slots(count)
    slot, copies = b * count + n, 3.0 / channels
    x0, y0, x1, y1, kept = usable_ends(keypoints0, keypoints1, valid, slot, height, width)
    x, y, dx, dy = tl.maximum(x0, 0.0), tl.maximum(y0, 0.0), x1 - x0, y1 - y0

    difference, still, moved = tl.zeros_like(x), tl.zeros_like(x), tl.zeros_like(x)
    for channel in range(channels):
        plane0 = smooth + (2 * b * channels + channel) * height * width
        plane1 = smooth + ((2 * b + 1) * channels + channel) * height * width
        first, second = _look(plane0, x0, y0, height, width), _look(plane1, x1, y1, height, width)
        difference += tl.abs(first[0] - second[0]) + tl.abs(first[1] - second[1]) + tl.abs(first[2] - second[2])
        for spot in range(9):
            ring_x, ring_y = x + (spot % 3 - 1) * _RING, y + (spot // 3 - 1) * _RING
            lines, columns = between(ring_y, height), between(ring_x, width)
            here = bilinear(plane0, lines, columns, width)
            still += tl.abs(bilinear(plane1, lines, columns, width) - here)
            moved += tl.abs(bilinear(plane1, between(ring_y + dy, height), between(ring_x + dx, width), width) - here)

    xx, xy, yy = _structure(products + 3 * b * height * width, taps, x, y, height, width)
    mean, half_gap, mixed = (xx + yy) * (copies / 2), (xx - yy) * (copies / 2), xy * copies
    smallest = mean - tl.sqrt(half_gap * half_gap + mixed * mixed + _FLAT)
    difference *= copies / _SPREAD
    weight = tl.sqrt(tl.maximum(smallest, 0.0) + _FLAT) * _PEAK * tl.exp(-0.5 * difference * difference)
    row = x, y, dx, dy, tl.where(kept, weight, 0.0)
    for k in tl.static_range(5):
        tl.store(rows + 5 * slot + k, row[k], mask=live)

    evident = still / (9 * channels) > tl.minimum(moved * _GAIN / (9 * channels) + _ROUNDING, _NOISE)
    trusted = kept & (weight > _FAINT) & (evident | (dx * dx + dy * dy < _NEAR * _NEAR))
    tl.store(trust + slot, tl.where(trusted, tl.exp(tl.log(weight + _FLOOR) * _POWER), 0.0), mask=live)
    tl.store(usable + slot, kept, mask=live)


@planned
def _padded_window(device: torch.device) -> Tensor:
    return torch.tensor([0, *definition.WINDOW, 0], dtype=torch.float32, device=device)


def match_weights(smooth: Tensor, keypoints0: Tensor, keypoints1: Tensor, valid: Tensor) -> tuple[Tensor, ...]:
    (batch, count), sizes = valid.shape, (smooth.shape[1] // 2, *smooth.shape[2:])
    products = smooth.new_empty(batch, 3, *sizes[1:])
    launch(_multiply, planes.programs(products), smooth, products, *sizes)
    matches, taps = (keypoints0, keypoints1, valid), _padded_window(smooth.device)
    outputs = definition.empty_weights(smooth, *matches)
    launch(_match_weights, programs(batch, count), smooth, products, taps, *matches, *outputs, count, *sizes)
    return outputs
