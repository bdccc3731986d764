"""The bottom level: correlation, pooling and rectification in one pass."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator, spans
from dmtorch.ops.pyramid.packing.definition import TILE, pool_and_pack, pooled_size


def crop_windows(maps: Tensor, origins: Tensor, height: int, width: int) -> Tensor:
    """Windows (B, T, C, height, width) of `maps` (B, C, H, W) whose corners are at 2 * `origins` (B, T, 2)."""
    batch, channels, _, columns = maps.shape
    y = 2 * origins[..., 0, None, None] + torch.arange(height, device=maps.device)[:, None]
    x = 2 * origins[..., 1, None, None] + torch.arange(width, device=maps.device)
    index = (y * columns + x).view(batch, 1, -1).expand(-1, channels, -1)
    return maps.flatten(2).gather(2, index).view(batch, channels, -1, height, width).transpose(1, 2)


def empty_maps(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    members: Tensor | None,
    origins: Tensor | None,
    table: Tensor,
    height: int,
    width: int,
    rows: Tensor | None = None,
) -> Tensor:
    count = patches.shape[1] if members is None else members.shape[0]
    return patches.new_empty(patches.shape[0], count, pooled_size(height), pooled_size(width))


@operator(empty_maps)
def correlate(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    members: Tensor | None,
    origins: Tensor | None,
    table: Tensor,
    height: int,
    width: int,
    rows: Tensor | None = None,
) -> Tensor:
    """Correlate each patch with the whole target, or each tile of patches with its window.

    Args:
        patches: (B, N, R) int16 unit vectors; R is even.
        targets: (B, R, H, W) int16 unit vectors.
        usable: (B, H, W) bool, False at target positions that must not match.
        members: (T * TILE,) int64, the patches of each tile; N stands for a vector of zeros. None without windows.
        origins: (B, T, 2) int32, half the (y, x) of each tile's window, which lies inside the target; or None.
        table: the rectification, from `fit_table`.
        height, width: size of a window; H and W without windows.
        rows: (B, T) int32, the tile that holds each tile's maps. One that shares another's gets zeros in its own.

    Returns:
        (B, N or T * TILE, ceil(height / 2), ceil(width / 2)) int16 entries.
    """
    batch, count, rank = patches.shape
    if members is None or origins is None:
        tiles = F.pad(patches, (0, 0, 0, -count % TILE))
        origins = tiles.new_zeros(batch, tiles.shape[1] // TILE, 2, dtype=torch.int32)
    else:
        tiles, count = F.pad(patches, (0, 0, 0, 1))[:, members], len(members)
    tiles, parts = tiles.view(batch, -1, TILE, rank).float(), []
    for span in spans(tiles.shape[1], batch * max(rank, TILE) * height * width):
        windows = crop_windows(targets, origins[:, span], height, width).float()
        similarity = (tiles[:, span] @ windows.flatten(3)).unflatten(3, (height, width)).int().clamp(min=1)
        similarity *= crop_windows(usable[:, None], origins[:, span], height, width)
        parts.append(pool_and_pack(similarity.flatten(1, 2), table, 2)[:, : count - span.start * TILE])
    maps = torch.cat(parts, dim=1)
    if rows is not None:
        maps.view(*rows.shape, -1).mul_((rows == torch.arange(rows.shape[1], device=rows.device))[..., None])
    return maps
