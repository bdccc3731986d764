"""Numba kernel of `sharpen_backward`. It scatters, so one thread takes a whole image, in a fixed order."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_some, store
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.threads import in_python_threads
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.solver.linearize.definition import traits_or_paper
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

# `sums` are the gradients of a ring's planes, (3 + C, H, LANES + x), with a border to the left and right.


@inline
def _add(sums: ndarray, index: tuple, value: Vector) -> None:
    store(sums, index, load(sums, index) + value)


@kernel
def _through_means(given: ndarray, flow: ndarray, image: ndarray, ring: ndarray, sums: ndarray, spacing: int) -> None:
    _, height, width = flow.shape
    for y in range(-spacing, height):
        if y + spacing < height:
            fill_row(flow, image, ring, y + spacing)
        lines = lines_around(y, spacing, height)
        for x in range(0, width if y >= 0 else 0, LANES):
            likes = likenesses(ring, lines, LANES + x, spacing)
            u, v, share = weighted_mean(ring, lines, LANES + x, spacing, likes)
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
def _through_trust(flow: ndarray, to_trust: ndarray, sums: ndarray) -> None:
    _, height, width = flow.shape
    for y in range(height):
        for x in range(0, width, LANES):
            u, v, trust = slopes(flow, y, x)
            scale, at = load_some(to_trust, (0, y, x), width - x) * trust * trust * (-1 / STEEPNESS**2), LANES + x
            for axis in range(2):
                dx, dy = (u, v)[axis]
                for sign in (-1, 1):
                    _add(sums, (axis, y, at + sign), scale * dx * sign)
                    _add(sums, (axis, clamp(y + sign, height), at), scale * dy * sign)


def _fold(sums: ndarray, out: ndarray) -> None:
    """Copy `sums` into `out`, and give the border back to the pixels that it replicated."""
    width = out.shape[2]
    out[:] = sums[..., LANES : LANES + width]
    out[..., 0] += sums[..., :LANES].sum(2)
    out[..., -1] += sums[..., LANES + width :].sum(2)


def sharpen_backward(
    gradient: Tensor, flow: Tensor, image: Tensor, spacing: int, traits: Tensor | None
) -> tuple[Tensor, Tensor]:
    flows, images, shares = array(flow), array(image), array(traits_or_paper(traits, flow))[:, 0]
    (batch, _, height, width), dtype = flow.shape, flows.dtype
    to_flow, to_image = empty(flow.shape, dtype), empty(image.shape, dtype)

    def work(start: int, stop: int) -> None:
        for b in range(start, stop):
            ring, to_trust = new_ring(images[b]), scratch((1, height, width), dtype)
            sums = cleared((len(ring), height, ring.shape[2]), dtype)
            given = array(gradient)[b]
            _through_means(given if shares[b] == 1 else given * shares[b], flows[b], images[b], ring, sums, spacing)
            _fold(sums[2:3], to_trust)
            _through_trust(flows[b], to_trust, sums)
            _fold(sums[:2], array(to_flow)[b])
            _fold(sums[3:], array(to_image)[b])
            if shares[b] < 1:
                plain = scratch(given.shape, dtype)
                sharpen_rows(given, images[b], plain, ring, spacing, side_tap(spacing), cleared((3,), dtype), 0, height)
                array(to_flow)[b] += (1 - shares[b]) * plain

    in_python_threads(work, batch)
    return to_flow, to_image
