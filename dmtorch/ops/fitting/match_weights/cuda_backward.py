"""`match_weights_backward`: one Triton kernel through φ, and then those of `sample_at` and `convolve`."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch._internal.private.of_torch import autograd_restored
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.fitting.match_weights.definition import FLAT, PEAK, SPREAD, samples_at_ends

_FLAT, _PEAK, _SPREAD = map(tl.constexpr, (FLAT, PEAK, SPREAD))


@kernel
def _through_weights(
    gradient: tl.tensor,
    structure: tl.tensor,
    looks: tl.tensor,
    usable: tl.tensor,
    to_structure: tl.tensor,
    to_looks: tl.tensor,
    count: int,
    planes: int,
) -> None:
    b, n, live = slots(count)
    tensor, first, copies = 3 * b * count + n, 2 * b * planes * count + n, 9.0 / planes
    second, difference = first + planes * tl.cast(count, tl.int64), tl.zeros(n.shape, tl.float32)
    for plane in range(planes):
        difference += tl.abs(tl.load(looks + first + plane * count) - tl.load(looks + second + plane * count))
    xx, xy, yy = [tl.load(structure + tensor + k * count) * (copies / 2) for k in (0, 1, 2)]
    root = tl.sqrt((xx - yy) * (xx - yy) + 4 * xy * xy + _FLAT)
    smallest, falloff = xx + yy - root, difference * (copies / _SPREAD) * (copies / _SPREAD)
    squared = tl.maximum(smallest, 0.0) + _FLAT
    to_log = (
        tl.load(gradient + 5 * (b * count + n) + 4) * _PEAK * tl.sqrt(squared) * tl.exp(-0.5 * difference * falloff)
    )
    to_log = tl.where(tl.load(usable + b * count + n), to_log, 0.0)

    to_smallest = tl.where(smallest > 0, to_log / squared * (copies / 4), 0.0)
    slopes = 1 - (xx - yy) / root, -4 * xy / root, 1 + (xx - yy) / root
    for k in tl.static_range(3):
        tl.store(to_structure + tensor + k * count, to_smallest * slopes[k], mask=live)
    for plane in range(planes):
        gap = tl.load(looks + first + plane * count) - tl.load(looks + second + plane * count)
        to_second = to_log * falloff * tl.where(gap > 0, 1.0, tl.where(gap < 0, -1.0, 0.0))
        tl.store(to_looks + first + plane * count, -to_second, mask=live)
        tl.store(to_looks + second + plane * count, to_second, mask=live)


def match_weights_backward(
    gradient: Tensor, smooth: Tensor, keypoints0: Tensor, keypoints1: Tensor, usable: Tensor
) -> tuple[Tensor, ...]:
    with autograd_restored():
        leaves = [tensor.detach().requires_grad_() for tensor in (smooth, keypoints0, keypoints1)]
        moves, *samples = samples_at_ends("triton", leaves[0], leaves[1], leaves[2], usable)
        to_samples, sizes = [torch.empty_like(part) for part in samples], (usable.shape[1], samples[1].shape[1])
        launch(_through_weights, programs(*usable.shape), gradient, *samples, usable, *to_samples, *sizes)
        found = torch.autograd.grad([moves, *samples], leaves, [gradient[..., :4], *to_samples])
    return tuple(part.contiguous() for part in found)
