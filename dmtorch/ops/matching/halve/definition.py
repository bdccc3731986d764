"""Features at half their resolution, for guided search."""

from torch import Tensor

from dmtorch.ops.backends.filters import shrink
from dmtorch.ops.backends.registry import operator


def empty_half(features: Tensor) -> Tensor:
    return features.new_empty(*features.shape[:2], features.shape[2] // 2, features.shape[3] // 2)


@operator(empty_half)
def halve(features: Tensor) -> Tensor:
    """The means (B, D, H // 2, W // 2) of the 2x2 blocks of float32 `features`. It has no gradient."""
    return shrink(features, 1)
