"""The demo's scene: balloons over mountains, which move further than their own size."""

import math

import torch
from torch import Tensor

from dmtorch.evaluation.scenes import Layer, Scene, render
from dmtorch.evaluation.textures import fractal_noise

_SIZE = 432, 768
_CANVAS = 560, 960
_RED, _GOLD, _CREAM = (0.88, 0.2, 0.22), (0.99, 0.74, 0.2), (0.98, 0.94, 0.84)
_TEAL, _NAVY, _PLUM = (0.1, 0.68, 0.66), (0.13, 0.22, 0.5), (0.55, 0.2, 0.58)
_Colour = tuple[float, float, float]


def balloons() -> Scene:
    """A batch of one scene, 768x432."""
    generator = torch.Generator().manual_seed(3)
    centre = _SIZE[1] / 2, _SIZE[0] / 2
    layers = [Layer(_sky(generator), centre, (-6, 2))]
    for height, colour, shift in (
        (0.6, (0.52, 0.47, 0.66), -14),
        (0.7, (0.3, 0.35, 0.52), -26),
        (0.81, (0.13, 0.25, 0.3), -44),
    ):
        layers.append(Layer(_ridge(generator, height, colour), centre, (shift, 3)))
    layers += [
        Layer(_balloon(generator, 46, (_PLUM, _CREAM, _GOLD)), (668, 232), (-22, -112), 6, 1.05),
        Layer(_balloon(generator, 62, (_TEAL, _CREAM, _NAVY)), (452, 116), (64, 118), -8, 0.94),
        Layer(_balloon(generator, 88, (_RED, _GOLD, _CREAM, _NAVY)), (150, 246), (138, -72), 7, 1.06),
    ]
    return render(layers, _SIZE)


def _rgb(colour: _Colour) -> Tensor:
    return torch.tensor(colour)[:, None, None]


def _sky(generator: torch.Generator) -> Tensor:
    down = torch.linspace(0, 1, _CANVAS[0])[:, None].expand(_CANVAS)
    sky = _rgb((0.12, 0.3, 0.64)).lerp(_rgb((1.0, 0.74, 0.52)), (1.6 * down).clamp(max=1) ** 1.5)
    noise = fractal_noise(generator, 1, (2 * _CANVAS[0], _CANVAS[1]), 128, 0.68)[:, ::2]
    return torch.cat([sky.lerp(_rgb((1.0, 0.92, 0.88)), 0.7 * (1.3 * noise - 0.7).sigmoid()), torch.ones(1, *_CANVAS)])


def _ridge(generator: torch.Generator, height: float, colour: _Colour) -> Tensor:
    crest = _CANVAS[0] * (height - 0.07) + 38 * fractal_noise(generator, 1, (1, _CANVAS[1]), 256, 0.5)[0].abs()
    depth = torch.arange(_CANVAS[0])[:, None] - crest
    relief = fractal_noise(generator, 1, (_CANVAS[0], _CANVAS[1] + 2), 64, 0.6).abs()
    rock = _rgb(colour) * (1 + 0.4 * (relief[..., 2:] - relief[..., :-2]))
    return torch.cat([rock.lerp(_rgb((0.9, 0.72, 0.66)), (depth / 260).clamp(0, 0.3)), depth.clamp(0, 1)[None]])


def _balloon(generator: torch.Generator, radius: int, colours: tuple[_Colour, ...]) -> Tensor:
    """Drawn at twice the size, in units of the envelope's radius."""
    x, y = torch.meshgrid(
        torch.linspace(-1.1, 1.1, round(4.4 * radius)), torch.linspace(-1.1, 1.8, round(5.8 * radius)), indexing="xy"
    )
    half_width = torch.where(
        y < 0.55, (1 - y * y).clamp(min=1e-6).sqrt(), 0.835 - 0.66 * (y - 0.55) - 0.2 * (y - 0.55) ** 2
    )
    across = (x / half_width.clamp(min=1e-3)).clamp(-1, 1)
    gore = across.asin() * 12 / math.pi + 6
    band = (4.5 * (y + 1) + 0.9 * (gore % 2 - 1).abs()).long().clamp(min=0)
    cloth = torch.tensor(colours)[(band + band // 4) % len(colours)].permute(2, 0, 1)
    light = (0.9 - 0.25 * across - 0.2 * across**4 - 0.1 * y) * (0.82 + 0.2 * (math.pi * gore).sin().abs().sqrt())
    colour = cloth * light + 0.025 * fractal_noise(generator, 1, x.shape, 16, 0.9)

    envelope = (x.abs() < half_width) & (y > -1) & (y < 1.3)
    ropes = (y >= 1.3) & (y < 1.5) & ((x.abs() - 0.21 + 0.45 * (y - 1.3)).abs() < 0.014)
    basket = (y >= 1.5) & (y < 1.72) & (x.abs() < 0.14)
    colour = torch.where(
        envelope | (y < 1.28), colour, _rgb((0.42, 0.26, 0.13)) * (1 + 0.3 * (70 * x).sin() * (70 * y).sin())
    )
    return torch.nn.functional.avg_pool2d(torch.cat([colour, (envelope | ropes | basket)[None]]), 2)
