"""Several red-black sweeps in one launch.

A program holds a tile's equations in registers. Each half sweep spoils one more pixel along the tile's sides, so
tiles overlap by a halo that wide, and write only what is left. No program waits for another, and a pixel's result
does not depend on the tiling.
"""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import blocks, program

SYSTEM = 7  # Planes: the right and lower edges, the constant, and the inverse block times ω.
WARPS = 16
_SIDE = 64  # The largest tile whose equations fit in a multiprocessor's registers.
_USUAL_RUN, _LONGEST_RUN = 7, 13  # Sweeps in a launch. The usual ones leave a third of the tile.
_FEW = 264  # Programs, of which a large GPU runs half at once.
_TILE, _ROW, _CELLS = (tl.constexpr(value) for value in (_SIDE, _SIDE // 2, _SIDE * _SIDE // 2))


def runs(sweeps: int, like: Tensor) -> list[int]:
    """The sweeps of each launch, on planes of the size of `like`. A single tile needs no halo, and takes them all.

    A longer run leaves less of each tile, so it has more programs. That is free while they would not fill a GPU.
    """
    if max(like.shape[-2:]) <= _SIDE or not sweeps:
        return [sweeps] * (sweeps > 0)
    usual = blocks(sweeps, _USUAL_RUN)
    fewer = (n for n in range(blocks(sweeps, _LONGEST_RUN), usual) if tiling(blocks(sweeps, n), like)[0] <= _FEW)
    launches = next(fewer, usual)
    return [(sweeps + i) // launches for i in range(launches)]


def tiling(sweeps: int, like: Tensor) -> tuple[int, tuple[int, int, int, int, int]]:
    """The grid for a run of `sweeps` on `like` (B, C, H, W), and the arguments of `tile_of`."""
    batch, _, height, width = like.shape
    halo = 2 * min(sweeps, _LONGEST_RUN)
    down, across = (max(blocks(side - 2 * halo, _SIDE - 2 * halo), 1) for side in (height, width))
    return batch * down * across, (halo, down, across, height, width)


@triton.jit
def _span(index: tl.tensor, count: tl.tensor, halo: tl.tensor, size: tl.tensor) -> tl.tuple:
    """Along one axis: where a tile starts, and the range that it writes. The image's border spoils nothing."""
    start = index * (_TILE - 2 * halo)
    return start, tl.where(index > 0, start + halo, 0), tl.where(index < count - 1, start + _TILE - halo, size)


@triton.jit
def tile_of(halo: tl.tensor, down: tl.tensor, across: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """This program's pair, and its tile."""
    index = program().to(tl.int32)
    rows, columns = _span(index // across % down, down, halo, height), _span(index % across, across, halo, width)
    return (index // (across * down)).to(tl.int64), (rows, columns, height, width)


@triton.jit
def _cells(tile: tl.tuple, colour: tl.tensor) -> tl.tuple:
    """The y and x of a colour's pixels, row by row."""
    index = tl.arange(0, _CELLS)
    return tile[0][0] + index // _ROW, tile[1][0] + 2 * (index % _ROW) + ((index // _ROW + colour) & 1)


@triton.jit
def read(planes: tl.tensor, tile: tl.tuple, colour: tl.tensor, wanted: tl.tensor) -> tl.tuple:
    """A colour's pixels of two planes; zero outside the image, or unless `wanted`."""
    y, x = _cells(tile, colour)
    _, _, height, width = tile
    at, inside = planes + (y * width + x), (y < height) & (x < width) & wanted
    return tl.load(at, mask=inside, other=0), tl.load(at + height * width, mask=inside, other=0)


@triton.jit
def write(planes: tl.tensor, tile: tl.tuple, colour: tl.tensor, first: tl.tuple, second: tl.tuple) -> None:
    """Store the unspoilt pixels of a colour and of the other one in two planes. Partners share an address."""
    y, x = _cells(tile, colour)
    rows, columns, height, width = tile
    at, own = y * width + (x & -2), (y >= rows[1]) & (y < rows[2]) & (x >= columns[1])
    for axis in tl.static_range(2):
        for odd in tl.static_range(2):
            value = tl.where(x & 1 == odd, first[axis], second[axis])
            tl.store(planes + axis * height * width + at + odd, value, mask=own & ((x & -2) + odd < columns[2]))


@triton.jit
def _below_and_block(system: tl.tensor, tile: tl.tuple, colour: tl.tensor) -> tl.tuple:
    y, x = _cells(tile, colour)
    rows, _, height, width = tile
    at, size, inside = system + (y * width + x), tl.cast(height, tl.int64) * width, (y < height) & (x < width)
    below = tl.load(at + size, mask=inside & (y < rows[0] + _TILE - 1), other=0)
    return below, [tl.load(at + plane * size, mask=inside, other=0) for plane in (4, 5, 6)]


@triton.jit
def equations(system: tl.tensor, tile: tl.tuple, colour: tl.tensor) -> tl.tuple:
    """What `sweep_tile` needs to start with `colour`. Each edge is held once, and those that leave the tile are cut.

    A pixel's neighbours are its partner x ^ 1, which has its index in the other colour, the one beside it on its
    other side, and those above and below.
    """
    y, x = _cells(tile, colour)
    _, columns, height, width = tile
    at, inside, odd = system + (y * width + x), (y < height) & (x < width), x & 1
    partner = tl.load(at - odd, mask=inside, other=0)
    beside = tl.load(at + odd - 1, mask=inside & (x > columns[0]) & (x < columns[0] + _TILE - 1), other=0)
    return partner, beside, _below_and_block(system, tile, colour), _below_and_block(system, tile, 1 - colour)


@triton.jit
def _from_beside(values: tl.tensor, colour: tl.tensor) -> tl.tensor:
    """The other colour's `values` at the pixels beside this one's. Rows wrap around, over an edge that is cut."""
    index = tl.arange(0, _CELLS)
    column = (index + 2 * ((index // _ROW + colour) & 1) - 1) & (_ROW - 1)
    return tl.gather(values, index // _ROW * _ROW + column, 0)


@triton.jit
def _vertical_pull(other: tl.tensor, own_below: tl.tensor, other_below: tl.tensor) -> tl.tensor:
    index = tl.arange(0, _CELLS)
    from_above = tl.gather(other_below * other, (index - _ROW) & (_CELLS - 1), 0)
    return from_above + own_below * tl.gather(other, (index + _ROW) & (_CELLS - 1), 0)


@triton.jit
def _over_relax(block: tl.tuple, totals: tl.tuple, own: tl.tuple, omega: tl.tensor) -> tl.tuple:
    xx, xy, yy = block
    u, v = totals
    return xx * u + xy * v + (1 - omega) * own[0], xy * u + yy * v + (1 - omega) * own[1]


@triton.jit
def sweep_tile(
    held: tl.tuple, constants: tl.tuple, first: tl.tuple, second: tl.tuple, omega: tl.tensor, colour: tl.tensor
) -> tl.tuple:
    """The values of the `first` colour, which is `colour`, and of the `second` after one sweep."""
    partner, beside, leading, trailing = held
    totals = [
        constants[0][axis]
        + partner * second[axis]
        + beside * _from_beside(second[axis], colour)
        + _vertical_pull(second[axis], leading[0], trailing[0])
        for axis in (0, 1)
    ]
    first = _over_relax(leading[1], totals, first, omega)
    totals = [
        constants[1][axis]
        + partner * first[axis]
        + _from_beside(beside * first[axis], 1 - colour)
        + _vertical_pull(first[axis], trailing[0], leading[0])
        for axis in (0, 1)
    ]
    return first, _over_relax(trailing[1], totals, second, omega)
