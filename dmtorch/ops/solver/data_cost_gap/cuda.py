"""Triton kernel of `data_cost_gap`. A thread sums one cell."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.solver.data_cost_gap import definition

_CELL, _COLOUR = tl.constexpr(definition.CELL), tl.constexpr(definition.COLOUR)
_UNTESTED, _RIVAL_UNTESTED = tl.constexpr(definition.UNTESTED), tl.constexpr(definition.RIVAL_UNTESTED)
_GRADIENT_ZZ, _COLOUR_ZZ = tl.constexpr(definition.GRADIENT_ZZ), tl.constexpr(definition.COLOUR_ZZ)
_COLOUR_XX, _COLOUR_YY = tl.constexpr(definition.COLOUR_XX), tl.constexpr(definition.COLOUR_YY)


@triton.jit
def _cost(terms: tl.tensor, size: tl.tensor, UNTESTED: tl.constexpr) -> tl.tensor:
    residual = tl.sqrt(tl.load(terms + _GRADIENT_ZZ * size)) + tl.sqrt(tl.load(terms + _COLOUR_ZZ * size)) * _COLOUR
    texture = tl.load(terms + _COLOUR_XX * size) + tl.load(terms + _COLOUR_YY * size)
    return tl.where(residual + texture > 0, residual / (1 + residual), UNTESTED)


@kernel
def _data_cost_gap(terms: tl.tensor, rival: tl.tensor, out: tl.tensor, height: int, width: int) -> None:
    rows, columns = tl.cdiv(height, _CELL), tl.cdiv(width, _CELL)
    b, row, column, live = pixels(rows, columns)
    size, total = tl.cast(height, tl.int64) * width, tl.zeros(row.shape, tl.float32)
    for i in range(_CELL * _CELL):
        y, x = row * _CELL + i // _CELL, column * _CELL + i % _CELL
        at = 12 * b * size + tl.minimum(y, height - 1) * width + tl.minimum(x, width - 1)
        saving = _cost(terms + at, size, _UNTESTED) - _cost(rival + at, size, _RIVAL_UNTESTED)
        total += tl.where((y < height) & (x < width), saving, 0)
    tl.store(out + (b * rows + row) * columns + column, total, mask=live)


def data_cost_gap(terms: Tensor, rival: Tensor) -> Tensor:
    out = terms.new_empty(definition.cells_of(terms))
    launch(_data_cost_gap, programs(out), terms, rival, out, *terms.shape[2:])
    return out
