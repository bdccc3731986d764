"""How badly a flow explains each pixel, in whole grey levels, so that every later decision is exact."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.fitting.bin_matches.definition import grid_size
from dmtorch.ops.image.sampling import sample_along

CELL = 8  # Pixels along a cell.
CAP = 40  # Grey levels. A larger residual is no more telling.


def _whole(values: Tensor) -> Tensor:
    return (values + 0.5).clamp(0, 255).to(torch.uint8)


def empty_residual(pair: Tensor, flow: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
    batch, _, height, width = flow.shape
    cells = flow.new_empty(batch, *grid_size(height, width, CELL), dtype=torch.int32)
    return flow.new_empty(batch, 3, height, width, dtype=torch.uint8), cells


@operator(empty_residual)
def warp_residual(pair: Tensor, flow: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
    """Compare the images `pair` (B, 2 C, H, W), on a 0 to 255 scale, along `flow` (B, 2, H, W).

    Returns:
        planes: (B, 3, H, W) uint8 of both grey images, and the residual. That is zero where the flow leaves the image,
            and where `seen` (B, 1, H, W) is False.
        cells: (B, h, w) int32, each cell's sum of the residuals, of which none counts for more than CAP.
    """
    grey = pair.unflatten(1, (2, -1)).mean(2)
    warped, inside = sample_along(grey[:, 1:], flow)
    residual = _whole((warped - grey[:, :1]).abs()) * (inside if seen is None else inside & seen)
    capped = F.pad(residual[:, 0].clamp(max=CAP).int(), (0, -flow.shape[3] % CELL, 0, -flow.shape[2] % CELL))
    cells = capped.unflatten(2, (-1, CELL)).unflatten(1, (-1, CELL)).sum((2, 4), dtype=torch.int32)
    return torch.cat([_whole(grey), residual], dim=1), cells
