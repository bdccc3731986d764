"""Triton kernel of `pool_evidence`."""

import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import or_zero, pixels, programs
from dmtorch.ops.confidence.pool_evidence.definition import REACH, STRIDE, pooled_size

_REACH, _STRIDE = tl.constexpr(REACH), tl.constexpr(STRIDE)


@kernel
def _pool(planes: tl.tensor, out: tl.tensor, height: int, width: int, rows: int, columns: int) -> None:
    plane, y, x, live = pixels(rows, columns)
    planes += plane * height * width
    total = tl.zeros(y.shape, tl.float32)
    for i in range(-_REACH, _REACH + 1):
        for j in range(-_REACH, _REACH + 1):
            tent = (_STRIDE - tl.abs(i)) * (_STRIDE - tl.abs(j))
            total += tent * or_zero(planes, _STRIDE * y + i, _STRIDE * x + j, height, width)
    tl.store(out + plane * rows * columns + y * columns + x, total / _STRIDE**4, mask=live)


def pool_evidence(planes: Tensor) -> Tensor:
    batch, channels, height, width = planes.shape
    out = planes.new_empty(batch, channels, pooled_size(height), pooled_size(width))
    launch(_pool, programs(out, batch * channels), planes, out, height, width, *out.shape[2:])
    return out
