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
def _measure(first: tl.tensor, second: tl.tensor, out: tl.tensor, first_count: int, second_count: int) -> None:
    _measure_part(first, out + 4 * program(), first_count)
    _measure_part(second, out + 4 * program() + 2, second_count)


def extremes(first: Tensor, second: Tensor, to_host: bool) -> Tensor:
    out = empty_extremes(first, second, to_host)
    if to_host and first.is_cuda:
        out = torch.empty(out.shape, dtype=out.dtype, device="cpu", pin_memory=True)
    launch(_measure, PARTS, first, second, out, first.numel(), second.numel(), num_warps=8)
    return out
