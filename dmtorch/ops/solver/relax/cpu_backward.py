"""Numba kernel of `relax_backward`.

For each re-weighting, last first, it assembles the system again, replays the sweeps, runs their adjoint, and
passes the result back through the assembly. The adjoint needs every iterate. Storing them all would make memory
the limit, so the replay keeps one every few sweeps, and the adjoint undoes the sweeps in between as it goes.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import store
from dmtorch.ops.backends.cpu.arrays import array, empty, scratch, zeros
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.solver.relax import cpu_assembly_backward as adjoint
from dmtorch.ops.solver.relax.cpu_assembly import assemble, move, weigh_edges
from dmtorch.ops.solver.relax.cpu_sweeps import (
    BLACK,
    CONSTANT,
    EDGES,
    INVERSE,
    RECORD,
    RED,
    around,
    columns,
    edges_of,
    entry,
    new_split,
    own,
    parity_of,
    put,
    read_row,
    records_shape,
    solve_block,
    solve_pixel,
    sweep,
    weighted,
)
from dmtorch.ops.solver.relax.cpu_wavefront import (
    Pass,
    Schedule,
    Stage,
    chunks,
    enter,
    following,
    in_passes,
    join,
    leads,
    leave,
    lines_around,
    new_ring,
    place,
    run,
    stages,
)

(
    SWEEP,
    UNSWEEP,
    SAVE,
    LOAD,
    RESTORE,
    CLEAR,
    READ,
    MOVE,
    WEIGH_EDGES,
    ASSEMBLE,
    COLLECT,
    PIXELS,
    EDGE_TERMS,
    DIFFERENCES,
) = range(14)
_CHECKPOINTS = 5  # Kept at a time; more sweeps than they span are replayed again.
_ERROR_GROWTH = 100  # By which undoing sweeps may multiply rounding errors.
_LONGEST_RUN = 13  # Sweeps between two checkpoints.


@inline
def _add(sums: ndarray, j: int, field: int, value: Vector) -> None:
    store(sums, RECORD * j + field * LANES, entry(sums, j, field) + value)


@inline
def _unsweep(fields: tuple, system: ndarray, all_sums: ndarray, omega: float, y: int, colour: int, last: int) -> None:
    """Undo a half row of a sweep, and run its adjoint. `solved` is the step's adjoint times the inverse block."""
    step, to_step, solved = fields
    parity, real = parity_of(y, colour), step.dtype.type
    equations, sums = system[parity], all_sums[parity]
    keep, undo, exact = real(1 if last else 1 - omega), real(1 / (1 - omega) if omega != 1 else 0), real(-1 / omega)
    for j in columns(step):
        edges, (to_u, to_v) = edges_of(equations, j), own(to_step, y, parity, j)
        to_u = weighted(edges, around(solved, y, parity, 0, j), to_u * keep)
        to_v = weighted(edges, around(solved, y, parity, 1, j), to_v * keep)
        gu, gv = solve_block(equations, j, to_u, to_v)
        put(to_step, y, parity, j, to_u, to_v)
        put(solved, y, parity, j, gu, gv)

        us, vs = around(step, y, parity, 0, j), around(step, y, parity, 1, j)
        (u, v), (new_u, new_v) = solve_pixel(equations, j, us, vs), own(step, y, parity, j)
        put(step, y, parity, j, (new_u - u) * undo, (new_v - v) * undo)
        u, v = u * exact, v * exact
        for side in range(4):
            _add(sums, j, EDGES + side, gu * us[side] + gv * vs[side])
        _add(sums, j, CONSTANT, gu)
        _add(sums, j, CONSTANT + 1, gv)
        _add(sums, j, INVERSE, gu * u)
        _add(sums, j, INVERSE + 1, gu * v + gv * u)
        _add(sums, j, INVERSE + 2, gv * v)


