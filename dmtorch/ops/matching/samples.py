"""Seeded inputs for the operators of matching."""

from collections.abc import Iterator

import torch

from dmtorch.ops.backends.filters import DERIVATIVE, gaussian
from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.matching.convolve.definition import convolve
from dmtorch.ops.matching.describe.definition import describe
from dmtorch.ops.matching.embed.definition import embed


def feature_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    grey = 255 * torch.rand(BATCH, 1, height + 2, width + 2, generator=generator)
    yield Sample(convolve, (grey.view(1, BATCH, *grey.shape[2:]), list(DERIVATIVE), gaussian(1.5)), 1e-5)
    yield Sample(describe, (grey, gaussian(1), gaussian(0.5), gaussian(1), 0.2, 0.3, 1), 1e-5)
    yield Sample(describe, (grey, gaussian(0), gaussian(1.5), gaussian(0), 0.1, 0.1, 0), 1e-5)
    for rank, channels, side in ((32, 3, 4), (36, 32, 1)):
        features = torch.randn(BATCH, channels, height + 3, width + 3, generator=generator)
        # A component may round the other way: one step in a largest value of at least 500.
        yield Sample(embed, (features, torch.randn(rank, channels, side, side, generator=generator)), 2e-3)
