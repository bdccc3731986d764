"""Numba kernel of `relax_backward`.

For each re-weighting, last first, it assembles the system again, replays the sweeps, runs their adjoint, and
passes the result back through the assembly. The adjoint needs every iterate. Storing them all would make memory
the limit, so the replay keeps one every few sweeps, and the adjoint undoes the sweeps in between as it goes.
"""

from functools import partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.cpu.runtime import array, empty, inline, kernel
from dmtorch.ops.cpu.simd import LANES, Vector, load, store, where
from dmtorch.ops.relax import cpu_rows as rows
from dmtorch.ops.relax.cpu import FUSED_SWEEPS
from dmtorch.ops.relax.cpu_rows import (
    CONSTANT,
    EDGES,
    FIELDS,
    FLOW,
    INVERSE,
    LOCAL,
    PRIOR,
    STEP,
    SYSTEM,
    TERMS,
    add,
    around,
    columns,
)
from dmtorch.ops.relax.cpu_wavefront import (
    chunks,
    finish_row,
    finish_task,
    leads,
    new_records,
    new_state,
    next_task,
    run,
    wait_for_row,
)

READ, RESTORE, ASSEMBLE, SWEEP, UNSWEEP, UNASSEMBLE, WRITE = range(7)
_CHECKPOINTS = 5  # Kept at a time; more sweeps than they span are replayed again.
_ERROR_GROWTH = 100  # By which undoing sweeps may multiply rounding errors.
# More fields. The gradient of each input lies TO after it, and the gradients of the four weights follow those.
TO = FIELDS - TERMS
TO_WEIGHTS = FIELDS + TO
TO_STEP = TO_WEIGHTS + 4
SOLVED = TO_STEP + 2  # The step's adjoint times the inverse block.
TO_CONSTANT = SOLVED + 2
TO_EDGES = TO_CONSTANT + 2  # As used by this pixel's own equation, in the order of `around`.
TO_DIFFERENCES = TO_EDGES + 4  # Of the four `differences` of u, then of v, then of both edges' local weights.
SAVED = TO_DIFFERENCES + 10
ALL_FIELDS = SAVED + 2 * (_CHECKPOINTS + 1)
# A record of sums holds the gradients of a record of the system, but of the block itself in place of its inverse.


@inline
def _unsweep(
    state: ndarray, system: ndarray, sums: ndarray, omega: float, row: int, parity: int, keep: float, width: int
) -> None:
    """Undo a half row of a sweep, and run its adjoint. `keep` is what remains of that of the sweep after it."""
    real = state.dtype.type
    undo, exact = real(1 / (1 - omega) if omega != 1 else 0), real(-1 / omega)
    for j in columns(width):
        edges = rows.edges_of(system, row, parity, j)
        to_u = rows.weighted(
            edges, around(state, row, SOLVED, parity, j), load(state, (row, TO_STEP, parity, j)) * keep
        )
        to_v = rows.weighted(
            edges, around(state, row, SOLVED + 1, parity, j), load(state, (row, TO_STEP + 1, parity, j)) * keep
        )
        gu, gv = rows.solve_block(system, row, parity, j, to_u, to_v)
        us, vs = around(state, row, STEP, parity, j), around(state, row, STEP + 1, parity, j)
        u, v = rows.solve_pixel(system, row, parity, j, us, vs)
        store(state, (row, TO_STEP, parity, j), to_u)
        store(state, (row, TO_STEP + 1, parity, j), to_v)
        store(state, (row, SOLVED, parity, j), gu)
        store(state, (row, SOLVED + 1, parity, j), gv)
        store(state, (row, STEP, parity, j), (load(state, (row, STEP, parity, j)) - u) * undo)
        store(state, (row, STEP + 1, parity, j), (load(state, (row, STEP + 1, parity, j)) - v) * undo)
        u, v, at = u * exact, v * exact, SYSTEM * j
        for side in range(4):
            add(sums, (row, parity, at + (EDGES + side) * LANES), gu * us[side] + gv * vs[side])
        add(sums, (row, parity, at + CONSTANT * LANES), gu)
        add(sums, (row, parity, at + (CONSTANT + 1) * LANES), gv)
        add(sums, (row, parity, at + INVERSE * LANES), gu * u)
        add(sums, (row, parity, at + (INVERSE + 1) * LANES), gu * v + gv * u)
        add(sums, (row, parity, at + (INVERSE + 2) * LANES), gv * v)


