"""Numba kernel of `sharpen_backward`. It scatters, so the even bands of rows run before the odd ones."""

from collections.abc import Callable

import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_some, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.threads import by_rows, parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.solver.linearize.definition import adaptation_or_paper
from dmtorch.ops.solver.sharpen.cpu import (
    WRAP,
    fill_row,
    likenesses,
    lines_around,
    new_ring,
    sharpen_rows,
    slopes,
    weighted_mean,
)
from dmtorch.ops.solver.sharpen.definition import CONTRAST, STEEPNESS, side_tap

_BAND = 32  # Rows. A band adds to those up to a spacing beyond it.
# `sums` are the gradients of a ring's planes, (3 + C, H, LANES + x), with a border to the left and right.


@inline
def _add(sums: ndarray, index: tuple, value: Vector) -> None:
    store(sums, index, load(sums, index) + value)


@inline
def _fold(row: ndarray, width: int) -> None:
    """Give the border back to the pixels that it replicated."""
    for x in range(LANES):
        row[LANES] += row[x]
    for x in range(LANES + width, len(row)):
        row[LANES + width - 1] += row[x]


@kernel
def _through_means(
    given: ndarray,
    flow: ndarray,
    image: ndarray,
    ring: ndarray,
    sums: ndarray,
    spacing: int,
    adaptation: ndarray,
    start: int,
    stop: int,
) -> None:
    _, height, width = flow.shape
    for y in range(start - 2 * spacing, stop):
        if 0 <= y + spacing < height:
            fill_row(flow, image, ring, y + spacing)
        lines = lines_around(y, spacing, height)
        for x in range(0, width if y >= start else 0, LANES):
            likes = likenesses(ring, lines, LANES + x, spacing)
            u, v, share = weighted_mean(ring, lines, LANES + x, spacing, likes)
            share *= adaptation[0]
            to_u, to_v = load_some(given, (0, y, x), width - x) * share, load_some(given, (1, y, x), width - x) * share
            for k in range(9):
                line, column, like = lines[k // 3], LANES + x + (k % 3 - 1) * spacing, likes[k // 3][k % 3]
                row = line & WRAP
                weight = load(ring, (2, row, column)) * like * like
                to_weight = to_u * (load(ring, (0, row, column)) - u) + to_v * (load(ring, (1, row, column)) - v)
                _add(sums, (0, line, column), weight * to_u)
                _add(sums, (1, line, column), weight * to_v)
                _add(sums, (2, line, column), to_weight * like * like)
                pull = to_weight * weight * like * (-4 / (len(image) * CONTRAST**2))
                for c in range(3, len(ring)):
                    change = pull * (load(ring, (c, row, column)) - load(ring, (c, y & WRAP, LANES + x)))
                    _add(sums, (c, line, column), change)
                    _add(sums, (c, y, LANES + x), full(ring, 0) - change)


@kernel
def _through_trust(flow: ndarray, sums: ndarray, start: int, stop: int) -> None:
    _, height, width = flow.shape
    for y in range(start, stop):
        _fold(sums[2, y], width)
        for x in range(0, width, LANES):
            u, v, trust = slopes(flow, y, x)
            scale, at = load_some(sums, (2, y, LANES + x), width - x) * trust * trust * (-1 / STEEPNESS**2), LANES + x
            for axis in range(2):
                dx, dy = (u, v)[axis]
                for sign in (-1, 1):
                    _add(sums, (axis, y, at + sign), scale * dx * sign)
                    _add(sums, (axis, clamp(y + sign, height), at), scale * dy * sign)


@kernel
def _finish(sums: ndarray, adaptation: ndarray, to_flow: ndarray, to_image: ndarray, start: int, stop: int) -> None:
    """`to_flow` holds the gradient through the linear filter, if that has a share."""
    width, rest = to_flow.shape[2], 1 - adaptation[0]
    for plane in range(2 + len(to_image)):
        out, source = (to_flow[plane], sums[plane]) if plane < 2 else (to_image[plane - 2], sums[plane + 1])
        for y in range(start, stop):
            _fold(source[y], width)
            for x in range(0, width, LANES):
                total = load(source, (y, LANES + x))
                if plane < 2 and rest > 0:
                    total += load_some(out, (y, x), width - x) * rest
                store_some(out, (y, x), total, width - x)


def sharpen_backward(
    gradient: Tensor, flow: Tensor, image: Tensor, spacing: int, adaptation: Tensor | None
) -> tuple[Tensor, Tensor]:
    given, flows, images, shares = map(array, (gradient, flow, image, adaptation_or_paper(adaptation, flow)))
    (batch, channels, height, width), dtype = image.shape, flows.dtype
    to_flow, to_image = scratch(flow.shape, dtype), scratch(image.shape, dtype)
    sums = cleared((batch, 3 + channels, height, padded(width) + 2 * LANES), dtype)

    def in_bands(work: Callable[[int, int, int], object]) -> None:
        for first in (0, _BAND):
            bands = [(b, y, min(y + _BAND, height)) for b in range(batch) for y in range(first, height, 2 * _BAND)]
            parallel(lambda start, stop, bands=bands: [work(*band) for band in bands[start:stop]], len(bands))  # type: ignore[misc]

    def finish(b: int, *span: int) -> None:
        if shares[b, 0] < 1:
            sharpen_rows(
                given[b],
                images[b],
                given[b, :0],
                to_flow[b],
                new_ring(images[b]),
                spacing,
                side_tap(spacing),
                cleared([3], dtype),
                *span,
            )
        _finish(sums[b], shares[b], to_flow[b], to_image[b], *span)

    in_bands(
        lambda b, *span: _through_means(
            given[b], flows[b], images[b], new_ring(images[b]), sums[b], spacing, shares[b], *span
        )
    )
    in_bands(lambda b, *span: _through_trust(flows[b], sums[b], *span))
    by_rows(finish, batch, height)
    return torch.from_numpy(to_flow), torch.from_numpy(to_image)
