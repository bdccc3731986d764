"""Numba kernels of `linearize_backward`: the steps of `cpu.py`, transposed and in reverse."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_some, scatter_add, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import exp, full, where
from dmtorch.ops.backends.cpu.threads import by_rows, parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.image.filters import DERIVATIVE
from dmtorch.ops.solver.linearize.cpu import (
    advance,
    cubic,
    energies,
    energy_of,
    footprint,
    gradients,
    landing,
    luma_gradient,
    luma_share,
    mix,
    new_ring,
    pixel_weight,
    sample_index,
    sample_row,
    side_by_side,
)
from dmtorch.ops.solver.linearize.definition import STILL

# Rings of adjoints, (channel, field, row & 7, LANES + x), are zero outside the image.
X, Y, Z, XX, XY, YY, XZ, YZ = range(8)


def _transposed(size: int, dtype: np.dtype) -> ndarray:
    """(5, padded size): the weight of element i + k - 2 in element i of the derivative's transpose."""
    weights, source = np.zeros((5, padded(size)), dtype), np.arange(size)
    for offset, tap in enumerate(DERIVATIVE, -2):
        target = (source + offset).clip(0, size - 1)
        np.add.at(weights, (source - target + 2, target), tap)
    return weights


@inline
def _back_across(ring: ndarray, field: int, y: int, x: int, weights: ndarray) -> Vector:
    total = full(ring, 0)
    for k in range(5):
        total += load(weights, (k, x)) * load(ring, (field, y & 7, LANES + x + k - 2))
    return total


@inline
def _back_down(ring: ndarray, field: int, y: int, x: int, weights: ndarray) -> Vector:
    total = full(ring, 0)
    for k in range(5):
        total += item(weights, (k, y)) * load(ring, (field, y + k - 2 & 7, LANES + x))
    return total


@inline
def _tensor_at(given: ndarray, first: int, y: int, x: int) -> tuple:
    """Six planes from `first` on."""
    t, n = given[first:], given.shape[2] - x
    xx, xy, xz = load_some(t, (0, y, x), n), load_some(t, (1, y, x), n), load_some(t, (2, y, x), n)
    return xx, xy, xz, load_some(t, (3, y, x), n), load_some(t, (4, y, x), n), load_some(t, (5, y, x), n)


@inline
def _through_tensor(gradient: tuple, given: tuple, zeta2: float, weight: Vector) -> tuple:
    """The adjoint of a spatio-temporal gradient, from that of its tensor."""
    xx, xy, xz, yy, yz, zz = given
    x, y, z = gradient
    norm = 1 / (x * x + y * y + zeta2)
    a, b, c = 2 * xx * x + xy * y + xz * z, xy * x + 2 * yy * y + yz * z, xz * x + yz * y + 2 * zz * z
    shrink, scale = (a * x + b * y + c * z) * norm, weight * norm
    return (a - shrink * x) * scale, (b - shrink * y) * scale, c * scale


@inline
def _pointwise(
    given: tuple, flow: ndarray, energy: tuple, ring: ndarray, adjoints: ndarray, to_flow: ndarray, y: int, own: bool
) -> None:
    """Row y of the adjoints. If the row is this thread's `own`, also the flow's gradient as if it stood still."""
    channels, (_, height, width) = len(ring) - 1, flow.shape
    (to_terms, to_local), (kappa, zeta2, blown_weight), zero = given, energy_of(energy), full(flow, 0)
    for x in range(0, width, LANES):
        in_view = where(landing(flow, y, x)[2], full(flow, 3 / channels), 0)
        colour, gradient, to = _tensor_at(to_terms, len(to_terms) - 6, y, x), _tensor_at(to_terms, 0, y, x), LANES + x
        to_u = to_v = zero
        for c in range(channels):
            plain, along_x, along_y = gradients(ring, c, y, x, height)
            weight = in_view * pixel_weight(ring, c, y, x, blown_weight)
            first = _through_tensor(plain, colour, zeta2, weight) if len(to_terms) > 6 else (zero, zero, zero)
            to_x = _through_tensor(along_x, gradient, zeta2, weight)
            to_y = _through_tensor(along_y, gradient, zeta2, weight)
            fields = (*first, to_x[0], to_x[1] + to_y[0], to_y[1], to_x[2], to_y[2])
            for field in range(8):
                store(adjoints, (c, field, y & 7, to), fields[field])
            to_u += first[2] * plain[0] + to_x[2] * along_x[0] + to_y[2] * along_y[0]
            to_v += first[2] * plain[1] + to_x[2] * along_x[1] + to_y[2] * along_y[1]
        if own:
            store_some(to_flow, (0, y, x), to_u, width - x)
            store_some(to_flow, (1, y, x), to_v, width - x)
        dx, dy, length = luma_gradient(ring, y, x)
        scale = load_some(to_local, (0, y, x), width - x) * exp(-kappa * length) * -kappa / length
        store(adjoints, (channels, X, y & 7, to), dx * scale)
        store(adjoints, (channels, Y, y & 7, to), dy * scale)


@inline
def _cubic_slopes(t: Vector) -> tuple:
    """Derivatives of `cubic_weights`."""
    s = 1 - t
    first, last, ease = -0.75 * s * (s - 2 * t), -0.75 * t * (2 * s - t), 6 * t * s
    return first, 0 - ease - last, ease - first, last