@inline
def _expose_constants(state: ndarray, sums: ndarray, row: int, width: int) -> None:
    """Put the constants' gradients where neighbours can read them."""
    for axis in range(2):
        for parity in range(2):
            for j in columns(width):
                store(state, (row, TO_CONSTANT + axis, parity, j), rows.equation(sums, row, parity, j, CONSTANT + axis))


@inline
def _through_data(
    state: ndarray, row: int, term: int, parity: int, j: int, weight: float, step: tuple, given: tuple
) -> tuple:
    """Add to the gradients of a motion tensor and its weight, and return that of the step."""
    (du, dv), (to_xx, to_xy, to_yy, to_u, to_v), field = step, given, TERMS + 6 * term
    (xx, xy, xz, yy, yz), residual, slope = rows.data_term(state, row, field, parity, j, du, dv)
    to_psi, psi = to_xx * xx + to_xy * xy + to_yy * yy - to_u * xz - to_v * yz, slope * weight
    twice = where(residual >= 0, (0 - to_psi) * psi * slope * slope, 0)  # Twice the residual's gradient.
    add(state, (row, TO_WEIGHTS + term, parity, j), to_psi * slope)
    add(state, (row, TO + field, parity, j), psi * to_xx + 0.5 * twice * du * du)
    add(state, (row, TO + field + 1, parity, j), psi * to_xy + twice * du * dv)
    add(state, (row, TO + field + 2, parity, j), twice * du - psi * to_u)
    add(state, (row, TO + field + 3, parity, j), psi * to_yy + 0.5 * twice * dv * dv)
    add(state, (row, TO + field + 4, parity, j), twice * dv - psi * to_v)
    add(state, (row, TO + field + 5, parity, j), 0.5 * twice)
    return twice * (xx * du + xy * dv + xz), twice * (xy * du + yy * dv + yz)


@inline
def _through_pixels(
    state: ndarray, system: ndarray, sums: ndarray, weights: ndarray, omega: float, row: int, width: int
) -> None:
    """Finish the sweeps' adjoint, and pass it through the data and matching terms."""
    for parity in range(2):
        for j in columns(width):
            step = load(state, (row, STEP, parity, j)), load(state, (row, STEP + 1, parity, j))
            to_xx, to_yy = (
                rows.equation(sums, row, parity, j, INVERSE),
                rows.equation(sums, row, parity, j, INVERSE + 2),
            )
            to_constant = (load(state, (row, TO_CONSTANT, parity, j)), load(state, (row, TO_CONSTANT + 1, parity, j)))
            given = (to_xx, rows.equation(sums, row, parity, j, INVERSE + 1), to_yy, *to_constant)
            colour = _through_data(state, row, 0, parity, j, weights[0], step, given)
            gradient = _through_data(state, row, 1, parity, j, weights[1], step, given)

            offset_u, offset_v, slope = rows.match_term(state, row, parity, j, *step)
            strength = load(state, (row, PRIOR, parity, j)) * slope
            to_pull = to_xx + to_yy - to_constant[0] * offset_u - to_constant[1] * offset_v
            add(state, (row, TO_WEIGHTS + 2, parity, j), to_pull * strength)
            add(state, (row, TO + PRIOR, parity, j), to_pull * slope * weights[2])

            edges, pull = rows.edges_of(system, row, parity, j), strength * weights[2]
            us, vs = around(state, row, FLOW, parity, j), around(state, row, FLOW + 1, parity, j)
            u, v = load(state, (row, FLOW, parity, j)), load(state, (row, FLOW + 1, parity, j))
            for side in range(4):
                to_edge = rows.equation(sums, row, parity, j, EDGES + side) + to_xx + to_yy
                to_edge += to_constant[0] * (us[side] - u) + to_constant[1] * (vs[side] - v)
                store(state, (row, TO_EDGES + side, parity, j), to_edge)
            for axis in range(2):
                to_error = (0 - to_pull) * pull * slope * slope * ((offset_u, offset_v)[axis] + step[axis])
                to_offset = to_error - pull * to_constant[axis]
                add(state, (row, TO + PRIOR + 1 + axis, parity, j), 0 - to_offset)
                add(
                    state,
                    (row, TO + FLOW + axis, parity, j),
                    to_offset + rows.tension(state, row, TO_CONSTANT + axis, parity, j, edges),
                )
                to_step = (
                    load(state, (row, TO_STEP + axis, parity, j)) * (1 - omega)
                    + colour[axis]
                    + gradient[axis]
                    + to_error
                )
                if row - 1 + parity & 1:  # The first red half-sweep read the black steps as they came.
                    to_step = rows.weighted(edges, around(state, row, SOLVED + axis, parity, j), to_step)
                store(state, (row, TO_STEP + axis, parity, j), to_step)


