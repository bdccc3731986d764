"""An exhaustive search's second level, straight from the vectors: the bottom level would be most of its memory.

It saves that only on the CPU, where its kernel is; the definition says what it computes.
"""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.pyramid.aggregate.definition import aggregate
from dmtorch.ops.pyramid.correlate.definition import correlate
from dmtorch.ops.pyramid.packing.definition import TILE, pooled_size

RUN = 4 * TILE  # Bottom maps that a thread computes at a time.


def _own_rows(like: Tensor) -> Tensor:
    return torch.arange(like.shape[1], dtype=torch.int32, device=like.device).expand(like.shape[0], -1)


def bottom_level(patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """The maps that are not stored, and their rows."""
    return correlate("torch", patches, targets, usable, None, None, table, *targets.shape[2:]), _own_rows(patches)


def _empty_maps(patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor, stride: int) -> Tensor:
    return patches.new_empty(*links.shape[:2], *(pooled_size(side, 2 * stride) for side in targets.shape[2:]))


@operator(_empty_maps, kernels=["numba"])
def correlate_aggregate(
    patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor, stride: int
) -> Tensor:
    """`aggregate` of `correlate`, without windows or shared maps. `links` and `stride` are the second level's."""
    bottom, rows = bottom_level(patches, targets, usable, table)
    return aggregate("torch", bottom, rows, links, _own_rows(links), table, *bottom.shape[2:], stride)
