"""The top-down pass of a search that never stored its bottom level, and computes again the few entries that it needs.

Like `correlate_aggregate`, it saves memory only on the CPU, where its kernels are.
"""

from typing import Any

from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.pyramid.backtrack.definition import ANY_DISPLACEMENT, backtrack, empty_keys
from dmtorch.ops.pyramid.correlate_aggregate.definition import bottom_level


def _empty(patches: Tensor, targets: Tensor, *_: Any) -> list[Tensor]:
    return list(empty_keys(patches, patches.shape[1], *targets.shape[2:]))


@operator(_empty, kernels=["numba"])
def backtrack_recomputing(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    table: Tensor,
    maps: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
    margin: int,
) -> list[Tensor]:
    """The keys of `backtrack`, from the first four arguments of `correlate_aggregate` and the levels above the bottom.

    There are no windows, so no link shifts by more than one position.
    """
    bottom, own = bottom_level(patches, targets, usable, table)
    places = [own.new_zeros(*own.shape, 2)] * 2
    limits = *targets.shape[2:], ANY_DISPLACEMENT, margin
    return backtrack("torch", [bottom, *maps], [own, *rows], links, *places, *limits, False)
