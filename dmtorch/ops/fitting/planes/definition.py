"""A homography for every cell, how well each match agrees with its cell's, and the flow that they give.

Coordinates run from the image's centre, in units of half its longer side. A model is the first eight entries of the
homography less the identity, row by row.
"""

import math

import torch
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.backends.gradients import differentiate_by, differentiate_by_rerunning, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.fitting.affine.definition import agreement, solve2
from dmtorch.ops.fitting.local_moments.definition import Moments, blended
from dmtorch.ops.image.sample_at.definition import sample_at

VARIABLES, REGRESSORS = 8, 6  # Of `plane_variables`.
RIDGE = 1e-5  # On every parameter but the shift.
# The near neighbourhood counts the share of its weight that lies on a plane to the power SHARPNESS, beside this.
SHARPNESS, HANDICAP = 8, math.log(1e-3)
NEAREST, FARTHEST = 0.5, 2.0  # Limits of the depth: far from its matches, a plane may reach the horizon.
LEVERAGE = 1 / 300  # As in `solve_affine`, but milder: a plane does reach far.


def _variables(moves: Tensor, height: int, width: int) -> Tensor:
    origin = _origin(height, width, moves.dtype, moves.device)
    start, move = origin.add(moves, alpha=2 / max(height, width)).chunk(2, dim=2)
    return torch.cat([start, ((start + move)[..., None] * start[:, :, None]).flatten(2), move], dim=2)


@operator(lambda moves, *size: moves.new_empty(*moves.shape[:2], VARIABLES))
def plane_variables(moves: Tensor, height: int, width: int) -> Tensor:
    """(B, N, 8) of x, y, X x, X y, Y x, Y y, dx and dy, for `moves` (B, N, 4) from (x, y) to (X, Y).

    A homography is linear in them: dx = h0 x + h1 y + h2 - h6 X x - h7 X y, and the same for dy.
    """
    return _variables(moves, height, width)


differentiate_by_rerunning(plane_variables, lambda backend, *arguments: _variables(*arguments))


