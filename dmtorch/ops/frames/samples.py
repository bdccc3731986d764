"""Seeded inputs for the operators that fit frames to each other."""

from collections.abc import Iterator

import torch
from torch import Tensor

from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.frames.choose_filter.definition import choose_filter
from dmtorch.ops.frames.choose_light.definition import STEPS, choose_light
from dmtorch.ops.frames.cut_tiles.definition import SHRINK, TILE, TONES, cut_tiles
from dmtorch.ops.frames.extremum.definition import extremum, extremum_backward
from dmtorch.ops.frames.find_sites.definition import PATCH, find_sites
from dmtorch.ops.frames.relight.definition import relight, relight_backward
from dmtorch.ops.frames.soften.definition import soften
from dmtorch.ops.frames.tile_agreement.definition import tile_agreement


def frame_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def uniform(*shape: int) -> Tensor:
        return torch.rand(BATCH, *shape, generator=generator)

    images, gradient = uniform(2, height, width), uniform(4, height, width) - 0.5
    bank, own = torch.tensor([[-3, 0, 1, 2]]).int(), torch.tensor([[3], [-1]]).int()
    yield Sample(extremum, (images, bank), 0)
    yield Sample(extremum, (images, own), 0)
    tied = (4 * images).floor()
    yield Sample(extremum_backward, (gradient, tied, bank, extremum("torch", tied, bank)), 1e-5, 0.1)
    yield Sample(soften, (images, torch.tensor([[[0, 0], [0.7, 3], [3.5, 0], [1.6, 1.6]]])), 1e-5)
    yield Sample(soften, (images, torch.tensor([[[2.8, 1]], [[0, 0]]])), 1e-5)
    light = 1.2 * images - 0.1, uniform(2, height, width), torch.tensor([0.3, 0]), uniform(2, 7)
    yield Sample(relight, light, 1e-5)
    yield Sample(relight, (*light[:2], light[2][:1], light[3][:1]), 1e-5)
    yield Sample(relight_backward, (gradient[:, :2], *light), 1e-5)

    scene = uniform(2, PATCH + height // 2 + 2, PATCH + width // 2 + 1)
    pair = torch.stack([scene[..., 2:, 1:], scene[..., :-2, :-1]], dim=2).flatten(1, 2)
    pair = pair.lerp(uniform(*pair.shape[1:]), 0.4)
    yield Sample(find_sites, (pair,), 1e-4)
    frames = uniform(2, 3, SHRINK * PATCH + 9, SHRINK * PATCH + 7).unbind(1)
    corners = (uniform(2, 3, 2) * torch.tensor([3, 2])).int()
    yield Sample(cut_tiles, (*frames, corners), 1e-5)
    yield Sample(cut_tiles, (*((255 * frame[:, :1]).byte() for frame in frames), corners), 1e-5)
    tiles = uniform(1, TILE, 3 * TILE)
    yield Sample(tile_agreement, (torch.cat([tiles, tiles.roll(1, 2), uniform(2, TILE, 3 * TILE)], dim=1),), 1e-4)

    trust, ranked, blurred = uniform(60), uniform(4, 60) / 3, uniform(3, 60) / 3
    ranked[0, 2] *= 3
    blurred[1, ::2] *= torch.tensor([[1.5], [3]])
    banks = torch.arange(24).int().view(3, 1, 8), torch.arange(12.0).view(1, 6, 2)
    yield Sample(choose_filter, (trust, ranked, blurred, *banks), 0)
    tones = uniform(1, 2, 60, TONES)
    gains = torch.stack(
        [torch.tensor([0.5, 1]).view(1, 2, 1, 1).expand(1, 2, 60, 1), (3 * uniform(2, 60, 1)[:1] - 2).exp()]
    )
    tones, extremes = torch.cat([tones, tones * gains], dim=1), (torch.tensor([9.0, 0]), torch.tensor([13.0, 60]))
    # A lift may be rounded to the next step.
    yield Sample(choose_light, (trust, tones, ranked + 0.2, *extremes), 1 / STEPS, 1)
    yield Sample(choose_light, (trust, tones / 12, ranked, *extremes), 1 / STEPS, 1)
