"""Seeded inputs for the operators of matching."""

from collections.abc import Iterator

import torch

from dmtorch.ops.backends.filters import DERIVATIVE, gaussian
from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.matching.convolve.definition import convolve, convolve_backward
from dmtorch.ops.matching.describe.definition import describe
from dmtorch.ops.matching.embed.definition import embed
from dmtorch.ops.matching.grey.definition import grey as to_grey
from dmtorch.ops.matching.halve.definition import halve
from dmtorch.ops.matching.nearest.definition import nearest_usable
from dmtorch.ops.matching.packing.definition import CELL


def feature_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    grey = 255 * torch.rand(BATCH, 1, height + 2, width + 2, generator=generator)
    yield Sample(convolve, (grey.view(1, BATCH, *grey.shape[2:]), list(DERIVATIVE), gaussian(1.5)), 1e-5)
    yield Sample(describe, (grey, gaussian(1), gaussian(0.5), gaussian(1), 0.2, 0.3, 1), 1e-5)
    yield Sample(describe, (grey, gaussian(0), gaussian(1.5), gaussian(0), 0.1, 0.1, 0), 1e-5)
    yield Sample(convolve_backward, (grey, list(DERIVATIVE), gaussian(1.5)), 1e-5)
    yield Sample(convolve_backward, (grey[..., 2:, 2:], gaussian(1), gaussian(0.5)), 1e-5)
    for rank, channels, dense in ((32, 3, True), (36, 2, False)):
        features = torch.randn(BATCH, channels, height + 3, (width if dense else 4 * width) + 3, generator=generator)
        # A component may round the other way: one step in a largest value of at least 500.
        yield Sample(embed, (features, torch.randn(rank, channels, CELL, CELL, generator=generator), dense), 2e-3)
    yield Sample(halve, (features,), 0)
    yield Sample(to_grey, (torch.rand(BATCH, 5, height, width, generator=generator),), 1e-6)
    yield Sample(to_grey, (torch.randint(256, (BATCH, 3, height, width), generator=generator).byte(),), 1e-6)
    shares = torch.linspace(0, 1, height + 2)[:, None] ** 4  # From a row with no usable pixel to one with all.
    yield Sample(nearest_usable, (torch.rand(height + 2, 9 * width, generator=generator) < shares,), 0)
