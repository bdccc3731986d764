"""The bottom level: correlation, pooling and rectification in one pass."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator, spans
from dmtorch.ops.matching.packing.definition import TILE, pool_and_pack, pooled_size


def crop_windows(maps: Tensor, origins: Tensor, height: int, width: int) -> Tensor:
    """Windows (B, T, C, height, width) of `maps` (B, C, H, W) whose corners are at 2 * `origins` (B, T, 2)."""
    batch, channels, _, columns = maps.shape
    y = 2 * origins[..., 0, None, None] + torch.arange(height, device=maps.device)[:, None]
    x = 2 * origins[..., 1, None, None] + torch.arange(width, device=maps.device)
    index = (y * columns + x).view(batch, 1, -1).expand(-1, channels, -1)
    return maps.flatten(2).gather(2, index).view(batch, channels, -1, height, width).transpose(1, 2)


def _empty(
    patches: Tensor, targets: Tensor, usable: Tensor, origins: Tensor, table: Tensor, height: int, width: int
) -> Tensor:
    return patches.new_empty(*patches.shape[:2], pooled_size(height), pooled_size(width))


@operator(_empty)
def correlate(
    patches: Tensor, targets: Tensor, usable: Tensor, origins: Tensor, table: Tensor, height: int, width: int
) -> Tensor:
    """Correlate each tile of patches with its window of the target.

    Args:
        patches: (B, T * TILE, R) int16 unit vectors; R is even.
        targets: (B, R, H, W) int16 unit vectors.
        usable: (B, H, W) bool, False at target positions that must not match.
        origins: (B, T, 2) int32, half the (y, x) of each tile's window, which lies inside the target.
        table: (TABLE_STEPS + 1,) int32 rectification.
        height, width: size of a window.

    Returns:
        (B, T * TILE, ceil(height / 2), ceil(width / 2)) int16 entries.
    """
    batch, _, rank = patches.shape
    tiles = patches.view(batch, -1, TILE, rank).float()
    parts = []
    for span in spans(tiles.shape[1], batch * max(rank, TILE) * height * width):
        windows = crop_windows(targets, origins[:, span], height, width).float()
        similarity = (tiles[:, span] @ windows.flatten(3)).unflatten(3, (height, width)).int().clamp(min=1)
        similarity *= crop_windows(usable[:, None], origins[:, span], height, width)
        parts.append(pool_and_pack(similarity.flatten(1, 2), table, 2))
    return torch.cat(parts, dim=1)
