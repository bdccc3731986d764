"""Red-black sweeps over one row.

Fields lie split, as (1 + y, x % 2, field, LANES + x // 2) with a border of zeros. In any row the red pixels are one
half and the black ones the other, so a sweep loads only whole vectors.

Values that no neighbour reads lie in records, (x % 2, vector, field, lane) with the last three axes as one. A
sweep then follows one stream through memory for them all, which the prefetcher can keep up with.
"""

import numpy as np
from numpy import ndarray

from dmtorch.ops.backends.cpu.access import load, load_some, store
from dmtorch.ops.backends.cpu.arrays import cleared, padded
from dmtorch.ops.backends.cpu.compiler import inline
from dmtorch.ops.backends.cpu.simd import evens, odds, zip_high, zip_low
from dmtorch.ops.backends.cpu.vector import LANES, Vector

RED, BLACK = 0, 1
# The record of a pixel's equation: its four edges, its constant, and its inverse block times ω.
EDGES, CONSTANT, INVERSE, RECORD = 0, 4, 6, 9


def new_split(height: int, width: int, dtype: np.dtype) -> ndarray:
    """A split vector field of zeros."""
    return cleared((height + 2, 2, 2, padded((width + 1) // 2) + 2 * LANES), dtype)


def records_shape(width: int) -> tuple[int, int]:
    """Of one row."""
    return 2, RECORD * padded((width + 1) // 2)


@inline
def columns(split: ndarray) -> range:
    """x // 2 of each vector of a half row."""
    return range(0, split.shape[3] - 2 * LANES, LANES)


@inline
def parity_of(y: int, colour: int) -> int:
    """x % 2 of the pixels of a colour in row y."""
    return (y + colour) & 1


@inline
def own(split: ndarray, y: int, parity: int, j: int) -> tuple[Vector, Vector]:
    """Both components of a field."""
    return load(split, (1 + y, parity, 0, LANES + j)), load(split, (1 + y, parity, 1, LANES + j))


@inline
def put(split: ndarray, y: int, parity: int, j: int, u: Vector, v: Vector) -> None:
    store(split, (1 + y, parity, 0, LANES + j), u)
    store(split, (1 + y, parity, 1, LANES + j), v)


@inline
def around(split: ndarray, y: int, parity: int, axis: int, j: int) -> tuple:
    """One component at the pixels to the left, to the right, above and below."""
    return (
        load(split, (1 + y, 1 - parity, axis, LANES + j + parity - 1)),
        load(split, (1 + y, 1 - parity, axis, LANES + j + parity)),
        load(split, (y, parity, axis, LANES + j)),
        load(split, (2 + y, parity, axis, LANES + j)),
    )


@inline
def put_in_order(split: ndarray, y: int, axis: int, j: int, low: Vector, high: Vector) -> None:
    """Split one component of 2 * LANES neighbouring pixels."""
    store(split, (1 + y, 0, axis, LANES + j), evens(low, high))
    store(split, (1 + y, 1, axis, LANES + j), odds(low, high))


@inline
def write_in_order(line: ndarray, j: int, even: Vector, odd: Vector) -> None:
    """The way back, into a line."""
    store(line, LANES + 2 * j, zip_low(even, odd))
    store(line, 2 * LANES + 2 * j, zip_high(even, odd))


@inline
def unsplit(split: ndarray, y: int, line: ndarray, field: int) -> None:
    """Row y of a split field, into the two lines from `field` on."""
    for j in columns(split):
        even, odd = own(split, y, 0, j), own(split, y, 1, j)
        write_in_order(line[field], j, even[0], odd[0])
        write_in_order(line[field + 1], j, even[1], odd[1])


@inline
def pixels(planes: ndarray, plane: int, y: int, at: int) -> Vector:
    """Of `planes` (F, H, W), from x = at - LANES on. Lanes past the row's end are zero."""
    return load_some(planes, (plane, y, at - LANES), planes.shape[2] + LANES - at)


@inline
def read_row(planes: ndarray, split: ndarray, y: int) -> None:
    """Split row y of `planes` (2, H, W)."""
    for axis in range(2):
        for j in columns(split):
            low, high = pixels(planes, axis, y, LANES + 2 * j), pixels(planes, axis, y, 2 * LANES + 2 * j)
            put_in_order(split, y, axis, j, low, high)


@inline
def entry(records: ndarray, j: int, field: int) -> Vector:
    """A field of the records of a half row."""
    return load(records, RECORD * j + field * LANES)


@inline
def edges_of(system: ndarray, j: int) -> tuple:
    """The diffusivities towards the pixels of `around`."""
    return (
        entry(system, j, EDGES),
        entry(system, j, EDGES + 1),
        entry(system, j, EDGES + 2),
        entry(system, j, EDGES + 3),
    )


@inline
def weighted(edges: tuple, values: tuple, start: Vector) -> Vector:
    return start + edges[0] * values[0] + edges[1] * values[1] + edges[2] * values[2] + edges[3] * values[3]


@inline
def solve_block(system: ndarray, j: int, u: Vector, v: Vector) -> tuple[Vector, Vector]:
    """ω times the inverse block, applied to (u, v)."""
    xy = entry(system, j, INVERSE + 1)
    return entry(system, j, INVERSE) * u + xy * v, entry(system, j, INVERSE + 2) * v + xy * u


@inline
def solve_pixel(system: ndarray, j: int, us: tuple, vs: tuple) -> tuple[Vector, Vector]:
    """ω times the step that solves a pixel's equation, given its neighbours' steps."""
    edges = edges_of(system, j)
    u, v = weighted(edges, us, entry(system, j, CONSTANT)), weighted(edges, vs, entry(system, j, CONSTANT + 1))
    return solve_block(system, j, u, v)


@inline
def sweep(step: ndarray, system: ndarray, omega: float, y: int, colour: int) -> None:
    """Over-relax the pixels of one colour in row y."""
    parity, keep = parity_of(y, colour), step.dtype.type(1 - omega)
    equations = system[parity]
    for j in columns(step):
        u, v = solve_pixel(equations, j, around(step, y, parity, 0, j), around(step, y, parity, 1, j))
        old_u, old_v = own(step, y, parity, j)
        put(step, y, parity, j, u + old_u * keep, v + old_v * keep)
