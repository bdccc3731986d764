"""Triton kernel of `subtract_base`."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.differences import central
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.solver.subtract_base.definition import LEVEL

_LEVEL = tl.constexpr(LEVEL)


@kernel
def _subtract_base(
    local: tl.tensor,
    prior: tl.tensor,
    flow: tl.tensor,
    base: tl.tensor,
    softened: tl.tensor,
    shifted: tl.tensor,
    relative: tl.tensor,
    yielding: float,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    squared = tl.full(y.shape, _LEVEL, tl.float32)
    for axis in tl.static_range(2):
        plane, match = (2 * b + axis) * size, (3 * b + 1 + axis) * size + at
        offset = tl.load(base + plane + at)
        tl.store(relative + plane + at, tl.load(flow + plane + at) - offset, mask=live)
        tl.store(shifted + match, tl.load(prior + match) - offset, mask=live)
        for down in tl.static_range(2):
            slope = central(flow + plane, y, x, shape, down) - central(base + plane, y, x, shape, down)
            squared += slope * slope
    tl.store(shifted + 3 * b * size + at, tl.load(prior + 3 * b * size + at), mask=live)
    weight = tl.load(local + b * size + at) * tl.rsqrt(1 + tl.sqrt(squared) * yielding)
    tl.store(softened + b * size + at, weight, mask=live)


def subtract_base(local: Tensor, prior: Tensor, flow: Tensor, base: Tensor, yielding: float) -> tuple[Tensor, ...]:
    outputs = tuple(map(torch.empty_like, (local, prior, flow)))
    launch(_subtract_base, programs(flow), local, prior, flow, base, *outputs, yielding, *flow.shape[2:])
    return outputs
