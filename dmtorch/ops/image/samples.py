"""Seeded inputs for the operators on images."""

from collections.abc import Iterator

import torch
from torch import Tensor

from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.image.convolve.definition import convolve, convolve_backward
from dmtorch.ops.image.extremes.definition import extremes
from dmtorch.ops.image.filters import DERIVATIVE, gaussian
from dmtorch.ops.image.grey.definition import grey as to_grey
from dmtorch.ops.image.halve.definition import halve
from dmtorch.ops.image.image_statistics.definition import image_statistics
from dmtorch.ops.image.nearest_usable.definition import nearest_usable
from dmtorch.ops.image.resize.definition import resize, resize_together, resize_transposed, smooth
from dmtorch.ops.image.sample_at.definition import sample_at, sample_at_backward


def image_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def noise(*shape: int) -> Tensor:
        return torch.randn(BATCH, *shape, generator=generator)

    grey = 255 * torch.rand(BATCH, 1, height + 2, width + 2, generator=generator)
    yield Sample(convolve, (grey.view(1, BATCH, *grey.shape[2:]), list(DERIVATIVE), gaussian(1.5)), 1e-5)
    yield Sample(convolve_backward, (grey, list(DERIVATIVE), gaussian(1.5)), 1e-5)
    yield Sample(convolve_backward, (grey[..., 2:, 2:], gaussian(1), gaussian(0.5)), 1e-5)
    yield Sample(halve, (noise(2, height + 3, 4 * width + 3),), 0)
    yield Sample(to_grey, (torch.rand(BATCH, 5, height, width, generator=generator),), 1e-6)
    yield Sample(to_grey, (torch.randint(256, (BATCH, 3, height, width), generator=generator).byte(),), 1e-6)
    shares = torch.linspace(0, 1, height + 2)[:, None] ** 4  # From a row with no usable pixel to one with all.
    yield Sample(nearest_usable, (torch.rand(height + 2, 9 * width, generator=generator) < shares,), 0)

    smaller = (2 * height + 2) // 3, (width + 1) // 2
    images = torch.rand(2, BATCH, 3, height, width, generator=generator)
    yield Sample(smooth, (*(255 * images).byte(), height, width, 0.6, False), 1e-5)
    yield Sample(smooth, (*images, *smaller, 1.1, True), 1e-5)
    yield Sample(smooth, (images[0], None, *smaller, 0.0, False), 1e-5)
    yield Sample(resize, (noise(2, *smaller), height, width, [2.0, 1.5]), 1e-5)
    yield Sample(resize_transposed, (noise(2, height, width), *smaller, 0.6, [2.0, 1.5]), 1e-5)
    yield Sample(resize, (noise(1, height, width), (height + 4) // 5, (width + 2) // 3, [1.0, 1.0], 0.7), 1e-5)

    points = (1.1 * torch.rand(BATCH, 150, 2, generator=generator) - 0.05) * torch.tensor([width, height]) - 0.5
    grey_mix = torch.tensor([[0.25, -0.5, 0.25], [0, 0, 0]])
    yield Sample(smooth, (*images, *smaller, 1.1, True, grey_mix), 1e-5)
    yield Sample(to_grey, (images[0], grey_mix), 1e-6)
    stained = torch.cat([images[0, :, :1], 0.9 - 0.9 * images[0, :, :1], 0.1 * images[1, :, :1]], dim=1)
    yield Sample(image_statistics, (stained,), 0)
    yield Sample(image_statistics, ((images[0, :, :1] * 255 * (torch.arange(width) > 12)).byte(),), 0)
    yield Sample(sample_at, (images[0], points), 1e-5)  # Some of the points lie off the image.
    yield Sample(sample_at_backward, (noise(3, 150) * (noise(1, 150) > -1), images[0] - 0.5, points), 1e-4)
    for channels, transposed in (((2, 3, 1, 2), False), ((3, 2), True)):
        planes, scales = [noise(c, height, width) for c in channels], [0.5 + i for i in range(2 * len(channels))]
        yield Sample(resize_together, (planes[0], planes[1:], *smaller, scales, 0.4, transposed), 1e-5)
    yield Sample(extremes, (noise(3, height, 9 * width), noise(1, height, width), False), 0)
