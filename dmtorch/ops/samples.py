"""Seeded inputs for every operator, at sizes that fill no block. The tests and `dmtorch check` share them."""

from collections.abc import Iterator

import torch

from dmtorch.ops.backends.sample import Sample
from dmtorch.ops.flow.confidence_samples import confidence_samples
from dmtorch.ops.flow.guidance_samples import guidance_samples
from dmtorch.ops.flow.samples import solver_samples
from dmtorch.ops.matching.pyramid_samples import pyramid_samples
from dmtorch.ops.matching.samples import feature_samples
from dmtorch.ops.matching.search_samples import search_samples


def samples(height: int = 13, width: int = 37, seed: int = 0) -> Iterator[Sample]:
    """Samples of every operator that has kernels, on images or maps of about this size."""
    generator = torch.Generator().manual_seed(seed)
    yield from feature_samples(generator, height, width)
    yield from pyramid_samples(generator, height, width)
    yield from search_samples(generator, height, width)
    yield from solver_samples(generator, height, width)
    yield from guidance_samples(generator, height, width)
    yield from confidence_samples(generator, height, width)
