"""Triton kernel of `soften`: both axes in one launch, from cached loads."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.frames.banks import empty_filtered
from dmtorch.ops.frames.banks_cuda import bank_sizes, sources
from dmtorch.ops.frames.soften.definition import EXTENT, MAX_RADIUS, TINY

_EXTENT, _MAX_RADIUS, _TINY = map(tl.constexpr, (EXTENT, MAX_RADIUS, TINY))


@triton.jit
def _mirrored(index: tl.tensor, size: tl.tensor) -> tl.tensor:
    index = tl.where(index < 0, -1 - index, index)
    if size < _MAX_RADIUS:  # Only then is an index mirrored twice, and a division is slow.
        index %= 2 * size
    return tl.minimum(index, 2 * size - 1 - index)


@triton.jit
def _gaussian(sigma: tl.tensor) -> tl.tuple:
    """Its radius, and the factor of a squared offset in its exponent."""
    return tl.minimum((_EXTENT * sigma).to(tl.int32), _MAX_RADIUS), -1 / (2 * sigma * sigma + _TINY)


@kernel
def _soften(
    planes: tl.tensor, sigmas: tl.tensor, out: tl.tensor, given: int, rows: int, columns: int, height: int, width: int
) -> None:
    plane, y, x, live = pixels(height, width)
    source, setting = sources(plane, given, rows, columns)
    reach_y, decay_y = _gaussian(tl.load(sigmas + 2 * setting))
    reach_x, decay_x = _gaussian(tl.load(sigmas + 2 * setting + 1))
    total, taps = tl.zeros(y.shape, tl.float32), decay_y * 0
    for i in range(-reach_y, reach_y + 1):
        row = planes + source * height * width + _mirrored(y + i, height) * width
        for j in range(-reach_x, reach_x + 1):
            tap = tl.exp(i * i * decay_y + j * j * decay_x)
            total, taps = total + tap * tl.load(row + _mirrored(x + j, width)), taps + tap
    tl.store(out + plane * height * width + (y * width + x), tl.div_rn(total, taps), mask=live)


def soften(planes: Tensor, sigmas: Tensor) -> Tensor:
    out = empty_filtered(planes, sigmas)
    launch(_soften, programs(out, out.shape[:2].numel()), planes, sigmas, out, *bank_sizes(planes, sigmas))
    return out
