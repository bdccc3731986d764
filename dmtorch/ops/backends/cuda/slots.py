"""Lists of matches or cells, for Triton kernels."""

import triton
import triton.language as tl

from dmtorch.ops.backends.cuda.launch import block_of, blocks

_SLOTS = tl.constexpr(128)  # A program's share: one slot a thread.


def programs(items: int, count: int) -> int:
    """The grid for `slots`: `count` slots for each of `items`."""
    return items * blocks(count, _SLOTS.value)


@triton.jit
def slots(count: tl.tensor) -> tl.tuple:
    """This program's item, its slots, and which of them exist. The others repeat the last one."""
    item, index = block_of(count, _SLOTS)
    return item, tl.minimum(index, count - 1), index < count
