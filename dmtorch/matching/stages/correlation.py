"""The bottom level's correlation maps (equation 4)."""

import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.configurable import Configurable


class Correlation(Configurable):
    """Slides every patch over its pair's target."""

    def forward(self, patches: Tensor, target: Tensor) -> Tensor:
        """Maps (B, N, H - k + 1, W - k + 1) of `patches` (B, N, D, k, k) on `target` (B, D, H, W)."""
        maps = F.conv2d(target.flatten(0, 1)[None], patches.flatten(0, 1), groups=len(target))
        return maps[0].unflatten(0, patches.shape[:2])
