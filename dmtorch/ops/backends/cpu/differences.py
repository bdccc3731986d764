"""Central differences of a plane, with a replicated border."""

from numpy import ndarray

from dmtorch.ops.backends.cpu.access import load_inside, load_some
from dmtorch.ops.backends.cpu.compiler import inline
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.simd import lanes, where
from dmtorch.ops.backends.cpu.vector import Vector


@inline
def central_differences(plane: ndarray, y: int, x: int) -> tuple[Vector, Vector]:
    """Along x and y, for a vector of pixels of `plane` (H, W)."""
    height, width = plane.shape
    own, at, count = load_some(plane, (y, x), width - x), y * width + x, width - x
    left = where(lanes() + x > 0, load_inside(plane, at - 1, False), own)
    right = where(lanes() < count - 1, load_inside(plane, at + 1, False), own)
    above = load_some(plane, (clamp(y - 1, height), x), count)
    return (right - left) * 0.5, (load_some(plane, (clamp(y + 1, height), x), count) - above) * 0.5
