"""Triton kernels of `relax_backward`. They gather, so they need no atomics; `cpu_backward.py` names the steps."""

from collections import deque

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import blocks, kernel, launch
from dmtorch.ops.backends.cuda.planes import PIXELS, accumulate, or_zero, pixels, programs
from dmtorch.ops.flow.relax.cuda import (
    SYSTEM,
    around,
    assemble,
    data_term,
    edge,
    edges_of,
    match_term,
    solve_block,
    sweep,
    tension,
    weighted,
)
from dmtorch.ops.flow.relax.definition import segments

# Planes of the running sums: the gradients of a pixel's four edges, its constant and its block, and then the
# step's adjoint times the inverse block.
_CONSTANT, _BLOCK, _SOLVED, _SUMS = (tl.constexpr(plane) for plane in (4, 6, 9, 11))
_SYSTEM = tl.constexpr(SYSTEM)


@kernel
def _unsweep(
    system: tl.tensor,
    before: tl.tensor,
    after: tl.tensor,
    seen: tl.tensor,
    to_step: tl.tensor,
    sums: tl.tensor,
    omega: float,
    keep: float,
    colour: int,
    height: int,
    width: int,
) -> None:
    """The adjoint of one colour's half of a sweep. It writes that colour and reads the other."""
    b, y, column, live = pixels(height, (width + 1) // 2)
    size, shape, x = tl.cast(height, tl.int64) * width, (height, width), 2 * column + (y + colour) % 2
    live, x = live & (x < width), tl.minimum(x, width - 1)
    system, sums, at = system + b * _SYSTEM * size, sums + b * _SUMS * size, y * width + x
    pair, edges = 2 * b * size + at, edges_of(system, y, x, shape)
    to_u = tl.load(to_step + pair) * keep + weighted(edges, around(sums + _SOLVED * size, y, x, shape))
    to_v = tl.load(to_step + pair + size) * keep + weighted(edges, around(sums + (_SOLVED + 1) * size, y, x, shape))
    gu, gv = solve_block(system, y, x, shape, to_u, to_v)
    u = ((1 - omega) * tl.load(before + pair) - tl.load(after + pair)) / omega
    v = ((1 - omega) * tl.load(before + pair + size) - tl.load(after + pair + size)) / omega
    us, vs = around(seen + 2 * b * size, y, x, shape), around(seen + (2 * b + 1) * size, y, x, shape)
    tl.store(to_step + pair, to_u, mask=live)
    tl.store(to_step + pair + size, to_v, mask=live)
    tl.store(sums + _SOLVED * size + at, gu, mask=live)
    tl.store(sums + (_SOLVED + 1) * size + at, gv, mask=live)
    for side in tl.static_range(4):
        accumulate(sums + side * size + at, gu * us[side] + gv * vs[side], live)
    parts = gu, gv, gu * u, gu * v + gv * u, gv * v
    for i in tl.static_range(5):
        accumulate(sums + (_CONSTANT + i) * size + at, parts[i], live)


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
    omega: float,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    sums, to_weights = sums + b * _SUMS * size, to_weights + 4 * b * size + at
    pair, triple, tensor = 2 * b * size + at, 3 * b * size + at, 13 * b * size + at
    steps = tl.load(step + pair), tl.load(step + pair + size)
    block = sums + _BLOCK * size + at
    to_constant = tl.load(sums + _CONSTANT * size + at), tl.load(sums + (_CONSTANT + 1) * size + at)
    given = to_constant[0], to_constant[1], tl.load(block), tl.load(block + size), tl.load(block + 2 * size)
    colour = _through_data(terms + tensor, to_terms + tensor, to_weights, tl.load(weights), size, steps, given, live)
    tensor += 6 * size
    gradient = _through_data(
        terms + tensor, to_terms + tensor, to_weights + size, tl.load(weights + 1), size, steps, given, live
    )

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
        total = tl.load(to_step + pair + axis * size) * (1 - omega) + colour[axis] + gradient[axis] + to_error
        total += tl.where((y + x) % 2 == 1, weighted(edges, around(sums + (_SOLVED + axis) * size, y, x, shape)), 0)
        tl.store(to_step + pair + axis * size, total, mask=live)


@kernel
def _through_edges(
    terms: tl.tensor,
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
        slope, local, differences = edge(
            terms + (13 * b + 12) * size, flow + 2 * b * size, step + 2 * b * size, y, x, (height, width), down
        )
        other = or_zero(sums + 2 * down * size, y + down, x + 1 - down, height, width)
        to_weight = (tl.load(sums + (2 * down + 1) * size + at) + other) * slope
        to_alpha += to_weight * local
        out = to_differences + (10 * b + 5 * down) * size + at
        for i in tl.static_range(4):
            tl.store(out + i * size, -to_weight * alpha * local * slope * slope * differences[i], mask=live)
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
    to_differences: tl.tensor, to_terms: tl.tensor, to_flow: tl.tensor, to_step: tl.tensor, height: int, width: int
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    right, lower = to_differences + 10 * b * size, to_differences + (10 * b + 5) * size
    local = _both_ends(right + 4 * size, y, x, shape, 0) + _both_ends(lower + 4 * size, y, x, shape, 1)
    accumulate(to_terms + (13 * b + 12) * size + at, local, live)
    for axis in tl.static_range(2):
        first, second = right + 2 * axis * size, lower + 2 * axis * size
        total = or_zero(first, y, x - 1, height, width) - tl.load(first + at)
        total += or_zero(second, y - 1, x, height, width) - tl.load(second + at)
        total += (_both_ends(first + size, y - 1, x, shape, 0) - _both_ends(first + size, y + 1, x, shape, 0)) / 4
        total += (_both_ends(second + size, y, x - 1, shape, 1) - _both_ends(second + size, y, x + 1, shape, 1)) / 4
        accumulate(to_step + (2 * b + axis) * size + at, total, live)
        accumulate(to_flow + (2 * b + axis) * size + at, total, live)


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
    batch, _, *shape = flow.shape
    to_terms = torch.zeros_like(terms)
    to_prior = torch.zeros_like(prior)
    to_flow = gradient.clone()
    to_step = gradient.clone()
    to_weights, to_differences = flow.new_zeros(batch, 4, *shape), flow.new_empty(batch, 10, *shape)
    one_colour, everywhere = batch * blocks(shape[0] * blocks(shape[1], 2), PIXELS), programs(flow)
    for i in reversed(range(starts.shape[1])):
        step = starts[:, i].contiguous()
        system = assemble(terms, prior, flow, weights, step, omega)
        sums = flow.new_zeros(batch, _SUMS.value, *shape)
        keep = 1.0
        for first, count in segments(sweeps):
            history = deque([step], maxlen=count + 1)
            for _ in range(first + count):
                history.append(sweep(history[-1], system, omega))
            for _ in range(count):
                after, before = history.pop(), history[-1]
                for colour, seen in ((1, after), (0, before)):
                    launch(
                        _unsweep, one_colour, system, before, after, seen, to_step, sums, omega, keep, colour, *shape
                    )
                keep = 1 - omega
        outputs = to_terms, to_prior, to_flow, to_weights, to_step
        launch(_through_pixels, everywhere, terms, prior, flow, weights, step, system, sums, *outputs, omega, *shape)
        launch(_through_edges, everywhere, terms, flow, weights, step, sums, to_weights, to_differences, *shape)
        launch(_through_differences, everywhere, to_differences, to_terms, to_flow, to_step, *shape)
    return to_terms, to_prior, to_flow, to_weights.sum((0, 2, 3))
