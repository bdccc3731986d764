"""Numba kernels of `linearize`: the image streams down through rings of eight rows."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, gather_fours, load, load_some, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, padded
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp, replicate
from dmtorch.ops.backends.cpu.simd import any_lane, exp, first_lane, floor, full, lanes, sqrt, to_float, to_int, where
from dmtorch.ops.backends.cpu.threads import by_rows
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.image.filters import DERIVATIVE
from dmtorch.ops.solver.linearize.definition import CLIPPED, FLAT, LUMA, adaptation_or_paper, cubic_weights

# A ring is (channel, field, row & 7, LANES + x). The channel after the last holds luma, as MEAN.
MEAN, CHANGE, DX, DY = range(4)
NEAR, FAR = DERIVATIVE[3:]
cubic = inline(cubic_weights)


@inline
def _across(ring: ndarray, channel: int, field: int, y: int, x: int) -> Vector:
    row, at = ring[channel, field, y & 7], LANES + x
    return NEAR * (load(row, at + 1) - load(row, at - 1)) + FAR * (load(row, at + 2) - load(row, at - 2))


@inline
def _down(ring: ndarray, channel: int, field: int, rows: tuple, x: int) -> Vector:
    plane, at = ring[channel, field], LANES + x
    near = load(plane, (rows[2], at)) - load(plane, (rows[1], at))
    return NEAR * near + FAR * (load(plane, (rows[3], at)) - load(plane, (rows[0], at)))


@inline
def _around(y: int, height: int) -> tuple[int, int, int, int]:
    return (clamp(y - 2, height) & 7, clamp(y - 1, height) & 7, clamp(y + 1, height) & 7, clamp(y + 2, height) & 7)


@inline
def landing(flow: ndarray, y: int, x: int) -> tuple[Vector, Vector, Vector]:
    """Where the flow (2, H, W) takes a vector of pixels, and which of them stay inside."""
    _, height, width = flow.shape
    u = load_some(flow, (0, y, x), width - x) + to_float(lanes() + x, flow)
    v = load_some(flow, (1, y, x), width - x) + y
    return u, v, (u >= -0.5) & (u <= width - 0.5) & (v >= -0.5) & (v <= height - 0.5)


@inline
def footprint(u: Vector, v: Vector, height: int, width: int) -> tuple:
    """The first of the 4x4 samples around each position, the position's fractions, and whether all are inside."""
    u, v = min(max(u, -1), width), min(max(v, -1), height)
    left, top = to_int(floor(u)) - 1, to_int(floor(v)) - 1
    inside = not any_lane((min(left, top) < 0) | (left > width - 4) | (top > height - 4))
    return left, top, u - floor(u), v - floor(v), inside


@inline
def sample_index(left: Vector, top: Vector, i: int, j: int, height: int, width: int) -> Vector:
    return min(max(top + i, 0), height - 1) * width + min(max(left + j, 0), width - 1)


@inline
def sample_row(plane: ndarray, left: Vector, top: Vector, inside: bool, i: int) -> tuple:
    """Row i of the 4x4 samples."""
    height, width = plane.shape
    if inside:
        return gather_fours(plane, top * width + left, i * width)
    return (
        gather(plane, sample_index(left, top, i, 0, height, width)),
        gather(plane, sample_index(left, top, i, 1, height, width)),
        gather(plane, sample_index(left, top, i, 2, height, width)),
        gather(plane, sample_index(left, top, i, 3, height, width)),
    )


@inline
def mix(weights: tuple, values: tuple) -> Vector:
    return weights[0] * values[0] + weights[1] * values[1] + weights[2] * values[2] + weights[3] * values[3]


@inline
def side_by_side(left: Vector, top: Vector, inside: bool) -> tuple[bool, int, int]:
    """Whether the lanes' samples are whole vectors, as under a smooth flow, and the row and column of the first."""
    row, column = first_lane(top), first_lane(left)
    return inside and not any_lane((top != row) | (left != lanes() + column)), row, column


@inline
def luma_share(channel: int, channels: int) -> float:
    return LUMA[channel] if channels == 3 else 1 / (255 * channels)


@inline
def _warp_row(pair: ndarray, flow: ndarray, ring: ndarray, y: int) -> None:
    channels, (_, height, width) = len(pair) // 2, pair.shape
    for x in range(0, width, LANES):
        u, v, _ = landing(flow, y, x)
        left, top, u, v, inside = footprint(u, v, height, width)
        across, down, luma = cubic(u), cubic(v), full(pair, 0)
        whole, row, column = side_by_side(left, top, inside)
        for c in range(channels):
            warped, first, plane = full(pair, 0), load_some(pair, (c, y, x), width - x), pair[channels + c]
            if whole:
                for i in range(4):
                    line = plane[row + i]
                    samples = load(line, column), load(line, column + 1), load(line, column + 2), load(line, column + 3)
                    warped += down[i] * mix(across, samples)
            else:
                for i in range(4):
                    warped += down[i] * mix(across, sample_row(plane, left, top, inside, i))
            store(ring, (c, MEAN, y & 7, LANES + x), (first + warped) * 0.5)
            store(ring, (c, CHANGE, y & 7, LANES + x), warped - first)
            luma += first * luma_share(c, channels)
        store(ring, (channels, MEAN, y & 7, LANES + x), luma)
    for c in range(channels + 1):
        replicate(ring[c, MEAN, y & 7, LANES - 2 :], 2, width)
        replicate(ring[c, CHANGE, y & 7, LANES - 2 :], 2, width)


