"""Launches Triton kernels.

Every kernel has a flat grid, whose limit is 2^31 - 1 programs, with the batch folded into it. A program learns
its place from `program()`, which is 64 bits wide, so every offset derived from it is too.
"""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor


def kernel(function: Callable[..., Any]) -> Any:
    """`triton.jit`, but never specialised on the value of an `int` argument: all sizes share one binary."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(function, do_not_specialize=[p.name for p in parameters if p.annotation is int])


def launch(function: Any, programs: int, *arguments: Any, **options: Any) -> None:
    """Run `programs` instances on the device, and its current stream, of the first tensor argument."""
    if programs >= 2**31:
        raise ValueError(f"the batch needs {programs:,} programs, above CUDA's limit of 2^31 - 1; split it")
    device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
    if programs:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            function[(programs,)](*arguments, **options)


@triton.jit
def program() -> tl.tensor:
    return tl.program_id(0).to(tl.int64)


@triton.jit
def block_of(count: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """For a grid of `blocks(count, BLOCK)` programs an item: this one's item, and its elements, in count's type."""
    blocks = tl.cdiv(count, BLOCK)
    return program() // blocks, (program() % blocks).to(count.dtype) * BLOCK + tl.arange(0, BLOCK)


def blocks(count: int, block: int) -> int:
    """Blocks that cover `count` elements."""
    return -(-count // block)
