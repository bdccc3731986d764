"""The adjoint of `cpu_assembly`, in stages that follow its `move` and `weigh_edges`.

`sums` are records of the gradients of the system's, but of the block itself in place of its inverse. `outputs` are
the gradients of the terms, the local weight, the prior and the flow, and those of the weights as (H, 4, LANES).
"""

from numpy import ndarray

from dmtorch.ops.backends.cpu.access import load, store, store_some
from dmtorch.ops.backends.cpu.compiler import inline
from dmtorch.ops.backends.cpu.simd import full, lanes, where
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.solver.relax.cpu_assembly import (
    FLOW,
    LINES,
    STEP,
    data_term,
    edge_factors,
    edges_at,
    match_term,
    slopes_of,
    vectors,
)
from dmtorch.ops.solver.relax.cpu_sweeps import (
    CONSTANT,
    EDGES,
    INVERSE,
    RECORD,
    columns,
    entry,
    pixels,
    put_in_order,
    unsplit,
    weighted,
    write_in_order,
)

# More lines: the fields of `sums`, and the gradients of the step, the flow and what `edge_factors` gives.
SUMS = LINES
TO_EDGES, TO_CONSTANT, TO_BLOCK = SUMS + EDGES, SUMS + CONSTANT, SUMS + INVERSE
TO_STEP = SUMS + RECORD
TO_FLOW = TO_STEP + 2
TO_DIFFERENCES = TO_FLOW + 2
TO_LOCAL = TO_DIFFERENCES + 8
ALL_LINES = TO_LOCAL + 2


@inline
def _add(lines: ndarray, field: int, at: int, value: Vector) -> None:
    store(lines, (field, at), load(lines, (field, at)) + value)


@inline
def _add_pixels(planes: ndarray, plane: int, y: int, at: int, value: Vector) -> None:
    store_some(planes, (plane, y, at - LANES), pixels(planes, plane, y, at) + value, planes.shape[2] + LANES - at)


@inline
def _add_weight(to_weights: ndarray, y: int, index: int, value: Vector) -> None:
    _add(to_weights[y], index, 0, value)


@inline
def begin(gradient: ndarray, outputs: tuple, y: int) -> None:
    """Fill row y of the outputs just before it is first added to. The flow passes straight into the result."""
    width = gradient.shape[2]
    for index in range(4):
        planes = outputs[index]
        for plane in range(len(planes)):
            for x in range(0, width, LANES):
                value = pixels(gradient, plane, y, LANES + x) if index == 3 else full(planes, 0)
                store_some(planes, (plane, y, x), value, width - x)


@inline
def collect(sums: ndarray, to_step: ndarray, line: ndarray, y: int) -> None:
    """Bring the sweeps' gradients into the lines."""
    for j in columns(to_step):
        for field in range(RECORD):
            write_in_order(line[SUMS + field], j, entry(sums[0], j, field), entry(sums[1], j, field))
    unsplit(to_step, y, line, TO_STEP)