@inline
def _through_edges(state: ndarray, alpha: float, row: int, width: int) -> None:
    for parity in range(2):
        for j in columns(width):
            u, v = (
                rows.differences(state, row, 0, parity, j, width),
                rows.differences(state, row, 1, parity, j, width),
            )
            factors = rows.edge_factors(state, row, parity, j, width, u, v)
            to_edges = (
                load(state, (row, TO_EDGES + 1, parity, j)) + load(state, (row, TO_EDGES, 1 - parity, j + parity)),
                load(state, (row, TO_EDGES + 3, parity, j)) + load(state, (row + 1, TO_EDGES + 2, parity, j)),
            )
            for edge in range(2):
                slope, local = factors[2 * edge], factors[2 * edge + 1]
                to_weight = to_edges[edge] * slope
                add(state, (row, TO_WEIGHTS + 3, parity, j), to_weight * local)
                store(state, (row, TO_DIFFERENCES + 8 + edge, parity, j), to_weight * alpha * 0.5)
                scale = to_weight * -alpha * local * slope * slope
                for k in range(2 * edge, 2 * edge + 2):
                    store(state, (row, TO_DIFFERENCES + k, parity, j), scale * u[k])
                    store(state, (row, TO_DIFFERENCES + 4 + k, parity, j), scale * v[k])


@inline
def _with_left(state: ndarray, row: int, field: int, parity: int, j: int) -> Vector:
    return load(state, (row, field, parity, j)) + load(state, (row, field, 1 - parity, j + parity - 1))


@inline
def _with_above(state: ndarray, row: int, field: int, parity: int, j: int) -> Vector:
    return load(state, (row, field, parity, j)) + load(state, (row - 1, field, parity, j))


@inline
def _through_differences(state: ndarray, row: int, width: int) -> None:
    """Gather what the edges around each pixel owe it. A replicated border transposes to a negated one."""
    height = len(state) - 2
    for parity in range(2):
        for j in columns(width):
            x = rows.column_of(parity, j)
            local = _with_left(state, row, TO_DIFFERENCES + 8, parity, j) + _with_above(
                state, row, TO_DIFFERENCES + 9, parity, j
            )
            add(state, (row, TO + LOCAL, parity, j), local)
            for axis in range(2):
                field = TO_DIFFERENCES + 4 * axis
                total = load(state, (row, field, 1 - parity, j + parity - 1)) - load(state, (row, field, parity, j))
                total += load(state, (row - 1, field + 2, parity, j)) - load(state, (row, field + 2, parity, j))
                above = _with_left(state, max(row - 1, 1), field + 1, parity, j) * (0.25 if row > 1 else -0.25)
                below = _with_left(state, min(row + 1, height), field + 1, parity, j) * (
                    0.25 if row < height else -0.25
                )
                own = 0 - _with_above(state, row, field + 3, parity, j)
                left = where(x > 0, _with_above(state, row, field + 3, 1 - parity, j + parity - 1), own)
                right = where(x < width - 1, _with_above(state, row, field + 3, 1 - parity, j + parity), own)
                total = where(x < width, total + above - below + (left - right) * 0.25, 0)
                add(state, (row, TO_STEP + axis, parity, j), total)
                add(state, (row, TO + FLOW + axis, parity, j), total)


