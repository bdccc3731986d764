"""Triton kernels of `local_moments`.

A thread follows one entry (p, q) of the covariances. Its state is the mass, the means of p and q, and that entry.
Between launches, a cell's state is K numbers: the mass, the V means and the V R entries. Each cell has four, in
(B, neighbourhood, direction, h, w, K): the two directions of a scan run side by side, and their reader merges them.
"""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.fitting.bin_matches.cuda import run_of
from dmtorch.ops.fitting.local_moments.definition import EMPTY, WEIGHTLESS, empty_moments

_EMPTY, _WEIGHTLESS = tl.constexpr(EMPTY), tl.constexpr(WEIGHTLESS)
_WARP = tl.constexpr(32)  # A scan has few lines. In programs of one warp, they spread over more multiprocessors.
AXES = (0, 1, 0)  # Across, down and across again.


@triton.jit
def shares(lead: tl.tensor) -> tl.tuple:
    """Of two sets in their union, where the second's mass is `lead` above the first's. Each is precise near zero."""
    ratio = tl.exp(-tl.abs(lead))
    larger = 1 / (1 + ratio)
    return tl.where(lead > 0, ratio * larger, larger), tl.where(lead > 0, larger, ratio * larger)


@triton.jit
def _mean(a: tl.tensor, b: tl.tensor, first: tl.tensor, second: tl.tensor) -> tl.tensor:
    """Starts from the heavier set, so that merging with an empty one changes no bit."""
    return tl.where(second > first, b - first * (b - a), a + second * (b - a))


@triton.jit
def _covariance(a: tl.tuple, b: tl.tuple, first: tl.tensor, second: tl.tensor) -> tl.tensor:
    return first * (a[3] + second * (b[1] - a[1]) * (b[2] - a[2])) + second * b[3]