@inline
def _finish_adjoint(to_step: ndarray, solved: ndarray, system: ndarray, omega: float, y: int) -> None:
    """The gradient of the step before the first sweep, whose red half read the black pixels as they came."""
    for colour in (RED, BLACK):
        parity = parity_of(y, colour)
        for j in columns(to_step):
            u, v = own(to_step, y, parity, j)
            u, v = u * (1 - omega), v * (1 - omega)
            if colour == BLACK:
                edges = edges_of(system[parity], j)
                u = weighted(edges, around(solved, y, parity, 0, j), u)
                v = weighted(edges, around(solved, y, parity, 1, j), v)
            put(to_step, y, parity, j, u, v)


@inline
def _copy(source: ndarray, target: ndarray, y: int, colour: int) -> None:
    parity = parity_of(y, colour)
    for j in columns(source):
        put(target, y, parity, j, *own(source, y, parity, j))


@inline
def _clear(values: ndarray) -> None:
    for i in range(len(values)):
        for at in range(0, values.shape[1], LANES):
            store(values, (i, at), full(values, 0))


@kernel
def _relax_backward(
    inputs: tuple,
    outputs: tuple,
    weights: tuple,
    omega: float,
    state: tuple,
    program: ndarray,
    tiles: ndarray,
    team: ndarray,
    lines: ndarray,
) -> None:
    gradient, terms, local, prior, flow, starts = inputs
    step, to_step, solved, systems, all_sums, saved = state
    _, height, width = flow.shape
    band = join(team, height)
    for i in range(len(tiles)):
        for lead in leads(band, tiles[i]):
            for stage in stages(band, tiles[i], lead):
                y, (kind, colour, argument) = enter(team, band, lead, stage), program[stage]
                system, sums = systems[place(systems, band, y)], all_sums[place(all_sums, band, y)]
                if kind == SWEEP:
                    sweep(step, system, omega, y, colour)
                elif kind == UNSWEEP:
                    _unsweep((step, to_step, solved), system, sums, omega, y, colour, argument)
                elif kind == SAVE:
                    _copy(step, saved[argument], y, colour)
                elif kind == LOAD:
                    _copy(saved[argument], step, y, colour)
                elif kind == RESTORE:
                    read_row(starts[argument], step, y)
                elif kind == CLEAR:
                    _clear(sums)
                    _clear(solved[1 + y, parity_of(y, RED)])
                elif kind == READ:
                    read_row(gradient, to_step, y)
                else:
                    rows = lines_around(lines, band, y)
                    if kind == MOVE:
                        move(local, flow, step, rows[1], y)
                    elif kind == WEIGH_EDGES:
                        weigh_edges(rows, weights[3], y, height, width)
                    elif kind == ASSEMBLE:
                        assemble(terms, prior, weights, omega, rows, system, y, following(band, y))
                    elif kind == COLLECT:
                        weigh_edges(rows, weights[3], y, height, width)
                        _finish_adjoint(to_step, solved, system, omega, y)
                        adjoint.collect(sums, to_step, rows[1], y)
                    elif kind == PIXELS:
                        if argument:
                            adjoint.begin(gradient, outputs, y)
                        adjoint.through_data(terms, weights, rows[1], outputs, y)
                        adjoint.through_matches(prior, weights[2], rows[1], outputs, y)
                        adjoint.through_tension(rows, width)
                    elif kind == EDGE_TERMS:
                        adjoint.through_edges(rows, weights[3], outputs, y, height, width)
                    else:
                        adjoint.through_differences(rows, to_step, outputs, y)
                leave(team, band, y, stage)


def _replay(runs: Sequence[range], first: int) -> Iterator[Stage]:
    """Sweep through `runs`, keeping the start of each from number `first` on."""
    for k, sweeps in enumerate(runs):
        if k >= first:
            yield from ((SAVE, RED, k - first), (SAVE, BLACK, k - first))
        yield from ((SWEEP, RED, 0), (SWEEP, BLACK, 0)) * len(sweeps)


