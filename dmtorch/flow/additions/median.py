"""A weighted median of the flow. `sharpen` does the same job more quickly, so no preset uses it."""

import torch
from torch import Tensor

from dmtorch.flow.levels import LevelImages
from dmtorch.ops.solver.median.definition import median
from dmtorch.ops.solver.visibility import FLOOR, visibility


def median_filtered(backend: str, images: LevelImages, flow: Tensor, relative: Tensor, radius: int) -> Tensor:
    """Give each pixel the median `relative` flow of the pixels around it that look like it, and stay visible."""
    assert images.colour is not None
    trust = visibility(images.pair, flow, relative)
    if images.masked is not None:
        trust = trust.where(images.seen(backend, flow), FLOOR)
    return median(backend, torch.cat([relative, trust, images.colour], dim=1), radius)
