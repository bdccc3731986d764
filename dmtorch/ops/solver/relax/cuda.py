"""Triton kernels of `relax`: one assembles the system, and one makes a run of sweeps (see `cuda_tiles.py`)."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, or_zero, pixels, programs
from dmtorch.ops.solver.relax.cuda_tiles import SYSTEM, WARPS, equations, read, runs, sweep_tile, tile_of, tiling, write
from dmtorch.ops.solver.relax.definition import EPSILON2, RIDGE

_SYSTEM, _EPSILON2, _RIDGE = tl.constexpr(SYSTEM), tl.constexpr(EPSILON2), tl.constexpr(RIDGE)


@triton.jit
def _moved(planes: tl.tuple, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tensor:
    """One component of flow + sign · step. A step that is None is zero."""
    flow, step, sign, offset = planes
    moved = clamped(flow + offset, y, x, shape[0], shape[1])
    if step is not None:
        moved += sign * clamped(step + offset, y, x, shape[0], shape[1])
    return moved


@triton.jit
def _differences(planes: tl.tuple, y: tl.tensor, x: tl.tensor, shape: tl.tuple, DOWN: tl.constexpr) -> tl.tuple:
    """Of what `_moved` gives, along and across the lower edge if DOWN is 1, or the right one if it is 0."""
    v, u = y + DOWN, x + 1 - DOWN
    across = _moved(planes, y + 1 - DOWN, x + DOWN, shape) + _moved(planes, v + 1 - DOWN, u + DOWN, shape)
    across -= _moved(planes, y - 1 + DOWN, x - DOWN, shape) + _moved(planes, v - 1 + DOWN, u - DOWN, shape)
    return _moved(planes, v, u, shape) - _moved(planes, y, x, shape), across / 4


@triton.jit
def edge(
    local: tl.tensor,
    flow: tl.tensor,
    step: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    shape: tl.tuple,
    DOWN: tl.constexpr,
    SIGN: tl.constexpr = 1,
) -> tl.tuple:
    """An edge's Ψ', 0 where there is no edge; its local weight; and its four differences."""
    height, width = shape
    along_u, across_u = _differences((flow, step, SIGN, 0), y, x, shape, DOWN)
    along_v, across_v = _differences((flow, step, SIGN, height * width), y, x, shape, DOWN)
    slope = tl.rsqrt(along_u * along_u + across_u * across_u + along_v * along_v + across_v * across_v + _EPSILON2)
    exists = (y >= 0) & (x >= 0) & (y + DOWN < height) & (x + 1 - DOWN < width)
    weight = (clamped(local, y, x, height, width) + clamped(local, y + DOWN, x + 1 - DOWN, height, width)) / 2
    return tl.where(exists, slope, 0), weight, (along_u, across_u, along_v, across_v)


@triton.jit
def data_term(tensor: tl.tensor, size: tl.tensor, du: tl.tensor, dv: tl.tensor) -> tl.tuple:
    """A motion tensor's xx, xy, xz, yy and yz, its residual at the step, and Ψ' there."""
    xx, xy, xz = tl.load(tensor), tl.load(tensor + size), tl.load(tensor + 2 * size)
    yy, yz, zz = tl.load(tensor + 3 * size), tl.load(tensor + 4 * size), tl.load(tensor + 5 * size)
    residual = du * (xx * du + 2 * (xy * dv + xz)) + dv * (yy * dv + 2 * yz) + zz
    return (xx, xy, xz, yy, yz), residual, tl.rsqrt(tl.maximum(residual, 0) + _EPSILON2)


@triton.jit
def match_term(prior: tl.tensor, flow: tl.tensor, size: tl.tensor, du: tl.tensor, dv: tl.tensor) -> tl.tuple:
    """The flow's offset from the match, and Ψ' at the step."""
    u, v = tl.load(flow) - tl.load(prior + size), tl.load(flow + size) - tl.load(prior + 2 * size)
    return u, v, tl.rsqrt((u + du) * (u + du) + (v + dv) * (v + dv) + _EPSILON2)


@triton.jit
def around(plane: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tuple:
    """A plane at the pixels to the left, to the right, above and below; 0 outside."""
    height, width = shape
    left, right = or_zero(plane, y, x - 1, height, width), or_zero(plane, y, x + 1, height, width)
    return left, right, or_zero(plane, y - 1, x, height, width), or_zero(plane, y + 1, x, height, width)


@triton.jit
def edges_of(system: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tuple:
    """The diffusivities towards the pixels of `around`."""
    height, width = shape
    left, right = or_zero(system, y, x - 1, height, width), or_zero(system, y, x, height, width)
    lower = system + height * width
    return left, right, or_zero(lower, y - 1, x, height, width), or_zero(lower, y, x, height, width)


@triton.jit
def weighted(edges: tl.tuple, values: tl.tuple) -> tl.tensor:
    return edges[0] * values[0] + edges[1] * values[1] + edges[2] * values[2] + edges[3] * values[3]


@triton.jit
def tension(plane: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple, edges: tl.tuple) -> tl.tensor:
    """The weighted sum of a plane's differences to the four neighbours."""
    own, others = tl.load(plane + y * shape[1] + x), around(plane, y, x, shape)
    return weighted(edges, (others[0] - own, others[1] - own, others[2] - own, others[3] - own))


