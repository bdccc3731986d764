"""Triton kernel of `confidence_layer`."""

import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.confidence.confidence_layer.definition import EMPTY, FEATURES, TEXTURED, UNCHECKED
from dmtorch.ops.confidence.pixel_evidence.definition import FLAT, PLANES
from dmtorch.ops.confidence.pool_evidence.definition import STRIDE

_FLAT, _PLANES, _STRIDE = (tl.constexpr(value) for value in (FLAT, PLANES, STRIDE))
_EMPTY, _FEATURES, _TEXTURED, _UNCHECKED = (tl.constexpr(value) for value in (EMPTY, FEATURES, TEXTURED, UNCHECKED))


@kernel
def _confidence_layer(
    evidence: tl.tensor,
    coarser: tl.tensor,
    weights: tl.tensor,
    readout: tl.tensor,
    out: tl.tensor,
    units: int,
    inherits: int,
    finishes: int,
    height: int,
    width: int,
    rows: int,
    columns: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    evidence += b * _PLANES * size + at
    usable, seen = tl.load(evidence), tl.load(evidence + size)
    scale = 1 / (seen + _EMPTY)
    small_miss, large_miss = scale * tl.load(evidence + 2 * size), scale * tl.load(evidence + 3 * size)
    slope, bend = scale * tl.load(evidence + 4 * size), scale * tl.load(evidence + 5 * size)
    speed, vote = scale * tl.load(evidence + 6 * size), scale * tl.load(evidence + 7 * size)
    energy, change = scale * tl.load(evidence + 8 * size) + _FLAT, scale * tl.load(evidence + 12 * size)
    xx, yy = scale * tl.load(evidence + 9 * size), scale * tl.load(evidence + 10 * size)
    xy = scale * tl.load(evidence + 11 * size)
    share, correlation = seen / (usable + _EMPTY), 2 * (xx + yy) / energy
    weakest = 2 * (xx + yy - tl.sqrt((xx - yy) * (xx - yy) + 4 * xy * xy)) / energy
    change, contrast = change / (change + 4 * energy), tl.sqrt(energy / (energy + _TEXTURED))

    cell = y // _STRIDE * columns + x // _STRIDE
    across, down = (x % _STRIDE).to(tl.float32) / _STRIDE, (y % _STRIDE).to(tl.float32) / _STRIDE
    logit = tl.zeros(y.shape, tl.float32)
    for unit in range(units):
        row = weights + unit * _FEATURES
        total = tl.load(row) + tl.load(row + 1) * share + tl.load(row + 2) * small_miss + tl.load(row + 3) * large_miss
        total += tl.load(row + 4) * slope + tl.load(row + 5) * bend + tl.load(row + 6) * speed + tl.load(row + 7) * vote
        total += tl.load(row + 8) * correlation + tl.load(row + 9) * weakest
        total += tl.load(row + 10) * change + tl.load(row + 11) * contrast
        if inherits:
            corner = coarser + (b * units + unit) * rows * columns + cell
            upper = tl.load(corner) * (1 - across) + tl.load(corner + 1) * across
            lower = tl.load(corner + columns) * (1 - across) + tl.load(corner + columns + 1) * across
            total += upper + (lower - upper) * down
        if finishes:
            logit += tl.load(readout + unit) * tl.maximum(total, 0)
        else:
            tl.store(out + (b * units + unit) * size + at, total, mask=live)
    if finishes:
        chance = 1 / (1 + tl.exp(tl.minimum(-logit, 80)))
        tl.store(
            out + b * size + at,
            tl.minimum(chance, usable * _UNCHECKED + tl.maximum(seen / 2 - large_miss, 0)),
            mask=live,
        )


def confidence_layer(evidence: Tensor, coarser: Tensor, weights: Tensor, readout: Tensor) -> Tensor:
    batch, _, height, width = evidence.shape
    out = evidence.new_empty(batch, 1 if len(readout) else len(weights), height, width)
    counts = len(weights), coarser.shape[1], len(readout)
    launch(
        _confidence_layer,
        programs(evidence),
        evidence,
        coarser,
        weights,
        readout,
        out,
        *counts,
        height,
        width,
        *coarser.shape[2:],
    )
    return out
