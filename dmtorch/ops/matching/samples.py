"""Seeded inputs for the operators of matching."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.filters import DERIVATIVE, gaussian
from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.matching.aggregate.definition import aggregate
from dmtorch.ops.matching.backtrack.definition import descend, select
from dmtorch.ops.matching.convolve.definition import convolve
from dmtorch.ops.matching.correlate.definition import correlate
from dmtorch.ops.matching.describe.definition import describe
from dmtorch.ops.matching.embed.definition import embed
from dmtorch.ops.matching.packing.definition import (
    CENTRE,
    TABLE_STEPS,
    TILE,
    UNIT,
    pack,
    pooled_size,
    quantize,
    values_of,
)


def feature_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    grey = 255 * torch.rand(BATCH, 1, height + 2, width + 2, generator=generator)
    yield Sample(convolve, (grey.view(1, BATCH, *grey.shape[2:]), list(DERIVATIVE), gaussian(1.5)), 1e-5)
    yield Sample(describe, (grey, gaussian(1), gaussian(0.5), gaussian(1), 0.2, 0.3, 1), 1e-5)
    yield Sample(describe, (grey, gaussian(0), gaussian(1.5), gaussian(0), 0.1, 0.1, 0), 1e-5)
    for rank, channels, side in ((32, 3, 4), (36, 32, 1)):
        features = torch.randn(BATCH, channels, height + 3, width + 3, generator=generator)
        # A component may round the other way: one step in a largest value of at least 500.
        yield Sample(embed, (features, torch.randn(rank, channels, side, side, generator=generator)), 2e-3)


def pyramid_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def integers(end: int, *shape: int) -> Tensor:
        return torch.randint(end, (BATCH, *shape), generator=generator, dtype=torch.int32)

    table = quantize((torch.arange(TABLE_STEPS + 1) / TABLE_STEPS) ** 1.4)
    for rank, margin in ((32, 0), (36, 6)):
        # Few distinct vectors, so that ties are everywhere.
        words = (F.normalize(torch.randn(5, rank, generator=generator) + 0.4) * UNIT).round().short()
        size = height + margin, width + margin
        targets, origins = words[integers(5, *size)].permute(0, 3, 1, 2), integers(margin // 2 + 1, 5, 2)
        yield Sample(
            correlate, (words[integers(5, 5 * TILE)], targets, integers(5, *size) > 0, origins, table, height, width), 0
        )

    count, map_count = 7, 5
    shape = map_count, height, width
    # Moves stay inside the unpooled map, and one value in twenty is absent.
    moves = 4 * integers(3, *shape) + integers(3, *shape)
    moves[:, :, 0] = moves[..., 0] = CENTRE
    maps, child_rows = pack((integers(20, *shape) + 6) // 7 * 1365, moves), integers(map_count, count)
    children = torch.rand(BATCH, count, 4, generator=generator).argsort(1).int()
    weights = torch.tensor([[64, 64, 64, 64], [0, 128, 0, 128], [1, 85, 170, 0]], dtype=torch.int32)[integers(3, count)]
    links = torch.stack([children, integers(3, count, 4) - 1, integers(5, count, 4) - 2, weights], dim=3)
    rows = torch.arange(count, dtype=torch.int32).repeat(BATCH, 1)
    rows[0, -1] = 0
    for stride in (2, 1):
        arguments = maps, child_rows, links, rows, table, height, width, stride
        yield Sample(aggregate, arguments, 0)
        parents = aggregate("torch", *arguments)
        scores = (
            values_of(parents) * (integers(3, count, pooled_size(height, stride), pooled_size(width, stride)) > 0)
        ).short()
        step = scores, parents, rows, links, maps, child_rows, stride
        yield Sample(descend, step, 0)
        yield Sample(select, (*step, integers(4, count, 4), 2 * height + 7, 2 * width + 7, height**2 + width**2), 0)
