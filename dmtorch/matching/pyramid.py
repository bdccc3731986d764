"""The correlation pyramid (algorithm 1), in floating point. The fused kernels are tested against it."""

from itertools import pairwise
from typing import Any, ClassVar

import torch.nn.functional as F
from torch import Tensor, nn

from dmtorch._internal.checks import check_features, submodule
from dmtorch._internal.configurable import Configurable, rule
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.matching.layout import LARGEST_PATCH, Layout, count_levels, plan_layout
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.patches import unit_patches, unit_targets
from dmtorch.matching.stages.aggregation import SparseAggregation
from dmtorch.matching.stages.correlation import Correlation
from dmtorch.matching.stages.pooling import MaxPooling, pool
from dmtorch.matching.stages.rectification import PowerRectification
from dmtorch.ops.pyramid.correlate.definition import crop_windows
from dmtorch.ops.pyramid.packing.definition import CELL, TILE
from dmtorch.ops.pyramid.project_patches.definition import TINY


class CorrelationPyramid(Configurable):
    """The paper's algorithm 1: how well each patch of image0, at each size, fits each position of image1.

    It is differentiable, and any stage can be replaced by a module that is called as the stock one is.
    `DeepMatching(pyramid=...)` runs fused kernels while all four stages are stock, and this module otherwise.

    Args:
        correlation: compares atomic patches with the target. The default is `Correlation()`.
        pooling: lets a patch move, and halves its map. The default is `MaxPooling()`.
        rectification: reshapes the similarities of every level. The default is `PowerRectification()`.
        aggregation: builds a patch's map from its children's. The default is `SparseAggregation()`.
    """

    _CHECKS: ClassVar = {
        "correlation": rule(submodule, Correlation),
        "pooling": rule(submodule, MaxPooling),
        "rectification": rule(submodule, PowerRectification),
        "aggregation": rule(submodule, SparseAggregation),
    }

    def __init__(
        self,
        *,
        correlation: nn.Module | None = None,
        pooling: nn.Module | None = None,
        rectification: nn.Module | None = None,
        aggregation: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.correlation: Any = correlation
        self.pooling: Any = pooling
        self.rectification: Any = rectification
        self.aggregation: Any = aggregation

    @takes_tv_tensors
    def forward(self, features0: Tensor, features1: Tensor, layout: Layout | None = None) -> list[Tensor]:
        """The rectified maps of every level, bottom first.

        Args:
            features0, features1: (B, D, H0, W0) and (B, D, H1, W1), floating point, at the working resolution.
            layout: the levels, windows, masks and projection of a search. `DeepMatching` passes it, and a subclass
                passes it on. Without it, whole patches are compared everywhere, and they grow up to 256 pixels.

        Returns:
            For level k, (B, P, ceil((H1 + 1) / 2^k), ceil((W1 + 1) / 2^k)). Its P patches have a side of 4 · 2^k
            pixels and come in raster order. Entry (y, x) is the similarity with the patch's centre on the pixel
            corner 2^k · (y, x) of image1. It is 0 only where the patch cannot lie. A layout with windows gives
            only those; see `Level`.
        """
        check_features(features0, features1, CELL)
        if layout is None:
            source, target = MaskedImage(features0), MaskedImage(features1)
            layout = plan_layout(source, target, count_levels(source.size, LARGEST_PATCH // 2))

        maps = [self._rectify(*self._correlate(features0, features1, layout))]  # Equation 4.
        for below, level in pairwise(layout.levels):
            pooled, _ = pool(self.pooling, maps[-1])  # Equations 8 and 9.
            averaged = self.aggregation(pooled, below, level)  # Equation 12.
            maps.append(self._rectify(averaged, averaged != 0))
        return maps

    def _rectify(self, similarity: Tensor, present: Tensor) -> Tensor:
        """Equation 11. Later stages read 0 as absent, so nothing else may be 0."""
        return self.rectification(similarity).clamp(min=TINY).masked_fill_(~present, 0)

    def _correlate(self, features0: Tensor, features1: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
        """The cosine of each atomic patch with each position that it searches, and which of those are usable."""
        patches, targets = unit_patches(features0, layout.basis), unit_targets(features1, layout.basis)
        if layout.prototypes is not None:  # Gradients pass straight through the dictionary.
            patches = patches + (layout.prototypes - patches).detach()
        if layout.tile_origins is None:
            return self.correlation(patches[..., None, None], targets), layout.usable[:, None]

        # Each tile of patches is correlated with its own window, as if the two were a pair of images.
        tiles = F.pad(patches, (0, 0, 0, 1))[:, layout.tile_patches].reshape(-1, TILE, patches.shape[2], 1, 1)
        size = layout.levels[0].size
        windows, usable = (crop_windows(t, layout.tile_origins, *size) for t in (targets, layout.usable[:, None]))
        maps = self.correlation(tiles, windows.flatten(0, 1))
        return maps.reshape(features0.shape[0], -1, *size), usable.expand(-1, -1, TILE, -1, -1).flatten(1, 2)


def check_pyramid(name: str, value: object) -> CorrelationPyramid:
    """`value`, if a matcher can run it, or the stock pyramid in place of None."""
    if value is not None and not isinstance(value, CorrelationPyramid):
        raise TypeError(f"{name} must be a CorrelationPyramid or an instance of a subclass, got {value!r}")
    return CorrelationPyramid() if value is None else value
