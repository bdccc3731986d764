"""Triton kernel of `extremum`: both axes in one launch, from cached loads."""

import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, pixels, programs
from dmtorch.ops.frames.banks import empty_filtered
from dmtorch.ops.frames.banks_cuda import bank_sizes, sources


@kernel
def _extremum(
    planes: tl.tensor, radii: tl.tensor, out: tl.tensor, given: int, rows: int, columns: int, height: int, width: int
) -> None:
    plane, y, x, live = pixels(height, width)
    source, setting = sources(plane, given, rows, columns)
    signed = tl.load(radii + setting)
    radius, sign, best = tl.abs(signed), tl.where(signed < 0, -1.0, 1.0), tl.full(y.shape, -float("inf"), tl.float32)
    for i in range(-radius, radius + 1):
        for j in range(-radius, radius + 1):
            best = tl.maximum(best, sign * clamped(planes + source * height * width, y + i, x + j, height, width))
    tl.store(out + plane * height * width + (y * width + x), sign * best, mask=live)


def extremum(planes: Tensor, radii: Tensor) -> Tensor:
    out = empty_filtered(planes, radii)
    launch(_extremum, programs(out, out.shape[:2].numel()), planes, radii, out, *bank_sizes(planes, radii))
    return out
