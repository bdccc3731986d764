"""An exhaustive search that never stores its bottom level, which would be most of its memory.

`stream` computes the second level straight from the vectors, and `reselect` computes again the few bottom entries
that could win. They save memory only on the CPU, where the kernels are; these definitions say what they compute.
"""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.matching.aggregate.definition import aggregate
from dmtorch.ops.matching.backtrack.definition import ANY_DISPLACEMENT, select
from dmtorch.ops.matching.correlate.definition import correlate
from dmtorch.ops.matching.packing.definition import CELL, TILE, pooled_size

RUN = 4 * TILE  # Bottom maps that a thread computes at a time.


def _own_rows(like: Tensor) -> Tensor:
    return torch.arange(like.shape[1], dtype=torch.int32, device=like.device).expand(like.shape[0], -1)


def _bottom(patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor) -> Tensor:
    return correlate("torch", patches, targets, usable, None, None, table, *targets.shape[2:])


def _empty_maps(patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor, stride: int) -> Tensor:
    return patches.new_empty(*links.shape[:2], *(pooled_size(side, 2 * stride) for side in targets.shape[2:]))


@operator(_empty_maps, kernels=["numba"])
def stream(patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor, stride: int) -> Tensor:
    """`aggregate` of `correlate`, without windows or shared maps. `links` and `stride` are the second level's."""
    bottom = _bottom(patches, targets, usable, table)
    return aggregate("torch", bottom, _own_rows(patches), links, _own_rows(links), table, *bottom.shape[2:], stride)


def _empty_keys(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    table: Tensor,
    links: Tensor,
    stride: int,
    maps: Tensor,
    scores: Tensor,
) -> tuple[Tensor, Tensor]:
    cells = (pooled_size(side, CELL) for side in targets.shape[2:])
    return scores.new_empty(patches.shape[:2], dtype=torch.long), scores.new_empty(
        scores.shape[0], *cells, dtype=torch.long
    )


@operator(_empty_keys, kernels=["numba"])
def reselect(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    table: Tensor,
    links: Tensor,
    stride: int,
    maps: Tensor,
    scores: Tensor,
) -> tuple[Tensor, Tensor]:
    """`select`, from the arguments of `stream`, the `maps` that it gave, and their `scores`."""
    step = scores, maps, _own_rows(links), links, _bottom(patches, targets, usable, table), _own_rows(patches), stride
    return select("torch", *step, links.new_zeros(*patches.shape[:2], 4), *targets.shape[2:], ANY_DISPLACEMENT)
