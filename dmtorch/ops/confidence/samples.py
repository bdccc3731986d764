"""Seeded inputs for the operators of the confidence."""

from collections.abc import Iterator

import torch
from torch import Tensor

from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.confidence.confidence_layer.definition import FEATURES, confidence_layer
from dmtorch.ops.confidence.pixel_evidence.definition import pixel_evidence
from dmtorch.ops.confidence.pool_evidence.definition import pool_evidence


def confidence_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator)

    def with_holes(channels: int, unknown: float) -> Tensor:
        planes = noise(BATCH, channels, height, width)
        return planes.masked_fill(noise(*planes.shape) > 2.6, unknown)

    # Flows in quarters of a pixel often land on a whole one, where a neighbour must not be read.
    flows = (with_holes(2, torch.nan) * 4).round() / 4, with_holes(2, torch.inf)
    images = 0.5 + with_holes(2, torch.nan) / 8, 0.5 + with_holes(2, -torch.inf) / 8
    arguments = *images, *flows, noise(BATCH, 2, 3) / 4
    yield Sample(pixel_evidence, arguments, 1e-5)
    fine = pixel_evidence("torch", *arguments)
    yield Sample(pool_evidence, (fine,), 1e-5)
    coarse, weights, readout = pool_evidence("torch", fine), noise(3, FEATURES), noise(3)
    layer = coarse, coarse[:, :0], weights, readout[:0]
    yield Sample(confidence_layer, layer, 1e-4)
    yield Sample(confidence_layer, (fine, confidence_layer("torch", *layer), weights / 2, readout), 1e-4)
