"""The least and greatest values of two images, by which a GPU's host checks their range."""

import math

import torch
from torch import Tensor

from dmtorch._internal.readings import MEASURE
from dmtorch.ops.backends.registry import operator, resolve_backend

PARTS = 256  # The host compares their results, which spares the device a second launch.


def empty_extremes(first: Tensor, second: Tensor, to_host: bool) -> Tensor:
    return first.new_empty(PARTS, 2, 2, dtype=torch.promote_types(torch.result_type(first, second), torch.float32))


@operator(empty_extremes, kernels=("triton",))
def extremes(first: Tensor, second: Tensor, to_host: bool) -> Tensor:
    """(PARTS, 2, 2): in each part of each of two floating-point tensors, the least and the greatest value.

    NaN counts as infinity, and the last value fills up the last parts. With `to_host`, the kernel writes the result
    into the host's pinned memory, where it may be read once the stream has got that far.
    """
    out = empty_extremes(first, second, to_host)
    for i, values in enumerate((first.flatten(), second.flatten())):
        parts = torch.cat([values, values[-1:].expand(-len(values) % PARTS)]).view(PARTS, -1)
        out[:, i] = torch.stack(parts.nan_to_num_(math.inf, math.inf, -math.inf).aminmax(dim=1), dim=1)
    return out


MEASURE.append(lambda backend, first, *others: extremes(resolve_backend(backend, first.device), first, *others))
