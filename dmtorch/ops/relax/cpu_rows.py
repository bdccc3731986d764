"""The solver's work on one row of pixels.

All fields lie in one array, (1 + y, field, x % 2, LANES + x // 2), with a border of zeros. In any row the red
pixels are one half and the black ones the other, so a sweep loads only whole vectors.

Values that no neighbour reads lie in records, (1 + y, x % 2, vector, field, lane) with the last three axes as
one. A sweep then follows one stream through memory for them all, which the prefetcher can keep up with.
"""

from numpy import ndarray

from dmtorch.ops.cpu.runtime import inline
from dmtorch.ops.cpu.simd import (
    LANES,
    Vector,
    evens,
    full,
    lanes,
    load,
    load_inside,
    odds,
    sqrt,
    store,
    store_some,
    where,
    zip_high,
    zip_low,
)
from dmtorch.ops.relax import EPSILON2, RIDGE

# Where each field starts. The step and the flow have two planes.
STEP, RIGHT, BELOW, TERMS, LOCAL, PRIOR, FLOW, FIELDS = 0, 2, 3, 4, 16, 17, 20, 22
# The record of a pixel's equation: its four edges, its constant, and its inverse block times ω.
EDGES, CONSTANT, INVERSE, SYSTEM = 0, 4, 6, 9


