"""Triton kernel of `nearest_usable`. A program takes one row, a block at a time, forwards and then backwards."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.image.nearest_usable.definition import empty_indices

_BLOCK = 128


@triton.jit
def _larger(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.maximum(a, b)


@kernel
def _nearest_usable(usable: tl.tensor, out: tl.tensor, width: int, BLOCK: tl.constexpr) -> None:
    usable, out = usable + program() * width, out + program() * width
    carried = -2 * width
    for start in range(0, width, BLOCK):
        x = start + tl.arange(0, BLOCK)
        own = tl.where(tl.load(usable + x, mask=x < width, other=0), x, carried)
        tl.store(out + x, tl.associative_scan(own, 0, _larger), mask=x < width)
        carried = tl.max(own)
    tl.debug_barrier()  # Other threads read those indices on the way back.
    carried = -4 * width
    for start in range(0, width, BLOCK):
        x = width - 1 - start - tl.arange(0, BLOCK)
        own = tl.where(tl.load(usable + x, mask=x >= 0, other=0), -x, carried)
        before, after = tl.load(out + x, mask=x >= 0, other=0), -tl.associative_scan(own, 0, _larger)
        tl.store(out + x, tl.where(x - before <= after - x, tl.maximum(before, 0), after), mask=x >= 0)
        carried = tl.max(own)


def nearest_usable(usable: Tensor) -> Tensor:
    out = empty_indices(usable)
    launch(_nearest_usable, usable.shape[0], usable, out, usable.shape[1], _BLOCK)
    return out
