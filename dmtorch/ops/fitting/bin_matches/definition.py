"""Matches sorted into the cells of a grid, so that a kernel can sum a cell's matches in a fixed order."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator


def grid_size(height: int, width: int, stride: int) -> tuple[int, int]:
    """Rows and columns of the cells that cover an image."""
    return (height + stride - 1) // stride, (width + stride - 1) // stride


def inside(points: Tensor, height: int, width: int) -> Tensor:
    """Which of `points` (..., 2) lie on the image. NaN does not."""
    return (points >= -0.5).all(-1) & (points[..., 0] <= width - 0.5) & (points[..., 1] <= height - 0.5)


def cell_of(points: Tensor, height: int, width: int, stride: int) -> Tensor:
    """The flat index of the cell nearest to each of `points` (..., 2)."""
    x, y = (points.nan_to_num() + 0.5).unbind(-1)
    row, column = y.clamp(0, height - 1).long() // stride, x.clamp(0, width - 1).long() // stride
    return row * grid_size(height, width, stride)[1] + column


def empty_bins(
    keypoints0: Tensor, keypoints1: Tensor, valid: Tensor, height: int, width: int, stride: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The outputs of `bin_matches`, not yet filled."""
    (batch, count), (rows, columns) = valid.shape, grid_size(height, width, stride)
    return (
        keypoints0.new_empty(batch, count, 4),
        valid.new_empty(batch, count, dtype=torch.int32),
        valid.new_empty(batch, count, dtype=torch.int64),
        valid.new_empty(batch, rows * columns + 1, dtype=torch.int32),
    )


@operator(empty_bins)
def bin_matches(
    keypoints0: Tensor, keypoints1: Tensor, valid: Tensor, height: int, width: int, stride: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Sort matches by the cell in which they start. A usable match is valid, and has both ends on the image.

    Args:
        keypoints0, keypoints1, valid: as in `Matches`.
        height, width: of the image.
        stride: side of a cell, in pixels. There are K cells.

    Returns:
        moves: (B, N, 4) rows of x, y, dx and dy; zero unless the match is usable.
        cells: (B, N) int32, each match's flat cell. Slot n has K + n unless it is usable.
        order: (B, N) int64, the slots by cell.
        starts: (B, K + 1) int32. The matches of cell k are `order[starts[k] : starts[k + 1]]`.
    """
    (batch, count), (rows, columns) = valid.shape, grid_size(height, width, stride)
    usable = valid & inside(keypoints0, height, width) & inside(keypoints1, height, width)
    moves = torch.where(usable[..., None], torch.cat([keypoints0, keypoints1 - keypoints0], dim=2), 0)
    numbers = torch.arange(rows * columns + count + 1, device=valid.device)
    cells = torch.where(usable, cell_of(keypoints0, height, width, stride), numbers[rows * columns : -1]).int()
    ranked, order = cells.sort(dim=1, stable=True)
    starts = torch.searchsorted(ranked, numbers[: rows * columns + 1].int().repeat(batch, 1), out_int32=True)
    return moves, cells, order, starts


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(output[1])
    ctx.cell_count = output[3].shape[1] - 1
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, gradient: Tensor, *_: None) -> tuple[Tensor | None, ...]:
    to_start, to_move = (gradient * (ctx.saved_tensors[0] < ctx.cell_count)[..., None]).chunk(2, dim=2)
    return None, to_start - to_move, to_move, None, None, None, None


differentiate(bin_matches, _save, _backward)
