"""The scene's broad motion: a homography fitted around every part of the image.

The smoothness term prefers a constant flow, which is wrong on a road or a wall. Measured against this motion
instead, it prefers the flow of a plane, also where the data term is silent.
"""

from torch import Tensor

from dmtorch.flow.additions.geodesic import Cells, Neighbourhood
from dmtorch.ops.fitting.planar_share.definition import planar_share
from dmtorch.ops.fitting.planes.definition import REGRESSORS, agree_planes, planar_flow, plane_variables, solve_planes

PLANE_STRIDE = 32
# The wide neighbourhood takes over where few of the near matches lie on a plane.
_NEAR, _WIDE = Neighbourhood(reach=60.0, contrast=60.0), Neighbourhood(reach=150.0, contrast=1000.0)
_TOLERANCE, _RELATIVE = 2.0, 0.1


def planar_motion(cells: Cells, weights: Tensor) -> Tensor:
    """A smooth flow (B, 2, H, W) through the matches of `cells`, which have `weights` (B, N).

    Matches that disagree with their plane lose weight, and the planes are then fitted again.
    """
    backend, size = cells.backend, cells.image_size
    variables = plane_variables(backend, cells.moves, *size)
    first = cells.moments(variables, weights, REGRESSORS, _NEAR, _WIDE)
    models = solve_planes(backend, *first, first.mass, *size, cells.stride)
    agreeing = agree_planes(backend, models, cells.moves, weights, *cells.bins, *size, _TOLERANCE, _RELATIVE)
    second = cells.moments(variables, agreeing, REGRESSORS, _NEAR, _WIDE)
    models = solve_planes(backend, *second, first.mass, *size, cells.stride)
    return planar_flow(backend, models, *size, cells.stride)


def scaled_by_fit(backend: str, base: Tensor, start: Tensor) -> Tensor:
    """`base`, scaled down for each pair in which it explains little of the flow `start`, as among separate objects."""
    return base * planar_share(backend, base.detach(), start.detach().to(base.dtype))[:, None, None, None]