@inline
def advance(pair: ndarray, flow: ndarray, ring: ndarray, y: int, start: int) -> None:
    """Bring into the ring what row y of the terms needs. Call it for each y from `start` - 8 on."""
    _, height, width = pair.shape
    if 0 <= y + 4 < height:
        _warp_row(pair, flow, ring, y + 4)
    if max(start - 2, 0) <= y + 2 < height:
        rows = _around(y + 2, height)
        for c in range(len(ring)):
            for x in range(0, width, LANES):
                store(ring, (c, DX, y + 2 & 7, LANES + x), _across(ring, c, MEAN, y + 2, x))
                store(ring, (c, DY, y + 2 & 7, LANES + x), _down(ring, c, MEAN, rows, x))
            replicate(ring[c, DX, y + 2 & 7, LANES - 2 :], 2, width)


@inline
def gradients(ring: ndarray, c: int, y: int, x: int, height: int) -> tuple:
    """The three spatio-temporal gradients of a channel: of itself, and of its derivatives along x and y."""
    rows, at = _around(y, height), LANES + x
    xy = _down(ring, c, DX, rows, x)
    return (
        (load(ring, (c, DX, y & 7, at)), load(ring, (c, DY, y & 7, at)), load(ring, (c, CHANGE, y & 7, at))),
        (_across(ring, c, DX, y, x), xy, _across(ring, c, CHANGE, y, x)),
        (xy, _down(ring, c, DY, rows, x), _down(ring, c, CHANGE, rows, x)),
    )


@inline
def luma_gradient(ring: ndarray, y: int, x: int) -> tuple[Vector, Vector, Vector]:
    """Its two components, and its length."""
    dx, dy = load(ring, (len(ring) - 1, DX, y & 7, LANES + x)), load(ring, (len(ring) - 1, DY, y & 7, LANES + x))
    return dx, dy, sqrt(dx * dx + dy * dy + FLAT)


@inline
def energy_of(energy: tuple) -> tuple[float, float, float]:
    """A pair's kappa, ζ² and weight of blown pixels, from the option `kappa` and its adaptation."""
    return energy[0] * energy[1][0], energy[1][1], energy[1][2]


@inline
def pixel_weight(ring: ndarray, c: int, y: int, x: int, blown_weight: float) -> Vector:
    change = load(ring, (c, CHANGE, y & 7, LANES + x))
    brighter = load(ring, (c, MEAN, y & 7, LANES + x)) + max(change, 0 - change) * 0.5
    return where((brighter > CLIPPED[0]) & (brighter < CLIPPED[1]), blown_weight, full(ring, 1))


@inline
def _add_tensor(t: tuple, gradient: tuple, zeta2: float, weight: Vector) -> tuple:
    x, y, z = gradient
    norm = weight / (x * x + y * y + zeta2)
    a, b = x * norm, y * norm
    return t[0] + a * x, t[1] + a * y, t[2] + a * z, t[3] + b * y, t[4] + b * z, t[5] + z * norm * z


@kernel
def _linearize(
    pair: ndarray, flow: ndarray, energy: tuple, terms: ndarray, local: ndarray, ring: ndarray, start: int, stop: int
) -> None:
    channels, (_, height, width) = len(pair) // 2, pair.shape
    (kappa, zeta2, blown_weight), zero = energy_of(energy), full(pair, 0)
    for y in range(start - 8, stop):
        advance(pair, flow, ring, y, start)
        for x in range(0, width if y >= start else 0, LANES):
            colour = gradient = (zero, zero, zero, zero, zero, zero)
            for c in range(channels):
                plain, along_x, along_y = gradients(ring, c, y, x, height)
                weight = pixel_weight(ring, c, y, x, blown_weight)
                gradient = _add_tensor(_add_tensor(gradient, along_x, zeta2, weight), along_y, zeta2, weight)
                if len(terms) > 6:
                    colour = _add_tensor(colour, plain, zeta2, weight)
            weight = where(landing(flow, y, x)[2], zero + 3 / channels, 0)
            for i in range(6):
                store_some(terms, (i, y, x), gradient[i] * weight, width - x)
                if len(terms) > 6:
                    store_some(terms, (6 + i, y, x), colour[i] * weight, width - x)
            store_some(local, (0, y, x), exp(-kappa * luma_gradient(ring, y, x)[2]), width - x)


def new_ring(pair: ndarray) -> ndarray:
    """A ring for one pair (2 C, H, W)."""
    return cleared((len(pair) // 2 + 1, 4, 8, padded(pair.shape[2]) + 2 * LANES), pair.dtype)


def energies(pair: Tensor, kappa: float, adaptation: Tensor | None) -> list[tuple[float, ndarray]]:
    """For each pair, what `energy_of` takes."""
    return [(kappa, row) for row in array(adaptation_or_paper(adaptation, pair))]


def linearize(
    pair: Tensor, flow: Tensor, kappa: float, colour: bool, adaptation: Tensor | None
) -> tuple[Tensor, Tensor]:
    pairs, flows, (batch, _, height, width) = array(pair), array(flow), flow.shape
    terms, local = (empty((batch, planes, height, width), flows.dtype) for planes in (12 if colour else 6, 1))
    energy = energies(pair, kappa, adaptation)

    def work(b: int, start: int, stop: int) -> None:
        _linearize(pairs[b], flows[b], energy[b], array(terms)[b], array(local)[b], new_ring(pairs[b]), start, stop)

    by_rows(work, batch, height)
    return terms, local
