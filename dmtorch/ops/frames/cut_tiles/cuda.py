"""Triton kernel of `cut_tiles`: one program a tile, with a row for each of its blocks."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.frames.cut_tiles.definition import BLOCK, INSET, SHRINK, TILE, TONES, empty_tiles

_BLOCK, _INSET, _SHRINK, _TILE, _TONES = map(tl.constexpr, (BLOCK, INSET, SHRINK, TILE, TONES))


@kernel
def _cut_tiles(
    image0: tl.tensor,
    image1: tl.tensor,
    corners: tl.tensor,
    tiles: tl.tensor,
    tones: tl.tensor,
    unit: float,
    sites: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    frame, site, block, within = program() // sites, program() % sites, tl.arange(0, _TONES), tl.arange(0, _BLOCK**2)
    y = (block // (_TILE // _BLOCK) * _BLOCK)[:, None] + (within // _BLOCK)[None, :]
    x = (block % (_TILE // _BLOCK) * _BLOCK)[:, None] + (within % _BLOCK)[None, :]
    top, left = tl.load(corners + 2 * program()), tl.load(corners + 2 * program() + 1)
    at = (_SHRINK * top + _INSET + y) * width + _SHRINK * left + _INSET + x
    total = tl.zeros(y.shape, tl.float32)
    for c in range(channels):
        start = (frame // 2 * channels + c) * height * width
        value = tl.load(image1 + start + at) if frame % 2 > 0 else tl.load(image0 + start + at)
        value = value.to(tl.float32) * unit
        tl.store(tones + ((frame * channels + c) * sites + site) * _TONES + block, tl.sum(value, 1) / _BLOCK**2)
        total += value
    tl.store(tiles + ((frame * _TILE + y) * sites + site) * _TILE + x, total / channels)


def cut_tiles(image0: Tensor, image1: Tensor, corners: Tensor) -> tuple[Tensor, Tensor]:
    out, unit = empty_tiles(image0, image1, corners), 1 / 255 if image0.dtype == torch.uint8 else 1.0
    sizes = corners.shape[2], *image0.shape[1:]
    launch(_cut_tiles, corners.shape[:3].numel(), image0, image1, corners, *out, unit, *sizes)
    return out
