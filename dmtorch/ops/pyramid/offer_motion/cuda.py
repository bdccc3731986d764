"""Triton kernels of `offer_motion`: one finds each probe's peak, and the other counts the votes."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch, program
from dmtorch.ops.pyramid.offer_motion.definition import MISSED, PROBES, SAME, VOTES
from dmtorch.ops.pyramid.packing.definition import CELL, STORED_ONE

_CELL, _COUNT, _MISSED, _SAME, _VALUE, _VOTES = map(
    tl.constexpr, (CELL, PROBES**2, MISSED, SAME, STORED_ONE - 1, VOTES)
)
_PADDED, _ENTRIES, _TILES = tl.constexpr(triton.next_power_of_2(PROBES**2)), tl.constexpr(1024), 128


@kernel
def _find_peaks(maps: tl.tensor, places: tl.tensor, moves: tl.tensor, size: int, width: int) -> None:
    best, where = tl.full([_ENTRIES], -1, tl.int32), tl.zeros([_ENTRIES], tl.int32)
    for start in range(0, size, _ENTRIES):
        index = tl.minimum(start + tl.arange(0, _ENTRIES), size - 1)
        value = tl.load(maps + program() * size + index).to(tl.int32) >> 4 & _VALUE
        best, where = tl.maximum(value, best), tl.where(value > best, index, where)
    peak, place = tl.min(tl.where(best == tl.max(best), where, size)), places + 3 * (program() % _COUNT)
    tl.store(moves + 2 * program(), _CELL * (peak // width) - tl.load(place))
    tl.store(moves + 2 * program() + 1, _CELL * (peak % width) - tl.load(place + 1))


@triton.jit
def _nearest(shifts: tl.tensor, dy: tl.tensor, dx: tl.tensor, count: tl.tensor, tiles: tl.tensor) -> tl.tensor:
    """The distance from a motion to the nearest of a tile's windows."""
    nearest = tl.full(shifts.shape, 2**30, tl.int32)
    for k in range(count):
        at = shifts + 2 * k * tiles
        nearest = tl.minimum(nearest, tl.maximum(tl.abs(tl.load(at) - dy), tl.abs(tl.load(at + 1) - dx)))
    return nearest


@kernel
def _offer(
    moves: tl.tensor, places: tl.tensor, shifts: tl.tensor, out: tl.tensor, count: int, tiles: int, TILES: tl.constexpr
) -> None:
    b, tile = block_of(tiles, TILES)
    moves, start, probe = moves + 2 * b * _COUNT, 2 * b * count * tiles, tl.minimum(tl.arange(0, _PADDED), _COUNT - 1)
    dy, dx, votes = tl.load(moves + 2 * probe), tl.load(moves + 2 * probe + 1), tl.zeros([_PADDED], tl.int32)
    for other in range(_COUNT):
        gap = tl.maximum(tl.abs(tl.load(moves + 2 * other) - dy), tl.abs(tl.load(moves + 2 * other + 1) - dx))
        votes += (gap <= _SAME).to(tl.int32)
    missed = _nearest(shifts + start + 2 * tl.load(places + 3 * probe + 2), dy, dx, count, tiles) > _MISSED
    votes = tl.where(missed, votes, 0)
    best = moves + 2 * tl.min(tl.where(votes == tl.max(votes), probe, _COUNT))

    at = start + 2 * tl.minimum(tile, tiles - 1)
    is_new = (_nearest(shifts + at, tl.load(best), tl.load(best + 1), count, tiles) > _SAME) & (tl.max(votes) >= _VOTES)
    for k in range(count):
        for axis in tl.static_range(2):
            shift = tl.where(
                is_new & (k == count - 1), tl.load(best + axis), tl.load(shifts + at + 2 * k * tiles + axis)
            )
            tl.store(out + at + 2 * k * tiles + axis, shift, mask=tile < tiles)


def offer_motion(maps: Tensor, places: Tensor, shifts: Tensor) -> Tensor:
    moves, out, tiles = shifts.new_empty(*maps.shape[:2], 2), torch.empty_like(shifts), shifts.shape[2:4].numel()
    launch(_find_peaks, maps.shape[:2].numel(), maps, places, moves, maps.shape[2:].numel(), maps.shape[3])
    launch(_offer, len(maps) * blocks(tiles, _TILES), moves, places, shifts, out, shifts.shape[1], tiles, _TILES)
    return out
