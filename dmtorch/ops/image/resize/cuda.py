"""Triton kernel of `resize` and its kin: both axes in one launch, from cached loads."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.image.resize.definition import grey_levels
from dmtorch.ops.image.resize.taps import plan_taps


@kernel
def _resample(
    first: tl.tensor,
    second: tl.tensor,
    tops: tl.tensor,
    down: tl.tensor,
    lefts: tl.tensor,
    across: tl.tensor,
    grey_mix: tl.tensor,
    out: tl.tensor,
    scale_even: float,
    scale_odd: float,
    taps_down: int,
    stride_down: int,
    taps_across: int,
    stride_across: int,
    summed: int,
    has_mix: int,
    channels: int,
    rows: int,
    columns: int,
    planes: int,
    height: int,
    width: int,
) -> None:
    plane, y, x, live = pixels(height, width)
    b, c = plane.to(tl.int32) // planes, plane.to(tl.int32) % planes
    area, early = tl.cast(rows, tl.int64) * columns, c * summed < channels
    corner = (b * channels + c * summed % channels) * area + tl.load(tops + y) * columns + tl.load(lefts + x)
    total = tl.zeros(y.shape, tl.float32)
    for part in range(summed):
        share = 1 + summed * tl.load(grey_mix + b * summed + part, mask=has_mix > 0, other=0)
        for j in range(taps_across):
            column = tl.zeros(y.shape, tl.float32)
            for i in range(taps_down):
                at = corner + (i * columns + j)
                value = tl.load(
                    first + at, mask=early, other=tl.load(second + at, mask=c * summed >= channels, other=0)
                )
                column += tl.load(down + i * stride_down + y) * value.to(tl.float32)
            total += tl.load(across + j * stride_across + x) * share * column
        corner += area
    tl.store(out + (plane * height + y) * width + x, total * tl.where(c % 2 == 0, scale_even, scale_odd), mask=live)


@kernel
def _resample_three(
    first: tl.tensor,
    second: tl.tensor,
    third: tl.tensor,
    first_out: tl.tensor,
    second_out: tl.tensor,
    third_out: tl.tensor,
    tops: tl.tensor,
    down: tl.tensor,
    lefts: tl.tensor,
    across: tl.tensor,
    factors: tl.tensor,
    taps_down: int,
    stride_down: int,
    taps_across: int,
    stride_across: int,
    first_end: int,
    second_end: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
) -> None:
    """The planes of three tensors are counted in turn. Each has one of the `factors`."""
    plane, y, x, live = pixels(height, width)
    source, out, own = first, first_out, plane
    if plane >= second_end:
        source, out, own = third, third_out, plane - second_end
    elif plane >= first_end:
        source, out, own = second, second_out, plane - first_end
    corner, total = (
        source + (own * rows + tl.load(tops + y)) * columns + tl.load(lefts + x),
        tl.zeros(y.shape, tl.float32),
    )
    for j in range(taps_across):
        column = tl.zeros(y.shape, tl.float32)
        for i in range(taps_down):
            column += tl.load(down + i * stride_down + y) * tl.load(corner + (i * columns + j))
        total += tl.load(across + j * stride_across + x) * column
    tl.store(out + (own * height + y) * width + x, total * tl.load(factors + plane), mask=live)


@planned
def _factors(shapes: tuple[tuple[int, int], ...], scales: tuple[float, ...], device: torch.device) -> Tensor:
    each = [scales[2 * i + c % 2] for i, (batch, channels) in enumerate(shapes) for c in [*range(channels)] * batch]
    return torch.tensor(each, dtype=torch.float32, device=device)


def resize_together(
    first: Tensor, others: list[Tensor], height: int, width: int, scales: list[float], sigma: float, transposed: bool
) -> list[Tensor]:
    if len(planes := [first, *others]) > 3:
        parts = (planes[:3], scales[:6]), (planes[3:], scales[6:])
        return [
            out
            for some, own in parts
            for out in resize_together(some[0], some[1:], height, width, own, sigma, transposed)
        ]
    (*_, rows, columns), device = planes[0].shape, planes[0].device
    down, across = plan_taps((rows, columns), (height, width), sigma, transposed, torch.float32, device)
    outputs = [part.new_empty(*part.shape[:2], height, width) for part in planes]
    shapes = [(part.shape[0], part.shape[1]) for part in planes]
    ends = [sum(batch * channels for batch, channels in shapes[:count]) for count in (1, 2, 3)]
    tensors = *(planes * 3)[:3], *(outputs * 3)[:3], *down, *across, _factors(tuple(shapes), tuple(scales), device)
    sizes = *down.weights.shape, *across.weights.shape, *ends[:2], rows, columns, height, width
    launch(_resample_three, programs(outputs[0], ends[2]), *tensors, *sizes)
    return outputs


def _run(
    sources: list[Tensor],
    size: tuple[int, int],
    sigma: float,
    scales: list[float],
    summed: int = 1,
    grey_mix: Tensor | None = None,
    transposed: bool = False,
) -> Tensor:
    """Resample one or two `sources`, whose channels are `summed` in runs."""
    batch, channels, rows, columns = sources[0].shape
    down, across = plan_taps((rows, columns), size, sigma, transposed, torch.float32, sources[0].device)
    out = sources[0].new_empty(batch, len(sources) * channels // summed, *size, dtype=torch.float32)
    shapes = (
        *down.weights.shape,
        *across.weights.shape,
        summed,
        int(grey_mix is not None),
        channels,
        rows,
        columns,
        *out.shape[1:],
    )
    grid = programs(out, batch * out.shape[1])
    launch(
        _resample,
        grid,
        sources[0],
        sources[-1],
        *down,
        *across,
        across.weights if grey_mix is None else grey_mix,
        out,
        *scales,
        *shapes,
    )
    return out


def resize(planes: Tensor, height: int, width: int, scales: list[float], sigma: float) -> Tensor:
    return _run([planes], (height, width), sigma, scales)


def smooth(
    image0: Tensor, image1: Tensor | None, height: int, width: int, sigma: float, grey: bool, grey_mix: Tensor | None
) -> Tensor:
    images, summed = [image0] if image1 is None else [image0, image1], image0.shape[1] if grey else 1
    return _run(images, (height, width), sigma, 2 * [grey_levels(image0) / summed], summed, grey_mix if grey else None)


def resize_transposed(gradient: Tensor, height: int, width: int, sigma: float, scales: list[float]) -> Tensor:
    return _run([gradient], (height, width), sigma, scales, transposed=True)
