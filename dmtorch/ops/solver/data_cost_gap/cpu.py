"""Numba kernel of `data_cost_gap`."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load_some, store
from dmtorch.ops.backends.cpu.arrays import array, cleared, padded, zeros
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import sqrt, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.solver.data_cost_gap.definition import (
    CELL,
    COLOUR,
    COLOUR_XX,
    COLOUR_YY,
    COLOUR_ZZ,
    GRADIENT_ZZ,
    RIVAL_UNTESTED,
    UNTESTED,
    cells_of,
)


@inline
def _cost(terms: ndarray, y: int, x: int, untested: float) -> Vector:
    count = terms.shape[2] - x
    residual = sqrt(load_some(terms, (GRADIENT_ZZ, y, x), count))
    residual += COLOUR * sqrt(load_some(terms, (COLOUR_ZZ, y, x), count))
    texture = load_some(terms, (COLOUR_XX, y, x), count) + load_some(terms, (COLOUR_YY, y, x), count)
    return where(residual + texture > 0, residual / (1 + residual), untested)


@kernel
def _data_cost_gap(terms: ndarray, rival: ndarray, out: ndarray, line: ndarray, start: int, stop: int) -> None:
    _, _, height, width = terms.shape
    for task in range(start, stop):
        b, row = divmod(task, out.shape[2])
        for y in range(row * CELL, min((row + 1) * CELL, height)):
            for x in range(0, width, LANES):
                store(line, x, _cost(terms[b], y, x, UNTESTED) - _cost(rival[b], y, x, RIVAL_UNTESTED))
            for x in range(width):
                out[b, 0, row, x // CELL] += line[x]


def data_cost_gap(terms: Tensor, rival: Tensor) -> Tensor:
    dtype = array(terms).dtype
    out = zeros(cells_of(terms), dtype)

    def work(start: int, stop: int) -> None:
        _data_cost_gap(array(terms), array(rival), array(out), cleared((padded(terms.shape[3]),), dtype), start, stop)

    parallel(work, out.shape[0] * out.shape[2], 4)
    return out
