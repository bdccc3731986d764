"""Seeded inputs for the operators of the repair."""

from collections.abc import Iterator

import torch

from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.image.filters import blur, gaussian
from dmtorch.ops.repair.adopt_motions.definition import adopt_motions
from dmtorch.ops.repair.search_motions.definition import search_motions
from dmtorch.ops.repair.warp_residual.definition import warp_residual


def repair_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def whole(limit: int, *shape: int) -> torch.Tensor:
        return torch.randint(limit, (BATCH, *shape), generator=generator).float()

    # Whole grey levels and quarters of a pixel are exact, so that every back end rounds alike.
    first = blur(whole(256, 2, height, width), gaussian(0.6)).round()
    moved = torch.where(torch.arange(width) < width // 2, first.roll((1, 3), (2, 3)), first)
    pair, flow = torch.cat([first, moved + whole(3, 2, height, width)], dim=1), whole(24, 2, height, width) / 4 - 3
    yield Sample(warp_residual, (pair, flow, whole(4, 1, height, width) > 0), 0)
    flow[..., height // 2 :, :] = -1.25
    yield Sample(warp_residual, (pair[:, ::2], flow, None), 0)
    planes, cells = warp_residual("torch", pair[:, ::2], flow, None)
    yield Sample(search_motions, (planes, cells), 0)
    seeds, suspect = search_motions("torch", planes, cells)
    yield Sample(adopt_motions, (flow, planes, seeds, suspect // 4), 0)
