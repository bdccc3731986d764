"""Triton kernel of `subtract_base`."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs


@kernel
def _subtract_base(
    prior: tl.tensor, flow: tl.tensor, base: tl.tensor, shifted: tl.tensor, relative: tl.tensor, height: int, width: int
) -> None:
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    for axis in tl.static_range(2):
        plane, match = (2 * b + axis) * size + at, (3 * b + 1 + axis) * size + at
        offset = tl.load(base + plane)
        tl.store(relative + plane, tl.load(flow + plane) - offset, mask=live)
        tl.store(shifted + match, tl.load(prior + match) - offset, mask=live)
    tl.store(shifted + 3 * b * size + at, tl.load(prior + 3 * b * size + at), mask=live)


def subtract_base(prior: Tensor, flow: Tensor, base: Tensor) -> tuple[Tensor, ...]:
    outputs = torch.empty_like(prior), torch.empty_like(flow)
    launch(_subtract_base, programs(flow), prior, flow, base, *outputs, *flow.shape[2:])
    return outputs
