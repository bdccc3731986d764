"""Generated textures and outlines: noise, natural clutter, man-made repeats, flat paint, and thin things."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from torch import Tensor


class Dice:
    """Random numbers from a generator of their own."""

    def __init__(self, generator: torch.Generator) -> None:
        self.generator = generator

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator)

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * float(self.uniform())

    def scale(self, low: float, high: float) -> float:
        """A number that is as likely to be in one octave as in another."""
        return low * (high / low) ** self.between(0, 1)

    def chance(self, probability: float) -> bool:
        return self.between(0, 1) < probability

    def waves(self, channels: int, size: Sequence[int], cells: int) -> Tensor:
        """(channels, *size) of about unit deviation, which changes about `cells` times along each side."""
        coarse = F.interpolate(self.normal(1, channels, cells + 1, cells + 1), scale_factor=8, mode="bicubic")
        return F.interpolate(coarse, tuple(size), mode="bilinear")[0]


def fractal_noise(
    generator: torch.Generator, channels: int, size: Sequence[int], largest: int, decay: float = 0.7
) -> Tensor:
    """(channels, *size) of unit deviation, in octaves from `largest` pixels down, each `decay` times as strong."""
    total, strength = torch.zeros(1, channels, *size), 1.0
    while largest >= 2:
        grid = torch.randn(1, channels, *(side // largest + 2 for side in size), generator=generator)
        total += strength * F.interpolate(grid, tuple(size), mode="bicubic")
        largest, strength = largest // 2, strength * decay
    return total[0] / total.std()


def random_texture(dice: Dice, size: tuple[int, int]) -> Tensor:
    """(3, *size) colours in [0, 1]: one material, or two that meet, under uneven light."""
    texture = _material(dice, size)
    if dice.chance(0.5):
        texture = texture.lerp(_material(dice, size), (20 * dice.waves(1, size, 3)).clamp(0, 1))
    return (texture * (dice.between(0.05, 0.3) * dice.waves(1, size, 4)).exp()).clamp(0, 1)


def random_outline(dice: Dice, size: tuple[int, int], *, thin: bool) -> Tensor:
    """(1, *size) opacity of a solid body, or of `thin` poles, limbs and wires. Its border is transparent."""
    sheet = Image.new("L", (2 * size[1], 2 * size[0]))
    pen, extent = ImageDraw.Draw(sheet), 2 * torch.tensor(size[::-1])
    if thin:
        width = round(dice.scale(3, 20))
        for _ in range(int(dice.between(1, 5))):
            joints = dice.uniform(int(dice.between(2, 4)), 2)
            joints[0, 1], joints[-1, 1] = 0, 1
            pen.line((joints * extent).flatten().tolist(), 255, width, "curve")
    else:
        corners = int(dice.scale(4, 24))
        angles = (torch.arange(corners) + 0.5 + 0.2 * dice.normal(corners)) * (2 * math.pi / corners)
        radii = 0.5 - dice.between(0, 0.3) * dice.uniform(corners, 1)
        pen.polygon(((0.5 + radii * torch.stack([angles.cos(), angles.sin()], 1)) * extent).flatten().tolist(), 255)
    return F.pad(torch.from_numpy(np.array(sheet.reduce(2)))[None, 1:-1, 1:-1] / 255, (1, 1, 1, 1))


def _material(dice: Dice, size: tuple[int, int]) -> Tensor:
    """A base colour, a pattern that lightens and tints it, and a fine grain."""
    kind, colour = dice.between(0, 1), dice.between(0.15, 0.7) * (0.2 * dice.normal(3, 1, 1)).exp()
    if kind < 0.15:  # Sky, or paint.
        return colour.expand(-1, *size)
    if kind < 0.6:
        pattern = _dead_leaves(dice, size)
    elif kind < 0.8:
        pattern = _repeats(dice, size)
    else:
        pattern = _coloured(fractal_noise(dice.generator, 1, size, 32, dice.between(0.5, 1)), dice.waves(3, size, 8))
    grain = dice.scale(0.01, 0.2) * dice.normal(1, *size)
    return colour * (dice.scale(0.06, 0.6) * pattern + grain).exp()


def _coloured(lightness: Tensor, tint: Tensor) -> Tensor:
    return lightness + 0.25 * tint


def _dead_leaves(dice: Dice, size: tuple[int, int]) -> Tensor:
    """(3, *size): shapes that cover each other, with the sizes (density 1 / r³) that natural images have."""
    smallest = dice.scale(2, 6)
    count = math.ceil(size[0] * size[1] / (10 * smallest**2))
    radii = smallest * (dice.uniform(count, 1) + (smallest / 80) ** 2).rsqrt()
    corners, stretch = int(dice.between(3, 9)), dice.scale(1, 3)
    angles = (torch.arange(corners) + dice.uniform(count, corners)) * (2 * math.pi / corners)
    turns = dice.between(0, math.pi) + dice.between(0, math.pi) * dice.uniform(count, 1)
    outlines = torch.complex(angles.cos() * stretch, angles.sin() / stretch) * torch.polar(radii, turns)
    polygons = torch.view_as_real(outlines) + dice.uniform(count, 1, 2) * torch.tensor(size[::-1])
    sheet = Image.new("I", size[::-1])
    pen = ImageDraw.Draw(sheet)
    for leaf, polygon in enumerate(polygons.flatten(1).tolist()):
        pen.polygon(polygon, leaf)
    return _coloured(dice.normal(1, count), dice.normal(3, count))[:, torch.from_numpy(np.array(sheet)).long()]


def _repeats(dice: Dice, size: tuple[int, int]) -> Tensor:
    """(3, *size): windows, bricks, tiles or stripes, whose cells differ only a little."""
    period = dice.scale(6, 40)
    y = torch.arange(size[0])[:, None] / period
    x = torch.arange(size[1]) / (period * dice.scale(0.7, 3)) + dice.chance(0.4) * y.floor() / 2
    inside = y.frac() > dice.between(0.15, 0.5)
    if dice.chance(0.75):
        inside = inside & (x.frac() > dice.between(0.1, 0.5))
    cells = dice.scale(0.03, 0.6) * dice.normal(64, 64)[y.long() % 64, x.long() % 64]
    return (inside * (2 + cells) - 1) * _coloured(torch.tensor(1 if dice.chance(0.5) else -1), dice.normal(3, 1, 1))