@planned
def _origin(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Where a row of `moves` that is zero lies."""
    return torch.tensor([-width, -height, 0, 0], dtype=dtype, device=device) / max(height, width)


def cell_places(height: int, width: int, stride: int) -> tuple[float, float, float, float]:
    """The first cell's x and y, the step to the next, and the LEVERAGE. Without a `stride`, the fit is not bounded."""
    unit = max(height, width, 1) / 2
    return (stride - 1 - width) / 2 / unit, (stride - 1 - height) / 2 / unit, stride / unit, LEVERAGE * (stride > 0)


def _solve(mass: Tensor, means: Tensor, covariances: Tensor, first_mass: Tensor, *grid: int) -> Tensor:
    on_plane = SHARPNESS * (mass[:, 0] - first_mass[:, 0])
    _, mean, covariance = blended(Moments(mass, means, covariances), on_plane, torch.full_like(on_plane, HANDICAP))
    mean, covariance = mean.movedim(3, 0), covariance.movedim((3, 4), (0, 1))
    left, top, step, leverage = cell_places(*grid)
    y, x = (step * torch.arange(side, dtype=mass.dtype, device=mass.device) for side in mass.shape[2:])
    ridge = RIDGE + leverage * ((left + x - mean[0]) ** 2 + (top + y[:, None] - mean[1]) ** 2)
    spread = covariance[0, 0] + ridge, covariance[1, 0], covariance[1, 1] + ridge
    slopes = solve2(spread, covariance[:, 0], covariance[:, 1])

    def unexplained(p: int, q: int) -> Tensor:
        """The covariance of two variables that is left after both were fitted by x and y."""
        return covariance[p, q] - covariance[p, 0] * slopes[0][q] - covariance[p, 1] * slopes[1][q]

    xx, xy, yy = (unexplained(p, q) + unexplained(p + 2, q + 2) for p, q in ((2, 2), (3, 2), (3, 3)))
    tilt = solve2((xx + RIDGE, xy, yy + RIDGE), *(-unexplained(6, q) - unexplained(7, q + 2) for q in (2, 3)))
    entries = []
    for move, product in ((6, 2), (7, 4)):
        a, b, c = (t[move] + tilt[0] * t[product] + tilt[1] * t[product + 1] for t in (*slopes, mean))
        entries += [a, b, c - a * mean[0] - b * mean[1]]
    return torch.stack([*entries, *tilt], dim=1)


@operator(lambda mass, *others: mass.new_empty(mass.shape[0], 8, *mass.shape[2:]))
def solve_planes(
    mass: Tensor,
    means: Tensor,
    covariances: Tensor,
    first_mass: Tensor,
    height: int = 0,
    width: int = 0,
    stride: int = 0,
) -> Tensor:
    """Fit each cell's homography by weighted least squares: (B, 8, h, w).

    Args:
        mass, means, covariances: the `local_moments` of `plane_variables`.
        first_mass: the mass before any match lost weight by disagreeing. Where the near neighbourhood has lost much,
            it shows no plane, and the wide one takes over.
        height, width, stride: of the image and its cells. With them, the fit is bounded as `solve_affine`'s is.
    """
    return _solve(mass, means, covariances, first_mass, height, width, stride)


@operator(empty_gradients(4), kernels=["triton"])
def solve_planes_backward(
    gradient: Tensor,
    mass: Tensor,
    means: Tensor,
    covariances: Tensor,
    first_mass: Tensor,
    height: int,
    width: int,
    stride: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of the arguments. A covariance that appears twice has half of its gradient in each place."""
    to_mass, to_means, to_covariances, to_first = pull_back(
        lambda a, b, c, d: _solve(a, b, c, d, height, width, stride), [mass, means, covariances, first_mass], gradient
    )
    square = to_covariances[..., :REGRESSORS, :]
    square.copy_((square + square.mT) / 2)
    return to_mass, to_means, to_covariances, to_first


def _displacement(models: Tensor, x: Tensor, y: Tensor, height: int, width: int) -> Tensor:
    """(B, 2, ...) in pixels, under `models` (B, 8, ...) at the pixels (x, y)."""
    unit, h = max(height, width) / 2, models.unbind(1)
    x, y = (x - width / 2) / unit, (y - height / 2) / unit
    tilt = (h[6] * x + h[7] * y).clamp(NEAREST - 1, FARTHEST - 1)
    moved = torch.stack([(h[0] - tilt) * x + h[1] * y + h[2], h[3] * x + (h[4] - tilt) * y + h[5]], dim=1)
    return moved * (unit / (1 + tilt))[:, None]


def _agree(
    models: Tensor,
    moves: Tensor,
    weights: Tensor,
    cells: Tensor,
    height: int,
    width: int,
    tolerance: float,
    relative: float,
) -> Tensor:
    rows, columns = models.shape[2:]
    own = models.flatten(2).gather(2, (cells.long() % (rows * columns))[:, None].expand(-1, 8, -1))
    predicted = _displacement(own, moves[..., 0], moves[..., 1], height, width)
    return torch.where(cells < rows * columns, weights, 0) * agreement(predicted, moves.mT[:, 2:], tolerance, relative)


@operator(lambda models, moves, weights, *others: weights.new_empty(weights.shape))
def agree_planes(
    models: Tensor,
    moves: Tensor,
    weights: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    height: int,
    width: int,
    tolerance: float,
    relative: float,
) -> Tensor:
    """`weights` (B, N) times each match's `agreement` with the homography of its cell; zero unless it is usable.

    `models` are from `solve_planes`, and the other tensors from `bin_matches`, for images of this size.
    """
    return _agree(models, moves, weights, cells, height, width, tolerance, relative)


@operator(empty_gradients(3), kernels=["triton"])
def agree_planes_backward(
    gradient: Tensor,
    models: Tensor,
    moves: Tensor,
    weights: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    height: int,
    width: int,
    tolerance: float,
    relative: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `models`, `moves` and `weights`."""
    options = cells, height, width, tolerance, relative
    found = pull_back(lambda a, b, c: _agree(a, b, c, *options), [models, moves, weights], gradient)
    return found[0], found[1], found[2]


def _flow(models: Tensor, height: int, width: int, stride: int) -> Tensor:
    y, x = (torch.arange(side, dtype=models.dtype, device=models.device) for side in (height, width))
    points = (torch.stack(torch.meshgrid(x, y, indexing="xy"), dim=2).view(1, -1, 2) + 0.5) / stride - 0.5
    dense = sample_at("torch", models, points.expand(models.shape[0], -1, -1)).unflatten(2, (height, width))
    return _displacement(dense, x, y[:, None], height, width)


@operator(lambda models, height, width, stride: models.new_empty(models.shape[0], 2, height, width))
def planar_flow(models: Tensor, height: int, width: int, stride: int) -> Tensor:
    """The flow (B, 2, height, width) of `models` (B, 8, h, w), blended bilinearly between cells of `stride` pixels."""
    return _flow(models, height, width, stride)


@operator(lambda gradient, models, *others: models.new_empty(models.shape))
def planar_flow_backward(gradient: Tensor, models: Tensor, height: int, width: int, stride: int) -> Tensor:
    """The gradient of `models`."""
    return pull_back(lambda leaf: _flow(leaf, height, width, stride), [models], gradient)[0]


differentiate_by(solve_planes, solve_planes_backward)
differentiate_by(agree_planes, agree_planes_backward)
differentiate_by(planar_flow, planar_flow_backward)
