"""Triton kernels of `relax_backward`. They gather, so they need no atomics; `cpu_backward.py` names the steps."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import accumulate, or_zero, pixels, programs
from dmtorch.ops.solver.relax.cuda import (
    around,
    assemble,
    data_term,
    edge,
    edges_of,
    match_term,
    sweep,
    tension,
    weighted,
)
from dmtorch.ops.solver.relax.cuda_tiles import SYSTEM, WARPS, equations, read, runs, sweep_tile, tile_of, tiling, write
from dmtorch.ops.solver.relax.definition import segments

# Planes of the running sums: the gradients of a pixel's four edges, its constant and its block.
_CONSTANT, _BLOCK, _SUMS = (tl.constexpr(plane) for plane in (4, 6, 9))
_SYSTEM = tl.constexpr(SYSTEM)


@kernel
def _record(
    system: tl.tensor,
    source: tl.tensor,
    history: tl.tensor,
    omega: float,
    batch: int,
    sweeps: int,
    halo: int,
    down: int,
    across: int,
    height: int,
    width: int,
    ADJOINT: tl.constexpr,
) -> None:
    """A run of sweeps from the step `source`, or if ADJOINT is 1, the way back from its gradient.

    The adjoint times the inverse block follows the same sweeps, black first. It starts from zero, and has the
    gradient as the constant of its first sweep alone.
    """
    b, tile = tile_of(halo, down, across, height, width)
    size = tl.cast(height, tl.int64) * width
    system, source = system + b * _SYSTEM * size, source + 2 * b * size
    held, constant = equations(system, tile, ADJOINT), source if ADJOINT else system + 2 * size
    constants = read(constant, tile, ADJOINT, True), read(constant, tile, 1 - ADJOINT, True)
    first, second = read(source, tile, ADJOINT, not ADJOINT), read(source, tile, 1 - ADJOINT, not ADJOINT)
    for i in tl.range(sweeps, disable_licm=True):  # No registers are left to keep the addresses in.
        first, second = sweep_tile(held, constants, first, second, omega, ADJOINT)
        out = history + 2 * ((i if ADJOINT else sweeps - 1 - i) * batch + b) * size
        write(out, tile, ADJOINT, first, second)
        if ADJOINT:
            zero = tl.zeros_like(first[0])
            constants = (zero, zero), (zero, zero)


@kernel
def _through_sweeps(
    system: tl.tensor,
    start: tl.tensor,
    steps: tl.tensor,
    solved: tl.tensor,
    gradient: tl.tensor,
    to_start: tl.tensor,
    sums: tl.tensor,
    omega: float,
    begun: int,
    batch: int,
    sweeps: int,
    height: int,
    width: int,
) -> None:
    """From a run's two records: what it adds to the sums, and the gradient of the step at its start."""
    b, y, x, live = pixels(height, width)
    size, at, shape, black = tl.cast(height, tl.int64) * width, y * width + x, (height, width), (y + x) % 2 == 1
    edges, sums = edges_of(system + b * _SYSTEM * size, y, x, shape), sums + b * _SUMS * size + at
    to_u, to_v = tl.load(gradient + 2 * b * size + at), tl.load(gradient + (2 * b + 1) * size + at)
    totals = [tl.load(sums + k * size, mask=begun > 0, other=0) for k in (0, 1, 2, 3, 4, 5, 6, 7, 8)]
    for i in range(sweeps):
        after, g = steps + 2 * (i * batch + b) * size, solved + 2 * (i * batch + b) * size
        before = after + 2 * batch * size if i + 1 < sweeps else start + 2 * b * size
        seen, gu, gv = tl.where(black, after, before), tl.load(g + at), tl.load(g + size + at)
        us, vs = around(seen, y, x, shape), around(seen + size, y, x, shape)
        u = ((1 - omega) * tl.load(before + at) - tl.load(after + at)) / omega
        v = ((1 - omega) * tl.load(before + size + at) - tl.load(after + size + at)) / omega
        sides = [gu * us[k] + gv * vs[k] for k in (0, 1, 2, 3)]
        parts = sides[0], sides[1], sides[2], sides[3], gu, gv, gu * u, gu * v + gv * u, gv * v
        totals = [totals[k] + parts[k] for k in (0, 1, 2, 3, 4, 5, 6, 7, 8)]
        # The red half read the black pixels as they came, but the black half read the red ones once relaxed.
        share = tl.where(black, 1, 1 - omega)
        to_u = (1 - omega) * to_u + share * weighted(edges, around(g, y, x, shape))
        to_v = (1 - omega) * to_v + share * weighted(edges, around(g + size, y, x, shape))
    for k in tl.static_range(_SUMS):
        tl.store(sums + k * size, totals[k], mask=live)
    tl.store(to_start + 2 * b * size + at, to_u, mask=live)
    tl.store(to_start + (2 * b + 1) * size + at, to_v, mask=live)


