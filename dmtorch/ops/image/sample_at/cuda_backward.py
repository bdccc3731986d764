"""Triton kernels of `sample_at_backward`. The points' corners are sorted by pixel, and one thread sums each pixel's."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.image.sample_at.cuda import between, bilinear


@kernel
def _corners(
    gradient: tl.tensor,
    planes: tl.tensor,
    points: tl.tensor,
    to_points: tl.tensor,
    pixels: tl.tensor,
    shares: tl.tensor,
    count: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, n, live = slots(count)
    slot = b * count + n
    x, y = tl.load(points + 2 * slot), tl.load(points + 2 * slot + 1)
    rows, columns = between(y, height), between(x, width)
    to_x, to_y, matters = tl.zeros_like(x), tl.zeros_like(x), n < 0
    for channel in range(channels):
        plane = planes + (b * channels + channel) * height * width
        part = tl.load(gradient + (b * channels + channel) * count + n)
        for side in tl.static_range(2):
            to_x += (2 * side - 1) * part * bilinear(plane, rows, (columns[side], columns[side], columns[2]), width)
            to_y += (2 * side - 1) * part * bilinear(plane, (rows[side], rows[side], rows[2]), columns, width)
        matters |= part != 0
    tl.store(to_points + 2 * slot, tl.where((x >= 0) & (x < width - 1), to_x, 0.0), mask=live)
    tl.store(to_points + 2 * slot + 1, tl.where((y >= 0) & (y < height - 1), to_y, 0.0), mask=live)
    for corner in tl.static_range(4):
        share = (rows[2] if corner // 2 else 1 - rows[2]) * (columns[2] if corner % 2 else 1 - columns[2])
        # Empty slots all lie at one point, and would make one long run.
        pixel = tl.where(matters, rows[corner // 2] * width + columns[corner % 2], -1)
        tl.store(pixels + 4 * slot + corner, pixel, mask=live)
        tl.store(shares + 4 * slot + corner, share, mask=live)


@kernel
def _sum_runs(
    gradient: tl.tensor,
    pixels: tl.tensor,
    order: tl.tensor,
    shares: tl.tensor,
    to_planes: tl.tensor,
    count: int,
    channels: int,
    area: int,
) -> None:
    plane, place, live = slots(4 * count)
    first = plane // channels * 4 * count
    pixel = tl.load(pixels + first + place)
    leads = live & (pixel >= 0) & (pixel != tl.load(pixels + first + place - 1, mask=place > 0, other=-1))
    total, running = tl.zeros(place.shape, tl.float32), leads
    while tl.max(running.to(tl.int32)) > 0:
        corner = tl.load(order + first + place, mask=running, other=0)
        part = tl.load(gradient + plane * count + corner // 4, mask=running, other=0)
        total += part * tl.load(shares + first + corner)
        place += 1
        running &= place < 4 * count
        running &= tl.load(pixels + first + place, mask=running, other=-1) == pixel
    tl.store(to_planes + plane * area + pixel, total, mask=leads)


def sample_at_backward(gradient: Tensor, planes: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    (batch, channels, height, width), count = planes.shape, points.shape[1]
    to_planes, to_points = torch.zeros_like(planes), torch.empty_like(points)
    pixels, shares = points.new_empty(batch, 4 * count, dtype=torch.int32), points.new_empty(batch, 4 * count)
    sizes = count, channels, height, width
    launch(_corners, programs(batch, count), gradient, planes, points, to_points, pixels, shares, *sizes)
    runs = *pixels.sort(dim=1, stable=True), shares
    launch(_sum_runs, programs(batch * channels, 4 * count), gradient, *runs, to_planes, *sizes[:2], height * width)
    return to_planes, to_points