@inline
def through_data(terms: ndarray, weights: tuple, line: ndarray, outputs: tuple, y: int) -> None:
    to_terms, to_weights = outputs[0], outputs[4]
    for term in range(len(terms) // 6):
        first, weight, to_weight = 6 * term, weights[term], full(terms, 0)
        for at in range(LANES, LANES + terms.shape[2], LANES):
            du, dv = load(line, (STEP, at)), load(line, (STEP + 1, at))
            to_u, to_v = load(line, (TO_CONSTANT, at)), load(line, (TO_CONSTANT + 1, at))
            to_xx = load(line, (TO_BLOCK, at))
            to_xy = load(line, (TO_BLOCK + 1, at))
            to_yy = load(line, (TO_BLOCK + 2, at))
            (xx, xy, xz, yy, yz), residual, slope = data_term(terms, first, y, at, du, dv)
            to_psi, psi = to_xx * xx + to_xy * xy + to_yy * yy - to_u * xz - to_v * yz, slope * weight
            twice = where(residual >= 0, (0 - to_psi) * psi * slope * slope, 0)  # Twice the residual's gradient.
            to_weight += to_psi * slope
            _add_pixels(to_terms, first, y, at, psi * to_xx + 0.5 * twice * du * du)
            _add_pixels(to_terms, first + 1, y, at, psi * to_xy + twice * du * dv)
            _add_pixels(to_terms, first + 2, y, at, twice * du - psi * to_u)
            _add_pixels(to_terms, first + 3, y, at, psi * to_yy + 0.5 * twice * dv * dv)
            _add_pixels(to_terms, first + 4, y, at, twice * dv - psi * to_v)
            _add_pixels(to_terms, first + 5, y, at, 0.5 * twice)
            _add(line, TO_STEP, at, twice * (xx * du + xy * dv + xz))
            _add(line, TO_STEP + 1, at, twice * (xy * du + yy * dv + yz))
        _add_weight(to_weights, y, term, to_weight)


@inline
def through_matches(prior: ndarray, beta: float, line: ndarray, outputs: tuple, y: int) -> None:
    to_prior, to_beta = outputs[2], full(prior, 0)
    for at in range(LANES, LANES + prior.shape[2], LANES):
        step = load(line, (STEP, at)), load(line, (STEP + 1, at))
        to_constant = load(line, (TO_CONSTANT, at)), load(line, (TO_CONSTANT + 1, at))
        u, v, slope = match_term(prior, line, y, at, *step)
        strength = pixels(prior, 0, y, at) * slope
        to_pull = load(line, (TO_BLOCK, at)) + load(line, (TO_BLOCK + 2, at)) - to_constant[0] * u - to_constant[1] * v
        to_beta += to_pull * strength
        _add_pixels(to_prior, 0, y, at, to_pull * slope * beta)
        for axis in range(2):
            to_error = to_pull * strength * -beta * slope * slope * ((u, v)[axis] + step[axis])
            to_offset = to_error - strength * beta * to_constant[axis]
            _add_pixels(to_prior, 1 + axis, y, at, 0 - to_offset)
            _add(line, TO_STEP + axis, at, to_error)
            store(line, (TO_FLOW + axis, at), to_offset)
    _add_weight(outputs[4], y, 2, to_beta)


@inline
def through_tension(rows: tuple, width: int) -> None:
    """Add what the edges owe to the constant and the diagonal, and the flow to the constant."""
    line = rows[1]
    for at in vectors(width):
        edges, us, vs = edges_at(rows, at), slopes_of(rows, FLOW, at), slopes_of(rows, FLOW + 1, at)
        to_u, to_v = load(line, (TO_CONSTANT, at)), load(line, (TO_CONSTANT + 1, at))
        to_diagonal = load(line, (TO_BLOCK, at)) + load(line, (TO_BLOCK + 2, at))
        for side in range(4):
            _add(line, TO_EDGES + side, at, to_diagonal + to_u * us[side] + to_v * vs[side])
        for axis in range(2):
            _add(line, TO_FLOW + axis, at, weighted(edges, slopes_of(rows, TO_CONSTANT + axis, at), full(line, 0)))


@inline
def through_edges(rows: tuple, alpha: float, outputs: tuple, y: int, height: int, width: int) -> None:
    (_, line, below), to_alpha = rows, full(rows[1], 0)
    for at in vectors(width):
        u, v, slopes, local = edge_factors(rows, y, at, height, width)
        to_right = load(line, (TO_EDGES + 1, at)) + load(line, (TO_EDGES, at + 1))
        to_lower = load(line, (TO_EDGES + 3, at)) + load(below, (TO_EDGES + 2, at))
        for edge in range(2):
            to_weight = (to_right, to_lower)[edge] * slopes[edge]
            to_alpha += to_weight * local[edge]
            store(line, (TO_LOCAL + edge, at), to_weight * alpha * 0.5)
            scale = to_weight * -alpha * local[edge] * slopes[edge] * slopes[edge]
            for k in range(2 * edge, 2 * edge + 2):
                store(line, (TO_DIFFERENCES + k, at), scale * u[k])
                store(line, (TO_DIFFERENCES + 4 + k, at), scale * v[k])
    _add_weight(outputs[4], y, 3, to_alpha)


@inline
def _with_left(line: ndarray, field: int, at: int) -> Vector:
    return load(line, (field, at)) + load(line, (field, at - 1))


@inline
def _with_above(rows: tuple, field: int, at: int) -> Vector:
    return load(rows[1], (field, at)) + load(rows[0], (field, at))


@inline
def _to_moved(rows: tuple, field: int, y: int, at: int, height: int, width: int) -> Vector:
    """What the edges around each pixel owe to one component. A replicated border transposes to a negated one."""
    (above, line, below), x = rows, lanes() + (at - LANES)
    total = load(line, (field, at - 1)) - load(line, (field, at))
    total += load(above, (field + 2, at)) - load(line, (field + 2, at))
    upper = _with_left(above, field + 1, at) if y > 0 else 0 - _with_left(line, field + 1, at)
    lower = _with_left(below, field + 1, at) if y < height - 1 else 0 - _with_left(line, field + 1, at)
    border = 0 - _with_above(rows, field + 3, at)
    left = where(x > 0, _with_above(rows, field + 3, at - 1), border)
    right = where(x < width - 1, _with_above(rows, field + 3, at + 1), border)
    return total + (upper - lower + left - right) * 0.25


@inline
def through_differences(rows: tuple, to_step: ndarray, outputs: tuple, y: int) -> None:
    """Finish the gradients of the local weight and the flow, and split that of the step for the next adjoint."""
    line, (_, to_local, _, to_flow, _) = rows[1], outputs
    _, height, width = to_flow.shape
    for at in vectors(width):
        _add_pixels(to_local, 0, y, at, _with_left(line, TO_LOCAL, at) + _with_above(rows, TO_LOCAL + 1, at))
        for axis in range(2):
            total = _to_moved(rows, TO_DIFFERENCES + 4 * axis, y, at, height, width)
            _add_pixels(to_flow, axis, y, at, load(line, (TO_FLOW + axis, at)) + total)
            inside = lanes() < width + LANES - at
            store(line, (TO_STEP + axis, at), where(inside, load(line, (TO_STEP + axis, at)) + total, 0))
    for axis in range(2):
        for j in columns(to_step):
            low, high = load(line, (TO_STEP + axis, LANES + 2 * j)), load(line, (TO_STEP + axis, 2 * LANES + 2 * j))
            put_in_order(to_step, y, axis, j, low, high)