@triton.jit
def _through_data(
    tensor: tl.tensor,
    to_tensor: tl.tensor,
    to_weight: tl.tensor,
    weight: tl.tensor,
    size: tl.tensor,
    step: tl.tuple,
    given: tl.tuple,
    live: tl.tensor,
) -> tl.tuple:
    du, dv = step
    to_u, to_v, to_xx, to_xy, to_yy = given
    entries, residual, slope = data_term(tensor, size, du, dv)
    xx, xy, xz, yy, yz = entries
    to_psi, psi = to_xx * xx + to_xy * xy + to_yy * yy - to_u * xz - to_v * yz, slope * weight
    twice = tl.where(residual >= 0, -to_psi * psi * slope * slope, 0)
    accumulate(to_weight, to_psi * slope, live)
    first = psi * to_xx + twice * du * du / 2, psi * to_xy + twice * du * dv, twice * du - psi * to_u
    second = psi * to_yy + twice * dv * dv / 2, twice * dv - psi * to_v, twice / 2
    for i in tl.static_range(3):
        accumulate(to_tensor + i * size, first[i], live)
        accumulate(to_tensor + (3 + i) * size, second[i], live)
    return twice * (xx * du + xy * dv + xz), twice * (xy * du + yy * dv + yz)


@kernel
def _through_pixels(
    terms: tl.tensor,
    prior: tl.tensor,
    flow: tl.tensor,
    weights: tl.tensor,
    step: tl.tensor,
    system: tl.tensor,
    sums: tl.tensor,
    to_terms: tl.tensor,
    to_prior: tl.tensor,
    to_flow: tl.tensor,
    to_weights: tl.tensor,
    to_step: tl.tensor,
    tensors: int,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    sums, to_weights = sums + b * _SUMS * size, to_weights + 4 * b * size + at
    pair, triple = 2 * b * size + at, 3 * b * size + at
    steps = tl.load(step + pair), tl.load(step + pair + size)
    block = sums + _BLOCK * size + at
    to_constant = tl.load(sums + _CONSTANT * size + at), tl.load(sums + (_CONSTANT + 1) * size + at)
    given = to_constant[0], to_constant[1], tl.load(block), tl.load(block + size), tl.load(block + 2 * size)
    to_u, to_v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for term in range(tensors):
        first, weight = 6 * (b * tensors + term) * size + at, tl.load(weights + term)
        part = _through_data(
            terms + first, to_terms + first, to_weights + term * size, weight, size, steps, given, live
        )
        to_u, to_v = to_u + part[0], to_v + part[1]

    match = match_term(prior + triple, flow + pair, size, steps[0], steps[1])
    beta = tl.load(weights + 2)
    to_diagonal = given[2] + given[4]
    strength = tl.load(prior + triple) * match[2]
    to_pull = to_diagonal - to_constant[0] * match[0] - to_constant[1] * match[1]
    accumulate(to_weights + 2 * size, to_pull * strength, live)
    accumulate(to_prior + triple, to_pull * match[2] * beta, live)

    edges = edges_of(system + b * _SYSTEM * size, y, x, shape)
    us, vs = around(flow + 2 * b * size, y, x, shape), around(flow + (2 * b + 1) * size, y, x, shape)
    u, v = tl.load(flow + pair), tl.load(flow + pair + size)
    for side in tl.static_range(4):
        accumulate(
            sums + side * size + at,
            to_diagonal + to_constant[0] * (us[side] - u) + to_constant[1] * (vs[side] - v),
            live,
        )
    for axis in tl.static_range(2):
        to_error = -to_pull * strength * beta * match[2] * match[2] * (match[axis] + steps[axis])
        to_offset = to_error - strength * beta * to_constant[axis]
        accumulate(to_prior + triple + (1 + axis) * size, -to_offset, live)
        accumulate(
            to_flow + pair + axis * size,
            to_offset + tension(sums + (_CONSTANT + axis) * size, y, x, shape, edges),
            live,
        )
        accumulate(to_step + pair + axis * size, (to_u, to_v)[axis] + to_error, live)


@kernel
def _through_edges(
    local: tl.tensor,
    flow: tl.tensor,
    weights: tl.tensor,
    step: tl.tensor,
    sums: tl.tensor,
    to_weights: tl.tensor,
    to_differences: tl.tensor,
    height: int,
    width: int,
) -> None:
    """Writes, for the right and then the lower edge, the gradients of its four differences and its local weight."""
    b, y, x, live = pixels(height, width)
    size, at, alpha = tl.cast(height, tl.int64) * width, y * width + x, tl.load(weights + 3)
    sums, to_alpha = sums + b * _SUMS * size, tl.zeros(y.shape, tl.float32)
    for down in tl.static_range(2):
        slope, mean, differences = edge(
            local + b * size, flow + 2 * b * size, step + 2 * b * size, y, x, (height, width), down
        )
        other = or_zero(sums + 2 * down * size, y + down, x + 1 - down, height, width)
        to_weight = (tl.load(sums + (2 * down + 1) * size + at) + other) * slope
        to_alpha += to_weight * mean
        out = to_differences + (10 * b + 5 * down) * size + at
        for i in tl.static_range(4):
            tl.store(out + i * size, -to_weight * alpha * mean * slope * slope * differences[i], mask=live)
        tl.store(out + 4 * size, to_weight * alpha / 2, mask=live)
    accumulate(to_weights + (4 * b + 3) * size + at, to_alpha, live)


@triton.jit
def _both_ends(plane: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple, DOWN: tl.constexpr) -> tl.tensor:
    """The sum over a pixel's two edges of one direction. A replicated border transposes to a negated one."""
    height, width = shape
    v, u = tl.minimum(tl.maximum(y, 0), height - 1), tl.minimum(tl.maximum(x, 0), width - 1)
    total = tl.load(plane + v * width + u) + or_zero(plane, v - DOWN, u - 1 + DOWN, height, width)
    return tl.where((v == y) & (u == x), total, -total)


@kernel
def _through_differences(
    to_differences: tl.tensor, to_local: tl.tensor, to_flow: tl.tensor, to_step: tl.tensor, height: int, width: int
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    right, lower = to_differences + 10 * b * size, to_differences + (10 * b + 5) * size
    local = _both_ends(right + 4 * size, y, x, shape, 0) + _both_ends(lower + 4 * size, y, x, shape, 1)
    accumulate(to_local + b * size + at, local, live)
    for axis in tl.static_range(2):
        first, second = right + 2 * axis * size, lower + 2 * axis * size
        total = or_zero(first, y, x - 1, height, width) - tl.load(first + at)
        total += or_zero(second, y - 1, x, height, width) - tl.load(second + at)
        total += (_both_ends(first + size, y - 1, x, shape, 0) - _both_ends(first + size, y + 1, x, shape, 0)) / 4
        total += (_both_ends(second + size, y, x - 1, shape, 1) - _both_ends(second + size, y, x + 1, shape, 1)) / 4
        accumulate(to_step + (2 * b + axis) * size + at, total, live)
        accumulate(to_flow + (2 * b + axis) * size + at, total, live)


def _recorded(system: Tensor, source: Tensor, omega: float, sweeps: int, *, adjoint: bool) -> Tensor:
    """(sweeps, B, 2, H, W) from `_record`, the last sweep's first."""
    history, (grid, geometry) = source.new_empty(sweeps, *source.shape), tiling(sweeps, source)
    launch(_record, grid, system, source, history, omega, len(source), sweeps, *geometry, int(adjoint), num_warps=WARPS)
    return history


def _unsweep(gradient: Tensor, step: Tensor, system: Tensor, omega: float, sweeps: int) -> tuple[Tensor, Tensor]:
    """The gradient of `step` and the sums, given the gradient after the sweeps."""
    batch, _, *shape = step.shape
    sums, begun = step.new_empty(batch, _SUMS.value, *shape), 0
    for first, length in segments(sweeps):
        start, replayed = sweep(step, system, omega, first), []
        for count in runs(length, step):
            replayed.append((start, _recorded(system, start, omega, count, adjoint=False)))
            start = replayed[-1][1][0]
        for start, steps in reversed(replayed):
            solved, to_start = _recorded(system, gradient, omega, len(steps), adjoint=True), torch.empty_like(step)
            planes = system, start, steps, solved, gradient, to_start, sums
            launch(_through_sweeps, programs(step), *planes, omega, begun, batch, len(steps), *shape)
            gradient, begun = to_start, 1
    return gradient, sums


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
    (batch, _, *shape), grid = flow.shape, programs(flow)
    to_terms, to_local, to_prior = map(torch.zeros_like, (terms, local, prior))
    to_flow, to_step = gradient.clone(), gradient
    to_weights, to_differences = flow.new_zeros(batch, 4, *shape), flow.new_empty(batch, 10, *shape)
    for start in reversed(starts.unbind(1)):
        step = start.clone(memory_format=torch.contiguous_format)
        system = assemble((terms, local, prior, flow, weights), step, omega, starts[:, :0])
        to_step, sums = _unsweep(to_step, step, system, omega, sweeps)
        outputs = to_terms, to_prior, to_flow, to_weights, to_step
        inputs = terms, prior, flow, weights, step, system, sums
        launch(_through_pixels, grid, *inputs, *outputs, terms.shape[1] // 6, *shape)
        launch(_through_edges, grid, local, flow, weights, step, sums, to_weights, to_differences, *shape)
        launch(_through_differences, grid, to_differences, to_local, to_flow, to_step, *shape)
    return to_terms, to_local, to_prior, to_flow, to_weights.sum((0, 2, 3))