@kernel
def _relax_backward(
    inputs: tuple,
    outputs: tuple,
    weights: ndarray,
    starts: ndarray,
    omega: float,
    state: ndarray,
    system: ndarray,
    sums: ndarray,
    passes: ndarray,
    counters: tuple,
    own: int,
) -> None:
    gradient, terms, prior, flow = inputs
    _, height, width = flow.shape
    started, finished, progress = counters
    while True:
        index, band = next_task(started, finished, own, len(passes))
        if index < 0:
            return
        kind, slot, count, fresh = passes[index]
        lag = 2 * count - 1 if count else 3 if kind == UNASSEMBLE else 0
        for lead in leads(started, band, height, lag):
            wait_for_row(progress, index, lead, height)
            if kind == READ:
                rows.read_inputs(terms, prior, flow, state, lead)
                rows.read_planes(gradient, state, TO_STEP, lead)
                rows.read_planes(gradient, state, TO + FLOW, lead)
            elif kind == RESTORE:
                rows.read_planes(starts[slot], state, STEP, lead)
                rows.copy_pair(state, STEP, SAVED, lead, width, False)
            elif kind == ASSEMBLE:
                for row in range(lead + (lead > 1), min(lead + 2, height + 1)):
                    rows.read_planes(starts[slot], state, STEP, row)
                rows.assemble(state, system, weights, omega, lead, width)
                rows.clear(state, SOLVED, 2, lead)
                rows.copy_pair(state, STEP, SAVED, lead, width, False)
                sums[lead] = 0
            elif kind == SWEEP:
                rows.sweep(state, system, omega, lead, lag, width)
                if lead > lag:
                    rows.copy_pair(state, STEP, SAVED + 2 * slot, lead - lag, width, False)
            elif kind == UNSWEEP:
                for row in range(lead + (lead > 1), min(lead + 2, height + 1)):
                    rows.copy_pair(state, SAVED + 2 * slot, STEP, row, width, False)
                for half in rows.halves(lead, lag, height):
                    keep = state.dtype.type(1 if fresh and half < 2 else 1 - omega)
                    _unsweep(state, system, sums, omega, lead - half, lead & 1, keep, width)
                    if half == lag - 1:  # The run's first black half is not undone, which at ω = 1 is impossible.
                        for axis in range(2):
                            for j in columns(width):
                                saved = load(state, (lead - half, SAVED + 2 * slot - 2 + axis, lead & 1, j))
                                store(state, (lead - half, STEP + axis, lead & 1, j), saved)
            elif kind == UNASSEMBLE:
                if lead <= height:
                    rows.read_planes(starts[slot], state, STEP, lead)
                    _expose_constants(state, sums, lead, width)
                if 1 <= lead - 1 <= height:
                    _through_pixels(state, system, sums, weights, omega, lead - 1, width)
                if 1 <= lead - 2 <= height:
                    _through_edges(state, weights[3], lead - 2, width)
                if lead > 3:
                    _through_differences(state, lead - 3, width)
            else:
                for i in range(len(outputs)):
                    rows.write_planes(state, (TO + TERMS, TO + PRIOR, TO + FLOW, TO_WEIGHTS)[i], outputs[i], lead)
            finish_row(progress, index, lead - lag)
        finish_task(finished, index, band)


def _passes(reweightings: int, sweeps: int, omega: float) -> list[tuple[int, int, int, int]]:
    """Rows of kind, re-weighting or checkpoint, number of sweeps, and whether the adjoint starts here."""
    # Undoing a sweep multiplies errors by up to (1 - ω)^-2.
    size = max(n for n in range(1, FUSED_SWEEPS + 1) if abs(1 - omega) ** (2 * n - 2) * _ERROR_GROWTH >= 1)
    runs = [len(chunk) for chunk in chunks(sweeps, size)]
    passes = [(READ, 0, 0, 0)]
    for i in reversed(range(reweightings)):
        for group in reversed(chunks(len(runs), _CHECKPOINTS)):
            passes.append((ASSEMBLE if group.stop == len(runs) else RESTORE, i, 0, 0))
            passes += [(SWEEP, max(k + 1 - group.start, 0), runs[k], 0) for k in range(group.stop)]
            passes += [(UNSWEEP, k + 1 - group.start, runs[k], k == len(runs) - 1) for k in reversed(group)]
        passes.append((UNASSEMBLE, i, 0, 0))
    return [*passes, (WRITE, 0, 0, 0)]


def relax_backward(
    gradient: Tensor,
    terms: Tensor,
    prior: Tensor,
    flow: Tensor,
    weights: Tensor,
    starts: Tensor,
    sweeps: int,
    omega: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch, _, height, width = flow.shape
    dtype = array(flow).dtype
    outputs = [empty((batch, planes, height, width), dtype) for planes in (terms.shape[1], 3, 2, 4)]

    def start(b: int) -> partial[None]:
        state = new_state(ALL_FIELDS, height, width, dtype)
        records = new_records(SYSTEM, state), new_records(SYSTEM, state)
        planes = (tuple(array(tensor)[b] for tensor in group) for group in ((gradient, terms, prior, flow), outputs))
        return partial(_relax_backward, *planes, array(weights), array(starts)[b], dtype.type(omega), state, *records)

    run(start, _passes(starts.shape[1], sweeps, omega), batch, height)
    # NumPy's sum, unlike torch's, does not depend on the number of threads.
    to_weights = array(outputs[3]).sum((0, 2, 3), np.float64).astype(dtype)
    return outputs[0], outputs[1], outputs[2], torch.from_numpy(to_weights)
