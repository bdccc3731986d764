"""Numba kernel of `bin_matches`: a counting sort."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.fitting.bin_matches.definition import empty_bins


@inline
def inside(x: float, y: float, height: int, width: int) -> bool:
    """Whether a point lies on the image. NaN does not."""
    return (x >= -0.5) & (y >= -0.5) & (x <= width - 0.5) & (y <= height - 0.5)


@inline
def cell_of(x: float, y: float, height: int, width: int, stride: int) -> int:
    """The flat index of the cell nearest to a point."""
    row = int(min(y + 0.5, height - 1.0) / stride) if y > 0 else 0
    column = int(min(x + 0.5, width - 1.0) / stride) if x > 0 else 0
    return row * ((width + stride - 1) // stride) + column


@kernel
def _bin(
    keypoints0: ndarray,
    keypoints1: ndarray,
    valid: ndarray,
    moves: ndarray,
    cells: ndarray,
    order: ndarray,
    starts: ndarray,
    height: int,
    width: int,
    stride: int,
) -> None:
    last = len(starts) - 1
    for n in range(len(valid)):
        x0, y0, x1, y1 = keypoints0[n, 0], keypoints0[n, 1], keypoints1[n, 0], keypoints1[n, 1]
        cells[n] = last + n
        if valid[n] & inside(x0, y0, height, width) & inside(x1, y1, height, width):
            moves[n, 0], moves[n, 1], moves[n, 2], moves[n, 3] = x0, y0, x1 - x0, y1 - y0
            cells[n] = cell_of(x0, y0, height, width, stride)
        starts[min(cells[n], last)] += 1
    for cell in range(last):
        starts[cell + 1] += starts[cell]
    for n in range(len(valid) - 1, -1, -1):
        cell = min(cells[n], last)
        starts[cell] -= 1
        order[starts[cell]] = n


def bin_matches(
    keypoints0: Tensor, keypoints1: Tensor, valid: Tensor, height: int, width: int, stride: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    moves, cells, order, starts = empty_bins(keypoints0, keypoints1, valid, height, width, stride)
    tensors = keypoints0, keypoints1, valid, moves.zero_(), cells, order, starts.zero_()
    for pair in zip(*map(array, tensors), strict=True):
        _bin(*pair, height, width, stride)
    return moves, cells, order, starts
