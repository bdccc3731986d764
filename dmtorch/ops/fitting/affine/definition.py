"""An affine motion for every cell, and how well each match agrees with its cell's."""

import math

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate_by, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.fitting.local_moments.definition import Moments, blended

RIDGE = 10.0  # Square pixels: matches spread less than this give a shift, and no slope.
LEVERAGE = 1 / 100  # A bounded fit adds this share of a cell's squared distance from its matches to RIDGE.
STILL = 1e-6  # Under the root of a squared displacement, so that standing still has a derivative.


def solve2(matrix: tuple[Tensor, Tensor, Tensor], a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Solve a positive definite 2x2 system, given as xx, xy and yy. Elimination is stable; Cramer's rule is not."""
    xx, xy, yy = matrix
    y = (b - xy / xx * a) / (yy - xy / xx * xy)
    return (a - xy * y) / xx, y


def agreement(predicted: Tensor, measured: Tensor, tolerance: float, relative: float) -> Tensor:
    """(B, N) robust weights in (0, 1] for displacements (B, 2, N): a quarter at `tolerance` + `relative` · length."""
    allowed = tolerance + relative * ((predicted**2).sum(1) + STILL).sqrt()
    return 1 / (1 + ((predicted - measured) ** 2).sum(1) / allowed**2) ** 2


def _centres(index: Tensor, stride: int, like: Tensor) -> Tensor:
    return (index.to(like.dtype) + 0.5) * stride - 0.5


def _solve(mass: Tensor, means: Tensor, covariances: Tensor, stride: int, wide_share: float, bounded: bool) -> Tensor:
    _, mean, covariance = blended(Moments(mass, means, covariances), mass[:, 0], mass[:, 1] + math.log(wide_share))
    mean, covariance = mean.movedim(3, 1), covariance.movedim((3, 4), (1, 2))
    y, x = (_centres(torch.arange(side, device=mass.device), stride, mass) for side in mass.shape[2:])
    x, y = x - mean[:, :1], y[:, None] - mean[:, 1:2]
    ridge = RIDGE + LEVERAGE * bounded * (x * x + y * y)
    spread = covariance[:, :1, 0] + ridge, covariance[:, 1:2, 0], covariance[:, 1:2, 1] + ridge
    slope_x, slope_y = solve2(spread, covariance[:, 2:, 0], covariance[:, 2:, 1])
    flow = mean[:, 2:] + slope_x * x + slope_y * y
    return torch.cat([flow, slope_x, slope_y], dim=1).contiguous()


@operator(lambda mass, *others: mass.new_empty(mass.shape[0], 6, *mass.shape[2:]))
def solve_affine(
    mass: Tensor, means: Tensor, covariances: Tensor, stride: int, wide_share: float, bounded: bool = False
) -> Tensor:
    """Fit each cell's motion by weighted least squares.

    Args:
        mass, means, covariances: the `local_moments` of x, y, dx and dy, with x and y as the regressors.
        stride: side of a cell, in pixels.
        wide_share: what the wide neighbourhood counts beside the near one.
        bounded: let the slopes fade for a cell that lies many times further from its matches than they are spread.

    Returns:
        (B, 6, h, w): dx and dy at the cell's centre, their slopes along x, and their slopes along y.
    """
    return _solve(mass, means, covariances, stride, wide_share, bounded)


@operator(empty_gradients(3))
def solve_affine_backward(
    gradient: Tensor, mass: Tensor, means: Tensor, covariances: Tensor, stride: int, wide_share: float, bounded: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `mass`, `means` and `covariances`."""
    found = pull_back(
        lambda a, b, c: _solve(a, b, c, stride, wide_share, bounded), [mass, means, covariances], gradient
    )
    return found[0], found[1], found[2]


def _agree(
    models: Tensor, moves: Tensor, weights: Tensor, cells: Tensor, stride: int, tolerance: float, relative: float
) -> Tensor:
    rows, columns = models.shape[2:]
    index = cells.long()[:, None] % (rows * columns)
    flow, slope_x, slope_y = models.flatten(2).gather(2, index.expand(-1, 6, -1)).chunk(3, dim=1)
    x, y, measured = moves.mT.split([1, 1, 2], dim=1)
    x, y = x - _centres(index % columns, stride, x), y - _centres(index // columns, stride, y)
    predicted = flow + slope_x * x + slope_y * y
    return torch.where(cells < rows * columns, weights, 0) * agreement(predicted, measured, tolerance, relative)


@operator(lambda models, moves, weights, *others: weights.new_empty(weights.shape))
def agree_affine(
    models: Tensor,
    moves: Tensor,
    weights: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    stride: int,
    tolerance: float,
    relative: float,
) -> Tensor:
    """`weights` (B, N) times each match's `agreement` with the motion of its cell; zero unless the match is usable.

    `models` are from `solve_affine`, and `moves`, `cells`, `order` and `starts` from `bin_matches`.
    """
    return _agree(models, moves, weights, cells, stride, tolerance, relative)


@operator(empty_gradients(3), kernels=["triton"])
def agree_affine_backward(
    gradient: Tensor,
    models: Tensor,
    moves: Tensor,
    weights: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    stride: int,
    tolerance: float,
    relative: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `models`, `moves` and `weights`."""
    options = cells, stride, tolerance, relative
    found = pull_back(lambda a, b, c: _agree(a, b, c, *options), [models, moves, weights], gradient)
    return found[0], found[1], found[2]


differentiate_by(solve_affine, solve_affine_backward)
differentiate_by(agree_affine, agree_affine_backward)
