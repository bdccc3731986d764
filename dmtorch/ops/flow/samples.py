"""Seeded inputs for the operators of the solver."""

from collections.abc import Iterator

import torch
from torch import Tensor

from dmtorch.ops.backends.filters import blur, gaussian
from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.flow.linearize.definition import linearize, linearize_backward
from dmtorch.ops.flow.median.definition import median
from dmtorch.ops.flow.relax.definition import relax, relax_backward
from dmtorch.ops.flow.splat.definition import splat, splat_backward


def solver_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def noise(*shape: int) -> Tensor:
        return torch.randn(BATCH, *shape, generator=generator)

    matches = torch.rand(BATCH, 150, 5, generator=generator) * torch.tensor([width - 1, height - 1, 3, -2, 1])
    yield Sample(splat, (matches, 0.9, 0.8, height, width), 1e-4)
    field = splat("torch", matches, 0.9, 0.8, height, width)
    yield Sample(splat_backward, (noise(3, height, width), matches, field, 0.9, 0.8), 1e-4)
    prior, weights = splat("torch", matches, 1.0, 1.0, height, width), torch.tensor([0.1, 0.3, 2.0, 1.0])
    # One rough flow and one smooth one, since the warp has a path for each.
    for channels, roughness, sweeps, omega in ((3, 1.0, 7, 1.6), (1, 0.05, 2, 1.0)):
        pair = blur(128 + 100 * noise(2 * channels, height, width), gaussian(1))
        flow = 0.4 + roughness * noise(2, height, width)
        yield Sample(median, (torch.cat([flow, noise(1, height, width).exp(), pair[:, :channels]], dim=1), 1), 1e-4)
        yield Sample(linearize, (pair, flow), 1e-3)
        terms = linearize("torch", pair, flow)
        yield Sample(linearize_backward, (noise(*terms.shape[1:]), pair, flow), 1e-3)
        arguments = terms, prior, flow, weights, 2, sweeps, omega, True
        yield Sample(relax, arguments, 1e-3)
        starts = relax("torch", *arguments)[1]
        yield Sample(relax_backward, (noise(2, height, width), *arguments[:4], starts, sweeps, omega), 1e-3, 0.5)
