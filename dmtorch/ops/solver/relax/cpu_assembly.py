"""The three stages that assemble a row's equations: `move`, `weigh_edges` and `assemble`.

They take pixels in their natural order, straight from the inputs, and only the result is split by colour.
`rows` are the lines above, at and below the row; `at` is LANES + x.
"""

from numpy import ndarray

from dmtorch.ops.backends.cpu.access import load, prefetch, store, store_some
from dmtorch.ops.backends.cpu.compiler import inline
from dmtorch.ops.backends.cpu.filters import replicate
from dmtorch.ops.backends.cpu.simd import evens, full, lanes, odds, rsqrt, where
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.solver.relax.cpu_sweeps import RECORD, pixels, unsplit, weighted
from dmtorch.ops.solver.relax.definition import EPSILON2, RIDGE

# The lines. The step, the flow and their sum have two each.
STEP, FLOW, MOVED, LOCAL, RIGHT, BELOW, LINES = 0, 2, 4, 6, 7, 8, 9


@inline
def vectors(width: int) -> range:
    """`at` of each vector of a line, up to a whole number of split ones."""
    return range(LANES, LANES + (width + 2 * LANES - 1) // (2 * LANES) * (2 * LANES), LANES)


@inline
def fetch(planes: ndarray, y: int, x: int) -> None:
    """Prefetch 2 * LANES pixels of every plane: they are too many streams for the hardware."""
    _, height, width = planes.shape
    at = y * width + x
    while at < planes.size:
        for offset in range(0, 2 * LANES, 16):
            prefetch(planes, at + offset)
        at += height * width


@inline
def move(local: ndarray, flow: ndarray, step: ndarray, line: ndarray, y: int) -> None:
    """Fill the lines of the step, the flow, their sum and the local weight."""
    width = flow.shape[2]
    unsplit(step, y, line, STEP)
    for at in vectors(width):
        store(line, (LOCAL, at), pixels(local, 0, y, at))
        for axis in range(2):
            value = pixels(flow, axis, y, at)
            store(line, (FLOW + axis, at), value)
            store(line, (MOVED + axis, at), value + load(line, (STEP + axis, at)))
    for axis in range(2):
        replicate(line[MOVED + axis, LANES - 1 :], 1, width)


@inline
def write_row(line: ndarray, field: int, planes: ndarray, y: int) -> None:
    """Copy two lines into `planes` (2, H, W)."""
    width = planes.shape[2]
    for axis in range(2):
        for x in range(0, width, LANES):
            store_some(planes, (axis, y, x), load(line, (field + axis, LANES + x)), width - x)


@inline
def _differences(above: ndarray, here: ndarray, below: ndarray, at: int) -> tuple:
    """Of one component: along and across the right edge, then along and across the lower one."""
    centre, right, under, corner = load(here, at), load(here, at + 1), load(below, at), load(below, at + 1)
    downwards = (under + corner) - (load(above, at) + load(above, at + 1))
    sideways = (right + corner) - (load(here, at - 1) + load(below, at - 1))
    return right - centre, downwards * 0.25, under - centre, sideways * 0.25


@inline
def edge_factors(rows: tuple, y: int, at: int, height: int, width: int) -> tuple:
    """The differences of u and of v; then Ψ', 0 without a neighbour, and the mean local weight of both edges."""
    here = rows[1]
    above, below = rows[0] if y > 0 else here, rows[2] if y < height - 1 else here
    u = _differences(above[MOVED], here[MOVED], below[MOVED], at)
    v = _differences(above[MOVED + 1], here[MOVED + 1], below[MOVED + 1], at)
    right = rsqrt(u[0] * u[0] + u[1] * u[1] + v[0] * v[0] + v[1] * v[1] + EPSILON2)
    down = rsqrt(u[2] * u[2] + u[3] * u[3] + v[2] * v[2] + v[3] * v[3] + EPSILON2)
    x, local = lanes() + (at - LANES), load(here, (LOCAL, at))
    slopes = where(x < width - 1, right, 0), where(x < (width if y < height - 1 else 0), down, 0)
    return u, v, slopes, ((local + load(here, (LOCAL, at + 1))) * 0.5, (local + load(below, (LOCAL, at))) * 0.5)


@inline
def weigh_edges(rows: tuple, alpha: float, y: int, height: int, width: int) -> None:
    """Fill the lines of the diffusivities towards the right and lower neighbours."""
    for at in vectors(width):
        _, _, slopes, local = edge_factors(rows, y, at, height, width)
        store(rows[1], (RIGHT, at), slopes[0] * local[0] * alpha)
        store(rows[1], (BELOW, at), slopes[1] * local[1] * alpha)


@inline
def edges_at(rows: tuple, at: int) -> tuple:
    """The diffusivities towards the left, right, upper and lower neighbours."""
    above, here, _ = rows
    return load(here, (RIGHT, at - 1)), load(here, (RIGHT, at)), load(above, (BELOW, at)), load(here, (BELOW, at))


@inline
def slopes_of(rows: tuple, field: int, at: int) -> tuple:
    """A field's differences to those four neighbours."""
    above, here, below = rows
    centre = load(here, (field, at))
    left, right = load(here, (field, at - 1)) - centre, load(here, (field, at + 1)) - centre
    return left, right, load(above, (field, at)) - centre, load(below, (field, at)) - centre


@inline
def data_term(terms: ndarray, first: int, y: int, at: int, du: Vector, dv: Vector) -> tuple:
    """A motion tensor's xx, xy, xz, yy and yz, its residual at the step, and Ψ' there."""
    xx, xy, xz = pixels(terms, first, y, at), pixels(terms, first + 1, y, at), pixels(terms, first + 2, y, at)
    yy, yz, zz = pixels(terms, first + 3, y, at), pixels(terms, first + 4, y, at), pixels(terms, first + 5, y, at)
    residual = du * (xx * du + 2 * (xy * dv + xz)) + dv * (yy * dv + 2 * yz) + zz
    return (xx, xy, xz, yy, yz), residual, rsqrt(max(residual, 0) + EPSILON2)


@inline
def match_term(prior: ndarray, line: ndarray, y: int, at: int, du: Vector, dv: Vector) -> tuple:
    """The flow's offset from the match, and Ψ' at the step."""
    u, v = load(line, (FLOW, at)) - pixels(prior, 1, y, at), load(line, (FLOW + 1, at)) - pixels(prior, 2, y, at)
    return u, v, rsqrt((u + du) * (u + du) + (v + dv) * (v + dv) + EPSILON2)


@inline
def _equation(terms: ndarray, prior: ndarray, weights: tuple, omega: float, rows: tuple, y: int, at: int) -> tuple:
    """The fields of a record."""
    line, edges = rows[1], edges_at(rows, at)
    du, dv = load(line, (STEP, at)), load(line, (STEP + 1, at))
    offset_u, offset_v, pull = match_term(prior, line, y, at, du, dv)
    pull *= pixels(prior, 0, y, at) * weights[2]
    xx = xy = yy = zero = full(du, 0)
    u = weighted(edges, slopes_of(rows, FLOW, at), zero) - pull * offset_u
    v = weighted(edges, slopes_of(rows, FLOW + 1, at), zero) - pull * offset_v
    for term in range(len(terms) // 6):
        t, _, psi = data_term(terms, 6 * term, y, at, du, dv)
        psi *= weights[term]
        xx, xy, yy, u, v = xx + psi * t[0], xy + psi * t[1], yy + psi * t[3], u - psi * t[2], v - psi * t[4]
    diagonal = pull + edges[0] + edges[1] + edges[2] + edges[3] + RIDGE
    scale = omega / (max(xx * yy - xy * xy, 0) + diagonal * (xx + yy + diagonal))
    scale = where(lanes() < terms.shape[2] + LANES - at, scale, 0)
    return (*edges, u, v, (yy + diagonal) * scale, (0 - xy) * scale, (xx + diagonal) * scale)


@inline
def assemble(
    terms: ndarray, prior: ndarray, weights: tuple, omega: float, rows: tuple, system: ndarray, y: int, following: int
) -> None:
    """Fill the records of row y, and fetch the inputs of the row that is `following`."""
    even, odd = system[0], system[1]
    for j in range(0, len(even) // RECORD, LANES):
        fetch(terms, following, 2 * j)
        fetch(prior, following, 2 * j)
        low = _equation(terms, prior, weights, omega, rows, y, LANES + 2 * j)
        high = _equation(terms, prior, weights, omega, rows, y, 2 * LANES + 2 * j)
        for field in range(RECORD):
            store(even, RECORD * j + field * LANES, evens(low[field], high[field]))
            store(odd, RECORD * j + field * LANES, odds(low[field], high[field]))
