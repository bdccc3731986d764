"""Seeded inputs for the operators of guidance."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.fitting.affine.definition import (
    agree_affine,
    agree_affine_backward,
    solve_affine,
    solve_affine_backward,
)
from dmtorch.ops.fitting.bin_matches.definition import bin_matches
from dmtorch.ops.fitting.cell_edges.definition import cell_edges, cell_edges_backward
from dmtorch.ops.fitting.local_moments.definition import local_moments, local_moments_backward
from dmtorch.ops.fitting.match_filters.definition import cross_check, merge_matches, stay_in_view
from dmtorch.ops.fitting.match_weights.definition import match_weights, match_weights_backward
from dmtorch.ops.fitting.planar_share.definition import planar_share
from dmtorch.ops.fitting.planes.definition import (
    REGRESSORS,
    agree_planes,
    agree_planes_backward,
    planar_flow,
    planar_flow_backward,
    plane_variables,
    solve_planes,
    solve_planes_backward,
)
from dmtorch.ops.fitting.verify_matches.definition import verify_matches
from dmtorch.ops.image.filters import blur, gaussian

_COUNT, _STRIDE = 150, 3
_STEPS, _CONTRASTS = [1.0, 0.1], [10.0, 100.0]


def _islands(generator: torch.Generator, height: int, width: int) -> tuple[Tensor, ...]:
    """Matches with one motion, but for a few. Contrast grows downwards, and the second image is blown on the right."""
    size, count = (height + 90, width + 100), 4 * _COUNT
    first = (
        blur(torch.randn(BATCH, 1, *size, generator=generator), gaussian(1)) * torch.linspace(0, 150, size[0])[:, None]
    )
    second = first + torch.randn(first.shape, generator=generator) + 90 * (torch.arange(size[1]) > size[1] - 20)
    rows = torch.rand(BATCH, count, 5, generator=generator) * torch.tensor([size[1] - 1, size[0] - 1, 60, -60, 1])
    rows[..., 2:4] *= torch.where(rows[..., 4:] > 0.8, 1, 0.01)
    levels = torch.tensor([[4.0, 10.0], [12.0, 30.0]])
    return (torch.cat([first, second], dim=1) + 150).clamp(0, 255), levels, rows, rows[..., 4] + 1, rows[..., 4] > 0.05


def fitting_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def noise(*shape: int) -> Tensor:
        return torch.randn(BATCH, *shape, generator=generator, dtype=torch.float32)

    def like(tensor: Tensor) -> Tensor:
        return noise(*tensor.shape[1:])

    def points(count: int) -> Tensor:
        """Some of them lie off the image."""
        spread = torch.rand(BATCH, count, 2, generator=generator, dtype=torch.float32)
        return (1.1 * spread - 0.05) * torch.tensor([width, height]) - 0.5

    start, scores, valid = points(_COUNT), noise(_COUNT), noise(_COUNT) > -1
    end = start + noise(_COUNT, 2) * torch.tensor([min(width / 8, 3), min(height / 8, 3)])
    # The images differ more from left to right, so that a match is evident by each of the rules somewhere.
    image = blur(128 + 15 * noise(3, height, width), gaussian(1))
    pair = torch.cat([image, image + like(image) * torch.linspace(0, 4, width)], dim=1)
    flow, size = 2 * noise(2, height, width), (height, width)

    reverse = points(140), points(140), noise(140).round()
    yield Sample(cross_check, (start, end, valid, 2 * scores, *reverse, *size, _STRIDE, max(size) / 3, 0.25), 0)
    yield Sample(stay_in_view, (flow, torch.cat([start, noise(_COUNT, 3)], dim=2), scores, valid), 0)
    # Noise that leaves the pairs different shares of the base, which is large enough for the grid.
    base = blur(noise(2, 2 * height + 40, 2 * width + 70), gaussian(4))
    rough = base + torch.tensor([1.8, 1.5]).view(-1, 1, 1, 1) * blur(like(base), gaussian(4))
    yield Sample(planar_share, (base, rough[..., ::2, ::2] / 2), 0)
    yield Sample(merge_matches, (flow, end, scores, valid, points(_COUNT), like(scores), like(scores) > 0), 1e-5)

    matches = torch.where(valid[..., None], start, torch.nan), end, valid
    yield Sample(match_weights, (pair, *matches), 1e-3)
    yield Sample(match_weights, (pair[:, ::3], *matches), 1e-3)
    usable = match_weights("torch", pair, *matches)[2]
    yield Sample(match_weights_backward, (noise(_COUNT, 5), pair, *matches[:2], usable), 1e-3)
    yield Sample(bin_matches, (*matches, *size, _STRIDE), 0)
    moves, *bins = bin_matches("torch", *matches, *size, _STRIDE)
    vivid = (image - 128) / 64 + 0.5
    yield Sample(cell_edges, ((255 * vivid).clamp(0, 255).byte(), 7), 1e-4)
    yield Sample(cell_edges, (vivid, _STRIDE), 1e-4)
    edges = cell_edges("torch", vivid, _STRIDE)
    yield Sample(cell_edges_backward, (like(edges), vivid, edges, _STRIDE), 1e-4)

    weights = (scores + 1).clamp(min=0)
    yield Sample(local_moments, (moves, weights, edges, *bins, 2, _STEPS, _CONTRASTS), 1e-4)
    moments = local_moments("torch", moves, weights, edges, *bins, 2, _STEPS, _CONTRASTS)
    yield Sample(local_moments_backward, (*map(like, moments), moves, weights, edges, *bins, _STEPS, _CONTRASTS), 1e-4)
    yield Sample(solve_affine, (*moments, _STRIDE, 0.01, True), 1e-4)
    models = solve_affine("torch", *moments, _STRIDE, 0.01)
    yield Sample(solve_affine_backward, (like(models), *moments, _STRIDE, 0.01, True), 1e-4, 0.1)
    yield Sample(agree_affine, (models, moves, weights, *bins, _STRIDE, 2.0, 0.2), 1e-4)
    yield Sample(agree_affine_backward, (like(weights), models, moves, weights, *bins, _STRIDE, 2.0, 0.2), 1e-4)

    yield Sample(plane_variables, (moves, *size), 1e-6)
    arguments: tuple[Any, ...] = (
        plane_variables("torch", moves, *size),
        weights,
        edges,
        *bins,
        REGRESSORS,
        [0.3, 0.1],
        [100.0, 1000.0],
    )
    yield Sample(local_moments, arguments, 1e-4)
    moments = local_moments("torch", *arguments)
    first_mass = moments[0] + like(edges).abs()
    yield Sample(solve_planes, (*moments, first_mass, *size, _STRIDE), 1e-3)
    models = solve_planes("torch", *moments, first_mass)
    yield Sample(solve_planes_backward, (like(models), *moments, first_mass, *size, _STRIDE), 1e-3, 0.1)
    arguments = models, moves, weights, *bins, *size, 2.0, 0.2
    yield Sample(agree_planes, arguments, 1e-4)
    yield Sample(agree_planes_backward, (like(weights), *arguments), 1e-4)
    models = 0.3 * like(models)
    yield Sample(planar_flow, (models, *size, _STRIDE), 1e-4)
    yield Sample(planar_flow_backward, (like(flow), models, *size, _STRIDE), 1e-4)
    for fitted in (True, False):
        yield Sample(verify_matches, (*_islands(generator.clone_state(), height, width), fitted), 0)
