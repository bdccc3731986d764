"""Seeded inputs for the operators before and after a pyramid."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.image.filters import gaussian
from dmtorch.ops.pyramid.describe.definition import describe
from dmtorch.ops.pyramid.layout.definition import lay_out, weigh_children
from dmtorch.ops.pyramid.layout.geometry import tile_grid
from dmtorch.ops.pyramid.offer_motion.definition import PROBES, offer_motion
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.project_patches.definition import project_patches
from dmtorch.ops.pyramid.reciprocal_matches.definition import patch_centres, reciprocal_matches
from dmtorch.ops.pyramid.search_windows.definition import search_windows
from dmtorch.ops.pyramid.subpixel_peak.definition import subpixel_peak, subpixel_peak_backward


def descriptor_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    grey = 255 * torch.rand(BATCH, 1, height + 2, width + 2, generator=generator)
    yield Sample(describe, (grey, gaussian(1), gaussian(0.5), gaussian(1), 0.2, 0.3, 1), 1e-5)
    yield Sample(describe, (grey, gaussian(0), gaussian(1.5), gaussian(0), 0.1, 0.1, 0), 1e-5)
    for rank, channels, dense in ((32, 3, True), (36, 2, False)):
        features = torch.randn(BATCH, channels, height + 3, (width if dense else 4 * width) + 3, generator=generator)
        basis = torch.randn(rank, channels, CELL, CELL, generator=generator)
        # A component may round the other way: one step in a largest value of at least 500.
        yield Sample(project_patches, (features, basis, dense), 2e-3)
    yield Sample(project_patches, (features + 2, basis, True, True), 2e-3)


def search_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def integers(end: int, *shape: int) -> Tensor:
        return torch.randint(end, (BATCH, *shape), generator=generator)

    grid, count, target = [height, width], height * width, [CELL * height + 3, CELL * width + 9]
    yield Sample(lay_out, (torch.zeros(BATCH, 1, 1, 1, 2, dtype=torch.int32), grid, target, 5, None), 0)
    shifts = integers(41, 3, *tile_grid(grid), 2).int() - 20
    shifts[:, 2] = shifts[:, 0] + (integers(9, *tile_grid(grid), 2) == 0)  # Most tiles repeat their first shift.
    yield Sample(lay_out, (shifts, grid, target, 4, 3), 0)
    links = torch.cat([integers(2 * count, count, 4, 3), integers(4, count, 4, 1)], dim=3).int()
    yield Sample(weigh_children, (links, integers(3, count).int() ** 9), 0)

    # Few distinct scores and places, so that ties are everywhere.
    scores, y, x = integers(3, 2 * count), integers(CELL * height, 2 * count), integers(CELL * width + 8, 2 * count)
    by_patch, cells = (scores << 32 | y << 16 | x) * (scores > 0), y // CELL * (width + 2) + x // CELL
    by_cell = torch.zeros(BATCH, height * (width + 2), dtype=torch.long)
    by_cell.scatter_reduce_(1, cells, (scores << 32 | torch.arange(2 * count)) * (scores > 0), "amax")
    yield Sample(reciprocal_matches, (by_patch, by_cell.view(BATCH, height, -1), height, width, 1 / 3), 0)

    centres, scores = patch_centres(height, width, torch.device("cpu")), integers(4, count) * 0.05
    positions = centres + integers(6, count, 2) * (scores[..., None] > 0)
    tiles = list(tile_grid((2 * height + 1, 2 * width)))
    yield Sample(search_windows, (positions, scores.float(), integers(2, count) > 0, grid, tiles, 2, 8), 0)

    maps, places = (
        integers(2**15, PROBES**2, height, width),
        integers(9, PROBES**2, 3)[0] % shifts[0, 0, ..., 0].numel(),
    )
    maps[0, ::3, -1, -1] = 2**15 - 1  # In the first pair, a third of the probes agree.
    yield Sample(offer_motion, (maps.short(), places, shifts), 0)

    # A smooth target, and patches of it that are matched exactly or a little off, so that every limit comes into play.
    noise = torch.randn(BATCH, 3, height + 9, width + 9, generator=generator, dtype=torch.float32)
    smooth = F.avg_pool2d(noise, 3, stride=1)
    centres = patch_centres((height + 6) // CELL, (width + 5) // CELL, smooth.device)
    positions = (centres + integers(5, len(centres), 2) - 2).minimum(torch.tensor(smooth.shape[2:]))
    matches = smooth[..., :-1, :-2], smooth, positions, integers(5, len(centres)).float()
    yield Sample(subpixel_peak, matches, 1e-5)
    yield Sample(
        subpixel_peak_backward,
        (torch.randn(positions.shape, generator=generator, dtype=torch.float32), *matches),
        1e-3,
        1,
    )
