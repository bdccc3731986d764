"""Triton kernels of `local_moments_backward`: the scans of `cuda.py` again, then each of them in reverse.

A thread keeps the gradient of its own four numbers, and the entries are summed only at the matches. Between launches
the gradients are (B, neighbourhood, direction, h, w, entry, 4): of a cell's merged state, as two terms of a sum.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.backends.cuda.tuples import plus
from dmtorch.ops.fitting.local_moments.cuda import (
    AXES,
    collected,
    entry_of,
    line_of,
    load_both,
    load_state,
    of_neighbourhood,
    scanned,
    shares,
)
from dmtorch.ops.fitting.local_moments.definition import EMPTY, WEIGHTLESS

_EMPTY, _WEIGHTLESS = tl.constexpr(EMPTY), tl.constexpr(WEIGHTLESS)


@triton.jit
def to_first(a: tl.tuple, b: tl.tuple, gradient: tl.tuple) -> tl.tuple:
    """The gradient of `a`, given that of `merged(a, b)`. With `a` and `b` swapped, it is that of `b`."""
    first, second = shares(b[0] - a[0])
    gap_p, gap_q = b[1] - a[1], b[2] - a[2]
    to_second = (
        gradient[1] * gap_p + gradient[2] * gap_q + gradient[3] * (b[3] - a[3] + (first - second) * gap_p * gap_q)
    )
    return (
        first * (gradient[0] - second * to_second),
        first * (gradient[1] - second * gradient[3] * gap_q),
        first * (gradient[2] - second * gradient[3] * gap_p),
        first * gradient[3],
    )


@triton.jit
def _load(gradients: tl.tensor, at: tl.tensor) -> tl.tuple:
    own = gradients + 4 * at
    return tl.load(own), tl.load(own + 1), tl.load(own + 2), tl.load(own + 3)


@triton.jit
def _store(gradients: tl.tensor, at: tl.tensor, gradient: tl.tuple, live: tl.tensor) -> None:
    for k in tl.static_range(4):
        tl.store(gradients + 4 * at + k, gradient[k], mask=live)


@kernel
def _seed(
    to_mass: tl.tensor,
    to_means: tl.tensor,
    to_covariances: tl.tensor,
    states: tl.tensor,
    gradients: tl.tensor,
    area: int,
    variables: int,
    regressors: int,
) -> None:
    entries = variables * regressors
    item, lane, live = slots(area * entries)
    cell, entry, zero = lane // entries, lane % entries, tl.zeros(lane.shape, tl.float32)
    filled = load_both(states, item, cell, area, entry_of(entry, variables, regressors))[0] > _EMPTY
    at = item * area + cell
    mass = tl.load(to_mass + at, mask=filled & (entry == 0), other=0)
    mean = tl.load(to_means + at * variables + entry // regressors, mask=entry % regressors == 0, other=0)
    _store(
        gradients,
        2 * item * area * entries + lane,
        (mass, mean, zero, tl.load(to_covariances + at * entries + entry)),
        live,
    )
    _store(gradients, (2 * item + 1) * area * entries + lane, (zero, zero, zero, zero), live)


@kernel
def _unscan(
    before: tl.tensor,
    after: tl.tensor,
    edges: tl.tensor,
    to_after: tl.tensor,
    to_before: tl.tensor,
    to_edges: tl.tensor,
    near_step: float,
    wide_step: float,
    near_contrast: float,
    wide_contrast: float,
    axis: int,
    rows: int,
    columns: int,
    variables: int,
    regressors: int,
) -> None:
    """Adds to `to_edges` (B, axis, h, w, neighbourhood, direction, entry), where each thread has a place of its own."""
    entries, area = variables * regressors, rows * columns
    item, lane, live = slots(tl.where(axis == 0, rows, columns) * entries)
    number, forwards = lane % entries, item % 2 == 0
    entry, other = entry_of(number, variables, regressors), item ^ 1
    toll = of_neighbourhood(item, near_step, wide_step)
    slope = 1 / of_neighbourhood(item, near_contrast, wide_contrast)
    cell, step, length = line_of(item, lane // entries, axis, rows, columns)
    cell += (length - 1) * step
    zero = tl.zeros(lane.shape, tl.float32)
    to_state = zero, zero, zero, zero
    for remaining in range(length - 1, -1, -1):
        mine, theirs = (item * area + cell), (other * area + cell)
        to_both = plus(_load(to_after, mine * entries + number), _load(to_after, theirs * entries + number), 1.0)
        to_mine = to_first(load_state(after, mine, entry), load_state(after, theirs, entry), to_both)

        # What the scan carried into this cell. Forwards, that is what it left in the last one, less the step's cost.
        link, linked = (item // 4 * 2 + axis) * area + cell - tl.maximum(step, 0), remaining > 0
        cost = tl.where(forwards, toll + slope * tl.load(edges + link, mask=linked, other=0), 0.0)
        left = load_state(after, mine - tl.where(forwards & linked, step, 0), entry)
        carried = tl.where(linked, left[0] - cost, _EMPTY), left[1], left[2], left[3]

        own = load_both(before, item // 2, cell, area, entry)
        to_state = plus(to_state, to_mine, tl.where(forwards, 1.0, 0.0))
        _store(to_before, mine * entries + number, to_first(own, carried, to_state), live)
        to_state = plus(to_first(carried, own, to_state), to_mine, tl.where(forwards, 0.0, 1.0))
        to_edge = to_edges + (4 * link + item % 4) * entries + number
        tl.store(to_edge, tl.load(to_edge, mask=live & linked) - slope * to_state[0], mask=live & linked)
        cell -= step


@kernel
def _sum_terms(terms: tl.tensor, out: tl.tensor, count: int, length: int) -> None:
    """In a fixed order: that of torch's sum depends on the batch."""
    b, link, live = slots(count)
    total = tl.zeros(link.shape, tl.float32)
    for k in range(length):
        total += tl.load(terms + (b * count + link) * length + k)
    tl.store(out + b * count + link, total, mask=live)


