"""Numba kernel of `adapt_energy`. It takes one pair, and a vector holds the sites of a row."""

import math

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, store
from dmtorch.ops.backends.cpu.arrays import array, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import full, lanes, sqrt, where
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.solver.adapt_energy.definition import CLEAN, LEVEL, PER_NOISE, RAMP, STEPS, UNRELATED, site_spacing


@inline
def _steps(plane: ndarray, at: Vector) -> tuple[Vector, Vector]:
    here = gather(plane, at)
    return gather(plane, at + 1) - here, gather(plane, at + plane.shape[1]) - here


@kernel
def _adapt_energy(
    image: ndarray, flow: ndarray, base: ndarray, levels: ndarray, out: ndarray, sums: ndarray, spacing: int
) -> None:
    """`base` has no planes if there is none."""
    (_, height, width), zero = flow.shape, full(flow, 0)
    rows, columns = (height - 2) // spacing + 1, (width - 2) // spacing + 1
    motions = images = products = zero
    for y in range(rows):
        for x in range(0, columns, LANES):
            at, motion, edge = min(lanes() + x, columns - 1) * spacing + y * spacing * width, zero, zero
            for axis in range(2):
                across, down = _steps(flow[axis], at)
                if len(base):
                    planar = _steps(base[axis], at)
                    across, down = across - planar[0], down - planar[1]
                motion += across * across + down * down
            for c in range(len(image)):
                across, down = _steps(image[c], at)
                edge += across * across + down * down
            live = lanes() < columns - x
            motion, edge = where(live, sqrt(motion) + LEVEL, 0), where(live, sqrt(edge) + LEVEL, 0)
            motions, images, products = motions + motion, images + edge, products + motion * edge
    for k in range(3):
        store(sums, (k, 0), (motions, images, products)[k])
        for lane in range(1, LANES):
            sums[k, 0] += sums[k, lane]
    ramp = (rows * columns * sums[2, 0] / max(sums[0, 0] * sums[1, 0], LEVEL**2) - UNRELATED) / RAMP
    out[0] = math.floor(min(ramp, 1.0) * STEPS + 0.5) / STEPS if ramp > 0 else 0.0
    out[1], out[2] = (CLEAN + PER_NOISE * levels[0]) ** 2, 0


def adapt_energy(pair: Tensor, flow: Tensor, base: Tensor | None, levels: Tensor) -> Tensor:
    out, flows = flow.new_empty(len(flow), 3), array(flow)
    inputs = array(pair)[:, : pair.shape[1] // 2], flows, flows[:, :0] if base is None else array(base), array(levels)
    for arguments in zip(*inputs, array(out), strict=True):
        _adapt_energy(*arguments, scratch((3, LANES), flows.dtype), site_spacing(*flow.shape[2:]))
    return out
