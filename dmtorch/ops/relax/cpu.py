"""Numba kernel of `relax`."""

from functools import partial

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.cpu.runtime import array, empty, kernel
from dmtorch.ops.relax import cpu_rows as rows
from dmtorch.ops.relax.cpu_rows import FIELDS, FLOW, STEP, SYSTEM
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

READ, ASSEMBLE, SWEEP, WRITE = range(4)
FUSED_SWEEPS = 5  # Their rows fit a core's second-level cache at a width of 1024.


@kernel
def _relax(
    terms: ndarray,
    prior: ndarray,
    flow: ndarray,
    weights: ndarray,
    omega: float,
    out: ndarray,
    starts: ndarray,
    state: ndarray,
    system: ndarray,
    passes: ndarray,
    counters: tuple,
    own: int,
) -> None:
    _, height, width = flow.shape
    started, finished, progress = counters
    while True:
        index, band = next_task(started, finished, own, len(passes))
        if index < 0:
            return
        kind, argument = passes[index]
        lag = 2 * argument - 1 if kind == SWEEP else 0
        for lead in leads(started, band, height, lag):
            wait_for_row(progress, index, lead, height)
            if kind == READ:
                rows.read_inputs(terms, prior, flow, state, lead)
            elif kind == ASSEMBLE:
                if argument < len(starts):
                    rows.write_planes(state, STEP, starts[argument], lead)
                rows.assemble(state, system, weights, omega, lead, width)
            elif kind == SWEEP:
                rows.sweep(state, system, omega, lead, lag, width)
            else:
                rows.copy_pair(state, STEP, FLOW, lead, width, True)
                rows.write_planes(state, FLOW, out, lead)
            finish_row(progress, index, lead - lag)
        finish_task(finished, index, band)


def relax(
    terms: Tensor,
    prior: Tensor,
    flow: Tensor,
    weights: Tensor,
    reweightings: int,
    sweeps: int,
    omega: float,
    keep: bool,
) -> tuple[Tensor, Tensor]:
    batch, _, height, width = flow.shape
    dtype = array(flow).dtype
    out, starts = (empty(flow.shape, dtype), empty((batch, reweightings if keep else 0, 2, height, width), dtype))
    passes = [(READ, 0)]
    for i in range(reweightings):
        passes += [(ASSEMBLE, i), *((SWEEP, len(chunk)) for chunk in chunks(sweeps, FUSED_SWEEPS))]

    def start(b: int) -> partial[None]:
        inputs = array(terms)[b], array(prior)[b], array(flow)[b], array(weights), dtype.type(omega)
        state = new_state(FIELDS, height, width, dtype)
        return partial(_relax, *inputs, array(out)[b], array(starts)[b], state, new_records(SYSTEM, state))

    run(start, [*passes, (WRITE, 0)], batch, height)
    return out, starts
