"""Max-pooling and subsampling (equations 8 and 9)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dmtorch.ops.matching.packing.definition import CENTRE, TAPS


class MaxPooling(nn.Module):
    """Lets a patch move by one position in each direction, and keeps every second position."""

    def forward(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        """Pool `maps` (B, N, H, W).

        Returns:
            The maxima (B, N, ceil(H / 2), ceil(W / 2)), and the uint8 move to each: 4 * rank(dy) + rank(dx),
            where 0, -1 and +1 have ranks 2, 1 and 0. Among equal values the highest move wins.
        """
        pooled = F.max_pool2d(maps, kernel_size=3, stride=2, padding=1)
        height, width = maps.shape[-2:]
        border = F.pad(maps.detach(), (1, 1, 1, 1), value=-torch.inf)
        moves = torch.full_like(pooled, CENTRE, dtype=torch.uint8)
        for dy, dx, move in TAPS:
            moves.masked_fill_(border[..., 1 + dy : 1 + dy + height : 2, 1 + dx : 1 + dx + width : 2] == pooled, move)
        return pooled, moves