def _undo(runs: Sequence[range], total: int) -> Iterator[Stage]:
    """The adjoint of `runs`, out of `total` sweeps. A run's first sweep is not undone, but loaded."""
    for k, sweeps in reversed(list(enumerate(runs))):
        for index in reversed(sweeps):
            for colour in (BLACK, RED):
                yield UNSWEEP, colour, index == total - 1
                if index == sweeps.start:
                    yield LOAD, colour, k


def _phases(reweightings: int, runs: list[range], row_bytes: int) -> Iterator[list[Pass]]:
    yield [[(READ, 0, 0)]]
    for i in reversed(range(reweightings)):
        for group in reversed(chunks(len(runs), _CHECKPOINTS)):
            last = group.stop == len(runs)
            opening = [(RESTORE, 0, i), *((kind, 0, 0) for kind in (MOVE, WEIGH_EDGES, ASSEMBLE) if last)]
            if last and i + 1 < reweightings:  # The last run ends where the next re-weighting starts.
                replay = [*_replay([*runs[:-1], range(0)], group.start), (RESTORE, 0, i + 1)]
            else:
                replay = list(_replay(runs[: group.stop], group.start))
            yield [opening, *in_passes(replay, (RECORD + 2) * row_bytes)]
            undo = [*[(CLEAR, 0, 0)] * last, *_undo(runs[group.start : group.stop], runs[-1].stop)]
            closing = [(kind, 0, i == reweightings - 1) for kind in (MOVE, COLLECT, PIXELS, EDGE_TERMS, DIFFERENCES)]
            yield [*in_passes(undo, (2 * RECORD + 6) * row_bytes), *[closing] * (group.start == 0)]


@lru_cache(256)
def _schedule(reweightings: int, sweeps: int, omega: float, height: int, row_bytes: int) -> tuple[Schedule, int | None]:
    """Also the lifetime of the sums, if that is one phase."""
    # Undoing a sweep multiplies errors by up to (1 - ω)^-2.
    size = max(n for n in range(1, _LONGEST_RUN + 1) if abs(1 - omega) ** (2 * n - 2) * _ERROR_GROWTH >= 1)
    runs = chunks(sweeps, size)
    schedule = Schedule.of(list(_phases(reweightings, runs, row_bytes)), height)
    return schedule, schedule.longest_phase if len(runs) <= _CHECKPOINTS else None


def relax_backward(
    gradient: Tensor,
    terms: Tensor,
    local: Tensor,
    prior: Tensor,
    flow: Tensor,
    weights: Tensor,
    starts: Tensor,
    sweeps: int,
    omega: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    batch, _, height, width = flow.shape
    dtype = array(flow).dtype
    inputs = gradient, terms, local, prior, flow, starts
    outputs = [*(empty(t.shape, dtype) for t in (terms, local, prior, flow)), zeros((batch, height, 4, LANES), dtype)]
    schedule, lifetime = _schedule(starts.shape[1], sweeps, omega, height, width * dtype.itemsize)

    def start(b: int, bands: int) -> partial[None]:
        fields = [new_split(height, width, dtype) for _ in range(3)]
        records = [new_ring(bands, height, span, records_shape(width), dtype) for span in (None, lifetime)]
        state = *fields, *records, scratch((_CHECKPOINTS, *fields[0].shape), dtype)
        planes = (tuple(array(t)[b] for t in group) for group in (inputs, outputs))
        return partial(_relax_backward, *planes, tuple(array(weights)), dtype.type(omega), state)

    run(start, schedule, array(flow), adjoint.ALL_LINES)
    # NumPy's sum, unlike torch's, does not depend on the number of threads.
    to_weights = array(outputs[4]).sum((0, 1, 3), np.float64).astype(dtype)
    return outputs[0], outputs[1], outputs[2], outputs[3], torch.from_numpy(to_weights)
