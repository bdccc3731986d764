"""Seeded inputs for every operator, at sizes that fill no block. The tests and `dmtorch check` share them."""

from collections.abc import Iterator

import torch

from dmtorch.ops.backends.sample import Sample
from dmtorch.ops.confidence.samples import confidence_samples
from dmtorch.ops.fitting.samples import fitting_samples
from dmtorch.ops.frames.samples import frame_samples
from dmtorch.ops.image.samples import image_samples
from dmtorch.ops.pyramid.samples import pyramid_samples
from dmtorch.ops.pyramid.search_samples import descriptor_samples, search_samples
from dmtorch.ops.repair.samples import repair_samples
from dmtorch.ops.solver.samples import solver_samples


def samples(height: int = 13, width: int = 37, seed: int = 0) -> Iterator[Sample]:
    """Samples of every operator that has kernels, on images or maps of about this size."""
    generator = torch.Generator().manual_seed(seed)
    stages = image_samples, descriptor_samples, pyramid_samples, search_samples
    for stage in (*stages, fitting_samples, solver_samples, confidence_samples, repair_samples, frame_samples):
        yield from stage(generator, height, width)
