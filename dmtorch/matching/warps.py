"""Shrunk and straightened copies of images, and the way from a copy's coordinates back to its image's.

Coordinates here are (x, y) from the image's corner, half a pixel before the public ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.resampling import all_usable, antialiased, sampled


class Linear(NamedTuple):
    """The matrix [[a, b], [c, d]], as Python numbers, so that applying it copies nothing to the device."""

    a: float = 1.0
    b: float = 0.0
    c: float = 0.0
    d: float = 1.0

    @classmethod
    def turn(cls, degrees: float) -> "Linear":
        """Counter-clockwise as seen on a screen, where y points down."""
        cosine, sine = round(math.cos(math.radians(degrees)), 12), round(math.sin(math.radians(degrees)), 12)
        return cls(cosine, sine, -sine, cosine)

    def after(self, other: "Linear") -> "Linear":
        a, b, c, d = self
        return Linear(
            a * other.a + b * other.c, a * other.b + b * other.d, c * other.a + d * other.c, c * other.b + d * other.d
        )

    def inverse(self) -> "Linear":
        a, b, c, d = self
        return Linear(*(value / (a * d - b * c) for value in (d, -b, -c, a)))

    def apply(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.a * x + self.b * y, self.c * x + self.d * y


class Placement(NamedTuple):
    """Relates an image of `input_size` to its copy of `copy_size`, both (H, W); `matrix` acts about their centres."""

    matrix: Linear
    input_size: tuple[int, int]
    copy_size: tuple[int, int]

    def to_input(self, points: Tensor) -> Tensor:
        x, y = self.matrix.apply(points[..., 0] - self.copy_size[1] / 2, points[..., 1] - self.copy_size[0] / 2)
        return torch.stack([x + self.input_size[1] / 2, y + self.input_size[0] / 2], dim=-1)

    def to_copy(self, points: Tensor) -> Tensor:
        return Placement(self.matrix.inverse(), self.copy_size, self.input_size).to_input(points)


def shrunk(image: MaskedImage, factor: float, smallest: int) -> MaskedImage:
    """A float image made `factor` times smaller, but with no side below `smallest`."""
    size = [max(round(side / factor), min(smallest, side)) for side in image.size]
    if tuple(size) == image.size:
        return image
    return MaskedImage(antialiased(image.pixels, size), None if image.mask is None else all_usable(image.mask, size))


def straightened(
    image: MaskedImage, input_size: tuple[int, int], distortion: Linear, smallest: int
) -> tuple[MaskedImage, Placement]:
    """Undo `distortion` on an image shrunk from `input_size`. The canvas holds all of it; the rest is masked."""
    (height, width), undo = image.size, distortion.inverse()
    size = (
        max(math.ceil(abs(undo.c) * width + abs(undo.d) * height), smallest),
        max(math.ceil(abs(undo.a) * width + abs(undo.b) * height), smallest),
    )
    placement = Placement(
        Linear(input_size[1] / width, 0, 0, input_size[0] / height).after(distortion), input_size, size
    )
    for quarters in range(4):
        if distortion == Linear.turn(90 * quarters):
            mask = None if image.mask is None else image.mask.rot90(-quarters, (2, 3))
            return MaskedImage(image.pixels.rot90(-quarters, (2, 3)), mask), placement

    y, x = (torch.arange(side, device=image.pixels.device).float() + (1 - side) / 2 for side in size)
    return MaskedImage(*sampled(image.pixels, image.mask, *distortion.apply(x, y[:, None]))), placement
