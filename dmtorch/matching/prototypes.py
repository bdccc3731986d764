"""The dictionary of approximate DeepMatching (section 4.1)."""

import torch
from torch import Tensor

from dmtorch._internal.checks import has_values
from dmtorch.ops.backends.registry import spans
from dmtorch.ops.pyramid.packing.definition import UNIT

_ITERATIONS = 3
_GROUP = 64  # Prototypes whose best is found together.
_SEED = 0x9E3779B1  # Multiplying by it shuffles indices evenly, without touching torch's generator.


def cluster(patches: Tensor, usable: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Spherical k-means. Its sums are of whole numbers, so the result does not depend on their order.

    Args:
        patches: (B, N, R) int16 unit vectors.
        usable: (B, N) bool, the patches that shape the dictionary.
        count: number of prototypes, below N.

    Returns:
        The prototypes (B, count, R) int16, and each patch's nearest one (B, N) int32.
    """
    shuffled = torch.arange(patches.shape[1], device=patches.device) * _SEED % 2**32
    first = (shuffled + ~usable * 2**32).argsort(dim=1)[:, :count]
    prototypes = patches.gather(1, first[..., None].expand(-1, -1, patches.shape[2]))
    members = patches.long() * usable[..., None]
    for _ in range(_ITERATIONS):
        nearest = _nearest(patches, prototypes)[..., None].expand_as(members)
        sums = members.new_zeros(prototypes.shape).scatter_add_(1, nearest, members)
        length = sums.square().sum(2, keepdim=True).float().sqrt()
        prototypes = torch.where(length > 0, (sums * UNIT / length.clamp(min=1)).round().short(), prototypes)
    return prototypes, _nearest(patches, prototypes).int()


def _nearest(patches: Tensor, prototypes: Tensor) -> Tensor:
    filled = torch.cat([prototypes, prototypes[:, :1].expand(-1, -prototypes.shape[1] % _GROUP, -1)], dim=1)
    dictionary = filled.float().transpose(1, 2)
    pairs = len(patches) if has_values(patches) else 1  # A traced graph serves every batch size.
    runs = spans(patches.shape[1], pairs * prototypes.shape[1], 1 << 20 if patches.is_cpu else 1 << 26)
    return torch.cat([_first_largest(patches[:, span].float() @ dictionary) for span in runs], dim=1)


def _first_largest(values: Tensor) -> Tensor:
    """`values.argmax(2)`, in two steps. On a CPU, a maximum without its index is many times as quick."""
    groups = values.unflatten(2, (-1, _GROUP))
    group = groups.amax(3).argmax(2)
    within = groups.gather(2, group[..., None, None].expand(-1, -1, 1, _GROUP))[:, :, 0].argmax(2)
    return group * _GROUP + within
