"""Triton kernel of `splat_backward`. Each match gathers from its four pixels."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.solver.splat.cuda import corner_of
from dmtorch.ops.solver.splat.definition import FAINT

_MATCHES = 128
_BLOCK, _FAINT = tl.constexpr(_MATCHES), tl.constexpr(FAINT)


@kernel
def _splat_backward(
    given: tl.tensor,
    matches: tl.tensor,
    field: tl.tensor,
    out: tl.tensor,
    scale_x: float,
    scale_y: float,
    count: int,
    height: int,
    width: int,
) -> None:
    b, n = block_of(count, _BLOCK)
    row, size = (b * count + tl.minimum(n, count - 1)) * 5, tl.cast(height, tl.int64) * width
    scales = scale_x, scale_y, scale_x, scale_y
    x, y, u, v = [tl.load(matches + row + i) * scales[i] for i in (0, 1, 2, 3)]
    zero = tl.zeros(n.shape, tl.float32)
    to_x, to_y, to_u, to_v, to_weight = zero, zero, zero, zero, zero
    for corner in tl.static_range(4):
        pixel, across, down = corner_of(x, y, height, width, corner)
        total, mean_u, mean_v = [tl.load(field + (3 * b + i) * size + pixel) for i in (0, 1, 2)]
        to_total, to_mean_u, to_mean_v = [tl.load(given + (3 * b + i) * size + pixel) for i in (0, 1, 2)]
        to_sum_u, to_sum_v = to_mean_u / tl.maximum(total, _FAINT), to_mean_v / tl.maximum(total, _FAINT)
        to_share = to_total + to_sum_u * (u - tl.where(total >= _FAINT, mean_u, 0))
        to_share += to_sum_v * (v - tl.where(total >= _FAINT, mean_v, 0))
        to_x += to_share * down * (2 * (corner % 2) - 1)
        to_y += to_share * across * (2 * (corner // 2) - 1)
        to_u, to_v = to_u + to_sum_u * down * across, to_v + to_sum_v * down * across
        to_weight += to_share * down * across
    weight = tl.load(matches + row + 4)
    for i in tl.static_range(4):
        tl.store(out + row + i, (to_x, to_y, to_u, to_v)[i] * weight * scales[i], mask=n < count)
    tl.store(out + row + 4, to_weight, mask=n < count)


def splat_backward(gradient: Tensor, matches: Tensor, output: Tensor, scale_x: float, scale_y: float) -> Tensor:
    (batch, count, _), out = matches.shape, torch.empty_like(matches)
    arguments = gradient, matches, output, out, scale_x, scale_y, count, *output.shape[2:]
    launch(_splat_backward, batch * blocks(count, _MATCHES), *arguments)
    return out
