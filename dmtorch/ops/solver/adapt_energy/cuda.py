"""Triton kernel of `adapt_energy`: one program a pair."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.solver.adapt_energy.definition import CLEAN, LEVEL, PER_NOISE, RAMP, STEPS, UNRELATED, site_spacing

_CLEAN, _LEVEL, _PER_NOISE, _RAMP, _STEPS, _UNRELATED = map(
    tl.constexpr, (CLEAN, LEVEL, PER_NOISE, RAMP, STEPS, UNRELATED)
)
_BLOCK = tl.constexpr(1024)


@triton.jit
def _steps(at: tl.tensor, width: tl.tensor, live: tl.tensor) -> tl.tuple:
    here = tl.load(at, mask=live, other=0)
    return tl.load(at + 1, mask=live, other=0) - here, tl.load(at + width, mask=live, other=0) - here


@kernel
def _adapt_energy(
    pair: tl.tensor,
    flow: tl.tensor,
    base: tl.tensor,
    levels: tl.tensor,
    out: tl.tensor,
    has_base: int,
    spacing: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, size, zero = program(), tl.cast(height, tl.int64) * width, tl.zeros([_BLOCK], tl.float32)
    columns = tl.cdiv(width - 1, spacing)
    count, motions, images, products = tl.cdiv(height - 1, spacing) * columns, zero, zero, zero
    for first in range(0, count, _BLOCK):
        site = first + tl.arange(0, _BLOCK)
        at, live, motion, edge = (site // columns * width + site % columns) * spacing, site < count, zero, zero
        for axis in tl.static_range(2):
            own = _steps(flow + (2 * b + axis) * size + at, width, live)
            planar = _steps(base + (2 * b + axis) * size + at, width, live & (has_base > 0))
            across, down = own[0] - planar[0], own[1] - planar[1]
            motion += across * across + down * down
        for c in range(channels):
            across, down = _steps(pair + (2 * b * channels + c) * size + at, width, live)
            edge += across * across + down * down
        motion, edge = tl.where(live, tl.sqrt(motion) + _LEVEL, 0.0), tl.where(live, tl.sqrt(edge) + _LEVEL, 0.0)
        motions, images, products = motions + motion, images + edge, products + motion * edge
    ratio = count * tl.sum(products) / tl.maximum(tl.sum(motions) * tl.sum(images), _LEVEL * _LEVEL)
    share = tl.minimum(tl.maximum((ratio - _UNRELATED) / _RAMP, 0.0), 1.0)
    zeta = tl.load(levels + 2 * b) * _PER_NOISE + _CLEAN
    tl.store(out + 3 * b, tl.floor(share * _STEPS + 0.5) * (1 / _STEPS))
    tl.store(out + 3 * b + 1, zeta * zeta)
    tl.store(out + 3 * b + 2, 0.0)


def adapt_energy(pair: Tensor, flow: Tensor, base: Tensor | None, levels: Tensor) -> Tensor:
    out, size = flow.new_empty(len(flow), 3), flow.shape[2:]
    inputs = pair, flow, flow if base is None else base, levels
    sizes = int(base is not None), site_spacing(*size), pair.shape[1] // 2, *size
    launch(_adapt_energy, len(out), *inputs, out, *sizes, num_warps=16)
    return out
