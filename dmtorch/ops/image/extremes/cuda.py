"""Triton kernel of `extremes`: one program for each part of both tensors."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.image.extremes.definition import PARTS, empty_extremes

_BLOCK = tl.constexpr(2048)


@triton.jit
def _measure_part(values: tl.tensor, out: tl.tensor, count: tl.tensor) -> None:
    span = tl.cdiv(count, tl.num_programs(0))
    low, high = tl.full([_BLOCK], float("inf"), tl.float32), tl.full([_BLOCK], -float("inf"), tl.float32)
    for start in range(0, span, _BLOCK):
        index = program() * span + tl.minimum(start + tl.arange(0, _BLOCK), span - 1)
        value = tl.load(values + tl.minimum(index, count - 1)).to(tl.float32)
        value = tl.where(value == value, value, float("inf"))
        low, high = tl.minimum(low, value), tl.maximum(high, value)
    tl.store(out, tl.min(low))
    tl.store(out + 1, tl.max(high))


@kernel
def _measure(
    first: tl.tensor, second: tl.tensor, out: tl.tensor, rows0: int, width0: int, rows1: int, width1: int
) -> None:
    _measure_part(first, out + 4 * program(), tl.cast(rows0, tl.int64) * width0)
    _measure_part(second, out + 4 * program() + 2, tl.cast(rows1, tl.int64) * width1)


def extremes(first: Tensor, second: Tensor, to_host: bool) -> Tensor:
    out = empty_extremes(first, second, to_host)
    if to_host and first.is_cuda:
        out = torch.empty(out.shape, dtype=out.dtype, device="cpu", pin_memory=True)
    # The number of values in a batch may not fit in 32 bits.
    sizes = first.shape[:-1].numel(), first.shape[-1], second.shape[:-1].numel(), second.shape[-1]
    launch(_measure, PARTS, first, second, out, *sizes, num_warps=8)
    return out
