"""Triton kernel of `tile_agreement`: one program for each pair of tiles."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.frames.cut_tiles.definition import TILE
from dmtorch.ops.frames.tile_agreement.definition import CORE, FLAT, SLACK, START, empty_agreement

_CORE, _FLAT, _SLACK, _START, _TILE = map(tl.constexpr, (CORE, FLAT, SLACK, START, TILE))


@triton.jit
def _slopes(at: tl.tensor, width: tl.tensor) -> tl.tuple:
    rising = tl.load(at + width + 1) - tl.load(at - width - 1)
    falling = tl.load(at + width - 1) - tl.load(at - width + 1)
    down = rising + falling + 2 * (tl.load(at + width) - tl.load(at - width))
    return down, rising - falling + 2 * (tl.load(at + 1) - tl.load(at - 1))


@triton.jit
def _centred(at: tl.tensor, width: tl.tensor) -> tl.tuple:
    """The slopes less their means, and their energy."""
    down, across = _slopes(at, width)
    down, across = down - tl.sum(down) / _CORE**2, across - tl.sum(across) / _CORE**2
    return down, across, tl.sum(down * down + across * across) + _FLAT


@kernel
def _tile_agreement(tiles: tl.tensor, out: tl.tensor, sites: int) -> None:
    width, within = sites * _TILE, tl.arange(0, _CORE**2)
    tile = tiles + (2 * (program() // sites) * width + program() % sites) * _TILE
    first = tile + (_START + within // _CORE) * width + _START + within % _CORE
    down, across, energy = _centred(first, width)
    best, place = tl.full([], -float("inf"), tl.float32), _TILE * width
    for i in range(-_SLACK, _SLACK + 1):
        for j in range(-_SLACK, _SLACK + 1):
            other_down, other_across = _slopes(first + ((_TILE + i) * width + j), width)
            covariance = tl.sum(down * other_down + across * other_across)
            place = tl.where(covariance > best, (_TILE + i) * width + j, place)
            best = tl.maximum(covariance, best)
    _, _, other_energy = _centred(first + place, width)
    tl.store(out + program(), tl.maximum(best, 0.0) * tl.maximum(best, 0.0) / (energy * other_energy))


def tile_agreement(tiles: Tensor) -> Tensor:
    out = empty_agreement(tiles)
    launch(_tile_agreement, out.numel(), tiles, out, out.shape[2], num_warps=2)
    return out
