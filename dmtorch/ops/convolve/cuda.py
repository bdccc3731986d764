"""Triton kernel of `convolve`: one launch an axis."""

from functools import cache

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.cuda.launch import kernel, launch
from dmtorch.ops.cuda.planes import clamped, pixels, programs


@kernel
def _along(
    images: tl.tensor, taps: tl.tensor, out: tl.tensor, radius: int, down: int, across: int, height: int, width: int
) -> None:
    plane, y, x, live = pixels(height, width)
    start = plane * height * width
    total = tl.zeros(y.shape, tl.float32)
    for i in range(-radius, radius + 1):
        total += tl.load(taps + radius + i) * clamped(images + start, y + i * down, x + i * across, height, width)
    tl.store(out + start + y * width + x, total, mask=live)


@cache
def _on_device(taps: tuple[float, ...], device: torch.device) -> Tensor:
    """Copied once, and kept for good: a captured graph holds its address."""
    return torch.tensor(taps, dtype=torch.float32, device=device)


def convolve(images: Tensor, across: list[float], down: list[float]) -> Tensor:
    batch, channels, height, width = images.shape
    for taps, direction in ((down, (1, 0)), (across, (0, 1))):
        if taps == [1.0] and direction == (1, 0):
            continue
        out = torch.empty_like(images)
        arguments = images, _on_device(tuple(taps), images.device), out, len(taps) // 2, *direction, height, width
        launch(_along, programs(images, batch * channels), *arguments)
        images = out
    return images
