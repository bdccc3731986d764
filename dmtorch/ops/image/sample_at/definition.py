"""Planes read at scattered points."""

from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate_by, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.image.sampling import bilinear


def _bilinear(planes: Tensor, points: Tensor) -> Tensor:
    return bilinear(planes, *points[:, None, None].unbind(4))[:, :, 0]


@operator(lambda planes, points: planes.new_empty(*planes.shape[:2], points.shape[1]))
def sample_at(planes: Tensor, points: Tensor) -> Tensor:
    """`planes` (B, C, H, W) at `points` (B, N, 2) of x and y, bilinearly and with a replicated border: (B, C, N)."""
    return _bilinear(planes, points)


@operator(empty_gradients(2))
def sample_at_backward(gradient: Tensor, planes: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of `planes` and `points`."""
    to_planes, to_points = pull_back(_bilinear, [planes, points], gradient)
    return to_planes, to_points


differentiate_by(sample_at, sample_at_backward)
