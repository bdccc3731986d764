"""Gives each pixel one of the searched motions, or none at all, if that explains it clearly better than its flow."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator
from dmtorch.ops.image.sampling import take
from dmtorch.ops.repair.search_motions.definition import NOTHING, shift_of

NEARBY = 32  # Pixels, along each axis, within which a seed's motion is tried.
RADIUS = 3  # Of the window that decides. Its samples count as far as they have the pixel's grey level:
LIKE = 24  # this much less the difference, and at least 1.
CLEARLY = 3  # A motion must cost under a third of what the flow costs, and of the window's contrast
SMOOTH = 9  # plus this, which lets an object with a smooth skin have its motion too.
EXPLAINED = 2  # Its target is taken if the pixel that lands there now costs at most twice as much.
UNEXPLAINED = 9 * 255


def _window(plane: Tensor, radius: int) -> list[Tensor]:
    """`plane` (B, 1, H, W) at each offset of a square, with a replicated border."""
    (height, width), side = plane.shape[2:], 2 * radius + 1
    border = F.pad(plane.float(), (radius,) * 4, mode="replicate").int()
    return [border[..., i : i + height, j : j + width] for i in range(side) for j in range(side)]


def _cost_at_target(flow: Tensor, boxed: Tensor, y: Tensor, x: Tensor) -> Tensor:
    """The 3x3 residual of the pixel that the flow takes to (y, x), or UNEXPLAINED if it finds none."""
    steps, row, column = (flow + 0.5).floor().clamp(-(2**15), 2**15).long(), y, x
    for _ in range(2):
        dx, dy = take(steps, row, column).split(1, dim=1)
        row, column = (y - dy).clamp(0, flow.shape[2] - 1), (x - dx).clamp(0, flow.shape[3] - 1)
    dx, dy = take(steps, row, column).split(1, dim=1)
    lands = ((row + dy - y).abs() <= 1) & ((column + dx - x).abs() <= 1)
    return torch.where(lands, take(boxed, row, column), UNEXPLAINED)


def empty_adoption(flow: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    return flow.new_empty(flow.shape), flow.new_empty(flow.shape[0], 1, *flow.shape[2:], dtype=torch.bool)


@operator(empty_adoption)
def adopt_motions(flow: Tensor, planes: Tensor, seeds: Tensor, suspect: Tensor) -> tuple[Tensor, Tensor]:
    """The repaired `flow` (B, 2, H, W), and (B, 1, H, W) bool, True where it has changed.

    `planes` are from `warp_residual`, and the others from `search_motions`. A pixel tries motions if the sum of its
    3x3 residuals is above `suspect`, and they must halve it. Standing still comes first, and a later motion
    must cost under half as much as one that has won, since the letters of a caption look like each other.
    """
    (batch, _, height, width), (image0, image1, residual) = flow.shape, planes.int().split(1, dim=1)
    y, x = (torch.arange(side, device=flow.device) for side in (height, width))
    y, x = y[:, None].expand(batch, 1, -1, width), x.expand(batch, 1, height, -1)
    gaps = [(sample - image0).abs() for sample in _window(image0, RADIUS)]
    weights = [(LIKE - gap).clamp(min=1) for gap in gaps]

    def weighted(costs: Tensor) -> Any:
        return sum(weight * cost for weight, cost in zip(weights, _window(costs, RADIUS), strict=True))

    total: Any = sum(weights)
    boxed: Any = sum(_window(residual, 1))
    # Half a grey level is rounding.
    best = (
        torch.minimum(weighted(residual) - total * CLEARLY // 2, sum(gaps) * total // len(gaps) + SMOOTH * total)
        // CLEARLY
    )
    repaired, changed = flow, torch.zeros_like(image0, dtype=torch.bool)
    for seed in range(-1, seeds.shape[1]):
        dx = dy = torch.zeros_like(seeds[:, :1, :1, None])
        tried = boxed > suspect[:, None, None, None]
        if seed >= 0:
            seed_x, seed_y, key = seeds[:, seed, :, None, None].split(1, dim=1)
            dx, dy = shift_of(key)
            tried = tried & (key != NOTHING) & ((x - seed_x).abs() <= NEARBY) & ((y - seed_y).abs() <= NEARBY)
        row, column = y + dy, x + dx
        costs = (take(image1, row, column) - image0).abs()
        cost, in_view = weighted(costs), (row >= 0) & (row < height) & (column >= 0) & (column < width)
        wins = tried & in_view & (2 * sum(_window(costs, 1)) < boxed) & (cost < best)
        wins &= _cost_at_target(flow, boxed, row, column) * total > 9 * (EXPLAINED * cost + total // 2)
        repaired = torch.where(wins, torch.cat([dx, dy], dim=1).to(flow.dtype), repaired)
        best, changed = torch.where(wins, cost // 2, best), changed | wins
    return repaired.contiguous(), changed


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[1])


def _backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    return None, gradient.masked_fill(ctx.saved_tensors[0], 0), None, None, None


differentiate(adopt_motions, _save, _backward)
