"""Launches Triton kernels.

Every kernel has a flat grid, whose limit is 2^31 - 1 programs, with the batch folded into it. A program learns
its place from `program()`, which is 64 bits wide, so every offset derived from it is too.
"""

import inspect
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.compiler import CompiledKernel

from dmtorch._internal.private.of_triton import mend_interpreter

if triton.knobs.runtime.interpret:
    mend_interpreter()

# For each kernel and all that Triton specialises it on, its binary.
_binaries: dict[Hashable, Any] = {}
_CONSTANTS: dict[int, list[int]] = {}  # For each `kernel`, the places of its constexpr arguments.


def kernel(function: Callable[..., Any]) -> Any:
    """`triton.jit`, but never specialised on the value of an `int` argument: all sizes share one binary."""
    parameters = inspect.signature(function).parameters.values()
    jitted = triton.jit(function, do_not_specialize=[p.name for p in parameters if p.annotation is int])
    _CONSTANTS[id(jitted)] = [i for i, p in enumerate(parameters) if p.annotation not in (int, float, tl.tensor)]
    return jitted


def launch(function: Any, programs: int, *arguments: Any, **options: Any) -> None:
    """Run `programs` instances on the device, and its current stream, of the first argument, which is a tensor.

    Triton's binding of the arguments takes longer than most kernels, so a binary that is known is launched directly.
    """
    if programs >= 2**31:
        raise ValueError(f"the batch needs {programs:,} programs, above CUDA's limit of 2^31 - 1; split it")
    if not programs:
        return
    device, values, kinds = arguments[0].device, list(arguments), []
    for i, argument in enumerate(arguments):
        if isinstance(argument, Tensor):
            values[i] = address = argument.data_ptr()
            kinds += [argument.dtype, address % 16 == 0]
        else:
            kinds.append(type(argument) if type(argument) is not int or abs(argument) < 2**31 else "wide")
    key = id(function), device, *kinds, *[arguments[i] for i in _CONSTANTS.get(id(function), ())], *options.items()
    if (binary := _binaries.get(key)) is not None:
        _on(device, binary[programs, 1, 1], *values)
    else:
        binary = _on(device, partial(function[(programs,)], **options), *arguments)
        if isinstance(binary, CompiledKernel) and not torch.version.hip:  # ROCm also specialises on a tensor's size.
            _binaries[key] = binary


def _on(device: torch.device, run: Callable[..., Any], *arguments: Any) -> Any:
    if device.type != "cuda" or device.index == torch.cuda.current_device():
        return run(*arguments)
    with torch.cuda.device(device):
        return run(*arguments)


def has_tensor_cores(device: torch.device) -> bool:
    """Whether Triton multiplies matrices on them, which it does not on NVIDIA's GPUs before sm_80."""
    return device.type != "cuda" or torch.cuda.get_device_capability(device) >= (8, 0)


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
