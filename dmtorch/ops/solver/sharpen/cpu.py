"""Numba kernel of `sharpen`: the flow, its trust and the image stream down through a ring of bordered rows."""

from collections.abc import Callable

import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_some, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.differences import central_differences
from dmtorch.ops.backends.cpu.filters import clamp, replicate
from dmtorch.ops.backends.cpu.simd import full, lanes, where
from dmtorch.ops.backends.cpu.threads import by_rows
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.solver.linearize.definition import adaptation_or_paper
from dmtorch.ops.solver.sharpen.definition import CONTRAST, FLOOR, SPACINGS, STEEPNESS, side_tap

# A ring is (3 + C, row & WRAP, LANES + x). The number of rows is odd, so that planes fall in different cache sets.
WRAP = (1 << (2 * max(SPACINGS)).bit_length()) - 1
_ROWS = WRAP + 2


@inline
def slopes(flow: ndarray, y: int, x: int) -> tuple:
    """The central differences of u and of v, and the trust that they leave, without its floor."""
    u, v = central_differences(flow[0], y, x), central_differences(flow[1], y, x)
    return u, v, 1 / (1 + (u[0] * u[0] + u[1] * u[1] + v[0] * v[0] + v[1] * v[1]) * (1 / STEEPNESS**2))


@inline
def fill_row(flow: ndarray, image: ndarray, ring: ndarray, y: int) -> None:
    """Bring row y into the ring."""
    width = flow.shape[2]
    for x in range(0, width, LANES):
        store(ring, (2, y & WRAP, LANES + x), slopes(flow, y, x)[2] + FLOOR)
    for plane in range(len(ring)):
        row = ring[plane, y & WRAP]
        if plane != 2:
            source = flow[plane, y] if plane < 2 else image[plane - 3, y]
            for x in range(0, width, LANES):
                store(row, LANES + x, load_some(source, x, width - x))
        replicate(row, LANES, width)


@inline
def lines_around(y: int, spacing: int, height: int) -> tuple[int, int, int]:
    """The image rows of the samples."""
    return clamp(y - spacing, height), y, clamp(y + spacing, height)


@inline
def _add_squares(sums: tuple, row: ndarray, at: int, spacing: int, centre: Vector) -> tuple:
    left, middle, right = load(row, at - spacing) - centre, load(row, at) - centre, load(row, at + spacing) - centre
    return sums[0] + left * left, sums[1] + middle * middle, sums[2] + right * right


@inline
def _likeness(sums: tuple, scale: float) -> tuple:
    """Of three samples, for one division."""
    a, b, c = 1 + sums[0] * scale, 1 + sums[1] * scale, 1 + sums[2] * scale
    share = 1 / (a * b * c)
    return b * c * share, a * c * share, a * b * share


@inline
def likenesses(ring: ndarray, lines: tuple, at: int, spacing: int) -> tuple:
    """For each of the 3x3 samples, the root of the share of its trust that its colour leaves."""
    zero, scale = full(ring, 0), 1 / ((len(ring) - 3) * CONTRAST**2)
    above = here = below = zero, zero, zero
    for c in range(3, len(ring)):
        centre = load(ring, (c, lines[1] & WRAP, at))
        above = _add_squares(above, ring[c, lines[0] & WRAP], at, spacing, centre)
        here = _add_squares(here, ring[c, lines[1] & WRAP], at, spacing, centre)
        below = _add_squares(below, ring[c, lines[2] & WRAP], at, spacing, centre)
    return _likeness(above, scale), _likeness(here, scale), _likeness(below, scale)


@inline
def weighted_mean(ring: ndarray, lines: tuple, at: int, spacing: int, likes: tuple) -> tuple:
    """Of u and v, and the reciprocal of the sum of the weights."""
    total = u = v = full(ring, 0)
    for i in range(3):
        for j in range(3):
            row, column = lines[i] & WRAP, at + (j - 1) * spacing
            weight = load(ring, (2, row, column)) * likes[i][j] * likes[i][j]
            total += weight
            u, v = u + weight * load(ring, (0, row, column)), v + weight * load(ring, (1, row, column))
    share = 1 / total
    return u * share, v * share, share


@inline
def linear(planes: ndarray, rows: tuple, y: int, x: int, shape: tuple, spacing: int, tap: float) -> tuple:
    """The linear filter of two `planes` with a border of LANES, whose `rows` hold those around the image's row y."""
    (height, width), own_u, own_v = shape, load(planes, (0, rows[1], LANES + x)), load(planes, (1, rows[1], LANES + x))
    u, v, side = own_u, own_v, full(planes, tap)
    across = where(lanes() >= spacing - x, side, 0), 1 - 2 * side, where(lanes() < width - spacing - x, side, 0)
    for i in range(3):
        down = 1 - 2 * tap if i == 1 else tap * (0 <= y + (i - 1) * spacing < height)
        for j in range(3):
            weight, column = across[j] * down, LANES + x + (j - 1) * spacing
            u += weight * (load(planes, (0, rows[i], column)) - own_u)
            v += weight * (load(planes, (1, rows[i], column)) - own_v)
    return u, v


@kernel
def sharpen_rows(
    flow: ndarray,
    image: ndarray,
    base: ndarray,
    out: ndarray,
    ring: ndarray,
    spacing: int,
    tap: float,
    adaptation: ndarray,
    start: int,
    stop: int,
) -> None:
    (_, height, width), share = flow.shape, adaptation[0]
    for y in range(start - 2 * spacing, stop):
        if 0 <= y + spacing < height:
            fill_row(flow, image, ring, y + spacing)
        lines = lines_around(y, spacing, height)
        for x in range(0, width if y >= start else 0, LANES):
            u, v, _ = weighted_mean(ring, lines, LANES + x, spacing, likenesses(ring, lines, LANES + x, spacing))
            if share < 1:
                rows = lines[0] & WRAP, y & WRAP, lines[2] & WRAP
                plain_u, plain_v = linear(ring, rows, y, x, (height, width), spacing, tap)
                u, v = plain_u + share * (u - plain_u), plain_v + share * (v - plain_v)
            if len(base):
                u, v = u + load_some(base, (0, y, x), width - x), v + load_some(base, (1, y, x), width - x)
            store_some(out, (0, y, x), u, width - x)
            store_some(out, (1, y, x), v, width - x)


def new_ring(image: ndarray, allocate: Callable[..., ndarray] = cleared) -> ndarray:
    """A ring for one image (C, H, W)."""
    return allocate((3 + len(image), _ROWS, padded(image.shape[2]) + 2 * LANES), image.dtype)


def sharpen(flow: Tensor, image: Tensor, spacing: int, adaptation: Tensor | None, base: Tensor | None) -> Tensor:
    flows, images, shares = array(flow), array(image), array(adaptation_or_paper(adaptation, flow))
    bases, out, tap = (
        flows[:, :0] if base is None else array(base),
        scratch(flows.shape, flows.dtype),
        side_tap(spacing),
    )

    def work(b: int, start: int, stop: int) -> None:
        ring = new_ring(images[b], scratch)  # What is never filled reaches only lanes that are not stored.
        sharpen_rows(flows[b], images[b], bases[b], out[b], ring, spacing, tap, shares[b], start, stop)

    by_rows(work, len(flows), flows.shape[2])
    return torch.from_numpy(out)
