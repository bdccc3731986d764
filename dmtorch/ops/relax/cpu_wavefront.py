"""Runs a list of passes over an image as a pipeline.

Each thread keeps one band of rows, which stays in its cache, and continues a pass where the thread above left
it. So the threads are one pass apart. A pass may hold several sweeps, each a row behind the last, so that a row
is loaded once for all of them. Nothing is computed twice, and the order of the arithmetic does not depend on the
number of threads.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray

from dmtorch.ops.cpu.runtime import array, empty, inline, padded
from dmtorch.ops.cpu.simd import LANES
from dmtorch.ops.cpu.threads import claim, give_way, observe, parallel, publish

_LEAD = 4  # Rows by which a pass stays behind; none reads or writes more than two rows ahead.
_SPACING = 16  # Counters lie in separate cache lines.
_ROWS_A_THREAD = 32  # More than any pass lags, plus the lead.
_PATIENCE = 2000  # Turns that a thread waits for its own band before it takes on that of a missing thread.


@inline
def next_task(started: ndarray, finished: ndarray, own: int, passes: int) -> tuple[int, int]:
    """Claim a pass and a band that can run, or (-1, -1) when none is left. The arrays count passes for each band."""
    bands, turns = len(started) // _SPACING, 0
    while observe(started, (bands - 1) * _SPACING) < passes:
        for offset in range(bands if turns >= _PATIENCE or observe(started, own * _SPACING) == passes else 1):
            band = (own + offset) % bands
            at = band * _SPACING
            index = observe(started, at)
            ready = index < passes and observe(finished, at) == index
            ready = ready and (band == 0 or observe(finished, at - _SPACING) > index)
            if ready and (band == bands - 1 or observe(started, at + _SPACING) >= index) and claim(started, at, index):
                return index, band
        turns += 1
        give_way()
    return -1, -1


@inline
def leads(started: ndarray, band: int, height: int, lag: int) -> range:
    """The rows, counted from 1, that the front of a pass visits in a band."""
    bands = len(started) // _SPACING
    return range(1 + height * band // bands, 1 + (height * (band + 1) // bands if band < bands - 1 else height + lag))


@inline
def finish_task(finished: ndarray, index: int, band: int) -> None:
    publish(finished, band * _SPACING, index + 1)


@inline
def wait_for_row(progress: ndarray, index: int, row: int, height: int) -> None:
    """Wait until pass `index` may work on `row`, counted from 1."""
    while index > 0 and observe(progress, (index - 1) * _SPACING) < min(row + _LEAD, height):
        give_way()


@inline
def finish_row(progress: ndarray, index: int, row: int) -> None:
    publish(progress, index * _SPACING, row)


def new_state(fields: int, height: int, width: int, dtype: np.dtype) -> ndarray:
    """An array for `fields` planes, laid out as `cpu_rows` describes. Only its first and last rows are initialised."""
    # An odd number of vectors spreads the fields over the cache's sets.
    state = array(empty((height + 2, fields, 2, (padded((width + 1) // 2) // LANES + 2 | 1) * LANES), dtype))
    state[0] = state[-1] = 0
    return state


def new_records(fields: int, state: ndarray) -> ndarray:
    """An uninitialised array for `fields` values a pixel, laid out as `cpu_rows` describes."""
    return array(empty((len(state), 2, fields * state.shape[3]), state.dtype))


def chunks(count: int, size: int) -> list[range]:
    """`range(count)` in nearly equal runs of at most `size`."""
    runs = -(-count // size)
    return [range(count * i // runs, count * (i + 1) // runs) for i in range(runs)]


def run(start: Callable[[int], Callable[..., None]], passes: Sequence[tuple], batch: int, height: int) -> None:
    """Run `passes` on each pair. `start(pair)` gives the kernel, a function of the passes, counters and own band."""
    table = np.array(passes, np.int64)

    def solve(b: int, bands: int) -> None:
        kernel = start(b)
        counters = tuple(np.zeros(count * _SPACING, np.int64) for count in (bands, bands, len(table)))
        parallel(lambda band, _: kernel(table, counters, band), bands)

    def solve_alone(first: int, stop: int) -> None:
        for b in range(first, stop):
            solve(b, 1)

    # Whole pairs a thread need no waiting; the pairs left over are shared.
    threads = torch.get_num_threads()
    apart = batch - batch % threads if height >= 2 * _ROWS_A_THREAD else batch
    if apart:
        parallel(solve_alone, apart)
    for b in range(apart, batch):
        solve(b, min(threads, height // _ROWS_A_THREAD))
