"""The shifted average of four children (equation 12)."""

import torch
from torch import Tensor

from dmtorch._internal.configurable import Configurable
from dmtorch.matching.layout import Level
from dmtorch.ops.backends.registry import spans
from dmtorch.ops.pyramid.aggregate.definition import compensation, read_children
from dmtorch.ops.pyramid.packing.definition import STORED_ONE, TOTAL_WEIGHT, values_of


class SparseAggregation(Configurable):
    """Builds each patch's map from its children's pooled maps, weighted by the atomic patches they cover."""

    def forward(self, maps: Tensor, below: Level, level: Level) -> Tensor:
        """The unpooled maps (B, P, *level.size) of `level`, from the pooled `maps` (B, M, h, w) of `below`.

        `maps` are floating point, or packed by `Backtracking.pack`. A child that falls outside its map,
        or reads 0, is absent: the sum is then divided by the weight that remains, to the power 0.9.
        """
        parts = []
        for span in spans(level.links.shape[1], len(maps) * 4 * level.size[0] * level.size[1]):
            children = read_children(maps, below.rows, level.links[:, span], *level.size)
            if not children.is_floating_point():
                children = values_of(children).float() / STORED_ONE
            weights = level.links[:, span, :, 3, None, None]
            remaining = (weights * (children > 0)).sum(2)
            parts.append((weights * children).sum(2) / TOTAL_WEIGHT * compensation(maps.device)[remaining])
        return torch.cat(parts, dim=1)
