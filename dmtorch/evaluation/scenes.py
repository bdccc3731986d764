"""Generated pairs with exact flow: textured layers that each shift, turn and zoom."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import flag, image_size, number, whole
from dmtorch.evaluation.footage import random_footage
from dmtorch.evaluation.textures import Dice, fractal_noise


class Scene(NamedTuple):
    """Images (B, 3, H, W) in [0, 1], their true flow (B, 2, H, W), and (B, 1, H, W) bool where image1 shows a pixel."""

    image0: Tensor
    image1: Tensor
    flow: Tensor
    visible: Tensor


class Layer(NamedTuple):
    """A texture (4, h, w) of colour and opacity, centred on `centre` (x, y) in image0, and how it moves."""

    texture: Tensor
    centre: tuple[float, float]
    shift: tuple[float, float]
    turn: float = 0.0  # Degrees.
    zoom: float = 1.0


def render(layers: Sequence[Layer], size: tuple[int, int]) -> Scene:
    """Paint `layers`, back to front, into a batch of one scene of `size` (H, W). Positions are complex numbers."""
    pixels = torch.complex(*torch.meshgrid(torch.arange(size[1]).float(), torch.arange(size[0]).float(), indexing="xy"))
    images, landing = torch.zeros(2, 3, *size), pixels
    visible = torch.ones(size, dtype=torch.bool)
    for layer in layers:
        start, end = complex(*layer.centre), complex(*layer.centre) + complex(*layer.shift)
        motion = layer.zoom * complex(math.cos(math.radians(layer.turn)), -math.sin(math.radians(layer.turn)))
        places = torch.view_as_real(torch.stack([pixels - start, (pixels - end) / motion, (landing - end) / motion]))
        grid = 2 * places / torch.tensor(layer.texture.shape[:0:-1])
        samples = F.grid_sample(layer.texture.expand(3, -1, -1, -1), grid, align_corners=False)
        images = images.lerp(samples[:2, :3], samples[:2, 3:])
        owned, covering = samples[0, 3] > 0.5, samples[2, 3] > 0.5
        landing, visible = torch.where(owned, (pixels - start) * motion + end, landing), owned | (visible & ~covering)
    visible &= (landing.real >= 0) & (landing.real <= size[1] - 1) & (landing.imag >= 0) & (landing.imag <= size[0] - 1)
    flow = torch.view_as_real(landing - pixels).permute(2, 0, 1)
    return Scene(images[:1].clamp(0, 1), images[1:].clamp(0, 1), flow[None].contiguous(), visible[None, None])


def random_scenes(
    count: int, size: tuple[int, int] = (256, 256), *, motion: float = 32, seed: int = 0, realistic: bool = False
) -> Scene:
    """Generate pairs of images with exact flow.

    The same arguments give the same scenes, and torch's global generator is left alone.

    Args:
        count: the number of pairs.
        size: (H, W) of the images.
        motion: about the largest displacement, in pixels.
        seed: chooses the scenes.
        realistic: if False, sharp and well textured blobs move over a background that moves half as far. If True,
            each scene has a random share of what makes real footage hard: natural, repeating and flat textures, a
            ground plane, a camera that advances and zooms, thin and bending objects, motion blur, fog, changing
            light and noise.
    """
    size, motion, count = image_size("size", size), number("motion", motion, 0), whole("count", count, 1)
    dice = Dice(torch.Generator().manual_seed(whole("seed", seed, 0)))
    with in_float32():
        if flag("realistic", realistic):
            scenes = [Scene(*random_footage(dice, size, motion)) for _ in range(count)]
        else:
            scenes = [render(_random_layers(dice, size, motion), size) for _ in range(count)]
    return Scene(*(torch.cat(fields) for fields in zip(*scenes, strict=True)))


@contextmanager
def in_float32() -> Iterator[None]:
    """Random numbers of another default type would be other numbers, and give other scenes."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


def _random_layers(dice: Dice, size: tuple[int, int], motion: float) -> list[Layer]:
    generator, between = dice.generator, dice.between

    def layer(opacity: Tensor, centre: tuple[float, float], reach: float, turn: float) -> Layer:
        noise = fractal_noise(generator, 4, opacity.shape, 32, between(0.6, 0.9))
        colour = 0.25 + 0.5 * torch.rand(3, 1, 1, generator=generator) + 0.12 * noise[:1] + 0.05 * noise[1:]
        angle, distance = between(0, 2 * math.pi), reach * math.sqrt(between(0, 1))
        shift = distance * math.cos(angle), distance * math.sin(angle)
        return Layer(
            torch.cat([colour, opacity[None]]), centre, shift, between(-turn, turn), 1 + between(-turn, turn) / 100
        )

    margin = math.ceil(motion + 0.15 * max(size)) + 4
    layers = [layer(torch.ones(size[0] + margin, size[1] + margin), (size[1] / 2, size[0] / 2), motion / 2, 2)]
    for _ in range(4):
        side = max(round(min(size) * between(0.35, 0.6)), 4)
        axis = torch.linspace(-1, 1, side)
        outline = 0.7 + 0.12 * fractal_noise(generator, 1, (side, side), max(side // 2, 2), 0.25)[0].clamp(-2, 2)
        opacity = ((outline - torch.hypot(axis, axis[:, None])) * side / 2).clamp(0, 1)
        layers.append(layer(opacity, (size[1] * between(0.15, 0.85), size[0] * between(0.15, 0.85)), motion, 8))
    return layers
