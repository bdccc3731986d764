"""Planes read at scattered points."""

from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate_by, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back


def _bilinear(planes: Tensor, points: Tensor) -> Tensor:
    _, channels, height, width = planes.shape
    x, y = points[:, None].nan_to_num().unbind(3)
    x, y = x.clamp(0, width - 1), y.clamp(0, height - 1)
    left, top = x.long(), y.long()

    def at(row: Tensor, column: Tensor) -> Tensor:
        index = row.clamp(max=height - 1) * width + column.clamp(max=width - 1)
        return planes.flatten(2).gather(2, index.expand(-1, channels, -1))

    upper, lower = (at(row, left).lerp(at(row, left + 1), x - left) for row in (top, top + 1))
    return upper.lerp(lower, y - top)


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
