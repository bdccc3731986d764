"""The usable pixel that stands in for each masked one."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator


def empty_indices(usable: Tensor) -> Tensor:
    return usable.new_empty(usable.shape, dtype=torch.long)


@operator(empty_indices)
def nearest_usable(usable: Tensor) -> Tensor:
    """For each element of the rows `usable` (R, W) bool, the int64 index of the nearest True one in its row.

    Of two that are equally near it takes the earlier, and in a row without any it gives 0.
    """
    width = usable.shape[1]
    index = torch.arange(width, device=usable.device)
    before = torch.where(usable, index, -2 * width).cummax(1).values
    after = torch.where(usable, index, 4 * width).flip(1).cummin(1).values.flip(1)
    return torch.where(index - before <= after - index, before, after).clamp(min=0)
