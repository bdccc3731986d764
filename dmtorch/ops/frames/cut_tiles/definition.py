"""Cuts out of two frames the tiles that show the same places."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.frames.find_sites.definition import PATCH

SHRINK = 4  # Pixels of a frame along one of `find_sites`.
TILE, BLOCK = 32, 8  # The sides of a tile, and of the blocks whose means are its tones.
TONES = (TILE // BLOCK) ** 2
INSET = (SHRINK * PATCH - TILE) // 2


def empty_tiles(image0: Tensor, image1: Tensor, corners: Tensor) -> tuple[Tensor, Tensor]:
    (batch, channels), sites = image0.shape[:2], corners.shape[2]
    shapes = (batch, 2, TILE, sites * TILE), (batch, 2, channels, sites, TONES)
    tiles, tones = (image0.new_empty(shape, dtype=torch.float32) for shape in shapes)
    return tiles, tones


@operator(empty_tiles)
def cut_tiles(image0: Tensor, image1: Tensor, corners: Tensor) -> tuple[Tensor, Tensor]:
    """The middle of each patch of `find_sites` in two images (B, C, H, W), both uint8 or both in [0, 1].

    Returns:
        tiles: (B, 2, TILE, S TILE), the grey tiles side by side, in [0, 1].
        tones: (B, 2, C, S, TONES), the means of their blocks, in [0, 1].
    """
    batch, within = (torch.arange(count, device=corners.device) for count in (len(corners), TILE))
    y, x = ((SHRINK * corners.long() + INSET)[..., None] + within).unbind(3)
    parts = [
        image[batch[:, None, None, None], :, y[:, i, :, :, None], x[:, i, :, None]]
        for i, image in enumerate((image0, image1))
    ]
    tiles = torch.stack(parts, dim=1).float() / (255 if image0.dtype == torch.uint8 else 1)  # (B, 2, S, TILE, TILE, C)
    blocks = tiles.unflatten(4, (-1, BLOCK)).unflatten(3, (-1, BLOCK)).mean((4, 6))
    return tiles.mean(5).transpose(2, 3).flatten(3), blocks.flatten(3, 4).movedim(4, 2).contiguous()
