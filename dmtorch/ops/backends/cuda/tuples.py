"""Short vectors that a thread holds in registers, as tuples of blocks."""

import triton
import triton.language as tl


@triton.jit
def load_planes(first: tl.tensor, area: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    """The values at the pointers `first` in COUNT successive planes of `area` elements."""
    values: tl.tuple = ()
    for k in tl.static_range(COUNT):
        values += (tl.load(first + k * area),)
    return values


@triton.jit
def plus(a: tl.tuple, b: tl.tuple, factor: tl.tensor) -> tl.tuple:
    """`a` + `factor` · `b`."""
    total: tl.tuple = ()
    for k in tl.static_range(len(a)):
        total += (a[k] + factor * b[k],)
    return total