@triton.jit
def merged(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    """The state of both sets together."""
    first, second = shares(b[0] - a[0])
    mass = tl.maximum(a[0], b[0]) - tl.log(tl.maximum(first, second))
    return mass, _mean(a[1], b[1], first, second), _mean(a[2], b[2], first, second), _covariance(a, b, first, second)


@triton.jit
def entry_of(entry: tl.tensor, variables: tl.tensor, regressors: tl.tensor) -> tl.tuple:
    """Where in a cell's K numbers the means and the covariance of an `entry` lie, and K."""
    return 1 + entry // regressors, 1 + entry % regressors, 1 + variables + entry, 1 + variables * (1 + regressors)


@triton.jit
def load_state(states: tl.tensor, cell: tl.tensor, entry: tl.tuple) -> tl.tuple:
    own = states + cell * entry[3]
    return tl.load(own), tl.load(own + entry[0]), tl.load(own + entry[1]), tl.load(own + entry[2])


@triton.jit
def load_both(states: tl.tensor, item: tl.tensor, cell: tl.tensor, area: tl.tensor, entry: tl.tuple) -> tl.tuple:
    """Both directions of a cell together. `item` counts pairs and neighbourhoods."""
    return merged(
        load_state(states, 2 * item * area + cell, entry), load_state(states, (2 * item + 1) * area + cell, entry)
    )


@triton.jit
def _store_state(states: tl.tensor, cell: tl.tensor, entry: tl.tuple, state: tl.tuple, live: tl.tensor) -> None:
    own, leads = states + cell * entry[3], live & (entry[1] == 1)
    tl.store(own, state[0], mask=leads & (entry[0] == 1))
    tl.store(own + entry[0], state[1], mask=leads)
    tl.store(own + entry[2], state[3], mask=live)


@kernel
def _collect(
    values: tl.tensor,
    weights: tl.tensor,
    order: tl.tensor,
    starts: tl.tensor,
    states: tl.tensor,
    count: int,
    area: int,
    variables: int,
    regressors: int,
) -> None:
    entries = variables * regressors
    b, lane, live = slots(area * entries)
    cell, entry = lane // entries, entry_of(lane % entries, variables, regressors)
    start, stop = run_of(starts, b, cell, area)
    zero = tl.zeros(lane.shape, tl.float32)
    state = zero + _EMPTY, zero, zero, zero
    for i in range(tl.max(stop - start)):
        slot = b * count + tl.load(order + b * count + start + i, mask=start + i < stop, other=0)
        weight, own = tl.load(weights + slot), values + slot * variables - 1
        counts = (start + i < stop) & (weight > _WEIGHTLESS)
        mass = tl.where(counts, tl.log(tl.where(counts, weight, 1.0)), 2 * _EMPTY)
        state = merged(state, (mass, tl.load(own + entry[0]), tl.load(own + entry[1]), zero))
    for wide in tl.static_range(2):
        _store_state(states, (4 * b + 2 * wide) * area + cell, entry, state, live)
        _store_state(states, (4 * b + 2 * wide + 1) * area + cell, entry, (zero + _EMPTY, zero, zero, zero), live)


@triton.jit
def line_of(item: tl.tensor, line: tl.tensor, axis: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tl.tuple:
    """The first cell of a scan's `line`, the step to the next one, and their number. An odd `item` runs backwards."""
    length, step = tl.where(axis == 0, columns, rows), tl.where(axis == 0, 1, columns)
    first = line * tl.where(axis == 0, columns, 1)
    return first + tl.where(item % 2 == 0, 0, (length - 1) * step), tl.where(item % 2 == 0, step, -step), length


@triton.jit
def of_neighbourhood(item: tl.tensor, near: tl.tensor, wide: tl.tensor) -> tl.tensor:
    """The value for the neighbourhood of a scan's `item`."""
    second = (item // 2 % 2).to(tl.float32)
    return (1 - second) * near + second * wide


@kernel
def _scan(
    states: tl.tensor,
    edges: tl.tensor,
    out: tl.tensor,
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
    """Forwards, a cell gets its own matches and those before it. Backwards, it gets only those after it."""
    entries, area = variables * regressors, rows * columns
    count = tl.where(axis == 0, rows, columns) * entries
    item, lane = block_of(count, _WARP)
    lane, live = tl.minimum(lane, count - 1), lane < count
    entry, forwards = entry_of(lane % entries, variables, regressors), item % 2 == 0
    toll = of_neighbourhood(item, near_step, wide_step)
    slope = 1 / of_neighbourhood(item, near_contrast, wide_contrast)
    cell, step, length = line_of(item, lane // entries, axis, rows, columns)
    links = edges + (item // 4 * 2 + axis) * area + tl.minimum(step, 0)
    zero = tl.zeros(lane.shape, tl.float32)
    carried = zero + _EMPTY, zero, zero, zero
    for i in range(length):
        cost = toll + slope * tl.load(links + cell, mask=i < length - 1, other=0)
        state = merged(carried, load_both(states, item // 2, cell, area, entry))
        _store_state(out, item * area + cell, entry, state, live & forwards)
        _store_state(out, item * area + cell, entry, carried, live & ~forwards)
        carried = state[0] - cost, state[1], state[2], state[3]
        cell += step


@kernel
def _last_scan(
    states: tl.tensor,
    edges: tl.tensor,
    room: tl.tensor,
    mass: tl.tensor,
    means: tl.tensor,
    covariances: tl.tensor,
    near_step: float,
    wide_step: float,
    near_contrast: float,
    wide_contrast: float,
    rows: int,
    columns: int,
    variables: int,
    regressors: int,
) -> None:
    """`_scan` across, from both ends at once. Once the two directions have crossed, it merges them into the results."""
    entries, area = variables * regressors, rows * columns
    item, lane = block_of(rows * entries, _WARP)
    lane, live = tl.minimum(lane, rows * entries - 1), lane < rows * entries
    first, own = lane // entries * columns, lane % entries
    entry, toll = entry_of(own, variables, regressors), of_neighbourhood(2 * item, near_step, wide_step)
    slope, links = 1 / of_neighbourhood(2 * item, near_contrast, wide_contrast), edges + item // 2 * 2 * area
    room += 4 * (item * area * entries + own)
    zero = tl.zeros(lane.shape, tl.float32)
    ahead, behind = (zero + _EMPTY, zero, zero, zero), (zero + _EMPTY, zero, zero, zero)
    for i in range(columns):
        cells = first + i, first + columns - 1 - i
        ahead = merged(ahead, load_both(states, item, cells[0], area, entry))
        for side in tl.static_range(2):
            state, held = behind if side else ahead, room + 4 * cells[side].to(tl.int64) * entries
            if 2 * i + 1 + side <= columns:  # In the middle, the first direction still stores and the second merges.
                for k in tl.static_range(4):
                    tl.store(held + k, state[k], mask=live)
            else:
                other = [tl.load(held + k, mask=live, other=0) for k in (0, 1, 2, 3)]
                both, at = merged(other, state) if side else merged(state, other), item * area + cells[side]
                tl.store(mass + at, both[0], mask=live & (own == 0))
                tl.store(means + at * variables + own // regressors, both[1], mask=live & (own % regressors == 0))
                tl.store(covariances + at * entries + own, both[3], mask=live)
        behind = merged(behind, load_both(states, item, cells[1], area, entry))
        costs = [toll + slope * tl.load(links + cells[k] - k, mask=i < columns - 1, other=0) for k in (0, 1)]
        ahead = ahead[0] - costs[0], ahead[1], ahead[2], ahead[3]
        behind = behind[0] - costs[1], behind[1], behind[2], behind[3]


def collected(values: Tensor, weights: Tensor, edges: Tensor, order: Tensor, starts: Tensor, regressors: int) -> Tensor:
    """The states of each cell's own matches."""
    (batch, count, variables), area = values.shape, edges.shape[2] * edges.shape[3]
    states = values.new_empty(batch, 2, 2, area, 1 + variables * (1 + regressors))
    grid = programs(batch, area * variables * regressors)
    launch(_collect, grid, values, weights, order, starts, states, count, area, variables, regressors)
    return states


def scanned(states: Tensor, edges: Tensor, costs: list[float], axis: int, variables: int, regressors: int) -> Tensor:
    """The states after a scan along `axis`. `costs` are both steps and both contrasts."""
    out, grid = (
        states.new_empty(states.shape),
        4 * len(edges) * blocks(edges.shape[2 + axis] * variables * regressors, _WARP.value),
    )
    launch(_scan, grid, states, edges, out, *costs, axis, *edges.shape[2:], variables, regressors, num_warps=1)
    return out


def local_moments(
    values: Tensor,
    weights: Tensor,
    edges: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    regressors: int,
    steps: list[float],
    contrasts: list[float],
) -> tuple[Tensor, Tensor, Tensor]:
    (batch, _, variables), area = values.shape, edges.shape[2] * edges.shape[3]
    states = collected(values, weights, edges, order, starts, regressors)
    for axis in AXES[:-1]:
        states = scanned(states, edges, [*steps, *contrasts], axis, variables, regressors)
    outputs = empty_moments(values, edges, regressors)
    room, grid = (
        values.new_empty(2 * batch, area, variables * regressors, 4),
        2 * batch * blocks(edges.shape[2] * variables * regressors, _WARP.value),
    )
    sizes = *edges.shape[2:], variables, regressors
    launch(_last_scan, grid, states, edges, room, *outputs, *steps, *contrasts, *sizes, num_warps=1)
    return outputs


@triton.jit
def neighbourhoods(
    means: tl.tensor,
    covariances: tl.tensor,
    near: tl.tensor,
    area: tl.tensor,
    lead: tl.tensor,
    V: tl.constexpr,
    R: tl.constexpr,
) -> tl.tuple:
    """What `mean_of` and `covariance_of` need to merge both neighbourhoods of the cells at the flat index `near`.

    `lead` is the wide one's mass less the near one's.
    """
    first, second = shares(lead)
    wide = near + area
    return means + near * V, means + wide * V, covariances + near * V * R, covariances + wide * V * R, first, second, R


@triton.jit
def mean_of(both: tl.tuple, p: tl.constexpr) -> tl.tensor:
    return _mean(tl.load(both[0] + p), tl.load(both[1] + p), both[4], both[5])


@triton.jit
def covariance_of(both: tl.tuple, p: tl.constexpr, q: tl.constexpr) -> tl.tensor:
    near = 0, tl.load(both[0] + p), tl.load(both[0] + q), tl.load(both[2] + p * both[6] + q)
    wide = 0, tl.load(both[1] + p), tl.load(both[1] + q), tl.load(both[3] + p * both[6] + q)
    return _covariance(near, wide, both[4], both[5])
