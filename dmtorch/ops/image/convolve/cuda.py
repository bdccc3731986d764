"""Triton kernel of `convolve`: both axes in one launch, from cached loads."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, pixels, programs


@kernel
def _convolve(
    images: tl.tensor,
    across: tl.tensor,
    down: tl.tensor,
    out: tl.tensor,
    reach_x: int,
    reach_y: int,
    height: int,
    width: int,
) -> None:
    plane, y, x, live = pixels(height, width)
    start = plane * height * width
    total = tl.zeros(y.shape, tl.float32)
    for j in range(-reach_x, reach_x + 1):
        column = tl.zeros(y.shape, tl.float32)
        for i in range(-reach_y, reach_y + 1):
            column += tl.load(down + reach_y + i) * clamped(images + start, y + i, x + j, height, width)
        total += tl.load(across + reach_x + j) * column
    tl.store(out + start + y * width + x, total, mask=live)


@planned
def on_device(taps: tuple[Any, ...], device: torch.device) -> Tensor:
    """Taps, or rows of them, as float32."""
    return torch.tensor(taps, dtype=torch.float32, device=device)


def convolve(images: Tensor, across: list[float], down: list[float]) -> Tensor:
    batch, channels, height, width = images.shape
    out, taps = torch.empty_like(images), (on_device(tuple(axis), images.device) for axis in (across, down))
    sizes = len(across) // 2, len(down) // 2, height, width
    launch(_convolve, programs(images, batch * channels), images, *taps, out, *sizes)
    return out