@inline
def _through_positions(pair: ndarray, flow: ndarray, to_warped: ndarray, to_flow: ndarray, y: int) -> None:
    """Row y of the flow's gradient, for the pixels that move."""
    image = pair[len(pair) // 2 :]
    channels, height, width = image.shape
    for x in range(0, width, LANES):
        u, v, _ = landing(flow, y, x)
        left, top, s, t, inside = footprint(u, v, height, width)
        across, down, slope_across, slope_down = cubic(s), cubic(t), _cubic_slopes(s), _cubic_slopes(t)
        to_u = to_v = full(image, 0)
        du, dv = load_some(flow, (0, y, x), width - x), load_some(flow, (1, y, x), width - x)
        still = (max(du, dv) < STILL) & (min(du, dv) > -STILL)
        for c in range(channels):
            still = still & (load_some(pair, (c, y, x), width - x) == load_some(image, (c, y, x), width - x))
            given = load_some(to_warped, (c, y, x), width - x)
            for i in range(4):
                samples = sample_row(image[c], left, top, inside, i)
                to_u += given * down[i] * mix(slope_across, samples)
                to_v += given * slope_down[i] * mix(across, samples)
        moving = where((u >= -1) & (u <= width), to_u, 0), where((v >= -1) & (v <= height), to_v, 0)
        for axis in range(2):
            standing = load_some(to_flow, (axis, y, x), width - x)
            store_some(to_flow, (axis, y, x), where(still, standing, moving[axis]), width - x)


@kernel
def _through_derivatives(
    given: tuple,
    pair: ndarray,
    flow: ndarray,
    energy: tuple,
    across: ndarray,
    down: ndarray,
    to_image0: ndarray,
    to_warped: ndarray,
    to_flow: ndarray,
    ring: ndarray,
    adjoints: ndarray,
    start: int,
    stop: int,
) -> None:
    channels, (_, height, width) = len(ring) - 1, flow.shape
    for lead in range(start - 12, stop + 4):
        advance(pair, flow, ring, lead, start - 4)
        if max(start - 4, 0) <= lead < height:
            _pointwise(given, flow, energy, ring, adjoints, to_flow, lead, start <= lead < stop)
        y = lead - 2
        for c in range(channels if max(start - 2, 0) <= y < height else 0):
            own = adjoints[c]
            for x in range(0, width, LANES):
                to_x = _back_across(own, XX, y, x, across) + _back_down(own, XY, y, x, down)
                store(own, (X, y & 7, LANES + x), load(own, (X, y & 7, LANES + x)) + to_x)
                store(own, (Y, y & 7, LANES + x), load(own, (Y, y & 7, LANES + x)) + _back_down(own, YY, y, x, down))
        y = lead - 4
        for x in range(0, width if y >= start else 0, LANES):
            luma = _back_across(adjoints[channels], X, y, x, across) + _back_down(adjoints[channels], Y, y, x, down)
            for c in range(channels):
                own = adjoints[c]
                half_mean = 0.5 * (_back_across(own, X, y, x, across) + _back_down(own, Y, y, x, down))
                change = (
                    load(own, (Z, y & 7, LANES + x))
                    + _back_across(own, XZ, y, x, across)
                    + _back_down(own, YZ, y, x, down)
                )
                store_some(to_image0, (c, y, x), half_mean - change + luma * luma_share(c, channels), width - x)
                store_some(to_warped, (c, y, x), half_mean + change, width - x)
        if y >= start:
            _through_positions(pair, flow, to_warped, to_flow, y)


@kernel
def _through_samples(to_warped: ndarray, flow: ndarray, to_image: ndarray) -> None:
    """One channel of image1's gradient, flat. It scatters, so one thread takes the whole plane, in a fixed order."""
    height, width = to_warped.shape
    for y in range(height):
        for x in range(0, width, LANES):
            u, v, _ = landing(flow, y, x)
            left, top, u, v, inside = footprint(u, v, height, width)
            given, across, down = load_some(to_warped, (y, x), width - x), cubic(u), cubic(v)
            whole, row, column = side_by_side(left, top, inside)
            for j in range(4):
                for i in range(4):
                    share, at = given * across[j] * down[i], (row + i) * width + column + j
                    if whole:
                        store(to_image, at, load(to_image, at) + share)
                    else:
                        scatter_add(to_image, sample_index(left, top, i, j, height, width), share)


def linearize_backward(
    to_terms: Tensor, to_local: Tensor, pair: Tensor, flow: Tensor, kappa: float, adaptation: Tensor | None
) -> tuple[Tensor, Tensor]:
    pairs, flows = array(pair), array(flow)
    (batch, _, height, width), channels, dtype = flow.shape, pair.shape[1] // 2, flows.dtype
    to_pair, to_flow = empty(pair.shape, dtype), empty(flow.shape, dtype)
    to_pairs, to_warped = array(to_pair), scratch((batch, channels, height, width), dtype)
    weights, energy = (_transposed(width, dtype), _transposed(height, dtype)), energies(pair, kappa, adaptation)

    def derivatives(b: int, start: int, stop: int) -> None:
        ring, outputs = new_ring(pairs[b]), (to_pairs[b], to_warped[b], array(to_flow)[b])
        adjoints = cleared((channels + 1, 8, *ring.shape[2:]), dtype)
        given = array(to_terms)[b], array(to_local)[b]
        _through_derivatives(given, pairs[b], flows[b], energy[b], *weights, *outputs, ring, adjoints, start, stop)

    def samples(start: int, stop: int) -> None:
        for b, c in (divmod(task, channels) for task in range(start, stop)):
            to_pairs[b, channels + c] = 0
            _through_samples(to_warped[b, c], flows[b], to_pairs[b, channels + c].ravel())

    by_rows(derivatives, batch, height)
    parallel(samples, batch * channels)
    return to_pair, to_flow
