"""Triton kernel of `image_statistics`: one program an image, and one thread a block."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.backends.cuda.planes import clamped
from dmtorch.ops.image.image_statistics import definition
from dmtorch.ops.image.resize.definition import grey_levels

_GRID, _BLOCK, _STEPS, _LEAP = map(tl.constexpr, (definition.GRID, definition.BLOCK, definition.STEPS, definition.LEAP))
_QUIET, _LEVEL_BITS = tl.constexpr(definition.QUIET), tl.constexpr(definition.LEVEL_BITS)
_COLOURFUL, _TINY = tl.constexpr(definition.COLOURFUL), tl.constexpr(definition.TINY)


@triton.jit
def _steps(plane: tl.tensor, top: tl.tensor, left: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """(GRID², 4): the differences from each block's corner to three other pixels, and a zero."""
    k, y, x = tl.arange(0, 4)[None, :], top[:, None] + 1, left[:, None] + 1
    other = clamped(plane, y + k // 2 * _LEAP, x + k % 2 * _LEAP, height, width)
    return other.to(tl.float32) - clamped(plane, y, x, height, width).to(tl.float32)


@triton.jit
def _find_mix(image: tl.tensor, grey_mix: tl.tensor, scale: tl.tensor, corner: tl.tuple, shape: tl.tuple) -> None:
    channels, height, width = shape
    top, left = corner
    size, brightness = tl.cast(height, tl.int64) * width, tl.zeros([_GRID * _GRID, 4], tl.float32)
    for c in range(channels):
        brightness += _steps(image + c * size, top, left, height, width) * (scale / channels)
    guide, colours = brightness, tl.zeros_like(brightness)
    for c in range(channels):
        colour, lean = _steps(image + c * size, top, left, height, width) * scale - brightness, c / (2.0 * channels)
        guide, colours = guide + lean * lean * colour, colours + colour * colour
    ratio = tl.sum(colours) / (tl.maximum(channels - 1, 1) * channels * tl.sum(brightness * brightness) + _TINY)
    strength, length = tl.minimum(tl.maximum(ratio / _COLOURFUL - 1, 0.0), 1.0), 0.0
    for turn in range(2 * channels):  # The first round only measures the direction's length.
        plane = image + turn % channels * size
        direction = tl.sum((_steps(plane, top, left, height, width) * scale - brightness) * guide)
        share = tl.floor(strength * direction / (length + _TINY) * _STEPS + 0.5) * (1 / _STEPS)
        tl.store(grey_mix + turn % channels, share, mask=turn >= channels)
        length += tl.where(turn < channels, tl.abs(direction), 0.0)


@kernel
def _measure(
    image: tl.tensor, out: tl.tensor, grey_mix: tl.tensor, scale: float, channels: int, height: int, width: int
) -> None:
    b, block, size = program(), tl.arange(0, _GRID * _GRID), tl.cast(height, tl.int64) * width
    top = block // _GRID * tl.maximum(height - _BLOCK - 2, 0) // (_GRID - 1)
    left = block % _GRID * tl.maximum(width - _BLOCK - 2, 0) // (_GRID - 1)
    image, grey_mix, zero = image + b * channels * size, grey_mix + b * channels, tl.zeros(block.shape, tl.float32)
    _find_mix(image, grey_mix, scale, (top, left), (channels, height, width))
    tl.debug_barrier()
    rough, total, squares, origin = zero, zero, zero, zero
    for i in range(_BLOCK):
        before, last = zero, zero + 1  # Triton would not carry a value that the loop sets to its own start.
        for j in range(_BLOCK + 2):
            here, bend = zero, zero
            for c in range(channels):
                plane, weight = image + c * size, scale * (tl.load(grey_mix + c) + 1.0 / channels)
                column = [clamped(plane, top + i + k, left + j, height, width).to(tl.float32) for k in (0, 1, 2)]
                here, bend = here + weight * column[1], bend + weight * (column[0] - 2 * column[1] + column[2])
            origin = tl.where((i == 0) & (j <= 1), here, origin)  # Near the block's mean, so that little cancels.
            second, value = before - 2 * last + bend, tl.where((j <= _BLOCK) & (j >= 1), here - origin, 0.0)
            rough += tl.where(j >= 2, second * second, 0.0)
            before, last, total, squares = last, bend, total + value, squares + value * value
    levels = tl.floor(tl.sqrt(rough) * (_STEPS / 6 / _BLOCK) + 0.5)
    flat, found = tl.sum((levels == 0).to(tl.int32)), 0
    place = tl.minimum(flat + (_GRID * _GRID - flat) // _QUIET, _GRID * _GRID - 1)
    for bit in range(_LEVEL_BITS - 1, -1, -1):
        found += tl.where(tl.sum((levels < found + (1 << bit)).to(tl.int32)) <= place, 1 << bit, 0)
    variance = tl.sum(tl.maximum(squares - total * total / (_BLOCK * _BLOCK), 0.0)) / (_BLOCK * _GRID) ** 2
    tl.store(out + 2 * b, found * (1 / _STEPS))
    tl.store(out + 2 * b + 1, tl.floor(tl.sqrt(variance) * _STEPS + 0.5) * (1 / _STEPS))


def image_statistics(image: Tensor) -> tuple[Tensor, Tensor]:
    levels, grey_mix = definition.empty_statistics(image)
    launch(_measure, len(image), image, levels, grey_mix, grey_levels(image), *image.shape[1:], num_warps=8)
    return levels, grey_mix