@kernel
def _to_matches(
    states: tl.tensor,
    gradients: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    cells: tl.tensor,
    to_values: tl.tensor,
    to_weights: tl.tensor,
    count: int,
    area: int,
    variables: int,
    regressors: int,
) -> None:
    b, lane, live = slots(count * variables)
    slot, variable, entries = b * count + lane // variables, lane % variables, variables * regressors
    weight, cell = tl.load(weights + slot), tl.load(cells + slot)
    counts = (cell < area) & (weight > _WEIGHTLESS)
    at = 4 * b * area + tl.where(counts, cell, 0)
    to_value, to_weight = tl.zeros_like(weight), tl.zeros_like(weight)
    for number in range(entries):
        entry = entry_of(number, variables, regressors)
        state, gradient = load_state(states, at, entry), _load(gradients, at * entries + number)
        for term in tl.static_range(1, 4):
            gradient = plus(gradient, _load(gradients, (at + term * area) * entries + number), 1.0)
        gap_p = tl.load(values + slot * variables + entry[0] - 1) - state[1]
        gap_q = tl.load(values + slot * variables + entry[1] - 1) - state[2]
        to_weight += gradient[0] + gradient[1] * gap_p + gradient[2] * gap_q + gradient[3] * (gap_p * gap_q - state[3])
        to_value += tl.where(entry[0] - 1 == variable, gradient[1] + gradient[3] * gap_q, 0.0)
        to_value += tl.where(entry[1] - 1 == variable, gradient[2] + gradient[3] * gap_p, 0.0)
    scale = tl.exp(-tl.load(states + at * (1 + variables + entries), mask=counts, other=0))
    tl.store(to_values + b * count * variables + lane, tl.where(counts, to_value * (weight * scale), 0.0), mask=live)
    tl.store(to_weights + slot, tl.where(counts, to_weight * scale, 0.0), mask=live & (variable == 0))


def local_moments_backward(
    to_mass: Tensor,
    to_means: Tensor,
    to_covariances: Tensor,
    values: Tensor,
    weights: Tensor,
    edges: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    steps: list[float],
    contrasts: list[float],
) -> tuple[Tensor, Tensor, Tensor]:
    (batch, _, rows, columns, variables, regressors), count = to_covariances.shape, weights.shape[1]
    area, entries, sizes, costs = rows * columns, variables * regressors, (variables, regressors), [*steps, *contrasts]
    states = [collected(values, weights, edges, order, starts, regressors)]
    for axis in AXES:
        states.append(scanned(states[-1], edges, costs, axis, *sizes))

    gradients, terms = values.new_empty(batch, 2, 2, area, entries, 4), values.new_zeros(*edges.shape, 4 * entries)
    seeds = to_mass, to_means, to_covariances
    launch(_seed, programs(2 * batch, area * entries), *seeds, states[-1], gradients, area, *sizes)
    for axis in reversed(AXES):
        after, to_after, gradients = states.pop(), gradients, torch.empty_like(gradients)
        tensors = states[-1], after, edges, to_after, gradients, terms
        grid = programs(4 * batch, edges.shape[2 + axis] * entries)
        launch(_unscan, grid, *tensors, *costs, axis, rows, columns, *sizes)

    to_values, to_weights, to_edges = map(torch.empty_like, (values, weights, edges))
    launch(_sum_terms, programs(batch, 2 * area), terms, to_edges, 2 * area, 4 * entries)
    ends = states[0], gradients, values, weights, cells, to_values, to_weights
    launch(_to_matches, programs(batch, count * variables), *ends, count, area, *sizes)
    return to_values, to_weights, to_edges


@triton.jit
def unmerge_neighbourhoods(
    both: tl.tuple,
    to_mean: tl.tuple,
    to_entry: tl.tuple,
    to_means: tl.tensor,
    to_covariances: tl.tensor,
    near: tl.tensor,
    area: tl.tensor,
    V: tl.constexpr,
    R: tl.constexpr,
) -> tl.tensor:
    """Store the gradients of `both` `neighbourhoods`, and give that of their lead.

    `to_mean` and `to_entry` are the gradients of the V merged means and the V R merged covariances. It takes one cell:
    Triton needs minutes to lay out this many loads of whole blocks.
    """
    first, second, wide, to_second = both[4], both[5], near + area, 0.0
    gaps: tl.tuple = ()
    for p in tl.static_range(V):
        gaps += (tl.load(both[1] + p) - tl.load(both[0] + p),)
    for p in tl.static_range(V):
        to_gap = 0.0
        for q in tl.static_range(V):
            if p < R:
                to_gap += to_entry[R * q + p] * gaps[q]
            if q < R:
                to_gap += to_entry[R * p + q] * gaps[q]
        to_second += gaps[p] * (to_mean[p] + 0.5 * (first - second) * to_gap)
        tl.store(to_means + near * V + p, first * (to_mean[p] - second * to_gap))
        tl.store(to_means + wide * V + p, second * (to_mean[p] + first * to_gap))
    for entry in tl.static_range(V * R):
        to_second += to_entry[entry] * (tl.load(both[3] + entry) - tl.load(both[2] + entry))
        tl.store(to_covariances + near * V * R + entry, first * to_entry[entry])
        tl.store(to_covariances + wide * V * R + entry, second * to_entry[entry])
    return first * second * to_second
