"""The bodies of the Triton kernels of `agree_affine` and `agree_planes`, which differ only in their models.

A model is a tuple `h` of ENTRIES numbers for each cell, and two functions of the matches that start at the pixels
(x, y) of a `cell`. `geometry` is whatever else those need.

- `predict(h, cell, x, y, geometry)` gives the displacements (u, v).
- `unpredict(h, cell, x, y, to_u, to_v, geometry)` gives the gradients of `h`, `x` and `y`.
"""

import triton
import triton.language as tl

from dmtorch.ops.backends.cuda.slots import slots
from dmtorch.ops.backends.cuda.tuples import load_planes, plus
from dmtorch.ops.fitting.affine.definition import STILL
from dmtorch.ops.fitting.bin_matches.cuda import run_of

_STILL = tl.constexpr(STILL)


@triton.jit
def agree(
    tensors: tl.tuple, options: tl.tuple, geometry: tl.tuple, ENTRIES: tl.constexpr, predict: tl.constexpr
) -> None:
    """A thread takes one match."""
    models, moves, weights, cells, out = tensors
    tolerance, relative, count, area = options
    b, n, live = slots(count)
    slot = b * count + n
    cell, move = tl.load(cells + slot), moves + 4 * slot
    h = load_planes(models + ENTRIES * b * area + tl.minimum(cell, area - 1), area, ENTRIES)
    u, v = predict(h, cell, tl.load(move), tl.load(move + 1), geometry)
    allowed = tolerance + relative * tl.sqrt(u * u + v * v + _STILL)
    miss_u, miss_v = u - tl.load(move + 2), v - tl.load(move + 3)
    root = 1 / (1 + (miss_u * miss_u + miss_v * miss_v) / (allowed * allowed))
    tl.store(out + slot, tl.where(cell < area, tl.load(weights + slot) * (root * root), 0.0), mask=live)


@triton.jit
def disagree(
    inputs: tl.tuple,
    outputs: tl.tuple,
    options: tl.tuple,
    geometry: tl.tuple,
    ENTRIES: tl.constexpr,
    predict: tl.constexpr,
    unpredict: tl.constexpr,
) -> None:
    """The backward pass of `agree`. A thread takes one cell, and its matches in order."""
    gradient, models, moves, weights, order, starts = inputs
    to_models, to_moves, to_weights = outputs
    tolerance, relative, count, area = options
    b, cell, live = slots(area)
    start, stop = run_of(starts, b, cell, area)
    h = load_planes(models + ENTRIES * b * area + cell, area, ENTRIES)
    sums: tl.tuple = ()
    for _ in tl.static_range(ENTRIES):
        sums += (tl.zeros(cell.shape, tl.float32),)
    for i in range(tl.max(stop - start)):
        mine = live & (start + i < stop)
        slot = b * count + tl.load(order + b * count + start + i, mask=mine, other=0)
        move = moves + 4 * slot
        x, y = tl.load(move), tl.load(move + 1)
        u, v = predict(h, cell, x, y, geometry)
        length = tl.sqrt(u * u + v * v + _STILL)
        allowed = tolerance + relative * length
        miss_u, miss_v = (u - tl.load(move + 2)) / allowed, (v - tl.load(move + 3)) / allowed
        miss = miss_u * miss_u + miss_v * miss_v

        to_weight = tl.load(gradient + slot, mask=mine, other=0) / ((1 + miss) * (1 + miss))
        pull = 4 * to_weight * tl.load(weights + slot, mask=mine, other=0) / ((1 + miss) * allowed)
        to_u, to_v = pull * (miss * relative * u / length - miss_u), pull * (miss * relative * v / length - miss_v)
        to_h, to_x, to_y = unpredict(h, cell, x, y, to_u, to_v, geometry)
        sums, to_move = plus(sums, to_h, 1.0), (to_x, to_y, pull * miss_u, pull * miss_v)
        for k in tl.static_range(4):
            tl.store(to_moves + 4 * slot + k, to_move[k], mask=mine)
        tl.store(to_weights + slot, to_weight, mask=mine)
    for k in tl.static_range(ENTRIES):
        tl.store(to_models + (ENTRIES * b + k) * area + cell, sums[k], mask=live)
