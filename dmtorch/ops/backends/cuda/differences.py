"""Central differences of a plane, with a replicated border."""

import triton
import triton.language as tl

from dmtorch.ops.backends.cuda.planes import clamped


@triton.jit
def central(plane: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple, DOWN: tl.constexpr) -> tl.tensor:
    """Along y if DOWN is 1, or along x if it is 0."""
    height, width = shape
    ahead = clamped(plane, y + DOWN, x + 1 - DOWN, height, width)
    return (ahead - clamped(plane, y - DOWN, x - 1 + DOWN, height, width)) * 0.5


@triton.jit
def slopes(flow: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tuple:
    """Of a flow's two planes along x and then along y, and the sum of their squares."""
    d = [central(flow + k % 2 * shape[0] * shape[1], y, x, shape, k // 2) for k in (0, 1, 2, 3)]
    return d, d[0] * d[0] + d[1] * d[1] + d[2] * d[2] + d[3] * d[3]


@triton.jit
def neighbour(y: tl.tensor, x: tl.tensor, shape: tl.tuple, DOWN: tl.constexpr, AHEAD: tl.constexpr) -> tl.tuple:
    """For the transpose of `central`: one of the two pixels whose difference reads (y, x), and the tap that does.

    At the border, that is the pixel itself.
    """
    height, width = shape
    sign: tl.constexpr = 2 * AHEAD - 1
    row = tl.minimum(tl.maximum(y + sign * DOWN, 0), height - 1)
    column = tl.minimum(tl.maximum(x + sign * (1 - DOWN), 0), width - 1)
    return row, column, tl.where((row == y) & (column == x), 0.5, -0.5) * sign
