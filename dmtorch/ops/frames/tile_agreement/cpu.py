"""Numba kernel of `tile_agreement`."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, store
from dmtorch.ops.backends.cpu.arrays import array, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import evens, first_lane, full, odds
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.frames.cut_tiles.definition import TILE
from dmtorch.ops.frames.tile_agreement.definition import CORE, FLAT, SLACK, START, empty_agreement

_SHIFTS, _HALVINGS = 2 * SLACK + 1, LANES.bit_length() - 1


@inline
def _total(vector: Vector) -> float:
    for _ in range(_HALVINGS):
        vector = evens(vector, vector) + odds(vector, vector)
    return first_lane(vector)


@inline
def _slopes(plane: ndarray, left: int, reach: int, out: ndarray) -> None:
    size = CORE + 2 * reach
    for column in range(0, size, LANES):
        j = min(column, size - LANES)
        for i in range(size):
            y, x = START - reach + i, left + START - reach + j
            rising = load(plane, (y + 1, x + 1)) - load(plane, (y - 1, x - 1))
            falling = load(plane, (y + 1, x - 1)) - load(plane, (y - 1, x + 1))
            store(out, (0, i, j), rising + falling + 2 * (load(plane, (y + 1, x)) - load(plane, (y - 1, x))))
            store(out, (1, i, j), rising - falling + 2 * (load(plane, (y, x + 1)) - load(plane, (y, x - 1))))


@inline
def _centre(slopes: ndarray, top: int, left: int) -> float:
    """Take the means out of one core, and give its energy."""
    energy = full(slopes, 0)
    for axis in range(2):
        total = full(slopes, 0)
        for i in range(top, top + CORE):
            for j in range(0, CORE, LANES):
                total += load(slopes, (axis, i, left + j))
        mean = _total(total) / CORE**2
        for i in range(top, top + CORE):
            for j in range(0, CORE, LANES):
                value = load(slopes, (axis, i, left + j)) - mean
                store(slopes, (axis, i, left + j), value)
                energy += value * value
    return _total(energy) + FLAT


@kernel
def _agreement(tiles: ndarray, out: ndarray, own: ndarray, other: ndarray, start: int, stop: int) -> None:
    _, count, sites = out.shape
    for task in range(start, stop):
        b, v, site = task // (count * sites), task // sites % count, task % sites
        _slopes(tiles[b, 2 * v], site * TILE, 0, own)
        _slopes(tiles[b, 2 * v + 1], site * TILE, SLACK, other)
        energy, best, place = _centre(own, 0, 0), -math.inf, 0
        for shift in range(_SHIFTS**2):
            y, x = divmod(shift, _SHIFTS)
            down = across = full(own, 0)
            for i in range(CORE):
                for j in range(0, CORE, LANES):
                    down += load(own, (0, i, j)) * load(other, (0, y + i, x + j))
                    across += load(own, (1, i, j)) * load(other, (1, y + i, x + j))
            covariance = _total(down + across)
            if covariance > best:
                best, place = covariance, shift
        out[b, v, site] = max(best, 0.0) ** 2 / (energy * _centre(other, place // _SHIFTS, place % _SHIFTS))


def tile_agreement(tiles: Tensor) -> Tensor:
    out, shapes = empty_agreement(tiles), ((2, CORE, CORE), (2, CORE + 2 * SLACK, TILE))
    inputs = array(tiles), array(out)
    parallel(lambda *span: _agreement(*inputs, *(scratch(s, np.float32) for s in shapes), *span), out.numel(), 32)
    return out
