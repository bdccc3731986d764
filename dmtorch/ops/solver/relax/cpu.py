"""Numba kernel of `relax`."""

from functools import lru_cache, partial

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array, empty
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.solver.relax.cpu_assembly import LINES, MOVED, STEP, assemble, move, weigh_edges, write_row
from dmtorch.ops.solver.relax.cpu_sweeps import BLACK, RECORD, RED, new_split, records_shape, sweep
from dmtorch.ops.solver.relax.cpu_wavefront import (
    Schedule,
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
from dmtorch.ops.solver.subtract_base.cpu import subtract_base

SWEEP, MOVE, WEIGH_EDGES, ASSEMBLE, WRITE = range(5)


@kernel
def _relax(
    inputs: tuple,
    weights: tuple,
    omega: float,
    out: ndarray,
    starts: ndarray,
    step: ndarray,
    system: ndarray,
    program: ndarray,
    tiles: ndarray,
    team: ndarray,
    lines: ndarray,
) -> None:
    terms, local, prior, flow = inputs
    _, height, width = flow.shape
    band = join(team, height)
    for i in range(len(tiles)):
        for lead in leads(band, tiles[i]):
            for stage in stages(band, tiles[i], lead):
                y, kind, argument = enter(team, band, lead, stage), program[stage, 0], program[stage, 1]
                if kind == SWEEP:
                    sweep(step, system[place(system, band, y)], omega, y, argument)
                else:
                    rows = lines_around(lines, band, y)
                    if kind == WEIGH_EDGES:
                        weigh_edges(rows, weights[3], y, height, width)
                    elif kind == ASSEMBLE:
                        assemble(
                            terms, prior, weights, omega, rows, system[place(system, band, y)], y, following(band, y)
                        )
                    else:
                        move(local, flow, step, rows[1], y)
                        if kind == WRITE:
                            write_row(rows[1], MOVED, out, y)
                        elif argument < len(starts):
                            write_row(rows[1], STEP, starts[argument], y)
                leave(team, band, y, stage)


@lru_cache(256)
def _schedule(reweightings: int, sweeps: int, height: int, row_bytes: int) -> Schedule:
    sweeping = in_passes([(SWEEP, RED, 0), (SWEEP, BLACK, 0)] * sweeps, (RECORD + 2) * row_bytes)
    phases = [[[(MOVE, i, 0), (WEIGH_EDGES, 0, 0), (ASSEMBLE, 0, 0)], *sweeping] for i in range(reweightings)]
    return Schedule.of([*phases, [[(WRITE, 0, 0)]]], height)


def relax(
    terms: Tensor,
    local: Tensor,
    prior: Tensor,
    flow: Tensor,
    weights: Tensor,
    reweightings: int,
    sweeps: int,
    omega: float,
    keep: bool,
    base: Tensor | None,
) -> tuple[Tensor, Tensor]:
    if base is not None:
        prior, flow = subtract_base(prior, flow, base)
    batch, _, height, width = flow.shape
    dtype = array(flow).dtype
    out, starts = empty(flow.shape, dtype), empty((batch, reweightings if keep else 0, 2, height, width), dtype)
    schedule = _schedule(reweightings, sweeps, height, width * dtype.itemsize)

    def start(b: int, bands: int) -> partial[None]:
        planes = tuple(array(tensor)[b] for tensor in (terms, local, prior, flow))
        inputs = planes, tuple(array(weights)), dtype.type(omega)
        system = new_ring(bands, height, schedule.longest_phase, records_shape(width), dtype)
        return partial(_relax, *inputs, array(out)[b], array(starts)[b], new_split(height, width, dtype), system)

    run(start, schedule, array(flow), LINES)
    return out, starts