@inline
def columns(width: int) -> range:
    """The index of each vector of a half row."""
    return range(LANES, LANES + (width + 1) // 2, LANES)


@inline
def column_of(parity: int, j: int) -> Vector:
    """The image's x in each lane."""
    return 2 * (lanes() + (j - LANES)) + parity


@inline
def read_planes(planes: ndarray, state: ndarray, field: int, row: int) -> None:
    """Split one row of `planes` (F, H, W) into the fields from `field` on."""
    count, height, width = planes.shape
    for i in range(count):
        for j in columns(width):
            at = (i * height + row - 1) * width + 2 * (j - LANES)
            low, high = load_inside(planes, at, False), load_inside(planes, at + LANES, False)
            store(state, (row, field + i, 0, j), where(column_of(0, j) < width, evens(low, high), 0))
            store(state, (row, field + i, 1, j), where(column_of(1, j) < width, odds(low, high), 0))


@inline
def write_planes(state: ndarray, field: int, planes: ndarray, row: int) -> None:
    """The inverse of `read_planes`."""
    count, _, width = planes.shape
    for i in range(count):
        for j in columns(width):
            even, odd, x = (load(state, (row, field + i, 0, j)), load(state, (row, field + i, 1, j)), 2 * (j - LANES))
            store_some(planes, (i, row - 1, x), zip_low(even, odd), width - x)
            store_some(planes, (i, row - 1, x + LANES), zip_high(even, odd), width - x - LANES)


@inline
def clear(state: ndarray, field: int, count: int, row: int) -> None:
    for i in range(field, field + count):
        for parity in range(2):
            for j in range(0, state.shape[3], LANES):
                store(state, (row, i, parity, j), full(state, 0))


@inline
def add(state: ndarray, index: tuple, value: Vector) -> None:
    store(state, index, load(state, index) + value)


@inline
def copy_pair(state: ndarray, source: int, target: int, row: int, width: int, keep: bool) -> None:
    """Copy two fields, adding to the target's if `keep`."""
    for i in range(2):
        for parity in range(2):
            for j in columns(width):
                value = load(state, (row, source + i, parity, j))
                store(
                    state,
                    (row, target + i, parity, j),
                    value + load(state, (row, target + i, parity, j)) if keep else value,
                )


@inline
def read_inputs(terms: ndarray, prior: ndarray, flow: ndarray, state: ndarray, row: int) -> None:
    """Fill a row with the inputs, and zeros."""
    clear(state, 0, state.shape[1], row)
    read_planes(terms, state, TERMS, row)
    read_planes(prior, state, PRIOR, row)
    read_planes(flow, state, FLOW, row)


@inline
def around(state: ndarray, row: int, field: int, parity: int, j: int) -> tuple:
    """A field at the pixels to the left, to the right, above and below."""
    return (
        load(state, (row, field, 1 - parity, j + parity - 1)),
        load(state, (row, field, 1 - parity, j + parity)),
        load(state, (row - 1, field, parity, j)),
        load(state, (row + 1, field, parity, j)),
    )


@inline
def equation(system: ndarray, row: int, parity: int, j: int, field: int) -> Vector:
    return load(system, (row, parity, SYSTEM * j + field * LANES))


@inline
def edges_of(system: ndarray, row: int, parity: int, j: int) -> tuple:
    """The diffusivities towards the pixels of `around`."""
    return (
        equation(system, row, parity, j, EDGES),
        equation(system, row, parity, j, EDGES + 1),
        equation(system, row, parity, j, EDGES + 2),
        equation(system, row, parity, j, EDGES + 3),
    )


@inline
def weighted(edges: tuple, values: tuple, start: Vector) -> Vector:
    return start + edges[0] * values[0] + edges[1] * values[1] + edges[2] * values[2] + edges[3] * values[3]


@inline
def tension(state: ndarray, row: int, field: int, parity: int, j: int, edges: tuple) -> Vector:
    """The weighted sum of a field's differences to the four neighbours."""
    own, (left, right, above, below) = (load(state, (row, field, parity, j)), around(state, row, field, parity, j))
    return weighted(edges, (left - own, right - own, above - own, below - own), full(own, 0))


@inline
def _moved(state: ndarray, row: int, axis: int, parity: int, j: int) -> Vector:
    return load(state, (row, FLOW + axis, parity, j)) + load(state, (row, STEP + axis, parity, j))


@inline
def differences(state: ndarray, row: int, axis: int, parity: int, j: int, width: int) -> tuple:
    """Of one component of flow + step: along and across the right edge, then along and across the lower one."""
    above, below, other, x = max(row - 1, 1), min(row + 1, len(state) - 2), 1 - parity, column_of(parity, j)
    own, under = _moved(state, row, axis, parity, j), _moved(state, below, axis, parity, j)
    right, under_right = (_moved(state, row, axis, other, j + parity), _moved(state, below, axis, other, j + parity))
    over = _moved(state, above, axis, parity, j) + _moved(state, above, axis, other, j + parity)
    left = _moved(state, row, axis, other, j + parity - 1) + _moved(state, below, axis, other, j + parity - 1)
    sideways = where(x < width - 1, right + under_right, own + under) - where(x > 0, left, own + under)
    return right - own, (under + under_right - over) * 0.25, under - own, sideways * 0.25


@inline
def edge_factors(state: ndarray, row: int, parity: int, j: int, width: int, u: tuple, v: tuple) -> tuple:
    """Ψ', 0 without a neighbour, and the mean local weight: of the right edge, then of the lower one."""
    x, local = column_of(parity, j), load(state, (row, LOCAL, parity, j))
    right = 1 / sqrt(u[0] * u[0] + u[1] * u[1] + v[0] * v[0] + v[1] * v[1] + EPSILON2)
    below = 1 / sqrt(u[2] * u[2] + u[3] * u[3] + v[2] * v[2] + v[3] * v[3] + EPSILON2)
    return (
        where(x < width - 1, right, 0),
        (local + load(state, (row, LOCAL, 1 - parity, j + parity))) * 0.5,
        where(x < (width if row < len(state) - 2 else 0), below, 0),
        (local + load(state, (row + 1, LOCAL, parity, j))) * 0.5,
    )


@inline
def data_term(state: ndarray, row: int, field: int, parity: int, j: int, du: Vector, dv: Vector) -> tuple:
    """A motion tensor's xx, xy, xz, yy and yz, its residual at the step, and Ψ' there."""
    half = state[row, field : field + 6]
    xx, xy, xz = load(half, (0, parity, j)), load(half, (1, parity, j)), load(half, (2, parity, j))
    yy, yz, zz = load(half, (3, parity, j)), load(half, (4, parity, j)), load(half, (5, parity, j))
    residual = du * (xx * du + 2 * (xy * dv + xz)) + dv * (yy * dv + 2 * yz) + zz
    return (xx, xy, xz, yy, yz), residual, 1 / sqrt(max(residual, 0) + EPSILON2)


@inline
def match_term(state: ndarray, row: int, parity: int, j: int, du: Vector, dv: Vector) -> tuple:
    """The flow's offset from the match, and Ψ' at the step."""
    u = load(state, (row, FLOW, parity, j)) - load(state, (row, PRIOR + 1, parity, j))
    v = load(state, (row, FLOW + 1, parity, j)) - load(state, (row, PRIOR + 2, parity, j))
    return u, v, 1 / sqrt((u + du) * (u + du) + (v + dv) * (v + dv) + EPSILON2)


@inline
def assemble(state: ndarray, system: ndarray, weights: ndarray, omega: float, row: int, width: int) -> None:
    """Fill a row's edges, its constant, and its inverse block times ω."""
    colour_weight, gradient_weight, beta, alpha = weights
    for parity in range(2):
        for j in columns(width):
            u, v = differences(state, row, 0, parity, j, width), differences(state, row, 1, parity, j, width)
            factors = edge_factors(state, row, parity, j, width, u, v)
            store(state, (row, RIGHT, parity, j), factors[0] * factors[1] * alpha)
            store(state, (row, BELOW, parity, j), factors[2] * factors[3] * alpha)
    for parity in range(2):
        for j in columns(width):
            du, dv = load(state, (row, STEP, parity, j)), load(state, (row, STEP + 1, parity, j))
            a, _, p = data_term(state, row, TERMS, parity, j, du, dv)
            b, _, q = data_term(state, row, TERMS + 6, parity, j, du, dv)
            p, q = p * colour_weight, q * gradient_weight
            xx, xy, yy = p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[3] + q * b[3]
            offset_u, offset_v, pull = match_term(state, row, parity, j, du, dv)
            pull *= load(state, (row, PRIOR, parity, j)) * beta
            edges = (
                load(state, (row, RIGHT, 1 - parity, j + parity - 1)),
                load(state, (row, RIGHT, parity, j)),
                load(state, (row - 1, BELOW, parity, j)),
                load(state, (row, BELOW, parity, j)),
            )
            constant_u = tension(state, row, FLOW, parity, j, edges) - pull * offset_u - p * a[2] - q * b[2]
            constant_v = tension(state, row, FLOW + 1, parity, j, edges) - pull * offset_v - p * a[4] - q * b[4]
            diagonal = pull + edges[0] + edges[1] + edges[2] + edges[3] + RIDGE
            scale = omega / (max(xx * yy - xy * xy, 0) + diagonal * (xx + yy + diagonal))
            scale = where(column_of(parity, j) < width, scale, 0)
            record = (
                *edges,
                constant_u,
                constant_v,
                (yy + diagonal) * scale,
                (0 - xy) * scale,
                (xx + diagonal) * scale,
            )
            for field in range(SYSTEM):
                store(system, (row, parity, SYSTEM * j + field * LANES), record[field])


@inline
def solve_block(system: ndarray, row: int, parity: int, j: int, u: Vector, v: Vector) -> tuple[Vector, Vector]:
    """ω times the inverse block, applied to (u, v)."""
    xx, xy = equation(system, row, parity, j, INVERSE), equation(system, row, parity, j, INVERSE + 1)
    return xx * u + xy * v, equation(system, row, parity, j, INVERSE + 2) * v + xy * u


@inline
def solve_pixel(system: ndarray, row: int, parity: int, j: int, us: tuple, vs: tuple) -> tuple[Vector, Vector]:
    """ω times the step that solves a pixel's equation, given its neighbours' steps."""
    edges = edges_of(system, row, parity, j)
    u = weighted(edges, us, equation(system, row, parity, j, CONSTANT))
    return solve_block(system, row, parity, j, u, weighted(edges, vs, equation(system, row, parity, j, CONSTANT + 1)))


@inline
def halves(lead: int, lag: int, height: int) -> range:
    """The half-sweeps of a pass that are inside the image. Number `half` is on row `lead - half`."""
    return range(max(lead - height, 0), min(lag + 1, lead))


@inline
def sweep(state: ndarray, system: ndarray, omega: float, lead: int, lag: int, width: int) -> None:
    """Advance (lag + 1) / 2 sweeps by one row. Colours alternate like the rows, so the parity is the same for all."""
    parity = lead - 1 & 1
    for half in halves(lead, lag, len(state) - 2):
        row = lead - half
        for j in columns(width):
            us, vs = around(state, row, STEP, parity, j), around(state, row, STEP + 1, parity, j)
            u, v = solve_pixel(system, row, parity, j, us, vs)
            store(state, (row, STEP, parity, j), u + load(state, (row, STEP, parity, j)) * (1 - omega))
            store(state, (row, STEP + 1, parity, j), v + load(state, (row, STEP + 1, parity, j)) * (1 - omega))
