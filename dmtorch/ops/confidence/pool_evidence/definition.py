"""Local means on a grid that is three times as coarse."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator

STRIDE = 3  # Cell i of the coarse grid lies on cell STRIDE * i of the fine one.
REACH = STRIDE - 1
TAPS = tuple((STRIDE - abs(i)) / STRIDE**2 for i in range(-REACH, REACH + 1))


def pooled_size(side: int) -> int:
    """Cells of the coarse grid, such that each fine one lies between two of them."""
    return (side - 1) // STRIDE + 2


@operator(lambda planes: planes.new_empty(*planes.shape[:2], *map(pooled_size, planes.shape[2:])))
def pool_evidence(planes: Tensor) -> Tensor:
    """`planes` (B, C, H, W) under a tent around every third position, with zeros beyond their border."""
    rows, columns = map(pooled_size, planes.shape[2:])
    border = REACH, STRIDE * columns - planes.shape[3], REACH, STRIDE * rows - planes.shape[2]
    planes = F.pad(planes, border)
    for dim in (2, 3):
        planes = planes.unfold(dim, len(TAPS), STRIDE)
        planes = torch.stack([tap * planes[..., i] for i, tap in enumerate(TAPS)]).sum(0)
    return planes
