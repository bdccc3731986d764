"""Numba kernel of `confidence_layer`."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, item, load, load_some, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import exp, full, lanes, sqrt, to_float, to_int, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.confidence.confidence_layer.definition import EMPTY, FEATURES, TEXTURED, UNCHECKED
from dmtorch.ops.confidence.pixel_evidence.definition import (
    CHANGE,
    ENERGY,
    FLAT,
    LARGE_MISS,
    PLANES,
    SEEN,
    USABLE,
    XX,
    XY,
    YY,
)
from dmtorch.ops.confidence.pool_evidence.definition import STRIDE


@inline
def _features(evidence: ndarray, y: int, x: int, out: ndarray) -> None:
    """Fill the first FEATURES rows of `out` (PLANES, LANES). Most are the means of the planes in the same rows."""
    count = evidence.shape[2] - x
    usable, seen = load_some(evidence, (USABLE, y, x), count), load_some(evidence, (SEEN, y, x), count)
    scale = 1 / (seen + EMPTY)
    for plane in range(SEEN + 1, PLANES):
        store(out, (plane, 0), scale * load_some(evidence, (plane, y, x), count))
    energy, change = load(out, (ENERGY, 0)) + FLAT, load(out, (CHANGE, 0))
    xx, yy, xy = load(out, (XX, 0)), load(out, (YY, 0)), load(out, (XY, 0))
    store(out, (0, 0), full(out, 1))
    store(out, (1, 0), seen / (usable + EMPTY))
    store(out, (ENERGY, 0), 2 * (xx + yy) / energy)
    store(out, (ENERGY + 1, 0), 2 * (xx + yy - sqrt((xx - yy) * (xx - yy) + 4 * xy * xy)) / energy)
    store(out, (ENERGY + 2, 0), change / (change + 4 * energy))
    store(out, (ENERGY + 3, 0), sqrt(energy / (energy + TEXTURED)))


@kernel
def _confidence_layer(
    evidence: ndarray,
    coarser: ndarray,
    weights: ndarray,
    readout: ndarray,
    out: ndarray,
    features: ndarray,
    rows: ndarray,
    start: int,
    stop: int,
) -> None:
    _, _, height, width = evidence.shape
    _, inherited, _, cells = coarser.shape
    for task in range(start, stop):
        b, y = divmod(task, height)
        top, down = divmod(y, STRIDE)
        for unit in range(inherited):
            for x in range(0, cells, LANES):
                upper = load_some(coarser, (b, unit, top, x), cells - x)
                lower = load_some(coarser, (b, unit, top + 1, x), cells - x)
                store(rows, (unit, x), upper + (lower - upper) * (down / STRIDE))
        for x in range(0, width, LANES):
            _features(evidence[b], y, x, features)
            column = to_float(lanes() + x, out)
            left = to_int((column + 0.5) / STRIDE)
            across, logit = (column - STRIDE * to_float(left, out)) / STRIDE, full(out, 0)
            for unit in range(len(weights)):
                before, after = gather(rows[unit], left), gather(rows[unit], left + 1)
                total = before + (after - before) * across
                for i in range(FEATURES):
                    total += item(weights, (unit, i)) * load(features, (i, 0))
                if len(readout):
                    logit += item(readout, unit) * max(total, 0)
                else:
                    store_some(out, (b, unit, y, x), total, width - x)
            if len(readout):
                odds = exp(min(logit, 0 - logit))
                usable = load_some(evidence, (b, USABLE, y, x), width - x)
                seen = load_some(evidence, (b, SEEN, y, x), width - x)
                limit = usable * UNCHECKED + max(seen / 2 - load(features, (LARGE_MISS, 0)), 0)
                store_some(out, (b, 0, y, x), min(where(logit < 0, odds, 1) / (1 + odds), limit), width - x)


def confidence_layer(evidence: Tensor, coarser: Tensor, weights: Tensor, readout: Tensor) -> Tensor:
    batch, _, height, width = evidence.shape
    out = empty((batch, 1 if len(readout) else len(weights), height, width), np.float32)
    inputs = [array(tensor) for tensor in (evidence, coarser, weights, readout, out)]

    def work(start: int, stop: int) -> None:
        rows = np.zeros((len(weights), width // STRIDE + 2 * LANES), np.float32)
        _confidence_layer(*inputs, np.empty((PLANES, LANES), np.float32), rows, start, stop)

    parallel(work, batch * height, 16)
    return out
