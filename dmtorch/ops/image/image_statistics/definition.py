"""An image's noise and contrast, and the mix of its channels that shows its structure, from a grid of small blocks.

All results move in steps, so they have no gradient, and rounding seldom makes two back ends disagree.
"""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.image.resize.definition import grey_levels

GRID, BLOCK = 16, 8  # Blocks along each axis, and pixels along a block.
STEPS = 16  # Of a grey level, and of a channel's share.
LEVEL_BITS = 14  # Of a noise level, in those steps.
QUIET = 4  # The noise is that of the block which has a quarter of the others below it.
LEAP = BLOCK // 2  # Pixels between the two samples of a difference of colour.
# The mix departs from the mean as the colour's variance grows from 2 to 4 times what independent channels would have.
COLOURFUL = 2.0
TINY = 1e-3  # A variance, in squared grey levels, that is only rounding.


def _blocks(image: Tensor) -> Tensor:
    """(B, C, GRID², BLOCK + 2, BLOCK + 2): the blocks, each with a rim of one pixel."""
    block, within = (torch.arange(count, device=image.device) for count in (GRID, BLOCK + 2))
    rows, columns = (
        ((block * max(side - BLOCK - 2, 0) // (GRID - 1))[:, None] + within).clamp(max=side - 1)
        for side in image.shape[2:]
    )
    return image[:, :, rows[:, None, :, None], columns[:, None]].flatten(2, 3).float() * grey_levels(image)


def _noise(blocks: Tensor) -> Tensor:
    """Second differences along both axes cancel most of a picture, and multiply its noise by 6 (Immerkær, 1996)."""
    levels = (blocks.diff(2, 2).diff(2, 3).square().mean((2, 3)).sqrt() * (STEPS / 6) + 0.5).floor()
    levels = levels.clamp(max=2**LEVEL_BITS - 1)
    # A block without any noise has been clipped or painted, and says nothing about the sensor.
    flat = (levels == 0).sum(1, keepdim=True)
    return levels.sort(1).values.gather(1, (flat + (GRID**2 - flat) // QUIET).clamp(max=GRID**2 - 1))[:, 0] / STEPS


def _extra_shares(blocks: Tensor) -> Tensor:
    channels, corner = blocks.shape[1], blocks[..., 1, 1]
    steps = torch.cat([blocks[..., 1, 1 + LEAP] - corner, blocks[..., 1 + LEAP, 1] - corner], dim=2)
    steps = torch.cat([steps, blocks[..., 1 + LEAP, 1 + LEAP] - corner], dim=2)
    brightness = steps.mean(1, keepdim=True)
    colour = steps - brightness
    ratio = colour.square().sum((1, 2)) / (max(channels - 1, 1) * channels * brightness.square().sum((1, 2)) + TINY)
    # The direction of the colour has no sign of its own. This one adds to the brightness, or else favours the last
    # channels, so that two frames of a scene agree on it.
    lean = torch.arange(channels, dtype=steps.dtype, device=steps.device)[:, None] / (2 * channels)
    direction = (colour * (brightness + (lean * lean * colour).sum(1, keepdim=True))).sum(2)
    strength = (ratio / COLOURFUL - 1).clamp(0, 1)[:, None]
    return (strength * direction / (direction.abs().sum(1, keepdim=True) + TINY) * STEPS + 0.5).floor() / STEPS


def empty_statistics(image: Tensor) -> tuple[Tensor, Tensor]:
    batch, channels = image.shape[:2]
    return image.new_empty(batch, 2, dtype=torch.float32), image.new_empty(batch, channels, dtype=torch.float32)


@operator(empty_statistics)
def image_statistics(image: Tensor) -> tuple[Tensor, Tensor]:
    """Measure `image` (B, C, H, W): uint8, or floating point in [0, 1].

    Returns:
        levels: (B, 2), the noise's standard deviation and the typical contrast of a block, in grey levels.
        grey_mix: (B, C), what each channel adds to the grey image beyond its share of the mean. It is exactly zero
            unless the structure lies in colour far more than in brightness.
    """
    blocks = _blocks(image)
    grey_mix = _extra_shares(blocks)
    grey = (blocks * (grey_mix + 1 / image.shape[1])[..., None, None, None]).sum(1)
    inner = grey[..., 1:-1, 1:-1].flatten(2)
    contrast = (inner - inner.mean(2, keepdim=True)).square().mean((1, 2)).sqrt()
    return torch.stack([_noise(grey), (contrast * STEPS + 0.5).floor() / STEPS], dim=1), grey_mix
