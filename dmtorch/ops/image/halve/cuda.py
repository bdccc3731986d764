"""Triton kernel of `halve`."""

import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.image.halve.definition import empty_half


@kernel
def _halve(features: tl.tensor, out: tl.tensor, height: int, width: int) -> None:
    rows, columns = height // 2, width // 2
    plane, y, x, live = pixels(rows, columns)
    corner = features + plane * height * width + (2 * y * width + 2 * x)
    left, right = tl.load(corner) + tl.load(corner + width), tl.load(corner + 1) + tl.load(corner + width + 1)
    tl.store(out + plane * rows * columns + (y * columns + x), (left + right) * 0.25, mask=live)


def halve(features: Tensor) -> Tensor:
    out = empty_half(features)
    launch(_halve, programs(out, out.shape[0] * out.shape[1]), features, out, *features.shape[2:])
    return out
