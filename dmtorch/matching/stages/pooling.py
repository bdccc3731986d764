"""Max-pooling and subsampling (equations 8 and 9)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dmtorch._internal.configurable import Configurable
from dmtorch.ops.pyramid.packing.definition import CENTRE, TAPS, pooled_size


class MaxPooling(Configurable):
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


def pool(pooling: nn.Module, maps: Tensor) -> tuple[Tensor, Tensor]:
    """Call anyone's `pooling`, and check that it answers as `MaxPooling` does."""
    result = pooling(maps)
    if not isinstance(result, (tuple, list)) or len(result) != 2 or not all(isinstance(t, Tensor) for t in result):
        raise TypeError("pooling must return two tensors, the pooled maps and their moves, as MaxPooling does")
    pooled, moves = result
    shape = (*maps.shape[:2], pooled_size(maps.shape[2]), pooled_size(maps.shape[3]))
    if pooled.shape != shape or moves.shape != shape or moves.is_floating_point():
        got = f"{tuple(pooled.shape)} and {tuple(moves.shape)} {moves.dtype}"
        raise ValueError(f"pooling must return maps and whole-number moves of shape {shape}, got {got}")
    return pooled, moves