@kernel
def _assemble(
    terms: tl.tensor,
    local: tl.tensor,
    prior: tl.tensor,
    flow: tl.tensor,
    weights: tl.tensor,
    absolute: tl.tensor,
    step: tl.tensor,
    relative: tl.tensor,
    system: tl.tensor,
    starts: tl.tensor,
    omega: float,
    reweighting: int,
    kept: int,
    tensors: int,
    height: int,
    width: int,
) -> None:
    """The `prior` belongs to the `absolute` flow. With `relative`, that gets `flow` less a base, which is in `step`."""
    SIGN: tl.constexpr = 1 if relative is None else -1
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    local, prior, flow = local + b * size, prior + 3 * b * size, flow + 2 * b * size
    du, dv = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    if step is not None:
        step += 2 * b * size
        if relative is None:
            du, dv = tl.load(step + at), tl.load(step + size + at)
    alpha = tl.load(weights + 3)
    left, right = edge(local, flow, step, y, x - 1, shape, 0, SIGN), edge(local, flow, step, y, x, shape, 0, SIGN)
    above, below = edge(local, flow, step, y - 1, x, shape, 1, SIGN), edge(local, flow, step, y, x, shape, 1, SIGN)
    edges = (
        left[0] * left[1] * alpha,
        right[0] * right[1] * alpha,
        above[0] * above[1] * alpha,
        below[0] * below[1] * alpha,
    )

    for axis in tl.static_range(2):
        tl.store(starts + (2 * (b * kept + reweighting) + axis) * size + at, (du, dv)[axis], mask=live & (kept > 0))
    offset_u, offset_v, pull = match_term(prior + at, absolute + 2 * b * size + at, size, du, dv)
    pull *= tl.load(prior + at) * tl.load(weights + 2)
    u, v = (
        tension(flow, y, x, shape, edges) - pull * offset_u,
        tension(flow + size, y, x, shape, edges) - pull * offset_v,
    )
    if relative is not None:
        u, v = u - tension(step, y, x, shape, edges), v - tension(step + size, y, x, shape, edges)
        for axis in tl.static_range(2):
            own = axis * size + at
            tl.store(relative + 2 * b * size + own, tl.load(flow + own) - tl.load(step + own), mask=live)
    xx, xy, yy = tl.zeros_like(du), tl.zeros_like(du), tl.zeros_like(du)
    for term in range(tensors):
        t, _, psi = data_term(terms + 6 * (b * tensors + term) * size + at, size, du, dv)
        psi *= tl.load(weights + term)
        xx, xy, yy, u, v = xx + psi * t[0], xy + psi * t[1], yy + psi * t[3], u - psi * t[2], v - psi * t[4]
    diagonal = pull + edges[0] + edges[1] + edges[2] + edges[3] + _RIDGE
    scale = omega / (tl.maximum(xx * yy - xy * xy, 0) + diagonal * (xx + yy + diagonal))
    planes = (edges[1], edges[3], u, v, (yy + diagonal) * scale, -xy * scale, (xx + diagonal) * scale)
    for i in tl.static_range(_SYSTEM):
        tl.store(system + (b * _SYSTEM + i) * size + at, planes[i], mask=live)


@kernel
def _sweep(
    system: tl.tensor,
    step: tl.tensor,
    flow: tl.tensor,
    out: tl.tensor,
    omega: float,
    begun: int,
    add: int,
    sweeps: int,
    halo: int,
    down: int,
    across: int,
    height: int,
    width: int,
) -> None:
    b, tile = tile_of(halo, down, across, height, width)
    size = tl.cast(height, tl.int64) * width
    system, pair = system + b * _SYSTEM * size, 2 * b * size
    held = equations(system, tile, 0)
    constants = read(system + 2 * size, tile, 0, True), read(system + 2 * size, tile, 1, True)
    red, black = read(step + pair, tile, 0, begun > 0), read(step + pair, tile, 1, begun > 0)
    for _ in range(sweeps):
        red, black = sweep_tile(held, constants, red, black, omega, 0)
    reds, blacks = read(flow + pair, tile, 0, add > 0), read(flow + pair, tile, 1, add > 0)
    write(out + pair, tile, 0, (red[0] + reds[0], red[1] + reds[1]), (black[0] + blacks[0], black[1] + blacks[1]))


def assemble(
    inputs: tuple[Tensor, ...],
    step: Tensor | None,
    omega: float,
    starts: Tensor,
    reweighting: int = 0,
    absolute: Tensor | None = None,
    relative: Tensor | None = None,
) -> Tensor:
    """The system (B, SYSTEM, H, W) of the five tensors that `relax` takes. `starts` gets the step, if it has room."""
    flow = inputs[3]
    system = flow.new_empty(len(flow), SYSTEM, *flow.shape[2:])
    tensors = *inputs, flow if absolute is None else absolute, step, relative, system, starts
    counts = reweighting, starts.shape[1], inputs[0].shape[1] // 6
    launch(_assemble, programs(flow), *tensors, omega, *counts, *flow.shape[2:])
    return system


def sweep(
    step: Tensor, system: Tensor, omega: float, sweeps: int, flow: Tensor | None = None, begun: bool = True
) -> Tensor:
    """The step after more sweeps, plus `flow` if given. Unless they have `begun`, `step` counts as zero."""
    counts = runs(sweeps, step)
    for i, count in enumerate(counts, 1):
        out, (grid, geometry) = torch.empty_like(step), tiling(count, step)
        adds = flow is not None and i == len(counts)
        options = omega, int(begun or i > 1), int(adds), count
        launch(_sweep, grid, system, step, flow if adds else step, out, *options, *geometry, num_warps=WARPS)
        step = out
    return step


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
    step, starts = flow, flow.new_empty(len(flow), reweightings if keep else 0, *flow.shape[1:])
    relative = flow if base is None else torch.empty_like(flow)
    for i in range(reweightings):
        inputs = terms, local, prior, relative if i else flow, weights
        filled = None if i or base is None else relative
        system = assemble(inputs, step if i else base, omega, starts, i, flow, filled)
        step = sweep(step, system, omega, sweeps, relative if i == reweightings - 1 else None, i > 0)
    return step, starts
