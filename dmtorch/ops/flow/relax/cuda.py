"""Triton kernels of `relax`.

A sweep is one launch, from one buffer into another. A program takes pairs of a red and a black pixel, and the
black one computes its other three red neighbours again. So no program waits for another.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import blocks, kernel, launch
from dmtorch.ops.backends.cuda.planes import PIXELS, clamped, or_zero, pixels, programs
from dmtorch.ops.flow.relax.definition import EPSILON2, RIDGE

SYSTEM = 7  # Planes: the right and lower edges, the constant, and the inverse block times ω.
_SYSTEM, _EPSILON2, _RIDGE = tl.constexpr(SYSTEM), tl.constexpr(EPSILON2), tl.constexpr(RIDGE)


@triton.jit
def _moved(
    flow: tl.tensor, step: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tl.tensor:
    return clamped(flow, y, x, height, width) + clamped(step, y, x, height, width)


@triton.jit
def _differences(
    flow: tl.tensor, step: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple, DOWN: tl.constexpr
) -> tl.tuple:
    """Of one component of flow + step, along and across the lower edge if DOWN is 1, or the right one if it is 0."""
    height, width = shape
    v, u = y + DOWN, x + 1 - DOWN
    across = _moved(flow, step, y + 1 - DOWN, x + DOWN, height, width)
    across += _moved(flow, step, v + 1 - DOWN, u + DOWN, height, width)
    behind = _moved(flow, step, y - 1 + DOWN, x - DOWN, height, width)
    across -= behind + _moved(flow, step, v - 1 + DOWN, u - DOWN, height, width)
    return _moved(flow, step, v, u, height, width) - _moved(flow, step, y, x, height, width), across / 4


@triton.jit
def edge(
    local: tl.tensor, flow: tl.tensor, step: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple, DOWN: tl.constexpr
) -> tl.tuple:
    """An edge's Ψ', 0 where there is no edge; its local weight; and its four differences."""
    height, width = shape
    along_u, across_u = _differences(flow, step, y, x, shape, DOWN)
    along_v, across_v = _differences(flow + height * width, step + height * width, y, x, shape, DOWN)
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
    prior: tl.tensor,
    flow: tl.tensor,
    weights: tl.tensor,
    step: tl.tensor,
    system: tl.tensor,
    omega: float,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    terms, prior, flow, step = terms + 13 * b * size, prior + 3 * b * size, flow + 2 * b * size, step + 2 * b * size
    local, alpha = terms + 12 * size, tl.load(weights + 3)
    left, right = edge(local, flow, step, y, x - 1, shape, 0), edge(local, flow, step, y, x, shape, 0)
    above, below = edge(local, flow, step, y - 1, x, shape, 1), edge(local, flow, step, y, x, shape, 1)
    edges = (
        left[0] * left[1] * alpha,
        right[0] * right[1] * alpha,
        above[0] * above[1] * alpha,
        below[0] * below[1] * alpha,
    )

    du, dv = tl.load(step + at), tl.load(step + size + at)
    colour, _, p = data_term(terms + at, size, du, dv)
    gradient, _, q = data_term(terms + 6 * size + at, size, du, dv)
    p, q = p * tl.load(weights), q * tl.load(weights + 1)
    xx, xy, yy = p * colour[0] + q * gradient[0], p * colour[1] + q * gradient[1], p * colour[3] + q * gradient[3]
    offset_u, offset_v, pull = match_term(prior + at, flow + at, size, du, dv)
    pull *= tl.load(prior + at) * tl.load(weights + 2)
    constant_u = tension(flow, y, x, shape, edges) - pull * offset_u - p * colour[2] - q * gradient[2]
    constant_v = tension(flow + size, y, x, shape, edges) - pull * offset_v - p * colour[4] - q * gradient[4]
    diagonal = pull + edges[0] + edges[1] + edges[2] + edges[3] + _RIDGE
    scale = omega / (tl.maximum(xx * yy - xy * xy, 0) + diagonal * (xx + yy + diagonal))
    planes = (edges[1], edges[3], constant_u, constant_v, (yy + diagonal) * scale, -xy * scale, (xx + diagonal) * scale)
    for i in tl.static_range(_SYSTEM):
        tl.store(system + (b * _SYSTEM + i) * size + at, planes[i], mask=live)


@triton.jit
def solve_block(system: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple, u: tl.tensor, v: tl.tensor) -> tl.tuple:
    """ω times the inverse block, applied to (u, v); 0 outside the image."""
    height, width = shape
    size = tl.cast(height, tl.int64) * width
    xx, xy = or_zero(system + 4 * size, y, x, height, width), or_zero(system + 5 * size, y, x, height, width)
    return xx * u + xy * v, xy * u + or_zero(system + 6 * size, y, x, height, width) * v


@triton.jit
def _over_relax(
    system: tl.tensor,
    step: tl.tensor,
    omega: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    shape: tl.tuple,
    us: tl.tuple,
    vs: tl.tuple,
) -> tl.tuple:
    height, width = shape
    size, edges = tl.cast(height, tl.int64) * width, edges_of(system, y, x, shape)
    u = or_zero(system + 2 * size, y, x, height, width) + weighted(edges, us)
    u, v = solve_block(system, y, x, shape, u, or_zero(system + 3 * size, y, x, height, width) + weighted(edges, vs))
    old_u, old_v = or_zero(step, y, x, height, width), or_zero(step + size, y, x, height, width)
    return u + (1 - omega) * old_u, v + (1 - omega) * old_v


@triton.jit
def _red(system: tl.tensor, step: tl.tensor, omega: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tuple:
    us, vs = around(step, y, x, shape), around(step + shape[0] * shape[1], y, x, shape)
    return _over_relax(system, step, omega, y, x, shape, us, vs)


@kernel
def _sweep(
    system: tl.tensor, step: tl.tensor, flow: tl.tensor, out: tl.tensor, omega: float, add: int, height: int, width: int
) -> None:
    b, y, column, live = pixels(height, (width + 1) // 2)
    size, shape, x = tl.cast(height, tl.int64) * width, (height, width), 2 * column + 1 - y % 2
    system, step, row = system + b * _SYSTEM * size, step + 2 * b * size, 2 * b * size + y * width
    left, right = _red(system, step, omega, y, x - 1, shape), _red(system, step, omega, y, x + 1, shape)
    above, below = _red(system, step, omega, y - 1, x, shape), _red(system, step, omega, y + 1, x, shape)
    us, vs = (left[0], right[0], above[0], below[0]), (left[1], right[1], above[1], below[1])
    black, partner = _over_relax(system, step, omega, y, x, shape, us, vs), x ^ 1
    for axis in tl.static_range(2):
        for member in tl.static_range(2):
            at = partner if member else x
            value = tl.where(partner < x, left[axis], right[axis]) if member else black[axis]
            value += tl.load(flow + row + axis * size + at, mask=(add > 0) & (at < width), other=0)
            tl.store(out + row + axis * size + at, value, mask=live & (at < width))


def assemble(terms: Tensor, prior: Tensor, flow: Tensor, weights: Tensor, step: Tensor, omega: float) -> Tensor:
    """(B, SYSTEM, H, W)."""
    system = flow.new_empty(len(flow), SYSTEM, *flow.shape[2:])
    launch(_assemble, programs(flow), terms, prior, flow, weights, step, system, omega, *flow.shape[2:])
    return system


def sweep(step: Tensor, system: Tensor, omega: float, flow: Tensor | None = None) -> Tensor:
    """The step after one more sweep, plus `flow` if given."""
    batch, _, height, width = step.shape
    out = torch.empty_like(step)
    arguments = system, step, step if flow is None else flow, out, omega, int(flow is not None), height, width
    launch(_sweep, batch * blocks(height * blocks(width, 2), PIXELS), *arguments)
    return out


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
    step, starts = torch.zeros_like(flow), flow.new_empty(len(flow), reweightings if keep else 0, *flow.shape[1:])
    for i in range(reweightings):
        if keep:
            starts[:, i] = step
        system = assemble(terms, prior, flow, weights, step, omega)
        for j in range(sweeps):
            step = sweep(step, system, omega, flow if (i + 1, j + 1) == (reweightings, sweeps) else None)
    return step, starts
