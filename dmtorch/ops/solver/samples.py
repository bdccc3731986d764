"""Seeded inputs for the operators of the solver."""

from collections.abc import Iterator

import torch
from torch import Tensor

from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.image.filters import blur, gaussian
from dmtorch.ops.solver.adapt_energy.definition import adapt_energy
from dmtorch.ops.solver.linearize.definition import linearize, linearize_backward
from dmtorch.ops.solver.relax.definition import relax, relax_backward
from dmtorch.ops.solver.sharpen.definition import sharpen, sharpen_backward
from dmtorch.ops.solver.splat.definition import splat, splat_backward
from dmtorch.ops.solver.subtract_base.definition import subtract_base


def solver_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def noise(*shape: int) -> Tensor:
        return torch.randn(BATCH, *shape, generator=generator)

    matches = torch.rand(BATCH, 150, 5, generator=generator) * torch.tensor([width - 1, height - 1, 3, -2, 1])
    yield Sample(splat, (matches, 0.9, 0.8, height, width), 1e-4)
    field = splat("torch", matches, 0.9, 0.8, height, width)
    yield Sample(splat_backward, (noise(3, height, width), matches, field, 0.9, 0.8), 1e-4)

    prior, weights = splat("torch", matches, 1.0, 1.0, height, width), torch.tensor([0.3, 0.1, 2.0, 1.0])
    # One rough flow and one smooth one, since the warp has a path for each.
    for channels, colour, roughness, sweeps, omega in ((3, True, 1.0, 7, 1.6), (2, False, 0.05, 2, 1.0)):
        pair = blur(128 + 100 * noise(2 * channels, height, width), gaussian(1))
        flow, base = 0.4 + roughness * noise(2, height, width), roughness * noise(2, height, width)
        adaptation = None if colour else torch.tensor([[0.5, 0.3, 0.0], [1.0, 2.0, 0.5]])
        edges = 0.01 * pair[:, :2] * torch.tensor([1, 0.1]).view(-1, 1, 1, 1)
        levels = torch.tensor([[1.5, 9.0], [0.0, 3.0]])
        yield Sample(adapt_energy, (pair, flow + edges, base if colour else None, levels), 1e-6)
        filtered = (0.2 * flow, pair[:, :channels] / 4, 4 if colour else 1, adaptation)
        yield Sample(sharpen, filtered, 1e-5)
        yield Sample(sharpen, (*(*filtered, None)[:4], filtered[0].flip(1)), 1e-5)
        yield Sample(sharpen_backward, (noise(2, height, width), *filtered), 1e-4, 1e-3)
        yield Sample(linearize, (pair.clamp(max=255), flow, 7.0, colour, adaptation), 1e-3)
        terms, local = linearize("torch", pair, flow, 7.0, colour)
        given = noise(*terms.shape[1:]), noise(1, height, width)
        # Dividing by a squared gradient plus 0.01 leaves float32 errors of 1e-4. On a single pixel, the flow's gradient
        # sums terms of 1e6 to zero, so it is measured against a floor.
        floor = 1e4 if height * width == 1 else 1e-30
        yield Sample(linearize_backward, (*given, pair.clamp(max=255), flow, 7.0, adaptation), 1e-3, floor)
        # The upper half of the images is equal, and some of its pixels stand still.
        equal = pair.clone()
        equal[:, channels:, : height // 2] = pair[:, :channels, : height // 2]
        yield Sample(linearize_backward, (*given, equal, 0.05 * noise(2, height, width), 7.0), 1e-3, floor)
        yield Sample(subtract_base, (prior, flow, base), 1e-5)
        # On a few pixels the flow explains all of the data, and the residual that is left is float32's rounding.
        terms = terms.clone()
        terms[:, 5::6] += 0.01
        arguments = terms, local, prior, flow, weights, 2, sweeps, omega, True
        yield Sample(relax, arguments, 1e-3)
        yield Sample(relax, (*arguments, flow.flip(1) / 2), 1e-3)
        starts = relax("torch", *arguments)[1]
        yield Sample(relax_backward, (noise(2, height, width), *arguments[:5], starts, sweeps, omega), 1e-3, 0.5)
